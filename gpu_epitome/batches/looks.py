"""Which files look alike, and so are served by the same small page.

A look is two short vectors, one of a thumbnail's palette and one of its coarse layout; the index keeps it, so no
file is read again. To keep the time linear, a file is compared only with those just before it, and with those in the
same leaves of a few trees, which halve the looks again and again along random directions.
"""

import base64
import math
import struct
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from PIL import Image

from ..images.picture import Picture

_TREES, _LEAF = 3, 256  # for each of the two vectors; up to that many files, all are compared with all
_RECENT = 32  # files just before one, which are often of the same burst
_THUMBNAIL, _LAYOUT, _BINS = 48, 8, 11
_HEAD = struct.Struct("<QB")  # pixels, kind
_TERMS = _BINS**2 + _LAYOUT**2
_ALIKE = np.array([0.93, 0.8])  # in palette or in layout: a new viewpoint keeps the one, and a new light the other


def look_of(pictures: Sequence[Picture]) -> str:
    """A file's size and kind, its palette whatever the exposure, and its coarse layout, as short text."""
    pixels = pictures[0].pixels
    step, coloured = max(1, min(pixels.shape[:2]) // (4 * _THUMBNAIL)), pixels.shape[2] > 2
    few = (pixels[::step, ::step, [0, 1, 2] if coloured else [0, 0, 0]] >> 8 * (pixels.itemsize - 1)).astype(np.uint8)
    thumbnail = Image.fromarray(few).resize((_THUMBNAIL, _THUMBNAIL), Image.Resampling.BOX)
    red, green, blue = np.log(np.asarray(thumbnail).reshape(-1, 3).T + 12.0)
    axes = (red - green, blue - green) if np.ptp(red - blue) else ((green - green.mean()) / 2, 0 * green)
    across, down = np.rint(np.clip(axes, -0.6, 0.6) / 1.2 * (_BINS - 1)).astype(int) + _BINS // 2
    palette = np.sqrt(np.bincount(down * _BINS + across, minlength=_BINS**2))
    layout = np.asarray(thumbnail.convert("L").resize((_LAYOUT, _LAYOUT), Image.Resampling.BOX), float)
    parts = palette, (layout - layout.mean()).ravel()
    terms = np.concatenate([np.rint(127 * part / (np.abs(part).max() + 1e-9)) for part in parts]).astype(np.int8)
    area, kind = sum(math.prod(picture.size) for picture in pictures), 8 * pixels.itemsize + pixels.shape[2]
    return base64.b64encode(_HEAD.pack(area, kind) + terms.tobytes()).decode()


class Look(NamedTuple):
    pixels: int
    kind: int  # of samples: files can share a page only if it is the same
    vectors: np.ndarray  # of unit length: the palette's, then the layout's


def parsed(look: str) -> Look:
    """A file that could not be read resembles nothing."""
    with suppress(ValueError):
        if len(data := base64.b64decode(look)) == _HEAD.size + _TERMS:
            parts = np.split(np.frombuffer(data, np.int8, offset=_HEAD.size).astype(np.float32), [_BINS**2])
            pixels, kind = _HEAD.unpack_from(data)
            return Look(pixels, kind, np.concatenate([part / max(float(np.linalg.norm(part)), 1) for part in parts]))
    return Look(0, 0, np.zeros(_TERMS, np.float32))


def _leaves(vectors: np.ndarray, random: np.random.Generator) -> list[np.ndarray]:
    """For each vector, the indices of all in its leaf."""
    found: list[np.ndarray] = [np.zeros(0, int)] * len(vectors)
    nodes = [np.arange(len(vectors))]
    while nodes:
        if len(node := nodes.pop()) <= _LEAF:
            for index in node.tolist():
                found[index] = node
        else:
            one, other = vectors[random.choice(node, 2, replace=False)]
            nodes += np.array_split(node[np.argsort(vectors[node] @ (one - other), kind="stable")], 2)
    return found


class Likeness:
    """Among these looks, as `parsed` gives their vectors."""

    def __init__(self, looks: Sequence[np.ndarray]) -> None:
        self._parts = [part.copy() for part in np.split(np.reshape(looks, (-1, _TERMS)), [_BINS**2], axis=1)]
        random = np.random.default_rng(0)
        self._trees = [[_leaves(part, random) for _ in range(_TREES)] for part in self._parts]

    def best(self, index: int, is_allowed: Callable[[np.ndarray], np.ndarray]) -> int | None:
        """The allowed look that is most like this one, if any is near enough to be worth sharing with."""
        found, most, recent = None, 0.0, np.arange(max(index - _RECENT, 0), index)
        for part, trees, alike in zip(self._parts, self._trees, _ALIKE):
            near = np.concatenate([recent, *(tree[index] for tree in trees)])
            if len(near := near[is_allowed(near)]):
                scores = (part[near] @ part[index] - alike) / (1 - alike)
                if scores.max() > most:
                    found, most = int(near[scores.argmax()]), scores.max()
        return found
