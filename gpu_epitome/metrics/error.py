"""Facts about whole images, found on the device (kernels/metrics/measure.c).

Each item sums up one run of pixels in integers, and the host combines the runs. So all back ends give one answer.
"""

from dataclasses import dataclass

import numpy as np

from ..device import Buffer, Device, Program
from ..limits import NO_LIMIT

_RUN = 256  # pixels per item; the squared errors of this many fit 64 bits at either depth
_FINE = 256  # parts of a unit, in which the kernel counts errors


@dataclass(frozen=True)
class Survey:
    """What an image really uses of its channels and its range."""

    coloured: bool  # some pixel is not grey
    transparent: bool  # some pixel is not opaque
    darkest: int  # of its colour samples
    brightest: int


@dataclass(frozen=True)
class Comparison:
    """How a decoded image differs from its source, in the units of their samples."""

    squared_error: float  # summed over the samples
    worst: tuple[int, int, int, int]  # error, x, y, channel
    broken_promises: int  # samples that had to be exact, or within `max_error`, and are not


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
    """`coverage` is a group's `coverage_rule`. Pixels under `protect` must be exact."""
    program, pixels, runs = _setup(device, source)
    facts = device.empty((runs, 4), np.uint64)
    program.compare(
        runs,
        source=source,
        decoded=decoded,
        pixels=pixels,
        run=_RUN,
        coverage=coverage,
        protect=protect,
        max_error=NO_LIMIT if max_error is None else max_error,
        facts=facts,
        cost=60 * _RUN,
    )
    squares, worst, worst_at, broken = device.download(facts).T
    y, x, channel = map(int, np.unravel_index(int(worst_at[worst.argmax()]), source.shape))
    squared_error = float(squares.sum(dtype=np.float64)) / _FINE**2
    return Comparison(squared_error, (int(worst.max()), x, y, channel), int(broken.sum()))
