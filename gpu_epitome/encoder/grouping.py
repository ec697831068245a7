"""Puts pictures on the device, and sorts them into groups that can share an atlas.

Images share one if they agree in depth, in being grey, in their use of alpha, and in kind and target. In the compact
form, a picture that repeats an earlier one exactly, its *twin*, is the same `Member`, and so is coded once.
"""

import math
import zlib
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..basics.limits import MAX_BUFFER_BYTES
from ..device import Device
from ..device.strip import Strip
from ..errors import InputError
from ..images.picture import Picture
from ..metrics.error import ImageSurvey, survey, survey_strip
from ..options import Options
from ..search.group import Group, Member
from .select import page_formats

_LIKE_TARGETS = 6  # dB; images whose own targets lie within one such band can share an atlas, at the highest of them
_SMALL_PIXELS, _STRIP_IMAGES = 1 << 14, 256  # copying such an image into a strip is quicker than a launch
_SAMPLED_ROWS = 8  # most pictures differ in these, and are not read any further


def _digests(pictures: Sequence[Picture]) -> list[object]:
    def digest(pixels: np.ndarray) -> object:
        return pixels.shape, pixels.dtype, zlib.crc32(np.ascontiguousarray(pixels).data)

    sampled = [digest(picture.pixels[:: 1 + len(picture.pixels) // _SAMPLED_ROWS]) for picture in pictures]
    counts = Counter(sampled)
    return [own if counts[own] == 1 else digest(picture.pixels) for picture, own in zip(pictures, sampled)]


def _first_twins(pictures: Sequence[Picture], masks: Sequence[np.ndarray | None]) -> list[int]:
    """For each picture, the first with the same pixels and the same masks, which may be itself."""

    def are_twins(one: int, other: int) -> bool:
        same_masks = np.array_equal(masks[one], masks[other])  # type: ignore[arg-type]
        same_masks &= np.array_equal(pictures[one].ignored, pictures[other].ignored)  # type: ignore[arg-type]
        return same_masks and np.array_equal(pictures[one].pixels, pictures[other].pixels)

    firsts, seen = [], defaultdict[object, list[int]](list)
    for index, digest in enumerate(_digests(pictures)):
        firsts.append(next((other for other in seen[digest] if are_twins(index, other)), index))
        if firsts[-1] == index:
            seen[digest].append(index)
    return firsts


def group_of(device: Device, members: Sequence[Member], surveys: Sequence[ImageSurvey], options: Options) -> Group:
    """The members must be of one kind."""
    unit = 256 ** (members[0].pixels.dtype.itemsize - 1)
    return Group(
        device=device,
        members=tuple(members),
        colours=3 if members[0].pixels.shape[2] > 2 else 1,
        alpha=surveys[0].transparent,
        coverage=surveys[0].transparent and options.coverage,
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


def _member(device: Device, picture: Picture, mask: np.ndarray | None, options: Options) -> Member:
    texture, blocks = picture.blocks or (None, None)
    protect = None if mask is None else device.upload(mask, np.uint8)
    member = Member(device.upload(picture.pixels), protect, blocks if texture == options.texture else None)
    if picture.ignored is None:
        return member
    return replace(member, ignored=device.upload(picture.ignored), uncounted=int(np.count_nonzero(picture.ignored)))


def _what_must_agree(picture: Picture, found: ImageSurvey, options: Options) -> object:
    # Colour pages would tint a grey RGB image. A target of size is shared by all, so it keeps them together.
    is_kept_grey = not found.coloured and (options.psnr, options.tolerance) != (None, None)
    samples = picture.pixels.itemsize, picture.pixels.shape[2] > 2, found.transparent, is_kept_grey
    aim = options.kind, options.exact, options.psnr and options.psnr // _LIKE_TARGETS
    return samples, aim, found.transparent and options.coverage


def groups_of(
    device: Device, pictures: Sequence[Picture], masks: Sequence[np.ndarray | None], each: Sequence[Options]
) -> list[tuple[list[int], Group]]:
    """Each with the indices of its pictures."""
    twins = _first_twins(pictures, masks) if each[0].compact else range(len(pictures))
    members, surveys, small = list[Member](), list[ImageSurvey](), _small_surveys(device, pictures)
    alike = defaultdict[object, list[int]](list)
    for index, (picture, mask, options, first) in enumerate(zip(pictures, masks, each, twins)):
        members.append(members[first] if first < index else _member(device, picture, mask, options))
        surveys.append(surveys[first] if first < index else small.get(index) or survey(device, members[-1].pixels))
        alike[_what_must_agree(picture, surveys[-1], options)].append(index)
    groups = []
    for indices in alike.values():
        options, label = each[indices[0]], pictures[indices[0]].label
        if sum(members[n].pixels.nbytes for n in indices) > MAX_BUFFER_BYTES // 2:
            raise InputError(f"{label}: one epitome takes at most 1 GiB of samples; split it up")
        group = group_of(device, [members[n] for n in indices], [surveys[n] for n in indices], options)
        group = replace(group, shows_hidden=group.coverage and any(pictures[n].shows_hidden for n in indices))
        try:
            page_formats(group, options)
        except InputError as error:
            raise InputError(f"{label}: {error}") from None
        groups.append((indices, group))
    return groups
