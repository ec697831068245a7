"""Runs the first launches of each kernel again on the host, from the same inputs, and compares what they wrote."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..device import Buffer, Device
from ..device.cpu import CpuDevice
from ..device.source import Source
from ..errors import DeviceError

_LAUNCHES = 2
_DISAGREEMENT = 0.05  # of the values written; compilers round differently, which tips a few close choices


def _differences(before: np.ndarray, got: np.ndarray, expected: np.ndarray) -> tuple[int, int]:
    """How many values differ, and how many either side wrote."""
    bits = f"u{before.itemsize}"
    differ = got.view(bits) != expected.view(bits)
    written = differ | (expected.view(bits) != before.view(bits))
    if before.dtype.kind == "f" or before.dtype == np.int64:  # the latter are sums of rounded floats
        with np.errstate(all="ignore"):
            differ &= ~np.isclose(got, expected, rtol=0.01, atol=0.01 if before.dtype.kind == "f" else 64)
    return int(differ.sum()), int(written.sum())


class Witness:
    def __init__(self, device: Device) -> None:
        self._device, self._host = device, CpuDevice(threads=1, lanes=device.lanes)
        self._seen: Counter[str] = Counter()
        self.verdicts: dict[str, bool] = {}
        device.tally_copies = 1  # so that both sides add into the same place

    @contextmanager
    def __call__(self, source: Source, kernel: str, items: int, arguments: list[Any]) -> Iterator[None]:
        self._seen[kernel] += 1
        try:
            constants = {name: value for name, value in source.constants.items() if not name.startswith("BACKEND_")}
            program = self._host.program(source.name, **constants) if self._seen[kernel] <= _LAUNCHES else None
        except DeviceError:  # no host compiler
            program = None
        if not program:
            yield
            return
        buffers = {id(argument): argument for argument in arguments if isinstance(argument, Buffer)}
        before = {key: self._device.download(buffer).copy() for key, buffer in buffers.items()}
        twins = {key: self._host.upload(array.copy()) for key, array in before.items()}
        getattr(program, kernel)(items, *(twins.get(id(argument), argument) for argument in arguments))
        yield
        counts = [
            _differences(before[key], self._device.download(buffer), self._host.download(twins[key]))
            for key, buffer in buffers.items()
        ]
        agrees = all(differ <= _DISAGREEMENT * written for differ, written in counts)
        self.verdicts[kernel] = self.verdicts.get(kernel, True) and agrees
