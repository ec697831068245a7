"""Finds the pictures that repeat an earlier one exactly."""

import zlib
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from ..images.picture import Picture

_GLIMPSE = 8  # rows; most pictures differ in these, and are not read any further


def _digests(pictures: Sequence[Picture]) -> list[object]:
    def digest(pixels: np.ndarray) -> object:
        return pixels.shape, pixels.dtype, zlib.crc32(np.ascontiguousarray(pixels).data)

    glimpses = [digest(picture.pixels[:: 1 + len(picture.pixels) // _GLIMPSE]) for picture in pictures]
    counts = Counter(glimpses)
    return [own if counts[own] == 1 else digest(picture.pixels) for picture, own in zip(pictures, glimpses)]


def first_twins(pictures: Sequence[Picture], masks: Sequence[np.ndarray | None]) -> list[int]:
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
