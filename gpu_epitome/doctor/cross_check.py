"""Runs the first launches of each kernel again on the host, from the same inputs, and compares what they wrote.

The two sides need not agree to the bit, since compilers round differently. Floats may differ a little, and a small
share of the values may differ outright, where rounding has tipped a close choice. KLT is judged by the error that it
removes.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..device import Buffer, Device
from ..device.compiler import HASTY_FLAGS
from ..device.cpu import CpuDevice
from ..device.source import Source
from ..errors import DeviceError
from .klt_error import klt_errors

_FEWEST_LAUNCHES, _MOST_LAUNCHES = 2, 8
_ENOUGH_VALUES = 4000  # in a small launch, one tipped choice is a large share
_DISAGREEMENT = 0.05  # of the values written; compilers round differently, which tips a few close choices
_CLOSE = 0.01  # between two floats, relatively or absolutely
_CLOSE_TALLIES = 64  # between two int64s, which are sums of rounded floats
_LEAST_PROGRESS = 0.95  # of the error that KLT removes on the host


def _differences(before: np.ndarray, got: np.ndarray, expected: np.ndarray) -> tuple[int, int]:
    """How many values differ, and how many either side wrote."""
    bits = f"u{before.itemsize}"
    differ = got.view(bits) != expected.view(bits)
    written = differ | (expected.view(bits) != before.view(bits))
    if before.dtype.kind == "f" or before.dtype == np.int64:
        close = _CLOSE if before.dtype.kind == "f" else _CLOSE_TALLIES
        with np.errstate(all="ignore"):
            differ &= ~np.isclose(got, expected, rtol=_CLOSE, atol=close)
    return int(differ.sum()), int(written.sum())


class CrossCheck:
    """A device's `observer`, which wraps each launch and keeps a verdict on each kernel.

    It also waits for every launch, so that an error which CUDA would report later is laid to the right kernel.
    """

    def __init__(self, device: Device) -> None:
        self._device, self._host = device, CpuDevice(threads=1, lanes=device.lanes)
        self._host.widest_team = device.widest_team
        if device.lanes == 1:  # nothing else uses these builds, and they take far longer than their few launches
            self._host.flags = HASTY_FLAGS
        self._seen: Counter[str] = Counter()
        # By kernel and by argument, so that a large buffer cannot outvote a small one.
        self._differing: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self._written: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self._klt_errors = np.zeros(3)  # before, on the device, and on the host
        self.compares = True
        self.first_failure: str | None = None
        device.tally_copies = 1  # so that both sides add into the same place

    @property
    def verdicts(self) -> dict[str, bool]:
        verdicts = {
            kernel: all(count <= _DISAGREEMENT * self._written[kernel][name] for name, count in differing.items())
            for kernel, differing in self._differing.items()
        }
        if "klt" in verdicts:  # its steps amplify rounding, so two sound runs end in different but equally good places
            before, got, expected = self._klt_errors
            verdicts["klt"] = bool(before - got >= _LEAST_PROGRESS * (before - expected))
        return verdicts

    def _wants(self, kernel: str) -> bool:
        enough = self._written[kernel].total() >= _ENOUGH_VALUES
        return self.compares and self._seen[kernel] <= (_FEWEST_LAUNCHES if enough else _MOST_LAUNCHES)

    @contextmanager
    def _waited_for(self, kernel: str) -> Iterator[None]:
        try:
            yield
            self._device.finish()
        except DeviceError as error:
            self.first_failure = self.first_failure or f"kernel {kernel}: {error}"
            raise

    @contextmanager
    def __call__(self, source: Source, kernel: str, items: int, arguments: list[Any]) -> Iterator[None]:
        self._seen[kernel] += 1
        try:
            constants = {name: value for name, value in source.constants.items() if not name.startswith("BACKEND_")}
            program = self._host.program(source.name, **constants) if self._wants(kernel) else None
        except DeviceError:  # no host compiler
            program = None
        if not program:
            with self._waited_for(kernel):
                yield
            return
        buffers = {id(argument): argument for argument in arguments if isinstance(argument, Buffer)}
        before = {key: self._device.download(buffer).copy() for key, buffer in buffers.items()}
        copies = {key: self._host.upload(array.copy()) for key, array in before.items()}
        by_name = {parameter.name: argument for parameter, argument in zip(source.kernels[kernel], arguments)}
        getattr(program, kernel)(items, **{name: copies.get(id(value), value) for name, value in by_name.items()})
        with self._waited_for(kernel):
            yield
        for name, argument in by_name.items():
            key = id(argument)
            if key not in buffers or name.startswith("scratch_"):
                continue
            got, expected = self._device.download(argument), self._host.download(copies[key])
            differing, written = _differences(before[key], got, expected)
            self._differing[kernel][name] += differing
            self._written[kernel][name] += written
            if (kernel, name) == ("klt", "candidates"):
                inputs = {other: before.get(id(value), value) for other, value in by_name.items()}
                self._klt_errors += klt_errors(inputs, [before[key], got, expected])
