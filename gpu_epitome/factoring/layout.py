"""The bit layout of a map, and the packing of blocks into it. docs/format/README.md gives the meaning of each field."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

GEOMETRY_FIELDS = ("page", "x", "y", "xx", "xy", "yx", "yy")
COLOUR_FIELDS = ("gain0", "gain1", "gain2", "gain3", "offset0", "offset1", "offset2", "offset3")
FIELDS = GEOMETRY_FIELDS + COLOUR_FIELDS
PAGE, X, Y, XX, XY, YX, YY, GAIN = range(8)
OFFSET = GAIN + 4
TEXEL = 256  # one texel in a position, and a gain of one
MATRIX_ONE = 2048
HEADER_WORDS = 2
MOST_SPLITS = 3

# By orientation (mirror x, mirror y, then transpose), the matrix from a block's pixels to its window's texels.
ORIENTATIONS = np.array([np.diag([1 - 2 * (o & 1), 1 - (o & 2)])[:: -1 if o & 4 else 1] for o in range(8)])


class Field(NamedTuple):
    """Stands for `base + step * code`."""

    bits: int = 0
    base: int = 0
    step: int = 1

    @property
    def largest(self) -> int:
        return self.base + self.step * ((1 << self.bits) - 1)


def all_fields(fields: Mapping[str, Field]) -> tuple[Field, ...]:
    """All the fields in order; one that is not named is always 0."""
    return tuple(fields.get(name, Field()) for name in FIELDS)


def first_node(tier: int) -> int:
    """Node 0 is a whole tile, and node n has the children 4n + 1 to 4n + 4."""
    return (4**tier - 1) // 3


def node_at(tier: int, column: np.ndarray, row: np.ndarray) -> np.ndarray:
    """The node in this column and row of a tile's blocks of one tier."""
    steps = [(column >> bit & 1) + 2 * (row >> bit & 1) << 2 * bit for bit in range(MOST_SPLITS)]
    return first_node(tier) + np.sum(steps, axis=0)


def node_squares(tile: int, splits: int) -> np.ndarray:
    """(left, top, size, tier) of each node in a tile."""
    squares = [(0, 0, tile, 0)]
    for parent in range(first_node(splits)):
        left, top, size, tier = squares[parent]
        half = size // 2
        squares += [(left + half * (child & 1), top + half * (child >> 1), half, tier + 1) for child in range(4)]
    return np.array(squares)


def map_words(tiles: Any, entries: Any, splits: int, entry_words: int) -> Any:
    """The size of a map, for numbers or arrays of them."""
    return HEADER_WORDS * tiles * (splits > 0) + entries * entry_words


@dataclass(frozen=True)
class Layout:
    """How a map's words hold tiles, blocks and their entries."""

    tile: int
    words: int
    tiers: tuple[tuple[Field, ...], ...]  # the fields of whole tiles, then of their quarters, and so on
    pivot: int = 0
    luma_chroma: bool = False
    copies: bool = False
    skips: tuple[int, ...] = ()  # for each tier, the bits of other layers between the geometry and the colour terms
    holes: bool = False  # some blocks have no entry, and each tile has a mask that says which

    @property
    def splits(self) -> int:
        return len(self.tiers) - 1

    @property
    def has_entries(self) -> bool:
        """Else no pixel has one."""
        return self.copies or any(field != Field() for tier in self.tiers for field in tier)

    def grid(self, width: int, height: int) -> tuple[int, int]:
        """Tiles across and down."""
        return -(-width // self.tile), -(-height // self.tile)

    def tile_count(self, width: int, height: int) -> int:
        return math.prod(self.grid(width, height))

    @property
    def entry_bits(self) -> int:
        return 32 * self.words

    def root_words(self, width: int, height: int) -> int:
        """What an image has from its start on: a header for each tile or, if tiles cannot split, an entry."""
        return self.tile_count(width, height) * (HEADER_WORDS if self.splits else self.words)

    def map_words(self, tiles: Any, entries: Any) -> Any:
        return map_words(tiles, entries, self.splits, self.words)

    def headers(self, words: np.ndarray, start: int, tiles: int) -> tuple[np.ndarray, np.ndarray]:
        """Of each of an image's tiles, the mask of the nodes that split, and the first word of its entries."""
        masks, starts = words[start:][: HEADER_WORDS * tiles].reshape(tiles, HEADER_WORDS).T.astype(np.int64)
        return masks, starts

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The first release's pickles call the tiers `levels`."""
        vars(self).update({"tiers" if name == "levels" else name: value for name, value in state.items()})

    @cached_property
    def table(self) -> np.ndarray:
        """int32[tier][field]: shift, largest code, base and step, as the kernels read it."""
        bits, base, step = np.array(self.tiers, np.int64).transpose(2, 0, 1)
        skipped = np.outer(self.skips or [0], np.arange(len(FIELDS)) >= GAIN)
        shift = np.where(bits, self.copies + skipped + bits.cumsum(axis=1) - bits, 0)
        return np.stack([shift, (1 << bits) - 1, base, step], axis=2).astype(np.int32)

    def pack(self, tiers: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Entries, uint32[n][words], for blocks of these tiers; each value must be one that its field can hold."""
        entries = np.zeros((len(values), self.words), np.uint32)
        for tier, fields in enumerate(self.table):
            rows = np.flatnonzero(tiers == tier)
            words = np.zeros((self.words + 1, len(rows)), np.int64)
            for (shift, largest, base, step), column in zip(fields.tolist(), values[rows].T.astype(np.int64, "C")):
                code = (column - base) // step & largest
                if (base + step * code != column).any():
                    raise AssertionError("a value is not on its field's grid")
                words[shift // 32] |= code << shift % 32
            words[1:] |= words[:-1] >> 32  # of fields that straddle two words
            entries[rows] = words[:-1].T
        return entries

    def unpack(self, tiers: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """The field values, int64[n][FIELDS], of entries."""
        shift, largest, base, step = self.table[tiers].astype(np.int64).transpose(2, 0, 1)
        words = np.pad(entries, ((0, 0), (0, 1))).astype(np.int64)
        low, high = (np.take_along_axis(words, shift // 32 + n, axis=1) for n in (0, 1))
        return base + step * ((low | high << 32) >> shift % 32 & largest)


NO_ENTRIES = Layout(256, 1, (all_fields({}),))  # with the largest tile that there is


def leaves_of(split: np.ndarray) -> np.ndarray:
    """From bool[tile][node], whether each node would split, to whether it is a block of the map."""
    reached = np.ones_like(split)
    for first, stop in ((1, 5), (5, 21), (21, 85)):
        if stop <= split.shape[1]:
            parents = slice((first - 1) // 4, (stop - 1) // 4)
            reached[:, first:stop] = np.repeat(reached[:, parents] & split[:, parents], 4, axis=1)
    return reached & ~split


def mask_words(blocks: np.ndarray) -> np.ndarray:
    """Of the masks of tiles with so many blocks, in a layout with holes."""
    return 1 + (blocks > 32)


def build_map(
    layout: Layout, leaves: np.ndarray, entries: np.ndarray, has_entry: np.ndarray | None = None
) -> np.ndarray:
    """The map's words: a header per tile if tiles can split, then the entries of `leaves` in order.

    With holes, `has_entry` is like `leaves`, and the entries are only those.
    """
    if not layout.splits:
        return entries.ravel()
    inner = first_node(layout.splits)
    split = ~leaves[:, :inner]
    for node in range(1, inner):
        split[:, node] &= split[:, (node - 1) // 4]
    body, sizes = entries.ravel(), layout.words * leaves.sum(axis=1)
    if has_entry is not None:
        sizes, lengths = layout.words * has_entry.sum(axis=1), mask_words(leaves.sum(axis=1))
        places = (leaves.cumsum(axis=1) - leaves).astype(np.uint64)
        masks = (has_entry.astype(np.uint64) << places).sum(axis=1).astype("<u8").view("<u4").reshape(-1, 2)
        body = np.insert(body, np.repeat(sizes.cumsum() - sizes, lengths), masks[np.arange(2) < lengths[:, None]])
        sizes += lengths
    starts = HEADER_WORDS * len(leaves) + sizes.cumsum() - sizes
    headers = np.stack([split @ (1 << np.arange(inner)), starts], axis=1)
    return np.concatenate([headers.ravel().astype(np.uint32), body])


def read_blocks(layout: Layout, words: np.ndarray, start: int, tiles: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The tile, the node and the first word of every block of one image that has an entry."""
    if not layout.splits:
        return np.arange(tiles), np.zeros(tiles, int), start + layout.words * np.arange(tiles)
    masks, starts = layout.headers(words, start, tiles)
    split = np.zeros((tiles, first_node(layout.splits + 1)), bool)
    split[:, : first_node(layout.splits)] = masks[:, None] >> np.arange(first_node(layout.splits)) & 1
    has_entry = leaves = leaves_of(split)
    if layout.holes:
        places = leaves.cumsum(axis=1) - leaves
        has_entry = leaves & (words.take(starts[:, None] + places // 32, mode="clip") >> places % 32 & 1).astype(bool)
        starts = starts + mask_words(leaves.sum(axis=1))
    tile, node = np.nonzero(has_entry)
    return tile, node, starts[tile] + layout.words * (has_entry.cumsum(axis=1)[tile, node] - 1)
