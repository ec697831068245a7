"""A factoring's layout and map, entropy coded, to size it as a codec's predictor. No file holds this form."""

import math

import numpy as np

from gpu_epitome.codecs.entropy import EntropyWriter
from gpu_epitome.codecs.quadtree import TIER, Quadtree, at_blocks, doubled, grid_shape, nodes_of
from gpu_epitome.codecs.set.patch_map import code_entries
from gpu_epitome.factoring.layout import first_node, leaves_of, read_blocks
from gpu_epitome.factoring.model import Atlas

SMALLEST_BLOCK = 4


def write_layout(writer: EntropyWriter, atlas: Atlas) -> None:
    """The shape of the pages and the layout of an entry."""
    layout = atlas.layout
    if not layout or layout.skips or layout.tile >> layout.splits < SMALLEST_BLOCK:
        raise ValueError(f"only a map of one layer, with blocks of {SMALLEST_BLOCK} or more, can be written")
    if (atlas.depth, atlas.texture) != (8, "raw") or atlas.planes not in (1, 3):
        raise ValueError("only raw 8-bit pages without alpha can be written")
    entry = layout.tile, layout.splits, layout.words, layout.pivot, layout.luma_chroma, layout.copies
    writer.put([*atlas.pages.shape, *entry], model="layout")
    bits, base, step = np.array(layout.tiers).T
    for name, part in zip(("bits", "steps", "bases", "remainders"), (bits, step, *np.divmod(base, step))):
        writer.put(part, bits > 0 if name != "bits" else 0, model=f"layout's {name}")


def _places(tree: Quadtree, blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """bool[tile][node], the blocks of the map; and where each of the tree's comes among them."""
    tiers = range(len(tree.splits) + 1)
    nodes = [np.stack(nodes_of(grid_shape(tree.size, tree.tile, tier), tier), axis=2) for tier in tiers]
    split = np.zeros((nodes[0].size // 2, first_node(len(tiers))), bool)
    for own, grid in zip(nodes, tree.splits):
        split[own[..., 0], own[..., 1]] = grid
    leaves = leaves_of(split)
    return leaves, leaves.cumsum().reshape(leaves.shape)[*at_blocks(nodes, blocks).T] - 1


def write_map(writer: EntropyWriter, atlas: Atlas, start: int, size: tuple[int, int]) -> None:
    """The map of the image of this (width, height) whose first word is `start`."""
    layout = atlas.layout
    assert layout
    tiles = math.prod(layout.grid(*size))
    tile, node, at = read_blocks(layout, atlas.map, start, tiles)
    is_inner, splits = np.ones((tiles, first_node(layout.splits + 1)), bool), list[np.ndarray]()
    is_inner[tile, node] = False
    for tier in range(layout.splits):
        inner = is_inner[nodes_of(grid_shape(size, layout.tile, tier), tier)]
        splits.append(inner & doubled(splits[-1]) if tier else inner)
    tree = Quadtree(size, layout.tile, splits)
    tree.write(writer)
    _, order = _places(tree, blocks := tree.blocks())
    entries, fields = atlas.map[at[order, None] + np.arange(layout.words)], layout.table[blocks[:, TIER]]
    codes = ((layout.unpack(blocks[:, TIER], entries) - fields[..., 2]) // fields[..., 3]).astype(np.int32, order="C")
    if layout.copies:
        copied = (entries[:, 0] & 1).astype(bool)
        writer.put(copied, model="copies", bits=1)
        writer.put(np.diff(entries[copied, 1].astype(np.int64), prepend=0), model="copies' places")
        codes[copied] = 0
    code_entries(writer, layout, blocks, codes)
