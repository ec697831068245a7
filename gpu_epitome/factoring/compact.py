"""What format version 2 adds to an image: a smooth base, taps, and mips in linear light (docs/compact-format.md).

All of it lies in the map's words, after the entries, so files, exports and shaders hold it as they hold any map.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..errors import InputError
from .layout import Layout

TILE = 32
CELL = 4
TIERS = 3  # of blocks of 16, 8 and 4 pixels
BASE_SIDE = 16  # pixels for each texel of the base
PAGE_SHAPE = 16, 32
VECTORS = 8
TABLE_WORDS = math.prod(PAGE_SHAPE) // 4 + 2 * VECTORS
MOST_TAPS = 15  # of a block
MAPPED_MIPS = 3
SHARED_MATRIX = 1 << 13  # the most that a term may be on a shared page, so that a cell reads few of its cells
# A record's first word has tier 0's counts. From these bits on come tier 1's words, the cells' planes, their least
# count, and bits that must be 0.
_HEAD_FIELDS = 16, 18, 21, 28, 32
_COUNT_BITS = MOST_TAPS.bit_length()
_MOST_MIDDLE_WORDS = 2


@dataclass(frozen=True)
class Compact:
    """Where an image's parts start in its map. With neither base nor taps, only its mips differ from version 1's."""

    base: int | None = None
    taps: int | None = None
    tables: tuple[int, ...] = ()  # one for each tier, if it has taps
    alpha_curve: tuple[int, ...] = ()  # the cutoff and, for each mapped mip, the alpha that becomes it
    rebuilds_z: bool = False  # blue is what makes red and green a normal of unit length


@dataclass(frozen=True)
class SharedPage:
    """A large page that is itself stored as an image of the compact form, on its atlas's own pages and in its map."""

    width: int
    height: int
    layout: Layout
    start: int
    compact: Compact


def tile_grid(width: int, height: int) -> tuple[int, int]:
    """Rows and columns."""
    return -(-height // TILE), -(-width // TILE)


def base_grid(width: int, height: int) -> tuple[int, int]:
    return -(-height // BASE_SIDE), -(-width // BASE_SIDE)


def base_words(width: int, height: int, texel_bytes: int) -> int:
    return -(-math.prod(base_grid(width, height)) * texel_bytes // 4)


def as_words(samples: np.ndarray) -> np.ndarray:
    data = samples.astype(samples.dtype.newbyteorder("<")).tobytes()
    return np.frombuffer(data + bytes(-len(data) % 4), "<u4")


def last_word(compact: Compact, width: int, height: int, texel_bytes: int) -> int:
    """Where the parts of fixed size end."""
    ends = [start + TABLE_WORDS for start in compact.tables]
    if compact.base is not None:
        ends.append(compact.base + base_words(width, height, texel_bytes))
    if compact.taps is not None:
        ends.append(compact.taps + math.prod(tile_grid(width, height)))
    return max(ends, default=0)


def tap_units(words: np.ndarray, start: int, width: int, height: int) -> np.ndarray:
    """int[record][tier]: the 16-bit units that each tile with a record holds. It refuses one that is impossible."""
    offsets = words[start:][: math.prod(tile_grid(width, height))].astype(np.int64)
    at = start + offsets[offsets > 0]

    def word(places: np.ndarray) -> np.ndarray:
        return words.take(places, mode="clip").astype(np.int64)

    def ones(bits: np.ndarray) -> np.ndarray:
        return np.bitwise_count(bits).astype(np.int64)

    head = word(at)
    middle_words, planes, least, unused = (head >> low & (1 << high - low) - 1 for low, high in pairwise(_HEAD_FIELDS))
    units = np.zeros((len(at), TIERS), np.int64)
    units[:, 0] = (head[:, None] >> np.arange(0, _HEAD_FIELDS[0], _COUNT_BITS) & MOST_TAPS).sum(axis=1)
    for n in range(_MOST_MIDDLE_WORDS):
        pair = word(at + 1 + n) * (n < middle_words)  # two planes, of a bit for each of 16 blocks
        units[:, 1] += ones(pair & 0xFFFF) + 2 * ones(pair >> 16) << 2 * n
    units[:, 2] = least * (TILE // CELL) ** 2
    for n in range(2 * planes.max(initial=0)):
        units[:, 2] += ones(word(at + 1 + middle_words + n) * (n < 2 * planes)) << n // 2
    ends = at + 1 + middle_words + 2 * planes + (units.sum(axis=1) + 1) // 2
    if (ends > len(words)).any() or (middle_words > _MOST_MIDDLE_WORDS).any() or unused.any():
        raise InputError("the map is damaged: a tile's record of taps is impossible")
    return units
