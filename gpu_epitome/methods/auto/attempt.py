"""One attempt of `auto`: pages that grow and are refitted, with rounds of search against them."""

from collections.abc import Sequence

import numpy as np

from ...factoring.layout import node_squares
from ...search.tiles import ENERGY
from . import tuning
from .bit_allocation import LayerNeeds, plan_layouts
from .grow import PageGrower
from .layer import Layer
from .rate_control import MapTarget, RateControl
from .rounds import Rounds


class Attempt:
    """Holds the parts together; the schedule says when each runs. Its page is `width` texels wide."""

    def __init__(self, layers: Sequence[Layer], first_tier: int, target: MapTarget, width: int) -> None:
        self.layers, self.tiles = layers, layers[0].tiles
        self._grower = PageGrower(layers, width)
        self.chart, self.width = self._grower.chart, self._grower.width
        self.rows = 0  # of charts that it has added
        self.rate = RateControl(layers, first_tier, target)
        self.rounds = Rounds(self.rate, self.chart)
        *_, self._sizes, self._tiers = node_squares(self.tiles.side, self.tiles.splits).T
        if target.errors is not None:
            for layer, allowed in zip(layers, target.errors):
                layer.weight = float(target.errors[0].sum() / allowed.sum())

    def _energies(self) -> np.ndarray:
        """float[layer][tile][node], weighted."""
        return np.array([layer.weight * layer.statistics[..., ENERGY] for layer in self.layers])

    def _node_costs(self) -> np.ndarray:
        """What each node costs beyond one entry, or before the first round a guess from its contrast.

        It is at the first guess of lambda, so that a hard image's low lambda does not hide its need.
        """
        rate, guess = self.rate, self.rate.target.rd_lambda
        if not self.rounds.round_number:
            return np.sqrt(3 * self._energies().sum(axis=0) * guess) * self._sizes
        lambdas = rate.lambdas[self.tiles.images, None].astype(np.float64)
        bits = self.tiles.device.download(rate.chooser.costs) / lambdas
        return (bits - self.layers[0].layout.entry_bits) * guess

    def grow(self, rows: int, as_window: bool = False) -> None:
        """Add rows of charts, and plan the entries for the larger pages."""
        if as_window:
            self._grower.add_window(rows)
            self.rounds.sharp = True
        else:
            self._grower.add_charts(rows, self._node_costs())
        self.rows += rows
        self.plan_entries()

    def _typical_energies(self) -> np.ndarray:
        """float[layer][tier], of the blocks in the map."""
        energies = self._energies()
        used = self.rate.chooser.leaves()[0] if self.rounds.round_number else np.zeros(energies.shape[1:], bool)
        in_tier = self._tiers[:, None] == np.arange(self.tiles.splits + 1)
        sums = (energies * used).sum(axis=1) @ in_tier + tuning.TYPICAL_ENERGY * self.rate.target.rd_lambda
        return sums / (used.sum(axis=0) @ in_tier + 1)

    def plan_entries(self) -> None:
        rate, page = self.rate, self.layers[0].page
        needs = [
            LayerNeeds(layer.tiles, layer.spread, layer.weight, energies)
            for layer, energies in zip(self.layers, self._typical_energies())
        ]
        rd_lambda = max(rate.typical_lambda, rate.target.rd_lambda / 2)  # it will rise as the page improves
        layouts = plan_layouts(needs, rate.first_tier, (page.width, page.height), rd_lambda, rate.chooser.copies)
        for layer, layout in zip(self.layers, layouts):
            layer.layout = layout

    def refit(self, overshoot: bool = True) -> None:
        if self.rows:
            self.rounds.refit(overshoot)
        self.rate.balance_layers()
