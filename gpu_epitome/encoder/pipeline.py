"""From pictures to a verified factoring: group them, select the best result for each group, and verify it.

A material is first tried with all its layers under one geometry. When a target is out of reach, the whole job runs
again with easier ones, so that the error can name a figure that works.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..basics.progress import Report, part_of, silent
from ..device import Device
from ..errors import TargetError
from ..factoring.model import Atlas, Contents
from ..images.meaning import options_for, retargeted
from ..images.picture import Picture
from ..methods.result import Built
from ..options import MOST_BPP, Options, Progress
from ..search.group import Earlier, Group, Runner
from ..textures.formats import FORMATS
from .append import extensible
from .grouping import groups_of
from .mipmaps import chain_bytes
from .nearest import Missed, eased, nearest_that_works, proviso
from .select import OverBudget, by_our_method, page_formats, select
from .verify import Outcome, contents_of, settings_of

_DB_FOR_TWICE_THE_BITS = 6  # about, at the usual rates; it only gives a first guess
_LEAST_LAYER_AREA = 64 * 64  # pixels, that a layer counts for in sharing a budget, since each has some fixed cost


def _base(group: Group, options: Options, epitome: Contents | None) -> Atlas | None:
    """The first of an existing epitome's atlases that this group could draw from."""
    if not epitome:
        return None
    texture = next((own.name for own in page_formats(group, options)), "raw")
    for atlas in (epitome.atlases[index] for index in extensible(epitome)):
        kind = atlas.depth, atlas.planes - atlas.page_colours, atlas.premultiplied, atlas.texture
        fits = atlas.page_colours <= group.page_colours and max(atlas.pages.shape[1:3]) <= group.page_side
        if fits and kind == (group.depth, group.alpha, group.premultiplied, texture):
            return atlas
    return None


def _budget(groups: Sequence[Group], options: Options) -> float | None:
    """The bytes for pages and map: a material's layers share theirs, and mip chains come out of it."""
    if options.bpp is None:
        return None
    total = options.bpp * groups[0].area / 8
    return total - (chain_bytes(groups) + total / options.page_side) if options.mipmaps else total


def _bpp_for(size: float, groups: Sequence[Group], options: Options) -> float:
    """The target whose `_budget` is this size."""
    if options.mipmaps:
        size = (size + chain_bytes(groups)) / (1 - 1 / options.page_side)
    return 8 * size / groups[0].area


def _levels(group: Group, options: Options, report: Report) -> list[Built]:
    """The coarsest first. Where the best result has no levels nested in it, the coarser ones are made apart."""
    built = select(group, options, _budget([group], options), report)
    if len(built.coarser) == len(options.progressive):
        return [*built.coarser, built]
    *rest, psnr = options.progressive
    coarser = replace(options, exact=False, drop_hidden=False, bpp=None, tolerance=None, psnr=psnr, progressive=rest)
    return [*_levels(replace(group, tolerance=None), coarser, silent), built]


def _material(layers: list[Group], options: Sequence[Options], report: Report) -> tuple[list[Built], float]:
    """All the layers under one geometry, or nothing if that misses their targets; and the bits per pixel it needs."""
    sizes = {group.members[0].size for group in layers}
    is_apart = options[0].compact and options[0].progressive  # its levels are not nested
    if options[0].exact or options[0].is_papers or is_apart or len(sizes) > 1:
        return [], math.inf
    layers = [
        replace(group, page_format=next(iter(page_formats(group, own)), None)) for group, own in zip(layers, options)
    ]
    budget = _budget(layers, options[0])
    built = by_our_method(layers, options, budget, report)
    stored = sum(group.members[0].pixels.nbytes for group in layers)
    if not built or len(built.coarser) < len(options[0].progressive):
        return [], math.inf
    fits = built.memory_bytes <= (stored if budget is None else budget)
    return [*built.coarser, built] if fits else [], _bpp_for(built.memory_bytes, layers, options[0])


class _LayersBudget:
    """For layers that are factored apart: each gets its share, by area, of what those before it have left."""

    def __init__(self, layers: Sequence[Group], bpp: float) -> None:
        self._bits = bpp * max(layer.area for layer in layers)
        self._area = sum(max(layer.area, _LEAST_LAYER_AREA) for layer in layers)

    def bpp_of(self, layer: Group) -> float:
        share = max(layer.area, _LEAST_LAYER_AREA) / self._area
        return min(share * self._bits / layer.area, MOST_BPP)

    def spend(self, layer: Group, bpp: float) -> None:
        self._bits -= bpp * layer.area
        self._area -= max(layer.area, _LEAST_LAYER_AREA)


def _outcome(indices: list[int], groups: Sequence[Group], built: Built, epitome: Contents | None) -> Outcome:
    """Each group gets the format that its pages came out in, and an atlas names the one that it extends."""
    groups = [replace(group, page_format=FORMATS.get(atlas.texture)) for group, atlas in zip(groups, built.atlases)]
    if epitome and built.base:
        index = {"extends": epitome.atlases.index(built.base)}
        built = replace(built, own_facts=tuple(own | index if "extends" in own else own for own in built.atlas_facts))
    return Outcome(indices, groups, built)


def _refuse_a_worse_last_level(last: Contents, pictures: Sequence[Picture], options: Options) -> None:
    """What a budget or a tolerance comes to in dB shows only afterwards."""
    if not options.progressive or options.psnr is not None:
        return
    for picture, image in zip(pictures, last.images):
        if (short := options.progressive[-1] - image.info.psnr) > 0:
            problem = f"{picture.label}: the target gives {image.info.psnr:.2f} dB, and progressive must stay below it"
            if options.bpp:
                raise Missed(problem, "bpp", options.bpp * 2 ** (short / _DB_FOR_TWICE_THE_BITS))
            raise TargetError(problem)


def _factor(
    device: Device,
    masks: Sequence[np.ndarray | None],
    epitome: Contents | None,
    runner: Runner | None,
    will_join: bool,
    pictures: Sequence[Picture],
    options: Options,
    layers: Sequence[Options],
    progress: Progress,
) -> tuple[Contents, ...]:
    each = list(map(options_for, pictures, layers or [options] * len(pictures)))
    if layers:  # each is a group by itself
        groups = [([n], groups_of(device, [pictures[n]], [masks[n]], [own])[0][1]) for n, own in enumerate(each)]
    else:
        groups = groups_of(device, pictures, masks, each)
    earlier = Earlier(epitome) if epitome and will_join else None
    groups = [
        (indices, replace(group, runner=runner, base=_base(group, options, epitome), earlier=earlier))
        for indices, group in groups
    ]
    outcomes = list[list[Outcome]]()  # [group][level]
    report, joint_bpp = partial(progress, "factoring"), math.inf
    if len(layers) > 1:
        together = [group for _, group in groups]
        joint, joint_bpp = _material(together, each, report)
        if joint:
            outcomes.append([_outcome(list(range(len(layers))), together, built, None) for built in joint])
            groups = []  # none is left to be factored by itself
    total, done = sum(group.area for _, group in groups), 0
    budget = None
    if layers and groups and options.bpp:
        budget = _LayersBudget([group for _, group in groups], options.bpp)
        groups.sort(key=lambda pair: pair[1].area)  # so what a small layer does not need goes to the larger
    for indices, group in groups:
        label, own = pictures[indices[0]].label, max((each[n] for n in indices), key=lambda one: one.psnr or 0)
        if budget and own.bpp:
            own = replace(own, bpp=budget.bpp_of(group))
        try:
            levels = _levels(group, own, part_of(report, done, total, group.area))
        except OverBudget as error:
            assert options.bpp and own.bpp
            estimate = min(joint_bpp, _bpp_for(error.size, [group], own) * (options.bpp / own.bpp))
            raise Missed(f"{label}: {options.bpp:g} bits per pixel cannot be met", "bpp", estimate) from None
        except Missed as error:
            raise Missed(f"{label}: {error}", error.target, error.estimate) from None
        except TargetError as error:
            raise TargetError(f"{label}: {error}") from None
        outcomes.append([_outcome(indices, [group], built, epitome) for built in levels])
        done += group.area
        if budget:
            budget.spend(group, _bpp_for(levels[-1].memory_bytes, [group], own))
    if budget:
        outcomes.sort(key=lambda levels: levels[0].indices)
    report(1)
    settings = settings_of(options, device)
    if any(mask is not None for mask in masks):
        settings["protect"] = True
    if layers:
        settings["material"] = True
    targets = [*options.progressive, None]
    found = tuple(contents_of(level, pictures, each, settings, psnr) for level, psnr in zip(zip(*outcomes), targets))
    _refuse_a_worse_last_level(found[-1], pictures, options)
    return found


def factor_pictures(
    device: Device,
    pictures: Sequence[Picture],
    masks: Sequence[np.ndarray | None],
    options: Options,
    progress: Progress,
    layers: Sequence[Options] = (),
    epitome: Contents | None = None,
    runner: Runner | None = None,
    will_join: bool = False,
) -> tuple[Contents, ...]:
    """Each level, the coarsest first. With `layers`, the pictures are a material, and these are their options.

    An atlas that draws on one of `epitome` has its pages too, and says which it `extends`. If the result
    `will_join` that factoring, an atlas may also hold the start of an old map, and says which it `follows`.
    """
    job = partial(_factor, device, masks, epitome, runner, will_join)
    try:
        return job(pictures, options, layers, progress)
    except Missed as error:
        missed = Missed(str(error), error.target, error.estimate)  # without the frames that hold the run's buffers

    tried: dict[float, tuple[Contents, ...]] = {}

    def attempt(figure: float) -> None:
        own, *own_layers = (eased(one, missed.target, figure) for one in (options, *layers))
        aimed = [retargeted(picture, figure) for picture in pictures] if missed.target == "psnr" else pictures
        tried[figure] = job(aimed, own, own_layers, lambda _, share: progress(f"trying {figure:g}", share))

    if (figure := nearest_that_works(missed, attempt)) is None:
        raise TargetError(f"{missed}, nor can any figure near it; loosen the other options")
    if all(own.default_target for own in (options, *layers)) and not options.progressive:  # nobody asked for that one
        return tuple(replace(level, notes=(f"{missed}, so the target is {figure:g}",)) for level in tried[figure])
    condition = proviso(options, layers, missed.target, figure)
    raise TargetError(f"{missed}; {condition}the nearest that can is {figure:g}")
