"""One attempt of the `auto` method: pages that grow and are refitted, and rounds of search against them."""

from collections.abc import Callable, Sequence

import numpy as np

from ..charts.budget import plan_layouts
from ..charts.plant import Planter
from ..charts.refit import equations, refit
from ..charts.sheet import Sheet
from ..device import WIDEST_LANES
from ..factoring.layout import first_node, node_squares
from ..search.bank import Bank
from ..search.grids import corners_covering
from ..search.matches import Matches, Round
from ..search.probes import scattered_probes, shifted_probes
from ..search.tiles import ENERGY
from .landing import Landing, Target

OVERSHOOT = 1.4  # of a refit, between rounds
_TYPICAL_ENERGY = 500  # of a block, over the price of a bit
_MOST_SHIFTS = 1 << 17


class Optimiser(Landing):
    sharp = False  # whether its page is one piece of the source, which a first search must meet at every shift

    def __init__(self, sheets: Sequence[Sheet], first_level: int, target: Target, width: int) -> None:
        super().__init__(sheets, first_level, target)
        self._energies = [sheet.statistics[..., ENERGY] for sheet in sheets]
        self.matches, self._planter = Matches(sheets), Planter(sheets, width)
        self._squares = node_squares(self.tiles.side, self.tiles.splits)
        self.chart, self.width, self.rows = self._planter.chart, self._planter.width, 0  # of charts that it has added
        if target.errors is not None:
            for sheet, allowed in zip(sheets, target.errors):
                sheet.weight = float(target.errors[0].sum() / allowed.sum())

    def _weighted_energies(self) -> np.ndarray:
        return np.array([sheet.weight * energies for sheet, energies in zip(self.sheets, self._energies)])

    def grow(self, rows: int, as_window: bool = False) -> None:
        """Add rows of charts, and plan the entries for the larger pages."""
        tiles, guess = self.tiles, self.target.price
        if as_window:
            self._planter.plant_window(rows)
            self.sharp = True
        elif self.matches.turn:
            # In the units of the first guess, so that a hard image's low price does not hide its need.
            bits = tiles.device.download(self.chooser.costs) / self.prices[tiles.images, None].astype(np.float64)
            self._planter.grow(rows, (bits - 32 * self.sheets[0].layout.words) * guess)
        else:
            self._planter.grow(rows, np.sqrt(3 * self._weighted_energies().sum(axis=0) * guess) * self._squares[:, 2])
        self.rows += rows
        self.plan_entries()

    def plan_entries(self) -> None:
        guess, energies, page = self.target.price, self._weighted_energies(), self.sheets[0].page
        used = self.chooser.leaves()[0] if self.matches.turn else np.zeros(energies.shape[1:], bool)
        in_level = self._squares[:, 3, None] == np.arange(self.tiles.splits + 1)
        typical = ((energies * used).sum(axis=1) @ in_level + _TYPICAL_ENERGY * guess) / (
            used.sum(axis=0) @ in_level + 1
        )
        price = max(float(np.exp(np.log(self.prices).mean())), guess / 2)  # it will rise as the page improves
        layers = [(sheet.tiles, sheet.spread, sheet.weight, own) for sheet, own in zip(self.sheets, typical)]
        layouts = plan_layouts(layers, self.first_level, (page.width, page.height), price, self.chooser.copies)
        for sheet, layout in zip(self.sheets, layouts):
            sheet.layout = layout

    def refit(self, overshoot: bool = True) -> None:
        for sheet in self.sheets if self.rows else ():
            assert sheet.master
            system = equations(sheet, self.chooser, sheet.master, self.image_weights)
            sheet.publish(refit(sheet.tiles, system, sheet.master, OVERSHOOT if overshoot else 1, sheet.frozen_rows))
        self.balance_layers()

    def search(self, effort: Round) -> None:
        """In a `sharp` first round, large blocks meet every whole-texel position, which is how a true period shows."""

        def improve(level: int, nodes: np.ndarray) -> None:
            size, turn, page = self.tiles.side >> level, self.matches.turn, self.matches.leader.page
            cells = corners_covering(page.width, page.height, self.chart)
            sharp = self.sharp and turn == 1 and size >= self.chart
            patches = _MOST_SHIFTS if sharp else effort.patches // (1 + size // 32)
            fewest = self.chart**2 if sharp else WIDEST_LANES
            if len(cells) * fewest > patches:  # a different sample each round keeps the time linear in pixels
                dice = np.random.default_rng([turn, level])
                cells = cells[np.sort(dice.choice(len(cells), max(patches // fewest, 1), replace=False))]
            count = min(patches // len(cells), 8 * self.chart**2) // WIDEST_LANES * WIDEST_LANES
            probes = shifted_probes(self.chart, size) if sharp else scattered_probes(count, self.chart, size, turn)
            self.matches.search(
                level, nodes, Bank.of_page(self.tiles.device, page, size, cells, probes, sharp=sharp), effort
            )

        self._round(improve)

    def polish(self) -> None:
        self._round(self.matches.polish)

    def _round(self, improve: Callable[[int, np.ndarray], None]) -> None:
        tiles = self.tiles
        promising = np.ones((tiles.count, tiles.per_tile), bool)
        if self.matches.turn:
            self.chooser.forget_the_rest()
            promising = tiles.device.download(self.chooser.promising)
        self.matches.turn += 1
        for level in range(self.first_level, tiles.splits + 1):
            tile, number = np.nonzero(promising[:, first_node(level) : first_node(level + 1)])
            if len(tile):
                improve(level, tile * tiles.per_tile + first_node(level) + number)
        self.choose(self.target, passes=2)
