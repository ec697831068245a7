"""Grows a page by rows of square charts, copied from where the source is costliest to code.

A chart is a node of the source at its own size, or a larger one at half size. Charts are drawn at random, by how much
their nodes cost, since the very costliest tend to be alike. They are only a start: refits soon change them.
"""

from collections.abc import Sequence

import numpy as np

from ...factoring.layout import first_node, node_at, node_squares
from ...search.tiles import ENERGY, HALVING_LOSS, Tiles
from . import tuning
from .layer import Layer

_OUTDONE = 1e-3  # of its benefit, that a node keeps beside a better parent or child
_TAKEN = 100  # against the logarithm of a benefit, so that a node is only copied twice when all have been


def chart_tier(tiles: Tiles) -> int:
    """The tier of the nodes that are a chart's size."""
    return min(range(tiles.splits + 1), key=lambda tier: abs((tiles.side >> tier) - tuning.CHART_SIDE))


class PageGrower:
    """For all the layers of an attempt, whose pages hold the same pieces. `chart` is a chart's side."""

    def __init__(self, layers: Sequence[Layer], width: int) -> None:
        self._layers, self._tiles = layers, layers[0].tiles
        tiles = self._tiles
        self._tier = chart_tier(tiles)
        self.chart = tiles.side >> self._tier
        self.width = max(1, min(round(width / self.chart), tiles.group.page_side // self.chart)) * self.chart
        # A chart copies a node of its own size, or the parent of one at half size.
        self._numbers = np.arange(first_node(max(self._tier - 1, 0)), first_node(self._tier + 1))
        reduced = node_squares(tiles.side, tiles.splits)[self._numbers, 2] > self.chart
        self._losses = layers[0].statistics[:, self._numbers, HALVING_LOSS] * reduced * tuning.HALVING_WEIGHT
        self._taken = np.zeros(self._losses.shape, bool)
        self._random = np.random.default_rng(0)

    def add_charts(self, rows: int, costs: np.ndarray) -> None:
        """`costs` is float[tile][node]: what each node costs now, beyond a single entry."""
        tiles = self._tiles
        benefit = np.maximum(costs[:, self._numbers] - self._losses, 1e-6)
        if self._tier:  # a node competes with its children for one chart, so only the better size stays
            parents = 4 ** (self._tier - 1)
            children = benefit[:, parents:].reshape(-1, parents, 4)
            whole = benefit[:, :parents] > tuning.PARENT_OVER_CHILD * children.max(axis=2)
            benefit *= np.where(np.concatenate([whole, np.repeat(~whole, 4, axis=1)], axis=1), 1, _OUTDONE)
        # The largest of these are a weighted draw without replacement (Gumbel's trick).
        merit = tuning.GREED * np.log(benefit) + self._random.gumbel(size=benefit.shape) - _TAKEN * self._taken
        count = rows * self.width // self.chart
        chosen = np.resize(np.sort(np.argsort(-merit, axis=None, kind="stable")[:count]), count)
        self._taken.flat[chosen] = True
        tile, number = np.divmod(chosen, len(self._numbers))
        self._copy_in(tile * tiles.per_tile + self._numbers[number])

    def add_window(self, rows: int) -> None:
        """A first page that is one piece of the first image, which must be large enough, where that is busiest."""
        tiles, per_side, columns = self._tiles, 1 << self._tier, self.width // self.chart
        row, column = np.indices([per_side * tiles_along for tiles_along in tiles.grids[0]])
        nodes = (row // per_side * tiles.grids[0][1] + column // per_side) * tiles.per_tile
        nodes += node_at(self._tier, column % per_side, row % per_side)
        contrast = np.sqrt(self._layers[0].statistics[..., ENERGY].ravel()[nodes].clip(0), dtype=np.float64)
        sums = np.pad(contrast.cumsum(axis=0).cumsum(axis=1), (1, 0))
        within = sums[rows:, columns:] - sums[rows:, :-columns] - sums[:-rows, columns:] + sums[:-rows, :-columns]
        # Of nearly equal windows, the middle one is the most like the rest under perspective.
        places = np.argwhere(within >= tuning.NEARLY_BUSIEST * within.max())
        top, left = places[np.square(places - np.subtract(within.shape, 1) / 2).sum(axis=1).argmin()]
        self._copy_in(nodes[top : top + rows, left : left + columns].ravel())
        self._follow_first_image()

    def _follow_first_image(self) -> None:
        """Views of one size start from the first one's matches."""
        tiles = self._tiles
        for layer in self._layers:
            best = tiles.device.download(layer.best).copy()
            for grid, first, stop in zip(tiles.grids, tiles.first_tiles, tiles.first_tiles[1:]):
                if grid == tiles.grids[0]:
                    best[first:stop] = best[: stop - first]
            layer.best = tiles.device.upload(best)

    def _copy_in(self, nodes: np.ndarray) -> None:
        for layer in self._layers:
            tiles, old = layer.tiles, layer.master
            old_height = old.height if old else 0
            height = old_height + len(nodes) * self.chart**2 // self.width
            texels = tiles.blank_texels(self.width, height)
            tiles.program.seed_charts(
                self.width * height,
                old_page=old.texels if old else None,
                old_height=old_height,
                width=self.width,
                chart=self.chart,
                sources=tiles.device.upload(nodes, np.int32),
                pixels=tiles.pixels,
                statistics=tiles.statistics,
                **tiles.as_tree,
                black=tiles.black,
                contrast=tiles.contrast,
                page=texels,
                best=layer.best,
            )
            layer.set_page(tiles.page(texels, self.width, height))
