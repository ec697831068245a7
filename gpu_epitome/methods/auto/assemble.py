"""Turns a page and the chosen matches into an atlas.

A verbatim block's pixels go after the page's rows, end to end, and its entry holds the place of the first. Equal ones
are stored once. A material's layers have their colour terms in different bits of one entry, so one map serves them all.
"""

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
    left, top, sizes, _ = node_squares(tiles.side, tiles.splits)[node].T
    starts, runs = np.zeros(len(tile), np.int64), [np.zeros((0, tiles.planes), tiles.group.dtype)]
    pixels = layer.source_of(needed) if len(tile) else np.zeros(0)
    for size in np.unique(sizes):
        which = np.flatnonzero(sizes == size)
        per_side = tiles.side // size
        grid = pixels.reshape(-1, per_side, size, per_side, size, pixels.shape[3])
        blocks = grid[tile[which], top[which] // size, :, left[which] // size].reshape(len(which), -1)
        _, first, twin = np.unique(blocks.view(f"V{blocks[0].nbytes}").ravel(), return_index=True, return_inverse=True)
        texels = blocks[first].reshape(-1, tiles.planes)  # a grey page spends a texel on each colour
        starts[which] = sum(map(len, runs)) + twin * (len(texels) // len(first))
        runs.append(texels)
    return np.concatenate(runs), starts


def _raw_pages(layer: Layer, verbatim: np.ndarray) -> np.ndarray:
    tiles, page, group = layer.tiles, layer.page, layer.tiles.group
    texels = np.concatenate([tiles.texels_of(page).ravel(), verbatim.ravel()], dtype=group.dtype)
    rows = -(-len(texels) // (page.width * tiles.planes))
    count = -(-rows // group.page_side)
    pages = np.zeros((count, max(page.height, -(-rows // count)), page.width, tiles.planes), group.dtype)
    pages.ravel()[: len(texels)] = texels
    return pages


def _atlas(layer: Layer, verbatim: np.ndarray, words: np.ndarray, shares_map: bool) -> Atlas:
    tiles, group = layer.tiles, layer.tiles.group
    if group.page_format and layer.blocks is not None:
        pages = decode(group.page_format, layer.blocks, tiles.planes)[None]
        texture, blocks = group.page_format.name, layer.blocks[None]
    else:
        pages, texture, blocks = _raw_pages(layer, verbatim), "raw", None
    pages_are = group.premultiplied, tiles.page_colours, texture, blocks
    return Atlas(pages, words, layer.layout, *pages_are, map_side=group.page_side, shares_map=shares_map)


def assemble(layers: Sequence[Layer], leaves: np.ndarray, copies: np.ndarray) -> list[Atlas]:
    """One atlas per layer, all with the same map."""
    tiles, layout, page = layers[0].tiles, layers[0].layout, layers[0].page
    verbatim, starts = _verbatim(layers[0], copies)
    skipped, matched = tiles.splits - layout.splits, ~copies[leaves]
    *_, tier_of_node = node_squares(tiles.side, tiles.splits).T
    tiers = tier_of_node[np.nonzero(leaves)[1]] - skipped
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
    first, *others = layers  # only a lone layer has verbatim blocks
    none = np.zeros(0, np.uint8)
    return [_atlas(first, verbatim, words, False), *(_atlas(layer, none, words, True) for layer in others)]
