"""Which images are copies of each other: twins, and those that overlap after a turn, a mirror or a shift.

Twins have the same digest. For the rest, every block that also occurs in another image votes for the motion that takes
it there, and a motion with enough votes links the two images. Linked images form a family, in which each has a place
relative to the largest. A wrong link can cost bytes but no sample, since `sheet` looks every block up again.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ...factoring.layout import ORIENTATIONS
from ...search.canvas import Canvas
from ...search.group import Group
from .repeats import FIRST, LAST, Repeats

_LEAST_VOTES = 1 / 8  # of an image's blocks; a copy that wraps around has its largest piece in a quarter, less seams
_LEAST_UNIQUE = 0.75  # of the largest image's blocks; with more that repeat within it, charts beat keeping it whole
_SPREAD = np.random.default_rng(0).integers(1 << 62, size=5)  # weights that make one key of a vote's five numbers

Family = dict[int, np.ndarray]  # by image, the largest first: the 3x3 motion of its pixels (x, y, 1) to the largest's


def first_twins(group: Group) -> list[int]:
    """For each image, the first with the same samples."""
    shapes = [member.pixels.shape for member in group.members]
    if len(set(shapes)) == len(shapes):
        return list(range(len(shapes)))
    digests = (hashlib.sha256(group.device.download(member.pixels).data).digest() for member in group.members)
    first: dict[object, int] = {}
    return [first.setdefault(key, index) for index, key in enumerate(zip(shapes, digests))]


def _images_at(canvas: Canvas, unit: int, corners: np.ndarray) -> np.ndarray:
    """The image that holds each of these texels, or -1. Images start at multiples of `unit`."""
    owners = np.full((canvas.height // unit, canvas.width // unit), -1)
    for index, (member, (x, y)) in enumerate(zip(canvas.group.members, canvas.corners // unit)):
        columns, rows = (-(-side // unit) for side in member.size)
        owners[y : y + rows, x : x + columns] = index
    return np.asarray(owners[corners[:, 1] // unit, corners[:, 0] // unit])


def _votes(canvas: Canvas, repeats: Repeats, option: int) -> np.ndarray:
    """Rows of a block's image, the other image where this option lies, and the orientation and shift between them."""
    windows = repeats.windows[repeats.kind, option]
    others = _images_at(canvas, repeats.size, windows)
    blocks = np.flatnonzero((others >= 0) & (others != repeats.image) & ~repeats.flat[repeats.kind])
    turned = repeats.orientations(blocks, np.full(len(blocks), option))
    # Twice the centres of both windows, each in its own image, so that they are whole numbers.
    here = 2 * (repeats.position[blocks] * repeats.size - repeats.skipped[blocks]) + repeats.size - 1
    there = 2 * (windows[blocks] - canvas.corners[others[blocks]]) + repeats.size - 1
    shifts = (there - (ORIENTATIONS[turned] @ here[..., None])[..., 0]) // 2
    return np.column_stack([repeats.image[blocks], others[blocks], turned, shifts])


def _links(canvas: Canvas, repeats: Repeats) -> Iterator[tuple[int, int, np.ndarray]]:
    """Two images and the motion from the first to the second, both ways round; those with the most votes first."""
    votes = np.concatenate([_votes(canvas, repeats, option) for option in (FIRST, LAST)])
    _, first, counts = np.unique(votes @ _SPREAD, return_index=True, return_counts=True)
    votes, blocks = votes[first], np.bincount(repeats.image)
    enough = counts >= _LEAST_VOTES * blocks[votes[:, 0]]
    for image, other, turned, x, y in votes[enough][np.argsort(-counts[enough], kind="stable")].tolist():
        motion = np.eye(3, dtype=int)
        motion[:2, :2], motion[:2, 2] = ORIENTATIONS[turned], (x, y)
        yield image, other, motion
        yield other, image, np.rint(np.linalg.inv(motion)).astype(int)


def _repeats_little(repeats: Repeats, image: int) -> bool:
    kinds = repeats.kind[slice(*np.searchsorted(repeats.image, (image, image + 1)))]
    return len(np.unique(kinds[~repeats.flat[kinds]])) >= _LEAST_UNIQUE * len(kinds)


def families(canvas: Canvas, repeats: Repeats) -> list[Family]:
    """Those of two images or more whose largest is worth keeping whole. The canvas's unit is the blocks' size."""
    members = canvas.group.members
    if len(members) == 1:
        return []
    linked_to = defaultdict(list)
    for image, other, motion in _links(canvas, repeats):
        linked_to[other].append((image, motion))
    found, placed = [], set()
    for largest in sorted(linked_to, key=lambda image: (-members[image].area, image)):
        if largest in placed:
            continue
        family, queue = {largest: np.eye(3, dtype=int)}, [largest]
        for other in queue:
            for image, motion in linked_to[other]:
                if image not in family:
                    family[image] = family[other] @ motion
                    queue.append(image)
        placed |= set(family)
        if _repeats_little(repeats, largest):
            found.append(family)
    return found
