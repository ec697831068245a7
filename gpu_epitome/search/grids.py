"""Grids of cells, and boxes on them.

Corners are int[cell][x, y], in reading order. Boxes are int[left, top, right, bottom][box]; the last two lie beyond.
"""

import numpy as np
from numpy.typing import ArrayLike


def corners_of(grid: tuple[int, ...], step: int) -> np.ndarray:
    """Of this many rows and columns."""
    return np.indices(grid).reshape(2, -1).T[:, ::-1] * step


def corners_covering(width: int, height: int, step: int) -> np.ndarray:
    return corners_of((-(-height // step), -(-width // step)), step)


def boxes_of(x: np.ndarray, y: np.ndarray, width: np.ndarray, height: np.ndarray) -> np.ndarray:
    return np.stack([x, y, x + width, y + height])


def sums_in(grid: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """Over each box, by a summed-area table."""
    left, top, right, bottom = boxes
    sums = np.zeros((grid.shape[0] + 1, grid.shape[1] + 1), np.int32 if grid.dtype == bool else grid.dtype)
    grid.cumsum(axis=0, dtype=sums.dtype).cumsum(axis=1, dtype=sums.dtype, out=sums[1:, 1:])
    return sums[bottom, right] - sums[top, right] - sums[bottom, left] + sums[top, left]


def spread_over(shape: tuple[int, ...], boxes: np.ndarray, values: ArrayLike = 1) -> np.ndarray:
    """A grid in which each box has added its value to all of its cells."""
    left, top, right, bottom = boxes
    values = np.asarray(values)
    corners = np.zeros((shape[0] + 1, shape[1] + 1), values.dtype)
    for rows, columns, sign in ((top, left, 1), (top, right, -1), (bottom, left, -1), (bottom, right, 1)):
        np.add.at(corners, (rows, columns), sign * values)
    return corners.cumsum(axis=0).cumsum(axis=1)[:-1, :-1]


def boxes_by_cell(shape: tuple[int, ...], boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each cell's list starts, with the end of the last; and the lists of the boxes over it, end to end."""
    left, top, right, bottom = boxes
    areas = (right - left) * (bottom - top)
    box = np.repeat(np.arange(len(areas), dtype=np.int32), areas)
    row, column = np.divmod(np.arange(len(box)) - (areas.cumsum() - areas)[box], (right - left)[box])
    cells = (top[box] + row) * shape[1] + left[box] + column
    order = np.argsort(cells, kind="stable")
    return np.searchsorted(cells[order], np.arange(shape[0] * shape[1] + 1)), box[order]
