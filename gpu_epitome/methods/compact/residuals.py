"""The residuals of a group's members, for a target."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...basics.progress import Report, silent
from ...device import Buffer, Device
from ...device.strip import Strip
from ...factoring.compact import BLOCK, Compact, grid_of, in_tile_order
from ...factoring.layout import NO_ENTRIES
from ...factoring.model import Atlas
from ...options import Options
from ...search.group import Group
from ..result import Built
from . import tuning
from .coder import CodedImage, Coder, Images, Style, scale_of
from .rate_control import meet_budget, meet_errors

_BOUND_BY_RMS = 12
_RMS_AT_ONE_BIT = 1 / 40  # of the range that an image uses; a first guess for a budget


@dataclass(frozen=True)
class Target:
    """With neither, only the guards bound the error."""

    errors: np.ndarray | None = None  # each member's, in the unit of `Group.allowed_errors`
    budget: float | None = None  # bytes, for all the bases and residuals

    @classmethod
    def of(cls, group: Group, options: Options, budget: float | None) -> "Target":
        return cls(None if options.psnr is None else group.allowed_errors(options.psnr), budget)


@dataclass(frozen=True)
class Prediction:
    """What a member's entries draw, laid out as its pixels."""

    samples: Buffer
    reads: np.ndarray  # bool[row][column]: the blocks that have entries


def error_bound(options: Options, depth: int) -> int | None:
    """A PSNR alone would let a sky lose all its stars. So it bounds every sample too, unless `max_error` does."""
    if not options.compact or options.psnr is None or options.max_error is not None:
        return None
    return int(_BOUND_BY_RMS * ((1 << depth) - 1) * 10 ** (-options.psnr / 20))


def style_of(group: Group, options: Options) -> Style:
    return Style(
        tuning.PRESETS[options.effort],
        bound=error_bound(options, group.depth),
        is_shaped=options.kind == "color",
        is_exact=options.exact or 0 in (options.max_error, options.tolerance),
        drops_hidden=options.drop_hidden or not (options.exact or group.shows_hidden),
    )


def _end_to_end(device: Device, buffers: Sequence[Buffer | None], areas: Sequence[int]) -> Buffer | None:
    """Zeros stand for one that is missing."""
    given = next(filter(None, buffers), None)
    if not given or len(buffers) == 1:
        return given
    rest = given.shape[2:]
    parts = [
        device.download(buffer).reshape(area, *rest) if buffer else np.zeros((area, *rest), given.dtype)
        for buffer, area in zip(buffers, areas)
    ]
    return device.upload(np.concatenate(parts))


def _images(group: Group, predictions: Sequence[Prediction]) -> Images:
    device, members = group.device, group.members
    sizes, areas = np.array([member.size for member in members]), [member.area for member in members]
    samples = _end_to_end(device, [member.pixels for member in members], areas)
    assert samples
    images = Images(
        Strip(samples, sizes, np.cumsum(areas) - areas),
        _end_to_end(device, [member.protect for member in members], areas),
        _end_to_end(device, [member.ignored for member in members], areas),
    )
    if predictions:
        predicted = _end_to_end(device, [own.samples for own in predictions], areas)
        reads = np.concatenate([in_tile_order(own.reads) for own in predictions])
        images = replace(images, predicted=predicted, reads=reads)
    if any(member.importance is not None for member in members):
        grids = [np.ones(grid_of(*m.size, BLOCK)) if m.importance is None else m.importance for m in members]
        images = replace(images, importance=np.concatenate(list(map(in_tile_order, grids))))
    return images


def _strips(group: Group) -> Iterator[slice]:
    """Runs of members that share their launches."""
    first, area, members = 0, 0, group.members
    for index, member in enumerate(members):
        is_alike = member.pixels.shape[2] == members[first].pixels.shape[2]
        if index > first and (area + member.area > tuning.STRIP_PIXELS or not is_alike):
            yield slice(first, index)
            first, area = index, 0
        area += member.area
    yield slice(first, len(members))


def _usual_rms(group: Group, errors: np.ndarray) -> np.ndarray:
    """Each member's, in samples, if it has this squared error."""
    samples = [max(member.counted, 1) * group.channels for member in group.members]
    return np.sqrt(errors / samples) * 2 ** (group.depth - 8)


def coder_for(group: Group, style: Style, errors: np.ndarray) -> tuple[Coder, np.ndarray]:
    """For all the members in one strip; and their allowed errors in its unit."""
    return Coder(group, _images(group, ()), style, _usual_rms(group, errors)), errors * 4.0 ** (group.depth - 8)


def code_strip(group: Group, images: Images, style: Style, errors: np.ndarray) -> list[CodedImage]:
    """Each member within its squared error, in the unit of `Group.allowed_errors`."""
    rms = _usual_rms(group, errors)
    coder = Coder(group, images, style, rms)
    meet_errors(coder, errors * 4.0 ** (group.depth - 8), scale_of(tuning.FIRST_STEP * rms))
    return coder.coded()


def code_residuals(
    group: Group, style: Style, target: Target, predictions: Sequence[Prediction] = (), report: Report = silent
) -> list[CodedImage]:
    """For each member. All have a prediction, or none has."""
    darkest, brightest = group.value_range
    rms = max(brightest - darkest, 0.01) * 2 ** (group.depth - 8) * _RMS_AT_ONE_BIT
    found, coders = list[CodedImage](), list[Coder]()
    for strip in _strips(group):
        some = replace(group, members=group.members[strip])
        images = _images(some, predictions[strip])
        if target.errors is not None:
            found += code_strip(some, images, style, target.errors[strip])
        else:
            coder = Coder(some, images, style, np.full(len(some.members), group.tolerance or rms))
            if target.budget is not None and not style.is_exact:
                coders.append(coder)
                continue
            coder.errors_at(coder.scale_range[1])
            found += coder.coded()
        report(strip.stop / len(group.members))
    if coders and target.budget is not None:
        bits_per_pixel = max(8 * target.budget / group.area, 0.01)
        meet_budget(coders, target.budget, float(scale_of(tuning.FIRST_STEP * rms / bits_per_pixel**0.7)))
        found = [own for coder in coders for own in coder.coded()]
    return found


def without_entries(groups: Sequence[Group]) -> Built:
    """An atlas for each layer, in the fewest bytes that the format allows."""
    words = np.zeros(sum(NO_ENTRIES.root_words(*member.size) for member in groups[0].members), np.uint32)
    atlases = [
        Atlas(
            np.zeros((1, 1, 1, 1 + group.alpha), group.dtype),
            words,
            NO_ENTRIES,
            map_side=group.page_side,
            shares_map=n > 0,
        )
        for n, group in enumerate(groups)
    ]
    return Built.of(atlases, groups[0], {"method": "residual"})


def laid_out(start: int, coded: CodedImage) -> Compact:
    """If its words follow those before `start`."""
    base = start if len(coded.base) else None
    return Compact(base, start + len(coded.base) if len(coded.residual) else None, rebuilds_z=coded.rebuilds_z)


def with_residuals(built: Built, coded: Sequence[CodedImage]) -> Built:
    """They follow the one map that its atlases share."""
    start, compact = len(built.atlases[0].map), []
    for own in coded:
        compact.append(laid_out(start, own))
        start += len(own.base) + len(own.residual)
    words = [part for own in coded for part in (own.base, own.residual)]
    return replace(built.with_words(words), compact=tuple(compact))
