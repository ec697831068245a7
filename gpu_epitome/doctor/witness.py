"""Runs the first launches of each kernel again on the host, from the same inputs, and compares what they wrote."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..device import Buffer, Device
from ..device.cpu import CpuDevice
from ..device.source import Source
from ..errors import DeviceError

_FEWEST_LAUNCHES, _MOST_LAUNCHES = 2, 8
_ENOUGH_VALUES = 4000  # in a small launch, one tipped choice is a large share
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
        # By kernel and by place among its arguments, so that a large buffer cannot outvote a small one.
        self._differing: defaultdict[str, Counter[int]] = defaultdict(Counter)
        self._written: defaultdict[str, Counter[int]] = defaultdict(Counter)
        device.tally_copies = 1  # so that both sides add into the same place

    @property
    def verdicts(self) -> dict[str, bool]:
        return {
            kernel: all(count <= _DISAGREEMENT * self._written[kernel][place] for place, count in differing.items())
            for kernel, differing in self._differing.items()
        }

    def _wants(self, kernel: str) -> bool:
        enough = self._written[kernel].total() >= _ENOUGH_VALUES
        return self._seen[kernel] <= (_FEWEST_LAUNCHES if enough else _MOST_LAUNCHES)

    @contextmanager
    def __call__(self, source: Source, kernel: str, items: int, arguments: list[Any]) -> Iterator[None]:
        self._seen[kernel] += 1
        try:
            constants = {name: value for name, value in source.constants.items() if not name.startswith("BACKEND_")}
            program = self._host.program(source.name, **constants) if self._wants(kernel) else None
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
        for place, argument in enumerate(arguments):
            if (key := id(argument)) in buffers:
                got, expected = self._device.download(argument), self._host.download(twins[key])
                differing, written = _differences(before[key], got, expected)
                self._differing[kernel][place] += differing
                self._written[kernel][place] += written
