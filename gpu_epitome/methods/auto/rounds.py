"""The rounds of `auto`: better matches, then a new choice of map; and refits between them.

Most nodes are far from being chosen at the present lambda, so after the first round only those with prospects are
searched. A refit goes beyond the least-squares page, and repeats part of its last step: the matches will follow it, and
the pair would otherwise creep. A compressed page takes shorter steps, since its matches see only the decoded copy.
"""

from collections.abc import Callable

import numpy as np

from ...factoring.layout import first_node
from ...search.tiles import Page
from . import tuning
from .choose import LIKELY, UNLIKELY
from .matches import MatchRefiner
from .rate_control import RateControl
from .refit import equations, overshoot_for, refit
from .tuning import Round


class Rounds:
    """`round_number` counts the rounds so far, which may have been made elsewhere.

    A `sharp` page is one piece of the source. In the first round, large blocks meet it at every whole texel, which is
    how a true period shows.
    """

    def __init__(self, rate: RateControl, cell: int, round_number: int = 0, sharp: bool = False) -> None:
        self._rate, self.round_number, self.sharp = rate, round_number, sharp
        self._matches = MatchRefiner(rate.layers, cell)
        self._earlier: list[Page | None] = [None] * len(rate.layers)
        tiles = rate.tiles
        nodes = np.arange(tiles.count * tiles.per_tile, dtype=np.int32).reshape(tiles.count, tiles.per_tile)
        tiers = range(rate.first_tier, tiles.splits + 1)
        self._largest_first = np.concatenate([nodes[:, first_node(d) : first_node(d + 1)].ravel() for d in tiers])

    def refit(self, overshoot: bool = True) -> None:
        rate = self._rate
        for n, layer in enumerate(rate.layers):
            assert layer.master
            sums = equations(layer, rate.chooser, layer.master, rate.image_weights)
            earlier, self._earlier[n] = self._earlier[n], layer.master
            has_grown = earlier and earlier.height != layer.master.height
            if not overshoot or has_grown or layer.tiles.group.page_format:
                earlier = None
            relaxation = overshoot_for(layer) if overshoot else 1
            layer.set_page(refit(layer.tiles, sums, layer.master, relaxation, layer.frozen_rows, earlier))

    def search(self, effort: Round) -> None:
        every_shift = self.sharp and not self.round_number
        least = LIKELY if (self.round_number + 1) % tuning.RETRY_PERIOD else UNLIKELY
        self._round(least, lambda nodes: self._matches.search(nodes, effort, self.round_number, every_shift))

    def polish(self) -> None:
        self._round(LIKELY, lambda nodes: self._matches.polish(nodes, self.round_number))

    def _round(self, least_prospect: int, improve: Callable[[np.ndarray], None]) -> None:
        nodes = self._largest_first
        if self._rate.target.has_coarser:
            least_prospect = UNLIKELY
        if self.round_number:
            nodes = nodes.compress(self._rate.chooser.keep_only(least_prospect).take(nodes))
        self.round_number += 1
        improve(nodes)
        self._rate.choose(self._rate.target)
