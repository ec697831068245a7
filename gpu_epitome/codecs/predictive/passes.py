"""The order in which macroblocks are coded, so that the most can be predicted (predictive/passes_host.c).

A block can use a match only if all that the match reads is in earlier passes. So the blocks that many others copy
should come first, and those that copy them later; but neighbours in different passes lose some intra prediction.
Simulated annealing looks for the order that gains the most bits.
"""

import numpy as np

from ...device import host_device
from ...search.grids import boxes_by_cell

_SEAM_BITS = 5.0  # for two neighbours in different passes
_REVERSED_BITS = 10.0  # more if the left or upper one comes later, since intra prediction then lacks it
_SWEEPS = 600  # over all the macroblocks; more cool more slowly, and take longer


def order_passes(grid: tuple[int, int], boxes: np.ndarray, gains: np.ndarray, count: int) -> np.ndarray:
    """int[row][column], from 0 and without gaps. Each block's matches come best first: boxes, and bits gained."""
    host, cells = host_device(), grid[0] * grid[1]
    owners, slots = np.nonzero(gains > 0)
    boxes, gains = boxes[owners, slots], gains[owners, slots]
    if not len(owners) or count < 2:
        return np.zeros(grid, int)
    reader_starts, readers = boxes_by_cell(grid, (boxes + np.array([0, 0, 1, 1])).T)  # these boxes include their ends
    starts, passes = np.searchsorted(owners, np.arange(cells + 1)), np.zeros(grid, np.int32)
    host.program("codecs/predictive/passes_host").anneal(
        1,
        across=grid[1],
        count=cells,
        most=count,
        starts=host.upload(starts, np.int32),
        boxes=host.upload(boxes),
        gains=host.upload(gains, np.float32),
        owners=host.upload(owners, np.int32),
        reader_starts=host.upload(reader_starts, np.int32),
        readers=host.upload(readers, np.int32),
        seam=_SEAM_BITS,
        reversed=_REVERSED_BITS,
        sweeps=_SWEEPS,
        heat=5 + 0.5 * float(gains[slots == 0].sum()) / cells,  # in bits, about what one move is worth
        undo=host.empty((len(owners) + 1, 2), np.int32),
        chosen=host.upload(starts[1:], np.int32),
        passes=host.upload(passes),
    )
    return np.unique(passes, return_inverse=True)[1].reshape(grid)
