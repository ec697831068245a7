"""From pictures to a verified factoring: group them, run a method, fall back where it gains nothing, and measure."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ..device import Device
from ..errors import EpitomeError, InputError, TargetError
from ..factoring.model import Atlas, Contents, ImageInfo, Placed, Worst
from ..images.picture import Picture
from ..limits import MAX_BUFFER_BYTES
from ..metrics.error import Comparison, Survey, survey
from ..options import Options, Progress
from ..search.group import Group, Member
from .auto import factor_auto
from .built import Built, Report, measure
from .exact import factor_exactly
from .params import settle_params
from .wang import KNOBS, factor_wang

_LOSSY_SHARE = 0.9  # of the progress bar


def method_params(options: Options) -> dict[str, Any]:
    return settle_params(options.method, KNOBS if options.method == "wang" else {}, options.params)


def _groups(
    device: Device, pictures: Sequence[Picture], masks: Sequence[np.ndarray | None], options: Options
) -> list[tuple[list[int], Group]]:
    """Images share an atlas if they have one depth, are all grey or all colour, and all use alpha or none does."""
    kinds: dict[tuple[int, int, bool], list[tuple[int, Member, Survey]]] = {}
    for index, (picture, mask) in enumerate(zip(pictures, masks)):
        member = Member(device.upload(picture.pixels), None if mask is None else device.upload(mask, np.uint8))
        facts = survey(device, member.pixels)
        kind = picture.pixels.itemsize, 3 if picture.pixels.shape[2] > 2 else 1, facts.transparent
        kinds.setdefault(kind, []).append((index, member, facts))
    groups = []
    for (itemsize, colours, alpha), found in kinds.items():
        indices, members, surveys = zip(*found)
        if sum(member.pixels.nbytes for member in members) > MAX_BUFFER_BYTES // 2:
            raise InputError(
                f"{pictures[indices[0]].label}: one epitome takes at most 1 GiB of samples; split the input"
            )
        level = 256 ** (itemsize - 1)
        levels = min(s.darkest for s in surveys) / level, max(s.brightest for s in surveys) / level
        coverage, coloured = alpha and options.alpha == "coverage", any(s.coloured for s in surveys)
        group = Group(device, members, colours, alpha, coverage, coloured, levels, options.max_error, options.tolerance)
        groups.append((list(indices), group))
    return groups


def _factor_group(group: Group, options: Options, params: Mapping[str, Any], report: Report) -> Built | None:
    """None where the images are best stored as they are."""
    stored = sum(member.pixels.nbytes for member in group.members)
    budget = None if options.bpp is None else options.bpp * group.area / 8
    lossless = options.exact or options.max_error == 0 or options.tolerance == 0
    lossy = None
    if options.method == "wang" and not (budget and budget >= stored):
        lossy = factor_wang(group, options, params, report)
    elif not lossless and not (budget and budget >= stored):
        lossy = factor_auto(group, options, lambda share: report(_LOSSY_SHARE * share))
    best = lossy if lossy and lossy.memory_bytes < stored else None
    size = best.memory_bytes if best else stored
    if options.method == "auto":  # a lossless result wins if it is smaller, or fits the budget
        drop_hidden = options.drop_hidden or (group.premultiplied and not options.exact)
        to_beat = size if budget is None else min(max(budget + 1, size), stored)
        first = 0 if lossless else _LOSSY_SHARE
        best = (
            factor_exactly(group, options.block, drop_hidden, to_beat, lambda s: report(first + (1 - first) * s))
            or best
        )
        size = best.memory_bytes if best else stored
    if budget is not None and size > budget:
        nearest = math.ceil(8000 * size / group.area) / 1000
        raise TargetError(f"{options.bpp:g} bits per pixel cannot be met; the nearest that can is {nearest:g}")
    return best


def _verified(info: ImageInfo, group: Group, comparison: Comparison, options: Options) -> ImageInfo:
    rms = math.sqrt(comparison.squared_error / (info.width * info.height * group.channels))
    info = replace(info, rms=rms, worst=Worst(*comparison.worst))
    if comparison.broken_promises or info.psnr < (math.inf if options.exact else options.psnr or 0):
        raise EpitomeError(f"{info.name}: the result failed its own check, so nothing was written; please report this")
    return info


def factor_pictures(
    device: Device,
    pictures: Sequence[Picture],
    masks: Sequence[np.ndarray | None],
    options: Options,
    progress: Progress,
) -> Contents:
    params, atlases, placed, facts = method_params(options), list[Atlas](), dict[int, Placed](), []
    total, done = sum(picture.pixels.shape[0] * picture.pixels.shape[1] for picture in pictures), 0
    for indices, group in _groups(device, pictures, masks, options):

        def report(share: float, done: int = done, area: int = group.area) -> None:
            progress("factoring", (done + share * area) / total)

        try:
            built = _factor_group(group, options, params, report)
        except TargetError as error:
            raise TargetError(f"{pictures[indices[0]].label}: {error}") from None
        comparisons = measure(group, built) if built else []
        for position, index in enumerate(indices):
            picture = pictures[index]
            height, width, channels = picture.pixels.shape
            info = ImageInfo(picture.name, width, height, channels, group.depth)
            if built:
                info = _verified(info, group, comparisons[position], options)
            if not built or not position:
                atlases.append(built.atlas if built else Atlas.verbatim(picture.pixels))
                facts.append(built.facts if built else {"method": "stored"})
            start = int(built.starts[position]) if built else 0
            placed[index] = Placed(info, len(atlases) - 1, start, options.alpha == "coverage", picture.metadata)
        done += group.area
    progress("factoring", 1)
    settings = {name: value for name, value in asdict(options).items() if value is not None and value is not False}
    settings |= {"params": params, "backend": device.backend, "device": device.name, "atlases": facts}
    if any(mask is not None for mask in masks):
        settings["protect"] = True
    return Contents(tuple(placed[index] for index in range(len(pictures))), tuple(atlases), settings)
