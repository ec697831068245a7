"""The predictive codec's map entries, as rows of FIELDS integers.

X and Y are where a block's corner would come from if its matrix were the identity; the matrix turns the block about its
centre. The units are coarser than a factoring's, since every step has to be paid for in the stream.
"""

from collections.abc import Callable

import numpy as np

X, Y, XX, XY, YX, YY, GAIN, OFFSET, FIELDS = range(9)
PIXEL, UNIT_SCALE, UNIT_GAIN = 4, 32, 8  # one pixel, a matrix term of one, and a gain of one, in an entry
PLAIN = np.array([0, 0, UNIT_SCALE, 0, 0, UNIT_SCALE, UNIT_GAIN, 0])

Bits = Callable[[np.ndarray], np.ndarray]  # what the map pays for entries, int[block][slot][FIELDS]


def diagonals(wanted: np.ndarray) -> list[np.ndarray]:
    """The wanted blocks of a grid, in diagonals, so that each comes after its left and upper neighbours."""
    rows, columns = np.nonzero(wanted)
    return [(rows * wanted.shape[1] + columns)[rows + columns == n] for n in np.unique(rows + columns)]


def difference_bits(differences: np.ndarray) -> np.ndarray:
    """About what the entropy coder pays, beyond the cost of a zero."""
    return np.asarray(1.9 * np.log2(1 + abs(differences), dtype=np.float32))


def carried(entries: np.ndarray, dx: int, dy: int) -> np.ndarray:
    """The same affine maps, for blocks this many pixels away."""
    moved = entries.copy()
    moved[..., : Y + 1] += (dx * entries[..., XX:GAIN:2] + dy * entries[..., XY:GAIN:2]) * PIXEL // UNIT_SCALE
    return moved


def copies_at(places: np.ndarray) -> np.ndarray:
    """Entries that copy from these corners, int[...][2] in quarter pixels."""
    return np.asarray(PLAIN + np.pad(places, [(0, 0)] * (places.ndim - 1) + [(0, FIELDS - 2)]))
