"""A factoring inside a disk codec: its layout and its maps, entropy coded (docs/codecs/entropy.md).

The caller codes the pages. The factoring has raw 8-bit pages, no alpha and blocks of 4 pixels or more.
"""

import math

import numpy as np

from ..device import Device
from ..errors import InputError
from ..factoring.decode import Decoder
from ..factoring.description import AtlasShape, Record
from ..factoring.layout import FIELDS, MOST_SPLITS, Layout, build_map, first_node, leaves_of, read_blocks
from ..factoring.model import Atlas, ImageInfo, Placed
from .base import Shape
from .entropy import Reader, Stream, Writer
from .quadtree import LEVEL, Quadtree, at_blocks, doubled, grid_shape, nodes_of

SMALLEST_BLOCK = 4
_SPARE_TEXELS = 1 << 16  # what the pages of a tiny image may come to
_SIZES = ("pages", "height", "width", "planes")


def write_layout(writer: Writer, atlas: Atlas) -> None:
    """The shape of the pages and the layout of an entry."""
    layout = atlas.layout
    if not layout or layout.skips or layout.tile >> layout.splits < SMALLEST_BLOCK:
        raise ValueError(f"only a map of one layer, with blocks of {SMALLEST_BLOCK} or more, can be written")
    if (atlas.depth, atlas.texture) != (8, "raw") or atlas.planes not in (1, 3):
        raise ValueError("only raw 8-bit pages without alpha can be written")
    entry = layout.tile, layout.splits, layout.words, layout.pivot, layout.luma_chroma, layout.copies
    writer.put([*atlas.pages.shape, *entry], model="layout")
    bits, base, step = np.array(layout.levels).T
    for name, part in zip(("bits", "steps", "bases", "remainders"), (bits, step, *np.divmod(base, step))):
        writer.put(part, bits > 0 if name != "bits" else 0, model=f"layout's {name}")


def read_layout(reader: Reader, most_texels: int) -> AtlasShape:
    """Its `pages`, `height`, `width` and `planes` come to at most `most_texels`, and a little for tiny images."""
    *sizes, tile, splits, words, pivot, luma_chroma, copies = reader.take(10, model="layout", least=0).tolist()
    too_large = math.prod(sizes[:3]) > most_texels + _SPARE_TEXELS
    if splits > MOST_SPLITS or tile >> splits < SMALLEST_BLOCK or sizes[3] not in (1, 3) or too_large:
        raise InputError("the file is damaged: its epitome has an impossible layout")
    bits = reader.take((len(FIELDS), splits + 1), 0, model="layout's bits")
    step, base, remainder = (
        reader.take(bits.shape, bits > 0, model=f"layout's {name}").astype(np.int64)
        for name in ("steps", "bases", "remainders")
    )
    levels = [dict(zip(FIELDS, level)) for level in np.array([bits, base * step + remainder, step]).T.tolist()]
    layout = {"tile": tile, "words": words, "levels": levels, "pivot": pivot, "skips": []}
    layout |= {"luma_chroma": bool(luma_chroma), "copies": bool(copies)}
    fixed = {"depth": 8, "texture": "raw", "map_width": 0, "map_height": 0}
    fixed |= dict.fromkeys(("premultiplied", "shares_map", "shares_pages"), False)
    return AtlasShape.of(Record(dict(zip(_SIZES, sizes)) | fixed | {"page_colours": sizes[3], "layout": layout}))


def _places(tree: Quadtree, blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """bool[tile][node], the blocks of the map; and where each of the tree's comes among them."""
    levels = range(len(tree.splits) + 1)
    nodes = [np.stack(nodes_of(grid_shape(tree.size, tree.tile, level), level), axis=2) for level in levels]
    split = np.zeros((nodes[0].size // 2, first_node(len(levels))), bool)
    for own, grid in zip(nodes, tree.splits):
        split[own[..., 0], own[..., 1]] = grid
    leaves = leaves_of(split)
    return leaves, leaves.cumsum().reshape(leaves.shape)[*at_blocks(nodes, blocks).T] - 1


def code_entries(stream: Stream, layout: Layout, blocks: np.ndarray, codes: np.ndarray) -> None:
    """Write or fill int32[block][FIELDS], the fields' codes for `Quadtree.blocks`."""
    stream.run("entries", "code_entries", "map", np.ascontiguousarray(layout.table), blocks, len(blocks), codes)


def write_map(writer: Writer, atlas: Atlas, start: int, size: tuple[int, int]) -> None:
    """The map of the image of this (width, height) whose first word is `start`."""
    layout = atlas.layout
    assert layout
    tiles = math.prod(layout.grid(*size))
    tile, node, at = read_blocks(layout, atlas.map, start, tiles)
    is_inner, splits = np.ones((tiles, first_node(layout.splits + 1)), bool), list[np.ndarray]()
    is_inner[tile, node] = False
    for level in range(layout.splits):
        inner = is_inner[nodes_of(grid_shape(size, layout.tile, level), level)]
        splits.append(inner & doubled(splits[-1]) if level else inner)
    tree = Quadtree(size, layout.tile, splits)
    tree.write(writer)
    _, order = _places(tree, blocks := tree.blocks())
    entries, fields = atlas.map[at[order, None] + np.arange(layout.words)], layout.table[blocks[:, LEVEL]]
    codes = ((layout.unpack(blocks[:, LEVEL], entries) - fields[..., 2]) // fields[..., 3]).astype(np.int32, order="C")
    if layout.copies:
        copied = (entries[:, 0] & 1).astype(bool)
        writer.put(copied, model="copies", bits=1)
        writer.put(np.diff(entries[copied, 1].astype(np.int64), prepend=0), model="copies' places")
        codes[copied] = 0
    code_entries(writer, layout, blocks, codes)


def read_map(reader: Reader, pages: AtlasShape, size: tuple[int, int]) -> np.ndarray:
    """One image's words, from word 0. They draw what the writer's drew; blocks outside the image are left as 0."""
    layout = pages.layout
    assert layout
    tree = Quadtree.read(reader, size, layout.tile, layout.splits)
    leaves, order = _places(tree, blocks := tree.blocks())
    copied, places = np.zeros(len(blocks), bool), np.zeros(0, np.int64)
    if layout.copies:
        copied = reader.take(len(blocks), model="copies", bits=1).astype(bool)
        places = reader.take(int(copied.sum()), model="copies' places").cumsum(dtype=np.int64)
        if ((places < 0) | (places >= pages.texels)).any():
            raise InputError("the file is damaged: a block is copied from outside its epitome")
    codes = np.zeros((len(blocks), len(FIELDS)), np.int32)
    code_entries(reader, layout, blocks, codes)
    entries, table = np.zeros((int(leaves.sum()), layout.words), np.uint32), layout.table
    entries[order] = layout.pack(
        blocks[:, LEVEL], table[blocks[:, LEVEL], :, 2] + table[blocks[:, LEVEL], :, 3] * codes
    )
    if len(places):
        entries[order[copied]] = 0
        entries[order[copied], 0], entries[order[copied], 1] = 1, places
    return build_map(layout, leaves, entries)


def draw(device: Device, pages: AtlasShape, texels: np.ndarray, words: np.ndarray, shape: Shape) -> np.ndarray:
    """The image that a map from `read_map` draws from these uint8 texels, in the order [page][y][x][plane]."""
    height, width, channels = shape
    if pages.planes > channels:
        raise InputError("the file is damaged: a grey image has a colour epitome")
    atlas = Atlas(texels.reshape(pages.pages, pages.height, pages.width, pages.planes), words, pages.layout)
    image = Placed(ImageInfo("", width, height, channels, 8), 0, 0)
    return Decoder(device, atlas).pixels(device, image, (0, 0, width, height))
