"""The nodes that one launch works on (kernels/include/lists.h)."""

from bisect import bisect_left
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ..factoring.layout import MOST_SPLITS, first_node
from .tiles import Tiles

TIERS = MOST_SPLITS + 1
_FIRST_NODES = [first_node(tier) for tier in range(TIERS + 1)]


class NodeList:
    """Nodes of any sizes, the largest first, on their tiles' device."""

    def __init__(self, tiles: Tiles, nodes: np.ndarray) -> None:
        self._device, self._side = tiles.device, tiles.side
        starts = [bisect_left(nodes, first, key=lambda node: node % tiles.per_tile) for first in _FIRST_NODES]
        self.counts = [stop - start for start, stop in pairwise(starts)]  # at each tier
        self.buffer = tiles.device.upload(np.concatenate([starts, nodes], dtype=np.int32))

    def __len__(self) -> int:
        return sum(self.counts)

    @property
    def largest_size(self) -> int:
        return self._side >> next(tier for tier, count in enumerate(self.counts) if count)

    def in_teams(self, slots: int, cost_of: Callable[[int], float]) -> tuple[int, float]:
        """The items of a launch with a team for each LANES candidates, and their mean cost.

        `cost_of` gives a whole team's instructions from the size of its block.
        """
        items, total = 0, 0.0
        for tier, count in enumerate(self.counts):
            size, teams = self._side >> tier, count * slots // self._device.lanes
            members = 1 << sum(size >= least for least in (8, 16, 32, 64))  # as team_for in lists.h
            items += teams * min(members, self._device.widest_team)
            total += teams * cost_of(size)
        return items, total / max(items, 1)
