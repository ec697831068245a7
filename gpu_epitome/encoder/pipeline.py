"""From pictures to a verified factoring: group them, factor each group, add mip chains, and measure."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from ..basics.limits import MAX_BUFFER_BYTES
from ..basics.progress import Report, silent
from ..device import Device
from ..device.strip import Strip
from ..errors import EpitomeError, InputError, TargetError
from ..factoring.compact import VERSION
from ..factoring.decode import Decoder
from ..factoring.model import Atlas, Contents, ImageInfo, Placed, Worst
from ..images.meaning import options_for, retargeted
from ..images.picture import Picture
from ..images.samples import stretched
from ..methods.compact.residuals import error_bound
from ..methods.method import method_params
from ..methods.result import Built, measure
from ..metrics.error import Comparison, ImageSurvey, compare, survey, survey_strip
from ..options import Options, Progress
from ..search.group import Earlier, Group, Member, Runner
from ..textures.formats import FORMATS
from .append import extensible
from .mipmaps import chain_bytes, with_mips
from .nearest import Missed, nearest_that_works
from .select import OverBudget, by_our_method, page_formats, select
from .twins import first_twins

_LIKE_TARGETS = 6  # dB; images whose own targets lie within one such band can share an atlas, at the highest of them
_SMALL_PIXELS, _STRIP_IMAGES = 1 << 14, 256  # copying such an image into a strip is quicker than a launch
_Part = tuple[list[int], list[Group], Built]  # the pictures' indices, their group or layers, and the result


def group_of(
    device: Device, members: Sequence[Member], surveys: Sequence[ImageSurvey], coverage: bool, options: Options
) -> Group:
    """The members must be of one kind."""
    unit = 256 ** (members[0].pixels.dtype.itemsize - 1)
    return Group(
        device=device,
        members=tuple(members),
        colours=3 if members[0].pixels.shape[2] > 2 else 1,
        alpha=surveys[0].transparent,
        coverage=coverage,
        coloured=any(s.coloured for s in surveys),
        value_range=(min(s.darkest for s in surveys) / unit, max(s.brightest for s in surveys) / unit),
        max_error=options.max_error,
        tolerance=options.tolerance,
        page_side=options.page_side,
        normals=options.kind.startswith("normal"),
        straight=options.compact,
    )


def _small_surveys(device: Device, pictures: Sequence[Picture]) -> dict[int, ImageSurvey]:
    """By index, for the pictures that cost less than a launch of their own."""
    shapes, found = defaultdict[object, list[int]](list), dict[int, ImageSurvey]()
    for index, picture in enumerate(pictures):
        if math.prod(picture.size) <= _SMALL_PIXELS:
            shapes[picture.pixels.dtype, picture.pixels.shape[2]].append(index)
    for indices in shapes.values():
        for first in range(0, len(indices), _STRIP_IMAGES):
            some = indices[first : first + _STRIP_IMAGES]
            found |= zip(some, survey_strip(device, Strip.upload(device, [pictures[n].pixels for n in some])))
    return found


def _groups(
    device: Device, pictures: Sequence[Picture], masks: Sequence[np.ndarray | None], each: Sequence[Options]
) -> list[tuple[list[int], Group]]:
    """Images share an atlas if they agree in depth, in being grey, in their use of alpha, and in kind and target."""
    kinds: dict[tuple[object, object, bool], list[tuple[int, Member, ImageSurvey]]] = {}
    twins = first_twins(pictures, masks) if each[0].compact else range(len(pictures))
    surveyed, small = dict[int, tuple[Member, ImageSurvey]](), _small_surveys(device, pictures)
    for index, (picture, mask, options) in enumerate(zip(pictures, masks, each)):
        if (first := twins[index]) == index:
            blocks = picture.blocks[1] if picture.blocks and picture.blocks[0] == options.texture else None
            protect = None if mask is None else device.upload(mask, np.uint8)
            member = Member(device.upload(picture.pixels), protect, blocks)
            if (ignored := picture.ignored) is not None:
                member = replace(member, ignored=device.upload(ignored), uncounted=int(np.count_nonzero(ignored)))
            surveyed[index] = member, small.get(index) or survey(device, member.pixels)
        member, facts = surveyed[first]
        coverage = facts.transparent and options.coverage
        # Colour pages would tint a grey RGB image. A target of size is shared by all, so it keeps them together.
        apart = not facts.coloured and (options.psnr, options.tolerance) != (None, None)
        samples = picture.pixels.itemsize, picture.pixels.shape[2] > 2, facts.transparent, apart
        aim = options.kind, options.exact, options.psnr and options.psnr // _LIKE_TARGETS
        kinds.setdefault((samples, aim, coverage), []).append((index, member, facts))
    groups = []
    for (*_, coverage), found in kinds.items():
        indices, members, surveys = zip(*found)
        if sum(member.pixels.nbytes for member in members) > MAX_BUFFER_BYTES // 2:
            raise InputError(f"{pictures[indices[0]].label}: one epitome takes at most 1 GiB of samples; split it up")
        options = each[indices[0]]
        group = group_of(device, members, surveys, coverage, options)
        group = replace(group, shows_hidden=coverage and any(pictures[index].shows_hidden for index in indices))
        try:
            page_formats(group, options)
        except InputError as error:
            raise InputError(f"{pictures[indices[0]].label}: {error}") from None
        groups.append((list(indices), group))
    return groups


def _base(group: Group, options: Options, epitome: Contents | None) -> Atlas | None:
    """The first of an existing epitome's atlases that this group could draw from."""
    texture = next((texture.name for texture in page_formats(group, options)), "raw")
    for atlas in (epitome.atlases[index] for index in extensible(epitome)) if epitome else ():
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
    return total - options.mipmaps * (chain_bytes(groups) + total / options.page_side)


def _bpp_for(size: float, groups: Sequence[Group], options: Options) -> float:
    """The target whose `_budget` is this size."""
    if options.mipmaps:
        size = (size + chain_bytes(groups)) / (1 - 1 / options.page_side)
    return 8 * size / groups[0].area


def _levels(group: Group, options: Options, params: Mapping[str, Any], report: Report) -> list[Built]:
    """The coarsest first. Where the best result has no levels nested in it, the coarser ones are made apart."""
    built = select(group, options, params, _budget([group], options), report)
    if len(built.coarser) == len(options.progressive):
        return [*built.coarser, built]
    lossy = {"exact": False, "drop_hidden": False, "bpp": None, "tolerance": None, "psnr": options.progressive[-1]}
    coarser = replace(options, **lossy, progressive=options.progressive[:-1])  # type: ignore[arg-type]
    return [*_levels(replace(group, tolerance=None), coarser, params, silent), built]


def settings_of(options: Options, params: Mapping[str, Any], device: Device) -> dict[str, Any]:
    """What a file records of how it was made."""
    given = asdict(replace(options, finds_masks=False, default_target=False))
    settings = {name: value for name, value in given.items() if value not in (None, ()) and value is not False}
    settings |= {"kinds": list(map(list, options.kinds))} if options.kinds else {}
    settings |= {"params": params, "backend": device.backend, "device": device.name}
    return settings | ({"progressive": list(options.progressive)} if options.progressive else {})


def _against_deep_source(device: Device, atlas: Atlas, image: Placed, deep_pixels: np.ndarray) -> Placed:
    """With the error of its 8 bits measured against the 16 that they were rounded from, in units of 8."""
    info = image.info
    decoded = Decoder(device, atlas).pixels(device, image, (0, 0, info.width, info.height))
    source, widened = device.upload(deep_pixels), device.upload(stretched(decoded, 255, deep=True))
    found = compare(device, source, widened, image.coverage, None, None)
    channels = info.channels - (info.channels % 2 == 0 and not survey(device, source).transparent)
    return replace(
        image, info=replace(info, rms=math.sqrt(found.squared_error / (decoded[..., 0].size * channels)) / 257)
    )


def contents_of(
    parts: list[_Part],
    pictures: Sequence[Picture],
    options: Sequence[Options],
    settings: dict[str, Any],
    coarse: float | None,
    measured: Sequence[Sequence[Comparison]] = (),
) -> Contents:
    """One level, checked against the source. `options` are each picture's; `coarse` is a progressive level's PSNR.

    Parts that have been decoded and `measured` already are not decoded again.
    """
    atlases, placed = list[Atlas](), dict[int, Placed]()
    measured = measured or [measure(groups, built) for _, groups, built in parts]
    for (indices, groups, built), comparisons in zip(parts, measured):
        samples = [member.counted * group.channels for group in groups for member in group.members]
        for index, image, found, count in zip(indices, built.placed(groups), comparisons, samples):
            picture, own = pictures[index], options[index]
            height, width, channels = picture.pixels.shape
            quality = math.sqrt(found.squared_error / count), Worst(*found.worst)
            info = ImageInfo(picture.name, width, height, channels, 8 * picture.pixels.itemsize, *quality, own.kind)
            least = math.inf if own.exact else own.psnr or 0
            bound = None if coarse else error_bound(own, info.depth)
            is_beyond = bound is not None and info.worst.error > bound
            if (
                found.broken_promises
                or is_beyond
                or info.psnr < (least if coarse is None else min(coarse, least or coarse))
            ):
                raise EpitomeError(f"{picture.label}: the result failed its own check; please report this")
            placed[index] = replace(
                image,
                info=info,
                atlas=len(atlases) + image.atlas,
                coverage=own.coverage and not picture.shows_hidden,
                metadata=picture.metadata,
                wrap=own.wrap,
                filter=own.filter,
            )
        atlases += built.atlases
    images = [placed[index] for index in range(len(pictures))]
    device = groups[0].device
    for index, (image, picture) in enumerate(zip(images, pictures)):
        if picture.deep_pixels is not None:
            images[index] = _against_deep_source(device, atlases[image.atlas], image, picture.deep_pixels)
            if coarse is None and images[index].info.psnr < settings.get("psnr", 0) <= (picture.psnr or 0):
                raise EpitomeError(f"{picture.label}: the result failed its own check; please report this")
    if mipped := [index for index, own in enumerate(options) if own.mipmaps]:  # labels have none
        atlases, done = with_mips(
            device, atlases, [images[n] for n in mipped], [pictures[n] for n in mipped], [options[n] for n in mipped]
        )
        for index, image in zip(mipped, done):
            images[index] = image
    facts = [own for _, _, built in parts for own in built.atlas_facts]
    version = VERSION if any(image.compact for image in images) else 1
    return Contents(tuple(images), tuple(atlases), settings | {"atlases": facts}, version)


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
    params, each = method_params(options), list(layers) or [options] * len(pictures)
    each = list(map(options_for, pictures, each))
    groups = (
        _groups(device, pictures, masks, each)
        if not layers
        else [
            ([n], _groups(device, [picture], [mask], [own])[0][1])
            for n, (picture, mask, own) in enumerate(zip(pictures, masks, each))
        ]
    )
    earlier = Earlier(epitome) if epitome and will_join else None
    groups = [
        (indices, replace(group, runner=runner, base=_base(group, options, epitome), earlier=earlier))
        for indices, group in groups
    ]
    levels: list[list[_Part]] = [[] for _ in range(len(options.progressive) + 1)]
    total, done = sum(group.area for _, group in groups), 0
    joint, joint_bpp = list[Built](), math.inf
    if len(layers) > 1:
        joint, joint_bpp = _material([g for _, g in groups], each, lambda share: progress("factoring", share))
    if joint:
        for parts, built in zip(levels, joint):
            formed = [
                replace(group, page_format=FORMATS.get(atlas.texture))
                for (_, group), atlas in zip(groups, built.atlases)
            ]
            parts.append((list(range(len(layers))), formed, built))
        groups = []
    for indices, group in groups:

        def report(share: float, done: int = done, area: int = group.area) -> None:
            progress("factoring", (done + share * area) / total)

        own = max((each[index] for index in indices), key=lambda one: one.psnr or 0)
        label = pictures[indices[0]].label
        try:
            results = _levels(
                group, replace(own, bpp=own.bpp / len(layers)) if own.bpp and layers else own, params, report
            )
        except OverBudget as error:
            estimate = min(joint_bpp, _bpp_for(error.size, [group], own) * max(len(layers), 1))
            raise Missed(f"{label}: {options.bpp:g} bits per pixel cannot be met", "bpp", estimate) from None
        except Missed as error:
            raise Missed(f"{label}: {error}", error.target, error.estimate) from None
        except TargetError as error:
            raise TargetError(f"{label}: {error}") from None
        for parts, built in zip(levels, results):
            if epitome and built.base:
                index = {"extends": epitome.atlases.index(built.base)}
                facts = tuple(own | index if "extends" in own else own for own in built.atlas_facts)
                built = replace(built, own_facts=facts)
            parts.append((indices, [replace(group, page_format=FORMATS.get(built.atlases[0].texture))], built))
        done += group.area
    progress("factoring", 1)
    settings = settings_of(options, params, device)
    settings |= {"protect": True} if any(mask is not None for mask in masks) else {}
    settings |= {"material": True} if layers else {}
    targets = [*options.progressive, None]
    return tuple(contents_of(parts, pictures, each, settings, coarse) for parts, coarse in zip(levels, targets))


def _eased(options: Options, target: str, figure: float) -> Options:
    """With this budget, or with no PSNR above this one."""
    if target == "bpp":
        return replace(options, bpp=figure)
    below = [level for level in options.progressive if level < figure]
    if options.psnr is None:  # so it was a progressive level that failed
        return replace(options, progressive=[*below, figure][: len(options.progressive)])
    return replace(options, psnr=min(options.psnr, figure), progressive=below)


def _proviso(options: Options, layers: Sequence[Options], target: str, figure: float) -> str:
    """What else `_eased` had to change."""
    others = [*options.progressive, *(own.psnr or 0 for own in layers if own.psnr != options.psnr)]
    return "with no level or layer above it, " if target == "psnr" and max(others, default=0) >= figure else ""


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
        eased = [_eased(own, missed.target, figure) for own in (options, *layers)]
        aimed = [retargeted(picture, figure) for picture in pictures] if missed.target == "psnr" else pictures
        tried[figure] = job(aimed, eased[0], eased[1:], lambda _, share: progress(f"trying {figure:g}", share))

    if (figure := nearest_that_works(missed, attempt)) is None:
        raise TargetError(f"{missed}, nor can any figure near it; loosen the other options")
    if all(own.default_target for own in (options, *layers)) and not options.progressive:  # nobody asked for that one
        return tuple(replace(level, notes=(f"{missed}, so the target is {figure:g}",)) for level in tried[figure])
    proviso = _proviso(options, layers, missed.target, figure)
    raise TargetError(f"{missed}; {proviso}the nearest that can is {figure:g}")
