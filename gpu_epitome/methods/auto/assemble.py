"""Turns a page and the chosen matches into an atlas: verbatim blocks go after the page's rows."""

from collections.abc import Sequence

import numpy as np

from ...factoring.layout import build_map, first_node, node_squares
from ...factoring.model import Atlas
from ...textures.codecs import decode
from .layer import Layer


def _verbatim(layer: Layer, copies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The texels of the distinct verbatim blocks in a row, and where each block's begin, in the order of the map."""
    tiles, (tile, node) = layer.tiles, np.nonzero(copies)
    needed, tile = np.unique(tile, return_inverse=True)
    squares = node_squares(tiles.side, tiles.splits)[node]
    starts, runs = np.zeros(len(tile), np.int64), [np.zeros((0, tiles.planes), tiles.group.dtype)]
    pixels = layer.source_of(needed) if len(tile) else np.zeros(0)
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


def _atlas(layer: Layer, verbatim: np.ndarray, words: np.ndarray, shares_map: bool) -> Atlas:
    tiles, page, group = layer.tiles, layer.page, layer.tiles.group
    if group.page_format and layer.blocks is not None:
        pages, texture, blocks = (
            decode(group.page_format, layer.blocks, tiles.planes)[None],
            group.page_format.name,
            layer.blocks[None],
        )
    else:
        texels = np.concatenate(
            [tiles.texels_of(page).reshape(-1, tiles.planes), verbatim.reshape(-1, tiles.planes)], dtype=group.dtype
        )
        rows = -(-len(texels) // page.width)
        count, texture, blocks = -(-rows // group.page_side), "raw", None
        pages = np.zeros((count, max(page.height, -(-rows // count)), page.width, tiles.planes), group.dtype)
        pages.reshape(-1, tiles.planes)[: len(texels)] = texels
    return Atlas(
        pages,
        words,
        layer.layout,
        group.premultiplied,
        tiles.page_colours,
        texture,
        blocks,
        group.page_side,
        shares_map,
    )


def assemble(layers: Sequence[Layer], leaves: np.ndarray, copies: np.ndarray) -> list[Atlas]:
    """One atlas per layer, all with the same map."""
    tiles, layout, page = layers[0].tiles, layers[0].layout, layers[0].page
    verbatim, starts = _verbatim(layers[0], copies)
    skipped, matched = tiles.splits - layout.splits, ~copies[leaves]
    tiers = node_squares(tiles.side, tiles.splits)[np.nonzero(leaves)[1], 3] - skipped
    entries = np.zeros((len(tiers), layout.words), np.uint32)
    for layer in layers:  # their geometry is the same bits
        values = tiles.device.download(layer.best).reshape(leaves.size, -1).compress((leaves & ~copies).ravel(), axis=0)
        entries[matched] |= layer.layout.pack(tiers[matched], values)
    entries[~matched, 0], entries[~matched, 1] = 1, page.width * page.height + starts
    if skipped:  # blocks of one size, which the map lists row by row through each image
        left, top, size, _ = node_squares(tiles.side, tiles.splits)[first_node(skipped) :].T
        x, y = ((at[:, None] * tiles.side + inner).ravel() for at, inner in ((tiles.columns, left), (tiles.rows, top)))
        image = np.repeat(tiles.images, len(size))
        width, height = np.array([member.size for member in tiles.group.members])[image].T
        order = np.lexsort((x, y, image))
        entries = entries[order[((x < width) & (y < height))[order]]]
    words = build_map(layout, leaves, entries)
    return [
        _atlas(layer, verbatim[:0].astype(np.uint8) if n else verbatim, words, n > 0) for n, layer in enumerate(layers)
    ]
