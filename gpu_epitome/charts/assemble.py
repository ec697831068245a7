"""Turns a page and the chosen matches into an atlas: verbatim blocks go after the page's rows."""

import numpy as np

from ..factoring.layout import Layout, build_map, first_node, node_squares
from ..factoring.model import Atlas
from ..limits import PAGE_SIDE
from ..search.matches import Matches
from ..search.tiles import Page, Tiles


def _verbatim(tiles: Tiles, copies: np.ndarray, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The texels of the distinct verbatim blocks in a row, and where each block's begin, in the order of the map."""
    tile, node = np.nonzero(copies)
    squares = node_squares(tiles.side, tiles.splits)[node]
    starts, runs = np.zeros(len(tile), np.int64), [np.zeros((0, tiles.planes), tiles.group.dtype)]
    pixels = tiles.device.download(tiles.pixels) if len(tile) else np.zeros(0)
    for size in np.unique(squares[:, 2]):
        which = np.flatnonzero(squares[:, 2] == size)
        per_side = tiles.side // size
        grid = pixels.reshape(-1, per_side, size, per_side, size, pixels.shape[3])
        blocks = grid[tile[which], squares[which, 1] // size, :, squares[which, 0] // size].reshape(len(which), -1)
        _, first, twin = np.unique(blocks.view(f"V{blocks[0].nbytes}").ravel(), return_index=True, return_inverse=True)
        texels = blocks[first].reshape(-1, tiles.planes)  # a grey page spends a texel on each colour
        starts[which] = sum(map(len, runs)) + twin * (len(texels) // len(first))
        runs.append(texels)
    return np.concatenate(runs), starts


def assemble(matches: Matches, page: Page, layout: Layout, leaves: np.ndarray, copies: np.ndarray) -> Atlas:
    tiles, device = matches.tiles, matches.tiles.device
    learned = device.download(page.texels)[: page.width * page.height * tiles.planes].reshape(-1, tiles.planes)
    verbatim, starts = _verbatim(tiles, copies, layout)
    rows = page.height + -(-len(verbatim) // page.width)
    count = -(-rows // PAGE_SIDE)
    pages = np.zeros((count, max(page.height, -(-rows // count)), page.width, tiles.planes), learned.dtype)
    pages.reshape(-1, tiles.planes)[: len(learned) + len(verbatim)] = np.concatenate([learned, verbatim])

    skipped = tiles.splits - layout.splits
    matched = ~copies[leaves]
    levels = node_squares(tiles.side, tiles.splits)[np.nonzero(leaves)[1], 3] - skipped
    entries = np.zeros((len(levels), layout.words), np.uint32)
    entries[matched] = layout.pack(levels[matched], device.download(matches.best)[leaves & ~copies])
    entries[~matched, 0], entries[~matched, 1] = 1, len(learned) + starts
    if skipped:  # blocks of one size, which the map lists row by row through each image
        left, top, size, _ = node_squares(tiles.side, tiles.splits)[first_node(skipped) :].T
        x, y = ((at[:, None] * tiles.side + inner).ravel() for at, inner in ((tiles.columns, left), (tiles.rows, top)))
        image = np.repeat(tiles.images, len(size))
        width, height = np.array([member.size for member in tiles.group.members])[image].T
        order = np.lexsort((x, y, image))
        entries = entries[order[((x < width) & (y < height))[order]]]
    return Atlas(pages, build_map(layout, leaves, entries), layout, tiles.group.premultiplied)
