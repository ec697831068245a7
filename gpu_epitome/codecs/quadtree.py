"""Tiles that split into blocks, as one grid for each tier: choosing the splits, coding them, listing the blocks.

Tier 0 is whole tiles, and each further tier halves the side. An encoder finds what every square would cost as
a block. The cheapest tree then follows from the finest tier upwards: a square splits if its quarters cost less than it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..factoring.layout import node_at
from .entropy import EntropyReader, EntropyWriter

LEFT, TOP, SIDE, TIER = range(4)  # columns of `Quadtree.blocks`


def grid_shape(size: tuple[int, int], tile: int, tier: int) -> tuple[int, int]:
    """The rows and columns of one tier's squares, over the whole tiles of an image of this (width, height)."""
    return -(-size[1] // tile) << tier, -(-size[0] // tile) << tier


def doubled(grid: np.ndarray) -> np.ndarray:
    return grid.repeat(2, axis=0).repeat(2, axis=1)


@dataclass(frozen=True)
class Quadtree:
    """How the tiles of an image of this (width, height) are split."""

    size: tuple[int, int]
    tile: int
    splits: Sequence[np.ndarray]  # bool grids for all tiers but the finest; false where the tree does not reach

    @classmethod
    def pruned(cls, size: tuple[int, int], tile: int, costs: Sequence[np.ndarray], split_cost: float) -> "Quadtree":
        """The cheapest tree, from what each square of each tier would cost as a block."""
        best, splits = costs[-1], list[np.ndarray]()
        for own in costs[-2::-1]:
            parts = best.reshape(len(own), 2, -1, 2).sum(axis=(1, 3)) + split_cost
            best = np.minimum(own, parts)
            splits.insert(0, parts < own)
        for tier in range(1, len(splits)):
            splits[tier] &= doubled(splits[tier - 1])
        return cls(size, tile, splits)

    @classmethod
    def read(cls, reader: EntropyReader, size: tuple[int, int], tile: int, tiers: int) -> "Quadtree":
        splits = list[np.ndarray]()
        for tier in range(tiers):
            reached = doubled(splits[-1]) if tier else np.ones(grid_shape(size, tile, 0), bool)
            splits.append((reader.take(reached.shape, reached * (tier + 1), model="splits", bits=1) > 0) & reached)
        return cls(size, tile, splits)

    def write(self, writer: EntropyWriter) -> None:
        for tier, split in enumerate(self.splits):
            writer.put(split, self._reached(tier) * (tier + 1), model="splits", bits=1)

    def _reached(self, tier: int) -> np.ndarray:
        return doubled(self.splits[tier - 1]) if tier else np.ones(grid_shape(self.size, self.tile, 0), bool)

    def blocks(self) -> np.ndarray:
        """Those that meet the image, by top and then left, as int32 rows for kernels/codecs/quadtree.h."""
        finest, parts = len(self.splits), []
        for tier in range(finest + 1):
            leaves, side = self._reached(tier) & (tier == finest or ~self.splits[tier]), self.tile >> tier
            rows, columns = np.nonzero(leaves[: -(-self.size[1] // side), : -(-self.size[0] // side)])
            parts.append(np.stack(np.broadcast_arrays(columns * side, rows * side, side, tier), axis=1, dtype=np.int32))
        blocks = np.concatenate(parts)
        blocks = blocks[np.lexsort(blocks[:, :2].T)]
        # The block that holds each square of the finest tier, with a border of -1 above and to the left.
        x, y = blocks[:, :2].T // (self.tile >> finest)
        owner = np.full(np.add(grid_shape(self.size, self.tile, finest), 1), -1, np.int32)
        for tier in range(finest + 1):
            which, cells = np.flatnonzero(blocks[:, TIER] == tier)[:, None, None], 1 + np.arange(1 << finest - tier)
            owner[y[which] + cells[:, None], x[which] + cells] = which
        return np.column_stack([blocks, owner[y + 1, x], owner[y, x + 1]])


def at_blocks(grids: Sequence[np.ndarray], blocks: np.ndarray) -> np.ndarray:
    """What each tier's grid, [row][column]..., holds for the blocks of that tier."""
    found = np.empty((len(blocks), *grids[0].shape[2:]), grids[0].dtype)
    for tier, grid in enumerate(grids):
        left, top, side = blocks[blocks[:, TIER] == tier, :TIER].T
        found[blocks[:, TIER] == tier] = grid[top // side, left // side]
    return found


def nodes_of(shape: tuple[int, ...], tier: int) -> tuple[np.ndarray, np.ndarray]:
    """For each square of one tier's grid, its tile's number in `Tiles`, and its node in that tile."""
    row, column = np.indices(shape)
    return (row >> tier) * (shape[1] >> tier) + (column >> tier), node_at(tier, column % 2**tier, row % 2**tier)
