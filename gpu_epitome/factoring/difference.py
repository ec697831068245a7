"""A progressive level as its difference from the level before: a remap of cells, new cells, and changed map words.

Pages are cut into small cells, and a cell that the level before has is only named. A block that both levels have is
predicted to keep its entry, wherever in the map it has moved to, so only the words that differ are stored.
"""

from collections.abc import Sequence
from operator import attrgetter

import numpy as np

from ..errors import InputError
from .description import check_headers
from .layout import MOST_SPLITS, Layout, first_node, read_blocks
from .model import Contents, Placed

CELL = 4  # texels a side; a compressed page's cell is its block
NEW = -1
_shape_of = attrgetter("width", "height", "channels", "depth")


def cells_of(stored: np.ndarray, cell: int) -> np.ndarray:
    """[cell][y][x][sample], in reading order through the pages, which are padded with 0 to whole cells."""
    count, height, width, samples = stored.shape
    padded = np.pad(stored, ((0, 0), (0, -height % cell), (0, -width % cell), (0, 0)))
    grid = padded.reshape(count, -1, cell, padded.shape[2] // cell, cell, samples)
    return grid.swapaxes(2, 3).reshape(-1, cell, cell, samples)


def pages_of(cells: np.ndarray, count: int, height: int, width: int) -> np.ndarray:
    cell = cells.shape[1]
    grid = cells.reshape(count, -(-height // cell), -(-width // cell), cell, cell, -1).swapaxes(2, 3)
    return grid.reshape(count, -1, grid.shape[3] * cell, cells.shape[3])[:, :height, :width]


def remap(old: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """For each cell, an old one that equals it (the one in its own place, if that does), or NEW."""
    both = np.concatenate([old, cells]).reshape(len(old) + len(cells), -1)
    _, first, kind = np.unique(both.view(f"V{both[0].nbytes}").ravel(), return_index=True, return_inverse=True)
    found, own = first[kind[len(old) :]], np.arange(min(len(old), len(cells)))
    found[own] = np.where(kind[own] == kind[len(old) + own], own, found[own])
    return np.where(found < len(old), found, NEW)


def header_words(layout: Layout | None, images: Sequence[Placed], count: int) -> np.ndarray:
    """bool[count]: the tiles' headers, from which the rest of a map is predicted."""
    marked = np.zeros(count, bool)
    if layout and layout.splits:
        for image in images:
            marked[image.start :][: layout.root_words(image.info.width, image.info.height)] = True
    return marked


def _have_the_same_tiles(one: Layout, other: Layout) -> bool:
    has_holes = one.holes or other.holes
    return not has_holes and (one.tile, one.splits, one.words) == (other.tile, other.splits, other.words)


def predicted_map(before: Contents, layout: Layout | None, images: dict[int, Placed], words: np.ndarray) -> np.ndarray:
    """What the map would be if every block that the level before has too, and every mip chain, were unchanged.

    Only the headers of `words` are read. `images` are those of one map, by their index in the level.
    """
    guess = np.zeros(len(words), np.uint32)
    for index, image in images.items():
        old, info = before.images[index], image.info
        atlas = before.atlases[old.atlas]
        if _shape_of(old.info) != _shape_of(info):
            raise InputError("the levels hold different images")
        maps_as_many = image.mapped_mips(layout) == old.mapped_mips(atlas.layout)
        if image.mips is not None and old.mips is not None and maps_as_many:
            size = image.chain_words(layout)
            guess[image.mips :][:size] = atlas.map[old.mips :][:size]
        if layout and atlas.layout and _have_the_same_tiles(layout, atlas.layout):
            check_headers(layout, words, image)
            tiles, nodes = layout.tile_count(info.width, info.height), first_node(MOST_SPLITS + 1)
            tile, node, at = read_blocks(layout, words, image.start, tiles)
            old_tile, old_node, old_at = read_blocks(layout, atlas.map, old.start, tiles)
            _, here, there = np.intersect1d(tile * nodes + node, old_tile * nodes + old_node, True, return_indices=True)
            guess[at[here, None] + np.arange(layout.words)] = atlas.map[old_at[there, None] + np.arange(layout.words)]
    return guess
