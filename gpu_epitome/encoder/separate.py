"""Many pictures, each to a factoring of its own, in shared launches.

A small image cannot fill a GPU, so those of one kind lie end to end in a strip, and are coded and checked together.
Each gets the same bytes that it would get alone.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ..basics.limits import MAX_BUFFER_BYTES
from ..device import Device
from ..device.strip import Strip
from ..factoring.decode import decode_strip
from ..factoring.model import Contents
from ..images.meaning import options_for
from ..images.picture import Picture
from ..methods.compact.coder import Images
from ..methods.compact.residuals import code_strip, style_of, with_residuals, without_entries
from ..methods.result import Built
from ..metrics.error import Comparison, compare_strip, survey_strip
from ..options import Options
from ..search.group import Group, Member
from .grouping import group_of
from .verify import Outcome, contents_of, settings_of


def can_share_launches(options: Options) -> bool:
    """Where `select` would try nothing but a residual over a base, for a PSNR."""
    is_plain = options.texture == "raw" and options.max_error != 0 and not options.progressive
    seeks_nothing = options.effort == "instant" or options.method == "residual"
    return seeks_nothing and options.psnr is not None and is_plain and not options.kind.startswith("normal")


def _strips(
    device: Device, pictures: Sequence[Picture], options: Options
) -> Iterator[tuple[list[int], list[Group], Strip]]:
    """The pictures of each kind: their indices, a group for each, and their samples."""
    shapes = defaultdict[object, list[int]](list)
    for index, picture in enumerate(pictures):
        has_the_common_aim = picture.kind in (None, options.kind) and not picture.keeps_exact and picture.psnr is None
        if has_the_common_aim and picture.pixels.nbytes <= MAX_BUFFER_BYTES // 2:
            shapes[picture.pixels.dtype, picture.pixels.shape[2]].append(index)
    for indices in shapes.values():
        strip = Strip.upload(device, [pictures[index].pixels for index in indices])
        groups, kinds = list[Group](), defaultdict[object, list[int]](list)
        for place, facts in enumerate(survey_strip(device, strip)):
            own = options_for(pictures[indices[place]], options)
            group = group_of(device, [Member(strip.outline(place))], [facts], own)
            groups.append(group)
            kinds[group.alpha, group.coverage, group.coloured, group.depth == 16 and group.value_range].append(place)
        for places in kinds.values():
            yield [indices[place] for place in places], [groups[place] for place in places], strip.some(places)


def _factor_strip(groups: Sequence[Group], strip: Strip, options: Options) -> list[tuple[Built, Comparison]]:
    """Each image's result, and how that decodes. The groups differ only in their one member."""
    assert options.psnr is not None
    group = replace(groups[0], members=tuple(own.members[0] for own in groups))
    coded = code_strip(group, Images(strip), style_of(group, options), group.allowed_errors(options.psnr))
    results = [with_residuals(without_entries([own]), [one]) for own, one in zip(groups, coded)]
    parts = [(built.atlases[0], built.placed([own])[0]) for own, built in zip(groups, results)]
    decoded = decode_strip(group.device, parts, strip)
    return list(zip(results, compare_strip(group.device, strip, decoded, group.coverage_rule, None, group.max_error)))


def factor_separately(device: Device, pictures: Sequence[Picture], options: Options) -> list[Contents | None]:
    """What `factor_pictures` gives for each alone, or None where that has other candidates to try."""
    assert options.psnr is not None and can_share_launches(options)
    results: list[Contents | None] = [None] * len(pictures)
    settings = settings_of(options, device)
    for indices, groups, strip in _strips(device, pictures, options):
        for index, group, (built, comparison) in zip(indices, groups, _factor_strip(groups, strip, options)):
            picture = pictures[index]
            if built.memory_bytes < picture.pixels.nbytes:
                outcome, own = Outcome([0], [group], built), options_for(picture, options)
                results[index] = contents_of([outcome], [picture], [own], settings, measured=[[comparison]])
    return results
