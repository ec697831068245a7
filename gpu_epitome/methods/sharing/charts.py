"""Chooses which of an image's own blocks are its charts, from their matches (grow_host.c)."""

import numpy as np

from ...device.cpu import CpuDevice
from .repeats import SelfMatches


def sums_in(grid: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """Over each box of a grid."""
    left, top, right, bottom = boxes
    sums = np.pad(grid.cumsum(axis=0).cumsum(axis=1), ((1, 0), (1, 0)))
    return sums[bottom, right] - sums[top, right] - sums[bottom, left] + sums[top, left]


def spread_over(shape: tuple[int, int], boxes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A grid in which each box has added its value to all of its blocks."""
    left, top, right, bottom = boxes
    corners = np.zeros((shape[0] + 1, shape[1] + 1), values.dtype)
    for rows, columns, sign in ((top, left, 1), (top, right, -1), (bottom, left, -1), (bottom, right, 1)):
        np.add.at(corners, (rows, columns), sign * values)
    return corners.cumsum(axis=0).cumsum(axis=1)[:-1, :-1]


def _over_each_block(boxes: np.ndarray, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Where each block's list starts, and the lists of the boxes that cover it."""
    left, top, right, bottom = boxes
    areas = (right - left) * (bottom - top)
    box = np.repeat(np.arange(len(areas)), areas)
    row, column = np.divmod(np.arange(len(box)) - (areas.cumsum() - areas)[box], (right - left)[box])
    blocks = (top[box] + row) * shape[1] + left[box] + column
    order = np.argsort(blocks, kind="stable")
    return np.searchsorted(blocks[order], np.arange(shape[0] * shape[1] + 1)), box[order]


def served_by(charts: np.ndarray, matches: SelfMatches) -> SelfMatches:
    """The best match of each block that can read these charts."""
    return matches.some((sums_in(~charts, matches.boxes) == 0) & ~charts.ravel()[matches.owners]).best()


def grow_charts(matches: SelfMatches, shape: tuple[int, int]) -> np.ndarray:
    """bool[row][column]. Every one of them is read."""
    host, count = CpuDevice(threads=1), shape[0] * shape[1]
    matches, potentials = matches.some(np.argsort(-matches.savings, kind="stable")), np.zeros(count, np.float32)
    np.maximum.at(potentials, matches.owners, matches.savings)
    first_touching, touching = _over_each_block(matches.boxes, shape)
    is_chart = host.zeros(shape, np.uint8)
    host.program("methods/sharing/grow_host", LANES=1).grow_charts(
        1,
        matches=len(matches.owners),
        boxes=host.upload(matches.boxes.T, np.int32),
        owners=host.upload(matches.owners, np.int32),
        savings=host.upload(matches.savings, np.float32),
        first_touching=host.upload(first_touching, np.int32),
        touching=host.upload(touching, np.int32),
        potentials=host.upload(potentials),
        across=shape[1],
        is_chart=is_chart,
        values=host.zeros(count, np.float32),
        offered=host.zeros(count, np.float32),
    )
    served = served_by(host.download(is_chart) > 0, matches)
    return spread_over(shape, served.boxes, np.ones(len(served.owners), int)) > 0
