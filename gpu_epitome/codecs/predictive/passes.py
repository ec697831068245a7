"""The order in which macroblocks are coded, so that the most can be predicted (predictive/passes_host.c)."""

import numpy as np

from ...device import host_device

_SEAM, _BLIND = 5.0, 10.0  # bits
_SWEEPS = 600
_WIDEST = 8  # macroblocks that a match may span


def order_waves(grid: tuple[int, int], boxes: np.ndarray, gains: np.ndarray, count: int) -> np.ndarray:
    """int[row][column], from 0 and without gaps. Each block's matches come best first: boxes, and bits gained."""
    host, cells = host_device(), grid[0] * grid[1]
    owners, slots = np.nonzero(gains > 0)
    boxes, gains = boxes[owners, slots], gains[owners, slots]
    if not len(owners) or count < 2:
        return np.zeros(grid, int)
    dy, dx = np.indices((_WIDEST, _WIDEST)).reshape(2, -1)
    match, step = np.nonzero(
        (dx <= (boxes[:, 2] - boxes[:, 0])[:, None]) & (dy <= (boxes[:, 3] - boxes[:, 1])[:, None])
    )
    read = (boxes[match, 1] + dy[step]) * grid[1] + boxes[match, 0] + dx[step]
    order, edges = np.argsort(read, kind="stable"), np.arange(cells + 1)
    starts, waves = np.searchsorted(owners, edges), np.zeros(grid, np.int32)
    host.program("codecs/predictive/passes_host").anneal(
        1,
        *(grid[1], cells, count, host.upload(starts, np.int32), host.upload(boxes), host.upload(gains, np.float32)),
        *(host.upload(array, np.int32) for array in (owners, np.searchsorted(read[order], edges), match[order])),
        *(_SEAM, _BLIND, _SWEEPS, 5 + 0.5 * float(gains[slots == 0].sum()) / cells),
        *(host.empty((len(owners) + 1, 2), np.int32), host.upload(starts[1:], np.int32), host.upload(waves)),
    )
    return np.unique(waves, return_inverse=True)[1].reshape(grid)
