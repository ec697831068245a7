"""Facts about whole images, found on the device."""

from dataclasses import dataclass

import numpy as np

from ..device import Buffer, Device, Program

_RUN = 256  # pixels per item; the squared errors of this many fit 64 bits at either depth


@dataclass(frozen=True)
class Survey:
    coloured: bool
    transparent: bool
    darkest: int
    brightest: int


@dataclass(frozen=True)
class Comparison:
    squared_error: float
    worst: tuple[int, int, int, int]  # error, x, y, channel
    broken_promises: int


def _setup(device: Device, image: Buffer) -> tuple[Program, int, int]:
    height, width, channels = image.shape
    program = device.program("metrics/measure", DEPTH=8 * image.dtype.itemsize, CHANNELS=channels)
    return program, width * height, -(-width * height // _RUN)


def survey(device: Device, image: Buffer) -> Survey:
    program, pixels, runs = _setup(device, image)
    facts = device.empty((runs, 4), np.int32)
    program.survey(runs, image=image, pixels=pixels, run=_RUN, facts=facts, cost=15 * _RUN)
    coloured, transparent, least, most = device.download(facts).T
    return Survey(bool(coloured.any()), bool(transparent.any()), int(least.min()), int(most.max()))


def compare(
    device: Device, source: Buffer, decoded: Buffer, coverage: int, protect: Buffer | None, max_error: int | None
) -> Comparison:
    program, pixels, runs = _setup(device, source)
    facts = device.empty((runs, 4), np.uint64)
    guards = protect or device.empty(1, np.uint8), int(protect is not None), 65535 if max_error is None else max_error
    program.compare(runs, source, decoded, pixels, _RUN, coverage, *guards, facts, cost=60 * _RUN)
    squares, worst, worst_at, broken = device.download(facts).T
    y, x, channel = map(int, np.unravel_index(int(worst_at[worst.argmax()]), source.shape))
    squared_error = float(squares.sum(dtype=np.float64)) / 65536
    return Comparison(squared_error, (int(worst.max()), x, y, channel), int(broken.sum()))
