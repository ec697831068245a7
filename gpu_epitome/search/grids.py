"""The corners of a grid's cells, as int[cell][2]: x and y, in reading order."""

import numpy as np


def corners_of(grid: tuple[int, ...], step: int) -> np.ndarray:
    """Of this many rows and columns."""
    return np.indices(grid).reshape(2, -1).T[:, ::-1] * step


def corners_covering(width: int, height: int, step: int) -> np.ndarray:
    return corners_of((-(-height // step), -(-width // step)), step)
