"""BC1 to BC5, decoded with the rounding that docs/format/README.md fixes, since libraries and GPUs differ in it."""

import numpy as np


def _indices(data: np.ndarray, bits: int) -> np.ndarray:
    packed = data.astype(np.int64) @ (1 << 8 * np.arange(data.shape[1]))
    return packed[:, None] >> bits * np.arange(16) & (1 << bits) - 1


def _colours(blocks: np.ndarray, always_four: bool) -> np.ndarray:
    ends = blocks[:, 0:4:2] | blocks[:, 1:4:2].astype(np.int32) << 8
    red, green, blue = ends >> 11, ends >> 5 & 63, ends & 31
    a, b = np.stack([red << 3 | red >> 2, green << 2 | green >> 4, blue << 3 | blue >> 2], axis=2).swapaxes(0, 1)
    four = (always_four | (ends[:, 0] > ends[:, 1]))[:, None]
    between = np.where(four, (2 * a + b + 1) // 3, (a + b + 1) // 2), np.where(four, (a + 2 * b + 1) // 3, 0)
    palette = np.stack([a, b, *between], axis=1).astype(np.uint8)
    return np.take_along_axis(palette, _indices(blocks[:, 4:8], 2)[..., None], axis=1)


def _ramp(blocks: np.ndarray) -> np.ndarray:
    a, b, step = blocks[:, :1].astype(np.int32), blocks[:, 1:2].astype(np.int32), np.arange(1, 7)
    short = np.where(step < 5, ((5 - step) * a + step * b + 2) // 5, 255 * (step == 6))
    palette = np.hstack([a, b, np.where(a > b, ((7 - step) * a + step * b + 3) // 7, short)]).astype(np.uint8)
    return np.take_along_axis(palette, _indices(blocks[:, 2:8], 3), axis=1)[..., None]


def decode_bcn(name: str, blocks: np.ndarray) -> np.ndarray:
    """From [row][column][byte] to [y][x][the format's channels]."""
    rows, columns, size = blocks.shape
    flat = blocks.reshape(-1, size)
    if name in ("bc1", "bc3"):
        parts = [_colours(flat, False)] if name == "bc1" else [_colours(flat[:, 8:], True), _ramp(flat)]
    else:
        parts = [_ramp(flat[:, start:]) for start in range(0, size, 8)]
    by_blocks = np.concatenate(parts, axis=2).reshape(rows, columns, 4, 4, -1)
    return by_blocks.swapaxes(1, 2).reshape(4 * rows, 4 * columns, -1)
