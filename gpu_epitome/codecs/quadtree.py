"""Tiles that split into blocks, as one grid for each level: choosing the splits, coding them, listing the blocks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..factoring.layout import node_at
from .entropy import Reader, Writer

LEFT, TOP, SIDE, LEVEL = range(4)  # columns of `Quadtree.blocks`


def grid_shape(size: tuple[int, int], tile: int, level: int) -> tuple[int, int]:
    """The rows and columns of one level's squares, over the whole tiles of an image of this (width, height)."""
    return -(-size[1] // tile) << level, -(-size[0] // tile) << level


def doubled(grid: np.ndarray) -> np.ndarray:
    return grid.repeat(2, axis=0).repeat(2, axis=1)


@dataclass(frozen=True)
class Quadtree:
    size: tuple[int, int]
    tile: int
    splits: Sequence[np.ndarray]  # bool grids for all levels but the finest; false where the tree does not reach

    @classmethod
    def pruned(cls, size: tuple[int, int], tile: int, costs: Sequence[np.ndarray], split_cost: float) -> "Quadtree":
        """The cheapest tree, from what each square of each level would cost as a block."""
        best, splits = costs[-1], list[np.ndarray]()
        for own in costs[-2::-1]:
            parts = best.reshape(len(own), 2, -1, 2).sum(axis=(1, 3)) + split_cost
            best = np.minimum(own, parts)
            splits.insert(0, parts < own)
        for level in range(1, len(splits)):
            splits[level] &= doubled(splits[level - 1])
        return cls(size, tile, splits)

    @classmethod
    def read(cls, reader: Reader, size: tuple[int, int], tile: int, levels: int) -> "Quadtree":
        splits = list[np.ndarray]()
        for level in range(levels):
            reached = doubled(splits[-1]) if level else np.ones(grid_shape(size, tile, 0), bool)
            splits.append((reader.take(reached.shape, reached * (level + 1), model="splits", bits=1) > 0) & reached)
        return cls(size, tile, splits)

    def write(self, writer: Writer) -> None:
        for level, split in enumerate(self.splits):
            writer.put(split, self._reached(level) * (level + 1), model="splits", bits=1)

    def _reached(self, level: int) -> np.ndarray:
        return doubled(self.splits[level - 1]) if level else np.ones(grid_shape(self.size, self.tile, 0), bool)

    def blocks(self) -> np.ndarray:
        """Those that meet the image, by top and then left, as int32 rows for kernels/codecs/quadtree.h."""
        finest, parts = len(self.splits), []
        for level in range(finest + 1):
            leaves, side = self._reached(level) & (level == finest or ~self.splits[level]), self.tile >> level
            rows, columns = np.nonzero(leaves[: -(-self.size[1] // side), : -(-self.size[0] // side)])
            parts.append(
                np.stack(np.broadcast_arrays(columns * side, rows * side, side, level), axis=1, dtype=np.int32)
            )
        blocks = np.concatenate(parts)
        blocks = blocks[np.lexsort(blocks[:, :2].T)]
        x, y = blocks[:, :2].T // (self.tile >> finest)
        owner = np.full(np.add(grid_shape(self.size, self.tile, finest), 1), -1, np.int32)
        for level in range(finest + 1):
            which, cells = np.flatnonzero(blocks[:, LEVEL] == level)[:, None, None], 1 + np.arange(1 << finest - level)
            owner[y[which] + cells[:, None], x[which] + cells] = which
        return np.column_stack([blocks, owner[y + 1, x], owner[y, x + 1]])


def at_blocks(grids: Sequence[np.ndarray], blocks: np.ndarray) -> np.ndarray:
    """What each level's grid, [row][column]..., holds for the blocks of that level."""
    found = np.empty((len(blocks), *grids[0].shape[2:]), grids[0].dtype)
    for level, grid in enumerate(grids):
        left, top, side = blocks[blocks[:, LEVEL] == level, :LEVEL].T
        found[blocks[:, LEVEL] == level] = grid[top // side, left // side]
    return found


def nodes_of(shape: tuple[int, ...], level: int) -> tuple[np.ndarray, np.ndarray]:
    """For each square of one level's grid, the engine's tile, and its node in that tile."""
    row, column = np.indices(shape)
    return (row >> level) * (shape[1] >> level) + (column >> level), node_at(level, column % 2**level, row % 2**level)
