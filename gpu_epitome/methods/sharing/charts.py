"""Chooses which of an image's own blocks are its charts, from their matches (grow_host.c).

A block is either a chart, coded as it is, or may read charts through one of its matches; it cannot be both. So a match
is worth its saving only if every block under it gives up its own. Charts grow greedily, by the best of such trades.
"""

import numpy as np

from ...device import host_device
from ...search.grids import boxes_by_cell, spread_over, sums_in
from .repeats import SelfMatches


def served_by(charts: np.ndarray, matches: SelfMatches) -> SelfMatches:
    """The best match of each block that can read these charts."""
    return matches.some((sums_in(~charts, matches.boxes) == 0) & ~charts.ravel()[matches.owners]).best()


def grow_charts(matches: SelfMatches, shape: tuple[int, int]) -> np.ndarray:
    """bool[row][column]. Every one of them is read."""
    host, count = host_device(), shape[0] * shape[1]
    matches, potentials = matches.some(np.argsort(-matches.savings, kind="stable")), np.zeros(count, np.float32)
    np.maximum.at(potentials, matches.owners, matches.savings)
    first_touching, touching = boxes_by_cell(shape, matches.boxes)
    is_chart = host.zeros(shape, np.uint8)
    host.program("methods/sharing/grow_host").grow_charts(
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
    return spread_over(shape, served.boxes) > 0
