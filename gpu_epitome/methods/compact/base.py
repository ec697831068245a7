"""The smooth base: a bilinear image at a sixteenth of the size (kernels/methods/compact/start.c).

It draws skies and gradients without the facets that blocks of one colour would leave. Entries and taps then have only
the detail to draw.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...device import Buffer, Program
from ...device.strip import Strip
from ...factoring.compact import BASE_SIDE, Compact, as_words, base_grid
from ...factoring.layout import OFFSET, Layout, all_fields
from ...factoring.model import Atlas
from ...metrics.error import survey
from ...search.group import Group, Member
from ..result import Built
from . import tuning

_MID_GREY = 1 << 15  # in an offset
_NO_ENTRIES = Layout(256, 1, (all_fields({}),))  # with the largest tile that there is


def _program(group: Group) -> Program:
    has_alpha = group.members[0].pixels.shape[2] % 2 == 0
    constants = group.constants(1) | {"OUT_ALPHA": has_alpha, "PREMULTIPLIED": group.premultiplied}
    return group.device.program("methods/compact/start", **constants)


def _moments_and_texels(group: Group, strip: Strip) -> tuple[Buffer, list[np.ndarray]]:
    device, counts, program = group.device, strip.squares(BASE_SIDE), _program(group)
    items, where = int(counts.sum()), strip.arguments(device, counts)
    moments = device.empty((items, group.channels + 1), np.float32)
    texels = device.empty((items, group.channels), group.dtype)
    program.base_moments(items, **where, source=strip.samples, channels=strip.channels, moments=moments, cost=4000)
    program.sharpen_base(items, **where, moments=moments, sharpening=tuning.BASE_SHARPENING, texels=texels, cost=300)
    parts = np.split(device.download(texels), counts.cumsum()[:-1])
    return moments, [part.reshape(*base_grid(*size), -1) for part, size in zip(parts, strip.sizes.tolist())]


def bases_of(group: Group, strip: Strip) -> list[np.ndarray]:
    """For each image of a strip of the group's kind: [y][x][stored channel]."""
    return _moments_and_texels(group, strip)[1]


class Base:
    """One image's."""

    def __init__(self, group: Group, member: Member) -> None:
        self._group = group
        self._moments, (self.texels,) = _moments_and_texels(group, Strip.of_image(member.pixels))

    @property
    def gradients(self) -> float:
        """The number of its texels that are smooth but not flat, where facets would show."""
        moments = self._group.device.download(self._moments).reshape(*self.texels.shape[:2], -1)
        (means, variances), peak = np.split(moments, [-1], axis=2), np.iinfo(self._group.dtype).max
        smoothness = 1 / (1 + (variances[..., 0] / tuning.SMOOTH_VARIANCE) ** 2)
        steps = [abs(np.diff(means, axis=axis, append=means.take([-1], axis))) for axis in (0, 1)]
        return float(smoothness[np.max(steps, axis=(0, 3)) * 255 / peak > tuning.FLAT_SLOPE].sum())


def less_bases(group: Group, bases: Sequence[np.ndarray]) -> Group:
    """What is left for the entries, about mid-grey. The group has no alpha."""
    device, members = group.device, []
    patch_width = 4 if device.lanes >= 8 else 2 if device.lanes == 4 else 1  # as in blocks.h
    for member, base in zip(group.members, bases):
        height, width, channels = member.pixels.shape
        rest = device.empty((height, width, group.channels), group.dtype)
        _program(group).subtract_base(
            -(-width // patch_width) * -(-height * patch_width // device.lanes),
            source=member.pixels,
            width=width,
            height=height,
            channels=channels,
            base=device.upload(base),
            out=rest,
            cost=100 + 50 * device.lanes,
        )
        members.append(Member(rest))
    group = replace(group, members=tuple(members))
    if group.depth == 8:
        return group
    surveys = [survey(device, member.pixels) for member in members]
    return replace(group, value_range=(min(s.darkest for s in surveys) / 256, max(s.brightest for s in surveys) / 256))


def about_zero(atlas: Atlas) -> Atlas:
    """Entries that were found for `less_bases`, with its mid-grey taken out of their offsets."""
    assert atlas.layout and atlas.layout.luma_chroma and not atlas.layout.copies
    tiers = tuple(
        tuple(field._replace(base=field.base - _MID_GREY * (n == OFFSET)) for n, field in enumerate(tier))
        for tier in atlas.layout.tiers
    )
    return replace(atlas, layout=replace(atlas.layout, tiers=tiers))


def without_entries(groups: Sequence[Group]) -> Built:
    """Entries that add nothing, in the fewest words that the format allows."""
    words = np.zeros(sum(_NO_ENTRIES.root_words(*member.size) for member in groups[0].members), np.uint32)
    atlases = [
        Atlas(
            np.zeros((1, 1, 1, 1 + group.alpha), group.dtype),
            words,
            _NO_ENTRIES,
            premultiplied=group.premultiplied,
            map_side=group.page_side,
            shares_map=n > 0,
        )
        for n, group in enumerate(groups)
    ]
    return Built.of(atlases, groups[0], {"method": "taps"})


def with_bases(built: Built, bases: Sequence[np.ndarray | None]) -> Built:
    """Each member of every layer has one, or None."""
    start, words, compact = len(built.atlases[0].map), [np.zeros(0, np.uint32)], []
    for base in bases:
        compact.append(Compact(base=None if base is None else start))
        if base is not None:
            words.append(as_words(base))
            start += len(words[-1])
    return replace(built.with_words(words), compact=tuple(compact))
