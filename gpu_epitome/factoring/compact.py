"""What version 3 adds to an image: a smooth base, a residual, and mips in linear light (docs/format/version-3.md).

All of it lies in the map's words, after the entries, so files, exports and shaders hold it as they hold any map.
"""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from msgspec import Meta

from ..basics.limits import MAX_SIDE
from ..errors import InputError

VERSION = 3
TILE = 64  # pixels a side, for each word of a residual's index
BLOCK = 16  # for each stream
CELL = 4  # of the smallest leaf
TILE_BLOCKS = (TILE // BLOCK) ** 2
BASE_SIDE = 32  # pixels for each texel of the base
AXIS_WORDS = 3  # before a residual's index
MAPPED_MIPS = 3
SHARED_MATRIX = 1 << 13  # the most that a term may be on a shared page, so that a cell reads few of its blocks
LEAST_SCALE_SHIFT, SCALE_BITS_SHIFT, OFFSET_BITS_SHIFT = 16, 23, 26  # in a record's first word

# With the ranges that a file may give them.
Side = Annotated[int, Meta(ge=1, le=MAX_SIDE)]
Word = Annotated[int, Meta(ge=0, le=1 << 29)]  # a place in a map


@dataclass(frozen=True)
class Compact:
    """Where an image's parts start in its map. With neither base nor residual, only its mips are not version 1's."""

    base: Word | None = None
    residual: Word | None = None
    alpha_curve: tuple[int, ...] = ()  # the cutoff and, for each mapped mip, the alpha that becomes it
    rebuilds_z: bool = False  # blue is what makes red and green a normal of unit length


@dataclass(frozen=True)
class SharedPage:
    """A large page that is itself stored as a base and a residual, in its atlas's map."""

    width: Side
    height: Side
    base: Word | None = None
    residual: Word | None = None

    @property
    def compact(self) -> Compact:
        return Compact(self.base, self.residual)


def grid_of(width: int, height: int, side: int) -> tuple[int, int]:
    """The rows and columns of squares that cover an image."""
    return -(-height // side), -(-width // side)


def base_words(width: int, height: int, texel_bytes: int) -> int:
    return -(-math.prod(grid_of(width, height, BASE_SIDE)) * texel_bytes // 4)


def index_words(width: int, height: int) -> int:
    """Of a residual, before its records."""
    return AXIS_WORDS + math.prod(grid_of(width, height, TILE))


def as_words(samples: np.ndarray) -> np.ndarray:
    data = samples.astype(samples.dtype.newbyteorder("<")).tobytes()
    return np.frombuffer(data + bytes(-len(data) % 4), "<u4")


def last_word(compact: Compact, width: int, height: int, texel_bytes: int) -> int:
    """Where the parts of fixed size end."""
    base_end = 0 if compact.base is None else compact.base + base_words(width, height, texel_bytes)
    index_end = 0 if compact.residual is None else compact.residual + index_words(width, height)
    return max(base_end, index_end)


def record_starts(words: np.ndarray, residual: int, width: int, height: int) -> np.ndarray:
    """The first word of each tile's record, or 0 if it has none. It refuses one that lies outside the map."""
    offsets = words[residual + AXIS_WORDS : residual + index_words(width, height)].astype(np.int64)
    if residual + offsets.max() >= len(words):
        raise InputError("the map is damaged: a tile's record lies outside it")
    return np.where(offsets > 0, residual + offsets, 0)


def stream_bits(words: np.ndarray, residual: int, end: int, width: int, height: int) -> np.ndarray:
    """int[row][column]: the length of each block's stream, for a residual that ends before the word `end`.

    A tile's last stream is taken to reach the next record, as it does where our encoder has laid them out.
    """
    starts = record_starts(words, residual, width, height)
    in_order = np.append(np.unique(starts), end)
    lengths = 32 * (in_order[np.searchsorted(in_order[:-1], starts) + 1] - starts - 1)
    heads = np.where(starts > 0, words[starts], 0).astype(np.int64)[:, None]
    has_stream, offset_bits = heads >> np.arange(TILE_BLOCKS) & 1, heads >> OFFSET_BITS_SHIFT & 31
    counts, through = has_stream.sum(axis=1, keepdims=True), has_stream.cumsum(axis=1)

    def offset(number: np.ndarray) -> np.ndarray:
        """Of the stream with this number in its tile."""
        at = 32 * (starts[:, None] + 1) + (number - 1) * offset_bits
        low, high = (words.take(at // 32 + n, mode="clip").astype(np.int64) for n in (0, 1))
        listed = (low | high << 32) >> at % 32 & (1 << offset_bits) - 1
        return np.select([number <= 0, number < counts], [0, listed], lengths[:, None] - (counts - 1) * offset_bits)

    bits = (has_stream * (offset(through) - offset(through - 1))).clip(0)
    return in_reading_order(bits.ravel(), width, height)


def in_reading_order(by_tile: np.ndarray, width: int, height: int) -> np.ndarray:
    """From a number for each block of each tile, to [row][column] of those that lie in the image."""
    (down, across), (rows, columns), side = grid_of(width, height, TILE), grid_of(width, height, BLOCK), TILE // BLOCK
    return by_tile.reshape(down, across, side, side).swapaxes(1, 2).reshape(down * side, -1)[:rows, :columns]


def in_tile_order(grid: np.ndarray) -> np.ndarray:
    """The reverse, with zeros for the blocks outside the image."""
    side = TILE // BLOCK
    whole = np.pad(grid, [(0, -length % side) for length in grid.shape])
    return whole.reshape(len(whole) // side, side, -1, side).swapaxes(1, 2).ravel()
