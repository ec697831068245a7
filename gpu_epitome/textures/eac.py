"""EAC's channels of 11 bits. The library that decodes ETC2 would give only 8 of them."""

import numpy as np

# The steps of the standard's sixteen tables: indices 0 to 3 go down by these, and 4 to 7 go up by one less.
_DOWN = np.array(
    [
        [3, 6, 9, 15],
        [3, 7, 10, 13],
        [2, 5, 8, 13],
        [2, 4, 6, 13],
        [3, 6, 8, 12],
        [3, 7, 9, 11],
        [4, 7, 8, 11],
        [3, 5, 8, 11],
        [2, 6, 8, 10],
        [2, 5, 8, 10],
        [2, 4, 8, 10],
        [2, 5, 7, 10],
        [3, 4, 7, 10],
        [1, 2, 3, 10],
        [4, 6, 8, 9],
        [3, 5, 7, 9],
    ],
    np.int16,
)
_STEPS = np.hstack([-_DOWN, _DOWN - 1])
EAC_LARGEST = 2047


def decode_eac(blocks: np.ndarray, signed: bool) -> np.ndarray:
    """From [row][column][byte] to [y][x][channel], from 0 to 2047. A signed 0 becomes 1024."""
    rows, columns, _ = blocks.shape
    flat = np.ascontiguousarray(blocks).reshape(-1, 8)
    indices = flat.view(">u8") >> np.arange(45, -1, -3, dtype=np.uint64) & 7
    multiplier = (flat[:, 1:2] >> 4).astype(np.int16)
    steps = _STEPS[flat[:, 1:2] & 15, indices.astype(np.uint8)] * np.maximum(8 * multiplier, 1)
    if signed:
        base = np.maximum(flat[:, :1].view(np.int8), -127).astype(np.int16)
        values = (8 * base + steps).clip(-1023, 1023) + 1024
    else:
        values = (8 * flat[:, :1].astype(np.int16) + 4 + steps).clip(0, EAC_LARGEST)
    by_columns = values.reshape(rows, columns, -1, 4, 4)  # a block lists its texels from top to bottom first
    return by_columns.transpose(0, 4, 1, 3, 2).reshape(4 * rows, 4 * columns, -1).astype(np.uint16)
