"""The readers' maps: an affine for every node of their tiles, and the choice of blocks among those.

Nodes of 16 pixels start from the alignment. A larger node starts from its children, and a smaller one from its parents.
A node is split where its children's taps and entries cost less than its own.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ...factoring.layout import Layout, build_map, first_node, node_at
from ...search.group import Group
from .align import Aligner, Shaded
from .views import BLOCK, Blocks, Listed, Views

TILE = 64
TIERS = 4
_ALIGNED = (TILE // BLOCK).bit_length() - 1  # the tier at which the images were aligned


class Forest:
    """The tiles of one batch of readers. Their pixels are only stored for as long as a pass needs them."""

    def __init__(self, group: Group, indices: Sequence[int], grids: Mapping[int, np.ndarray]) -> None:
        self.indices, self._group = list(indices), group
        self._aligned = [grids[index] for index in indices]
        self.affines: list[np.ndarray] = []  # for each tier
        self.chosen: list[np.ndarray] = []  # for each tier, the nodes that are blocks

    def tiers(self) -> list[Blocks]:
        views = Views.of(self._group, self.indices)
        return [Blocks(views, TILE >> tier, tile=TILE) for tier in range(TIERS)]

    def search(self, tiers: Sequence[Blocks], aligner: Aligner) -> None:
        """For a page that is new, or has changed."""
        old, found = self.affines, {}
        aligned = old[_ALIGNED] if old else tiers[_ALIGNED].joined(self._aligned)
        found[_ALIGNED] = aligner.spread(tiers[_ALIGNED], aligned, steps=2)
        for tier in (*range(_ALIGNED - 1, -1, -1), *range(_ALIGNED + 1, TIERS)):
            blocks, known = tiers[tier], tier + 1 if tier < _ALIGNED else tier - 1
            sources = blocks.children_in(tiers[known]) if tier < known else blocks.parents_in(tiers[known])
            pool = found[known]
            if old:
                sources, pool = [pool.shape[1] + np.arange(blocks.count), *sources], np.hstack([pool, old[tier]])
            found[tier] = aligner.best_of(blocks.everything, pool, sources, steps=2)
        found[TIERS - 1] = aligner.spread(tiers[-1], found[TIERS - 1])
        self.affines = [found[tier] for tier in range(TIERS)]

    def choose(self, tiers: Sequence[Blocks], shaded: Sequence[Shaded], entry_bits: float) -> None:
        best, splits = shaded[-1].cost + entry_bits, [np.zeros(tiers[-1].count, bool)]
        for tier in range(TIERS - 2, -1, -1):
            own, parts = shaded[tier].cost + entry_bits, best[tiers[tier].children_in(tiers[tier + 1])].sum(axis=0)
            best = np.minimum(own, parts)
            splits.insert(0, parts < own)
        reached, self.chosen = np.ones(tiers[0].count, bool), []
        for tier, blocks in enumerate(tiers):
            if tier:
                reached = (reached & splits[tier - 1])[blocks.parents_in(tiers[tier - 1])[0]]
            self.chosen.append(np.flatnonzero(reached & ~splits[tier]))

    def blocks(self, tiers: Sequence[Blocks]) -> list[tuple[int, Listed]]:
        """The chosen ones of each tier that has any."""
        return [(tier, Listed(tiers[tier], which)) for tier, which in enumerate(self.chosen) if len(which)]

    def entries(
        self, tiers: Sequence[Blocks], shaded: Sequence[Shaded], layout: Layout
    ) -> tuple[np.ndarray, np.ndarray]:
        """bool[tile][node], whether it is a block; and the blocks' entries in the map's order."""
        places, own_tiers, values = [], [], []
        for tier, (blocks, which) in enumerate(zip(tiers, self.chosen)):
            row, column = blocks.row[which], blocks.column[which]
            tile = tiers[0].at(blocks.image[which], row >> tier, column >> tier)
            places.append(tile * first_node(TIERS) + node_at(tier, column % 2**tier, row % 2**tier))
            own_tiers.append(np.full(len(which), tier))
            values.append(shaded[tier].entries[:, which].T)
        order = np.argsort(np.concatenate(places))
        leaves = np.zeros((tiers[0].count, first_node(TIERS)), bool)
        leaves.ravel()[np.concatenate(places)] = True
        return leaves, layout.pack(np.concatenate(own_tiers)[order], np.concatenate(values)[order])


def map_after(before: np.ndarray, layout: Layout, parts: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The words `before`, and then the map of each forest's `entries`."""
    leaves, entries = (np.concatenate(own) for own in zip(*parts))
    words = build_map(layout, leaves, entries)
    words[1 : 2 * len(leaves) : 2] += np.uint32(len(before))
    return np.concatenate([before, words])
