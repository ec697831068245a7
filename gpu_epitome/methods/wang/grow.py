"""Wang's greedy choice of the cells that an epitome keeps (kernels/methods/wang/grow_host.c).

A match's footprint is the cells that it reads: a corner, and a mask of 8 x 8 cells from there. A block is covered once
the footprint of any of its usable matches is kept. Growth keeps adding the region that covers the most pixels for the
fewest new ones, next to the current chart while that pays, and otherwise as the start of another.
"""

import numpy as np

from ...device import Buffer, host_device

_MARGIN = 8  # as in grow_host.c
_BITS = np.arange(8, dtype=np.uint64)


def mask_rows(corners: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """Footprints as the rectangles that `pack` takes: one a row, from its first cell to its last."""
    rows = (masks[:, None] >> np.uint64(8) * _BITS & np.uint64(255)).astype(np.int64)
    owner, y = np.nonzero(rows)
    bits = rows[owner, y]
    first, last = np.log2(bits & -bits).astype(int), np.log2(bits).astype(int)
    return np.stack([corners[owner, 0] + first, corners[owner, 1] + y, last - first + 1, np.ones_like(y), owner], 1)


class Grower:
    """Grows charts for one set of lists. `corners` and `masks` are their footprints, [block][slot]; see footprint.c."""

    def __init__(self, corners: np.ndarray, masks: np.ndarray, grid: tuple[int, int], block: int, cell: int) -> None:
        self._host = host_device()
        self._program = self._host.program("methods/wang/grow_host")
        self._grid, self._block, self._cell = grid, block, cell
        self._padded = grid[0] + 4 * _MARGIN, grid[1] + 4 * _MARGIN
        self._masks = masks
        self._cells = ((corners[..., 1] + _MARGIN) * self._padded[1] + corners[..., 0] + _MARGIN).astype(np.int32)
        self._order = np.argsort(self._cells, axis=None, kind="stable")

    def grow(self, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slot that first covered each block, and which of all the matches lie within the kept cells."""
        host, (blocks, slots), across = self._host, usable.shape, self._padded[1]
        order = self._order[usable.flat[self._order]]
        starts = np.concatenate([[0], np.bincount(self._cells.flat[order], minlength=np.prod(self._padded)).cumsum()])
        region = max(1, round(self._block / self._cell))
        down, wide = (-(-side // region) for side in self._grid)
        first, kept = np.full(blocks, -1, np.int32), host.zeros(self._padded, np.uint8)
        self._program.grow_by_regions(
            1,
            starts=host.upload(starts, np.int32),
            blocks=host.upload(order // slots, np.int32),
            masks=host.upload(self._masks.flat[order]),
            across=across,
            region_cells=region,
            regions_across=wide,
            regions_down=down,
            block_area=self._block**2,
            cell_area=self._cell**2,
            heaps=host.empty(5 * 2 * wide * down, np.int32),  # five offers of two words for each region
            seen=host.zeros(blocks, np.int32),
            first_match=host.upload(first),
            kept=kept,
        )
        if (first < 0).any():
            raise AssertionError("growth left a block uncovered")
        return order[first] % slots, self._inside(kept)

    def within(self, kept: np.ndarray) -> np.ndarray:
        """Which matches lie wholly in these cells."""
        return self._inside(self._host.upload(np.pad(kept, (_MARGIN, 3 * _MARGIN)), np.uint8))

    def _inside(self, kept: Buffer) -> np.ndarray:
        host, inside = self._host, self._host.empty(self._masks.shape, np.uint8)
        self._program.contained(
            self._masks.size,
            corners=host.upload(self._cells),
            masks=host.upload(self._masks),
            kept=kept,
            across=self._padded[1],
            inside=inside,
        )
        return host.download(inside) > 0
