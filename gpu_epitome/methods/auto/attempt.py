"""One attempt of the `auto` method: pages that grow and are refitted, and rounds of search against them."""

from collections.abc import Sequence

import numpy as np

from ...factoring.layout import node_squares
from ...search.tiles import ENERGY
from .bit_allocation import plan_layouts
from .grow import Planter
from .layer import Sheet
from .rate_control import RateControl, Target
from .rounds import Rounds

_TYPICAL_ENERGY = 500  # of a block, over the price of a bit


class Attempt:
    def __init__(self, sheets: Sequence[Sheet], first_tier: int, target: Target, width: int) -> None:
        self.sheets, self.tiles, self._planter = sheets, sheets[0].tiles, Planter(sheets, width)
        self.chart, self.width, self.rows = self._planter.chart, self._planter.width, 0  # of charts that it has added
        self.rate = RateControl(sheets, first_tier, target)
        self.rounds = Rounds(self.rate, self.chart)
        self._energies = [sheet.statistics[..., ENERGY] for sheet in sheets]
        self._squares = node_squares(self.tiles.side, self.tiles.splits)
        if target.errors is not None:
            for sheet, allowed in zip(sheets, target.errors):
                sheet.weight = float(target.errors[0].sum() / allowed.sum())

    def _weighted_energies(self) -> np.ndarray:
        return np.array([sheet.weight * energies for sheet, energies in zip(self.sheets, self._energies)])

    def grow(self, rows: int, as_window: bool = False) -> None:
        """Add rows of charts, and plan the entries for the larger pages."""
        tiles, guess = self.tiles, self.rate.target.price
        if as_window:
            self._planter.plant_window(rows)
            self.rounds.sharp = True
        elif self.rounds.turn:
            # In the units of the first guess, so that a hard image's low price does not hide its need.
            bits = tiles.device.download(self.rate.chooser.costs) / self.rate.prices[tiles.images, None].astype(
                np.float64
            )
            self._planter.grow(rows, (bits - 32 * self.sheets[0].layout.words) * guess)
        else:
            self._planter.grow(rows, np.sqrt(3 * self._weighted_energies().sum(axis=0) * guess) * self._squares[:, 2])
        self.rows += rows
        self.plan_entries()

    def plan_entries(self) -> None:
        guess, energies, page = self.rate.target.price, self._weighted_energies(), self.sheets[0].page
        used = self.rate.chooser.leaves()[0] if self.rounds.turn else np.zeros(energies.shape[1:], bool)
        in_tier = self._squares[:, 3, None] == np.arange(self.tiles.splits + 1)
        typical = ((energies * used).sum(axis=1) @ in_tier + _TYPICAL_ENERGY * guess) / (used.sum(axis=0) @ in_tier + 1)
        price = max(float(np.exp(np.log(self.rate.prices).mean())), guess / 2)  # it will rise as the page improves
        layers = [(sheet.tiles, sheet.spread, sheet.weight, own) for sheet, own in zip(self.sheets, typical)]
        layouts = plan_layouts(layers, self.rate.first_tier, (page.width, page.height), price, self.rate.chooser.copies)
        for sheet, layout in zip(self.sheets, layouts):
            sheet.layout = layout

    def refit(self, overshoot: bool = True) -> None:
        if self.rows:
            self.rounds.refit(overshoot)
        self.rate.balance_layers()
