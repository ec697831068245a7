"""Which images are copies of each other: twins, and those that overlap after a turn, a mirror or a shift.

Twins have the same digest. For the rest, every block that also occurs in another image votes for the motion that takes
it there, and a motion with enough votes links the two images. Linked images form a family, in which each has a place
relative to the largest. A wrong link can cost bytes but no sample, since `sheet` looks every block up again.

An image can also be a copy of a part of itself, its *core*, as one beside its own mirror image is. It is then a family
even when it is alone.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from ...factoring.layout import ORIENTATIONS
from ...search.canvas import Canvas
from ...search.group import Group
from .repeats import FIRST, LAST, Repeats

_LEAST_VOTES = 1 / 8  # of an image's blocks; a copy that wraps around has its largest piece in a quarter, less seams
_LEAST_UNIQUE = 0.75  # of the largest image's blocks; with more that repeat within it, charts beat keeping it whole
_LEAST_CUT = 1 / 8  # of an image's pixels; less would not earn it an atlas of its own
_LOST_COST = 1.25  # of a pixel that a core lacks, in its own pixels: verbatim blocks need entries too
_SPREAD = np.random.default_rng(0).integers(1 << 62, size=5)  # weights that make one key of a vote's five numbers


@dataclass(frozen=True)
class Family:
    """Images that one sheet can serve."""

    motions: dict[int, np.ndarray]  # by image, the largest first: from its pixels (x, y, 1) to the largest's, 3x3
    core: np.ndarray  # the corners (x, y) of the largest's: the first pixel in it, and the first beyond it

    @property
    def area(self) -> int:
        return int(np.ptp(self.core, axis=0).prod())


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
    windows = repeats.windows[repeats.pattern, option]
    others = _images_at(canvas, repeats.size, windows)
    blocks = np.flatnonzero((others >= 0) & (others != repeats.image) & ~repeats.flat[repeats.pattern])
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


def _cuts(core: np.ndarray, windows: np.ndarray, size: int) -> Iterator[tuple[float, np.ndarray]]:
    """For each side, the best way to move it in, and the pixels that this gains. `windows` is [block][option][axis]."""
    inside = ((windows >= core[0]) & (windows + size <= core[1])).all(axis=2)
    if not inside.any():
        return
    for is_far, axis in product((1, 0), (0, 1)):
        margins = core[1, axis] - size - windows[..., axis] if is_far else windows[..., axis] - core[0, axis]
        moves = np.sort(np.where(inside, margins, -1).max(axis=1)[inside.any(axis=1)])  # beyond each, a block is lost
        gains = moves * np.ptp(core[:, 1 - axis]) - _LOST_COST * size**2 * np.arange(len(moves))
        cut = core.copy()
        cut[is_far, axis] += moves[gains.argmax()] * (-1 if is_far else 1)
        yield gains.max(), cut


def _core(canvas: Canvas, repeats: Repeats, image: int, patterns: np.ndarray) -> np.ndarray:
    """A rectangle of the image in which nearly all its blocks occur."""
    core = whole = np.array([(0, 0), canvas.group.members[image].size])
    windows = repeats.windows[patterns] - canvas.corners[image]
    while True:
        gain, cut = max(_cuts(core, windows, repeats.size), key=lambda pair: pair[0], default=(0, core))
        if gain < _LEAST_CUT * whole[1].prod():
            return core
        core = cut


def _family(canvas: Canvas, repeats: Repeats, motions: dict[int, np.ndarray]) -> Family | None:
    """None unless the largest image's core is worth keeping whole."""
    image = next(iter(motions))
    patterns = repeats.pattern[slice(*np.searchsorted(repeats.image, (image, image + 1)))]
    if repeats.flat[patterns].mean() > 1 - _LEAST_UNIQUE:
        return None
    family = Family(motions, _core(canvas, repeats, image, patterns))
    core_blocks = len(patterns) * family.area / canvas.group.members[image].area
    repeats_little = len(np.unique(patterns[~repeats.flat[patterns]])) >= _LEAST_UNIQUE * core_blocks
    has_copies = len(motions) > 1 or family.area < canvas.group.members[image].area
    return family if repeats_little and has_copies else None


def families(canvas: Canvas, repeats: Repeats) -> list[Family]:
    """The canvas's unit is the blocks' size."""
    members = canvas.group.members
    linked_to = defaultdict(list)
    for image, other, motion in _links(canvas, repeats):
        linked_to[other].append((image, motion))
    found, placed = [], set()
    for largest in sorted(range(len(members)), key=lambda image: (-members[image].area, image)):
        if largest in placed:
            continue
        motions, queue = {largest: np.eye(3, dtype=int)}, [largest]
        for other in queue:
            for image, motion in linked_to[other]:
                if image not in motions:
                    motions[image] = motions[other] @ motion
                    queue.append(image)
        placed |= set(motions)
        if family := _family(canvas, repeats, motions):
            found.append(family)
    return found
