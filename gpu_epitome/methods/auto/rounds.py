"""The rounds of `auto`: better matches for the nodes that may be used, then a new choice of map; and refits between."""

from collections.abc import Callable

import numpy as np

from ...factoring.layout import first_node
from ...search.tiles import Page
from .choose import LIKELY, UNLIKELY
from .matches import Matches, Round
from .rate_control import RateControl
from .refit import equations, refit

OVERSHOOT = 1.7  # of a refit, between rounds; above 2 the page would swing ever wider
_SECOND_CHANCE = 4  # rounds; a better page or a neighbour's find can make an unlikely node pay


class Rounds:
    """`turn` counts the rounds so far, which may have been made elsewhere.

    A `sharp` page is one piece of the source. In the first round, large blocks meet it at every whole texel, which is
    how a true period shows.
    """

    def __init__(self, rate: RateControl, cell: int, turn: int = 0, sharp: bool = False) -> None:
        self._rate, self.turn, self.sharp = rate, turn, sharp
        self._matches = Matches(rate.sheets, cell)
        self._earlier: list[Page | None] = [None] * len(rate.sheets)
        tiles = rate.tiles
        nodes = np.arange(tiles.count * tiles.per_tile, dtype=np.int32).reshape(tiles.count, tiles.per_tile)
        tiers = range(rate.first_tier, tiles.splits + 1)
        self._largest_first = np.concatenate([nodes[:, first_node(d) : first_node(d + 1)].ravel() for d in tiers])

    def refit(self, overshoot: bool = True) -> None:
        rate = self._rate
        for n, sheet in enumerate(rate.sheets):
            assert sheet.master
            sums = equations(sheet, rate.chooser, sheet.master, rate.image_weights)
            earlier, self._earlier[n] = self._earlier[n], sheet.master
            if not overshoot or (earlier and earlier.height != sheet.master.height):
                earlier = None
            stride = OVERSHOOT if overshoot else 1
            sheet.publish(refit(sheet.tiles, sums, sheet.master, stride, sheet.frozen_rows, earlier))

    def search(self, effort: Round) -> None:
        every_shift = self.sharp and not self.turn
        least = LIKELY if (self.turn + 1) % _SECOND_CHANCE else UNLIKELY
        self._round(least, lambda nodes: self._matches.search(nodes, effort, self.turn, every_shift))

    def polish(self) -> None:
        self._round(LIKELY, lambda nodes: self._matches.polish(nodes, self.turn))

    def _round(self, least_prospect: int, improve: Callable[[np.ndarray], None]) -> None:
        nodes = self._largest_first
        if self._rate.target.has_coarser:
            least_prospect = UNLIKELY
        if self.turn:
            nodes = nodes.compress(self._rate.chooser.keep_only(least_prospect).take(nodes))
        self.turn += 1
        improve(nodes)
        self._rate.choose(self._rate.target)
