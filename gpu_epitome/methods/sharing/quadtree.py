"""The readers' maps: an affine for every node of their tiles, and the choice of blocks among those.

Nodes of 16 pixels start from the alignment. A larger node starts from its children, and a smaller one from its parents.
Each then takes the cheapest of an entry, a split, and a *hole*: no entry at all, where the residual alone does better.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ...factoring.layout import FIELDS, Layout, build_map, first_node, node_at
from ...search.group import Group
from .align import Aligner
from .views import BLOCK, ViewBlocks, ViewGrid, Views

TILE = 64
TIERS = 4
ALIGNED = (TILE // BLOCK).bit_length() - 1  # the tier at which images are aligned, and the last that can be a hole


class Forest:
    """The tiles of one strip of readers. Their pixels are only stored for as long as a pass needs them.

    The lists have an array for each tier, with its nodes along the last axis.
    """

    def __init__(self, group: Group, indices: Sequence[int], grids: Mapping[int, np.ndarray]) -> None:
        self.indices, self._group = list(indices), group
        self._aligned = [grids[index] for index in indices]
        self.affines: list[np.ndarray] = []
        self.entries: list[np.ndarray] = []  # int[FIELDS][node]
        self.costs: list[np.ndarray] = []  # in bits, with its entry but not counting that
        self.alone = np.zeros(0)  # of the aligned tier's nodes, as holes
        self.chosen: list[np.ndarray] = []  # the nodes that are blocks with entries
        self._holes: list[np.ndarray] = []

    def tiers(self) -> list[ViewGrid]:
        views = Views.of(self._group, self.indices)
        return [ViewGrid(views, TILE >> tier, tile=TILE) for tier in range(TIERS)]

    def search(self, tiers: Sequence[ViewGrid], aligner: Aligner) -> None:
        """For a page that is new, or has changed."""
        old, found = self.affines, {}
        aligned = old[ALIGNED] if old else tiers[ALIGNED].joined(self._aligned)
        found[ALIGNED] = aligner.spread(tiers[ALIGNED], aligned)
        for tier in (*range(ALIGNED - 1, -1, -1), *range(ALIGNED + 1, TIERS)):
            blocks, known = tiers[tier], tier + 1 if tier < ALIGNED else tier - 1
            sources = blocks.children_in(tiers[known]) if tier < known else blocks.parents_in(tiers[known])
            pool = found[known]
            if old:
                sources, pool = [pool.shape[1] + np.arange(blocks.count), *sources], np.hstack([pool, old[tier]])
            found[tier] = aligner.from_best(blocks.everything, pool, sources, steps=2)
        self.affines = [found[tier].copy() for tier in range(TIERS)]
        self.entries = [np.zeros((len(FIELDS), blocks.count), np.int32) for blocks in tiers]

    def choose(self, tiers: Sequence[ViewGrid], entry_bits: float) -> None:
        best, alone = self.costs[-1] + entry_bits, np.full(tiers[-1].count, np.inf)
        splits, holes = [np.zeros(tiers[-1].count, bool)], [np.zeros(tiers[-1].count, bool)]
        for tier in range(TIERS - 2, -1, -1):
            children = tiers[tier].children_in(tiers[tier + 1])
            alone = self.alone if tier == ALIGNED else alone[children].sum(axis=0)
            own, parts = np.minimum(self.costs[tier] + entry_bits, alone), best[children].sum(axis=0)
            best = np.minimum(own, parts)
            splits.insert(0, parts < own)
            holes.insert(0, alone <= own)
        reached, self.chosen, self._holes = np.ones(tiers[0].count, bool), [], []
        for tier, blocks in enumerate(tiers):
            if tier:
                reached = (reached & splits[tier - 1])[blocks.parents_in(tiers[tier - 1])[0]]
            self.chosen.append(np.flatnonzero(reached & ~splits[tier] & ~holes[tier]))
            self._holes.append(np.flatnonzero(reached & ~splits[tier] & holes[tier]))

    def blocks(self, tiers: Sequence[ViewGrid]) -> list[tuple[int, ViewBlocks]]:
        """The chosen ones of each tier that has any."""
        return [(tier, ViewBlocks(tiers[tier], which)) for tier, which in enumerate(self.chosen) if len(which)]

    def reads(self, tiers: Sequence[ViewGrid]) -> np.ndarray:
        """For each node of the aligned tier, whether it lies in no hole."""
        in_hole = np.zeros(tiers[0].count, bool)
        for tier in range(ALIGNED + 1):
            in_hole = in_hole[tiers[tier].parents_in(tiers[tier - 1])[0]] if tier else in_hole
            in_hole[self._holes[tier]] = True
        return ~in_hole

    def leaves(self, tiers: Sequence[ViewGrid], layout: Layout) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """bool[tile][node], whether it is a block and whether that has an entry; and the entries in the map's order."""

        def places(nodes: Sequence[np.ndarray]) -> np.ndarray:
            found = []
            for tier, (blocks, which) in enumerate(zip(tiers, nodes)):
                row, column = blocks.row[which], blocks.column[which]
                tile = tiers[0].at(blocks.image[which], row >> tier, column >> tier)
                found.append(tile * first_node(TIERS) + node_at(tier, column % 2**tier, row % 2**tier))
            return np.concatenate(found)

        has_entry, is_hole = np.zeros((2, tiers[0].count, first_node(TIERS)), bool)
        has_entry.ravel()[places(self.chosen)] = is_hole.ravel()[places(self._holes)] = True
        order = np.argsort(places(self.chosen))
        own_tiers = np.repeat(np.arange(TIERS), list(map(len, self.chosen)))
        values = np.hstack([entries[:, which] for entries, which in zip(self.entries, self.chosen)]).T
        return has_entry | is_hole, has_entry, layout.pack(own_tiers[order], values[order])


def map_after(before: np.ndarray, layout: Layout, parts: Sequence[tuple[np.ndarray, ...]]) -> np.ndarray:
    """The words `before`, and then the map of each forest's `leaves`."""
    leaves, has_entry, entries = (np.concatenate(own) for own in zip(*parts))
    words = build_map(layout, leaves, entries, has_entry if layout.holes else None)
    words[1 : 2 * len(leaves) : 2] += np.uint32(len(before))
    return np.concatenate([before, words])
