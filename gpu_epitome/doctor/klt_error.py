"""The error that KLT sets out to lower, worked out apart from the kernels, so that it can judge them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..factoring.layout import first_node, node_squares
from ..search.node_list import TIERS

_BLOCKS = 100  # of a launch: enough for a steady sum


def _unexplained(block: np.ndarray, grey: np.ndarray, geometry: np.ndarray) -> float:
    """The squared error left by each candidate's best gain and offset, summed. `geometry` is [GEOMETRY][slot]."""
    x, y, xx, xy, yx, yy = np.nan_to_num(geometry)[..., None].astype(float)
    dy, dx = np.indices(block.shape).reshape(2, -1) - (len(block) - 1) / 2
    u, v = (x + xx * dx + xy * dy).clip(0, grey.shape[1] - 2), (y + yx * dx + yy * dy).clip(0, grey.shape[0] - 2)
    column, row, fx, fy = u.astype(int), v.astype(int), u % 1, v % 1
    upper, lower = (grey[row + n, column] * (1 - fx) + grey[row + n, column + 1] * fx for n in (0, 1))
    patches, wanted = upper * (1 - fy) + lower * fy, block.ravel() - block.mean()
    patches -= patches.mean(axis=1, keepdims=True)
    return float((wanted @ wanted - (patches @ wanted) ** 2 / (np.square(patches).sum(axis=1) + 1)).sum())


def klt_errors(inputs: Mapping[str, Any], candidate_lists: Sequence[np.ndarray]) -> np.ndarray:
    """Of each list of candidates, given the arguments of a launch of `klt` by their names."""
    nodes, side, splits = inputs["nodes"][TIERS + 1 :], int(inputs["side"]), int(inputs["splits"])
    grey, squares = np.pad(inputs["quads"] & 255, (0, 1), "edge"), node_squares(side, splits)
    errors = np.zeros(len(candidate_lists))
    for index in range(0, len(nodes), 1 + len(nodes) // _BLOCKS):
        tile, number = divmod(nodes[index], first_node(splits + 1))
        left, top, size, tier = squares[number]
        block = inputs["guides"][tier, tile, top : top + size, left : left + size]
        errors += [_unexplained(block, grey, candidates[index]) for candidates in candidate_lists]
    return errors
