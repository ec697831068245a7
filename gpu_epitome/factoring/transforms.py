"""An image's map, unpacked into one readable record per block."""

import math

import numpy as np

from .layout import GAIN, MATRIX_ONE, OFFSET, PAGE, TEXEL, XX, YY, X, Y, node_squares, read_blocks
from .model import Atlas, Placed

_TO_RGB = np.array([[1, 1, 1], [1, 0, -1], [-1, 1, -1]])


def transforms_of(atlas: Atlas, image: Placed) -> np.recarray:
    info, layout = image.info, atlas.layout
    whole = [(name, np.int32) for name in ("x", "y", "side", "page", "verbatim")]
    dtype = np.dtype(
        [*whole, ("affine", float, (2, 3)), ("gain", float, (info.channels,)), ("offset", float, (info.channels,))]
    )
    if not layout:
        return np.zeros(0, dtype).view(np.recarray)
    grid = layout.grid(info.width, info.height)
    tile, node, at = read_blocks(layout, atlas.map, image.start, math.prod(grid))
    left, top, size, tier = node_squares(layout.tile, layout.splits)[node].T
    entries = atlas.map[at[:, None] + np.arange(layout.words)]
    values = layout.unpack(tier, entries)
    blocks = np.zeros(len(tile), dtype).view(np.recarray)
    blocks["x"], blocks["y"] = tile % grid[0] * layout.tile + left, tile // grid[0] * layout.tile + top
    blocks["side"], blocks["page"] = size, np.clip(values[:, PAGE], 0, len(atlas.pages) - 1)

    matrix = values[:, XX : YY + 1].reshape(-1, 2, 2) / MATRIX_ONE
    centre = np.stack([blocks["x"], blocks["y"]], axis=1) + size[:, None] / 2
    blocks["affine"][..., :2] = matrix
    blocks["affine"][..., 2] = values[:, X : Y + 1] / TEXEL + 0.5 - (matrix @ centre[..., None])[..., 0]

    gain, offset = values[:, GAIN:OFFSET] / TEXEL, values[:, OFFSET:].astype(float)
    if layout.luma_chroma and info.channels > 2:
        gain[:, :3], offset[:, :3] = gain[:, :3] @ _TO_RGB, offset[:, :3] @ _TO_RGB
    offset = (offset - gain * layout.pivot) / 2 ** (16 - info.depth)
    if atlas.planes == atlas.page_colours:  # no alpha is stored
        gain[:, 3], offset[:, 3] = 0, (1 << info.depth) - 1
    terms = [[0], [0, 3], [0, 1, 2], [0, 1, 2, 3]][info.channels - 1]
    blocks["gain"], blocks["offset"] = gain[:, terms], offset[:, terms]

    blocks["verbatim"] = -1
    if layout.copies:
        copied = (entries[:, 0] & 1).astype(bool)
        blocks["verbatim"][copied] = np.minimum(entries[copied, 1], 1 << 30)
        for name in ("page", "affine", "gain", "offset"):
            blocks[name][copied] = 0
    return blocks[(blocks["x"] < info.width) & (blocks["y"] < info.height)].view(np.recarray)
