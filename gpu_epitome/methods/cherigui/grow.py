"""Cherigui's growth of charts by distortion and rate (kernels/methods/cherigui/grow_host.c).

A patch here is the rectangle of cells that a shifted block reads. Keeping one represents the blocks on its inverse
list, and the inferred ones, whose own patches it happens to complete. A chart starts with the patch that removes the
most error, and takes on overlapping patches, by the error that they remove less a cost for each new cell.
"""

from dataclasses import dataclass

import numpy as np

from ...device import host_device
from ...search.grids import boxes_of, spread_over


@dataclass(frozen=True)
class PatchGrid:
    """The rectangles of cells that a shifted block can read, numbered as in grow_host.c."""

    down: int
    across: int
    side: int  # the fewest cells each way

    def numbers(self, rectangles: np.ndarray) -> np.ndarray:
        """Of rectangles (x, y, width, height). Each corner has four: bit 0 is one cell wider, and bit 1 taller."""
        x, y, width, height = rectangles.T
        return np.asarray(4 * (y * self.across + x) + width - self.side + 2 * (height - self.side), np.int32)

    def rectangles(self, numbers: np.ndarray) -> np.ndarray:
        y, x = np.divmod(numbers // 4, self.across)
        return np.stack([x, y, self.side + (numbers & 1), self.side + (numbers >> 1 & 1)], axis=1)

    def cells(self, numbers: np.ndarray) -> np.ndarray:
        """bool[row][column]: their union."""
        return spread_over((self.down, self.across), boxes_of(*self.rectangles(np.unique(numbers)).T)) > 0

    def within(self, kept: np.ndarray) -> np.ndarray:
        """For every patch, whether all its cells are kept."""
        sums = np.pad(kept, (1, self.side + 1)).cumsum(axis=0).cumsum(axis=1)

        def inside(width: int, height: int) -> np.ndarray:
            rows = sums[height:][: self.down] - sums[: self.down]
            return np.asarray(rows[:, width:][:, : self.across] - rows[:, : self.across] == width * height)

        return np.stack([inside(self.side + (n & 1), self.side + (n >> 1)) for n in range(4)], axis=2).ravel()

    def grow(
        self, numbers: np.ndarray, blocks: np.ndarray, gains: np.ndarray, count: int, cell_cost: float, inferred: bool
    ) -> np.ndarray:
        """The patch that first represents each of `count` blocks, or -1 if it has no match.

        The matches come in rising order of their patches' `numbers`; a new cell costs `cell_cost`.
        """
        host, patches = host_device(), 4 * self.down * self.across
        lengths, leaves = np.bincount(numbers, minlength=patches), 1 << (patches - 1).bit_length()
        stops, first = lengths.cumsum(), np.full(count, -1, np.int32)
        host.program("methods/cherigui/grow_host").grow_by_patches(
            1,
            across=self.across,
            down=self.down,
            side=self.side,
            inferred=int(inferred),
            cell_cost=cell_cost,
            starts=host.upload(stops - lengths, np.int32),
            stops=host.upload(stops, np.int32),
            blocks=host.upload(blocks.astype(np.int32)),  # copies, since the kernel reorders them
            gains=host.upload(gains.astype(np.float32)),
            seen=host.zeros(count, np.int32),
            offered=host.empty(count, np.float32),
            lacks=host.empty(patches, np.uint64),
            rankings=host.empty(4 * leaves, np.float32),
            leaves=leaves,
            first_patch=host.upload(first),
        )
        return first
