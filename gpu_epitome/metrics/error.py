"""Facts about whole images, found on the device (kernels/metrics/measure.c).

Each item sums up one run of pixels in integers, and the host combines the runs. So all back ends give one answer.
"""

from dataclasses import dataclass

import numpy as np

from ..basics.limits import NO_LIMIT
from ..device import Buffer, Device, Program
from ..device.strip import Strip

NO_COVERAGE, COVERAGE, EXACT_COVERAGE = range(3)  # what alpha is; the last promises to keep clear and opaque
_RUN = 256  # pixels per item; the squared errors of this many fit 64 bits at either depth
_FINE = 256  # parts of a unit, in which the kernel counts errors


@dataclass(frozen=True)
class ImageSurvey:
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


def _setup(device: Device, strip: Strip) -> tuple[Program, np.ndarray]:
    """Also gives each image's number of runs."""
    program = device.program("metrics/measure", DEPTH=8 * strip.samples.dtype.itemsize, CHANNELS=strip.channels)
    return program, -(-strip.sizes.prod(axis=1) // _RUN)


def survey_strip(device: Device, strip: Strip) -> list[ImageSurvey]:
    program, runs = _setup(device, strip)
    facts = device.empty((int(runs.sum()), 4), np.int32)
    where = strip.arguments(device, runs)
    program.survey(facts.shape[0], **where, source=strip.samples, length=_RUN, facts=facts, cost=15 * _RUN)
    found, starts = device.download(facts), runs.cumsum() - runs
    coloured, transparent, _, brightest = np.maximum.reduceat(found, starts).T.tolist()
    darkest = np.minimum.reduceat(found[:, 2], starts).tolist()
    return list(map(ImageSurvey, map(bool, coloured), map(bool, transparent), darkest, brightest))


def survey(device: Device, image: Buffer) -> ImageSurvey:
    return survey_strip(device, Strip.of_image(image))[0]


def counted_channels(device: Device, image: Buffer) -> int:
    """An alpha that is opaque throughout does not count towards an error's mean."""
    channels = image.shape[2]
    return channels - 1 if channels % 2 == 0 and not survey(device, image).transparent else channels


def compare_strip(
    device: Device,
    strip: Strip,
    decoded: Buffer,
    coverage: int,
    protect: Buffer | None,
    max_error: int | None,
    ignored: Buffer | None = None,
) -> list[Comparison]:
    """`decoded`, `protect` and `ignored` are laid out as the strip."""
    program, runs = _setup(device, strip)
    facts = device.empty((int(runs.sum()), 4), np.uint64)
    program.compare(
        facts.shape[0],
        **strip.arguments(device, runs),
        source=strip.samples,
        decoded=decoded,
        length=_RUN,
        coverage=coverage,
        protect=protect,
        max_error=NO_LIMIT if max_error is None else max_error,
        ignored=ignored,
        facts=facts,
        cost=60 * _RUN,
    )
    results, by_image = [], np.split(device.download(facts), runs.cumsum()[:-1])
    for own, first, width in zip(by_image, strip.firsts.tolist(), strip.sizes[:, 0].tolist()):
        squares, worst, worst_at, broken = own.T
        # Where nothing is off, the kernel names sample 0 of the strip.
        pixel, channel = divmod(int(worst_at[worst.argmax()]), strip.channels)
        y, x = divmod(max(pixel - first, 0), width)
        squared_error = float(squares.sum(dtype=np.float64)) / _FINE**2
        results.append(Comparison(squared_error, (int(worst.max()), x, y, channel), int(broken.sum())))
    return results


def compare(
    device: Device,
    source: Buffer,
    decoded: Buffer,
    coverage: int = NO_COVERAGE,
    protect: Buffer | None = None,
    max_error: int | None = None,
    ignored: Buffer | None = None,
) -> Comparison:
    """`coverage` is a group's `coverage_rule`. Pixels under `protect` must be exact; `ignored` is a member's."""
    return compare_strip(device, Strip.of_image(source), decoded, coverage, protect, max_error, ignored)[0]
