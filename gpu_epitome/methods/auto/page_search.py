"""The search of `auto`: every node's best patches of the page (kernels/methods/auto/page_search.c).

Each round draws a new scatter of scaled and turned patches. Blocks and patches are compared by their lowest DCT
coefficients, in which the eight orientations are only changes of sign and order. The patches are divided into slices,
and a node's candidates come from different slices, so that they are not all one place.
"""

from functools import lru_cache

import numpy as np

from ...device import WIDEST_LANES, Buffer, padded
from ...search.descriptors import GEOMETRY, LARGEST_GRID, cosines_up_to
from ...search.node_list import TIERS, NodeList
from ...search.tiles import Page, Tiles
from . import tuning

_DIMS = 24  # of a descriptor


class PageSearch:
    """For one layer. Its nodes are described once; `look_at` then describes a page for one round."""

    def __init__(self, tiles: Tiles, cell: int) -> None:
        self._tiles, self._cell, device = tiles, cell, tiles.device
        self._program = device.program("methods/auto/page_search")
        self._neighbours = device.upload(tiles.neighbours(), np.int32)
        self._cosines = device.upload(cosines_up_to(tiles.side))
        self._descriptors = device.empty((tiles.count, tiles.per_tile, _DIMS), np.float32)
        self._upload_plan = lru_cache(2)(lambda plan: device.upload(plan, np.int32))  # most rounds have the last one's
        self._program.describe_nodes(
            -(-tiles.count // device.lanes) * tiles.per_tile,
            **tiles.as_guides,
            cosines=self._cosines,
            descriptors=self._descriptors,
            cost=300 + 30 * tiles.side**2 * (tiles.splits + 1) / tiles.per_tile,
        )

    def look_at(self, page: Page, tiers: range, patches: int, round_number: int, every_shift: bool) -> None:
        """About `patches` for each of these tiers. With `every_shift`, large blocks meet each whole texel instead."""
        device, cell = self._tiles.device, self._cell
        texels = padded(page.width, cell) * padded(page.height, cell)
        plan, total, work = [], 0, 0
        for tier in range(TIERS):
            size = self._tiles.side >> tier
            shifts = every_shift and size >= cell
            if shifts:
                count, grid = min(texels, tuning.MOST_SHIFTS), size
            else:
                share = patches // (1 + size // 32)  # a map has few large blocks, so they get fewer
                count, grid = min(share, tuning.MOST_PER_TEXEL * texels), min(size, LARGEST_GRID)
            count = padded(count, WIDEST_LANES) if tier in tiers else 0
            plan.append((total, count, grid, shifts))
            total, work = total + count, work + count * grid**2
        self._patches = [count for _, count, *_ in plan]
        self._plan: Buffer = self._upload_plan(tuple(plan))
        self._geometries, self._described = (device.empty((total, width), np.float32) for width in (GEOMETRY, _DIMS))
        self._program.describe_page(
            total // device.lanes,
            **page.as_quads,
            cell=cell,
            plan=self._plan,
            side=self._tiles.side,
            round_number=round_number,
            cosines=self._cosines,
            geometries=self._geometries,
            described=self._described,
            cost=600 + 50 * work / total,
        )

    def propose(self, nodes: NodeList, best: Buffer, inherited: int, round_number: int, candidates: Buffer) -> None:
        """Fill each node's slots: `inherited` from its relatives' `best` matches, and the rest from the page."""
        tiles, device, slots = self._tiles, self._tiles.device, candidates.shape[2]
        slices = padded(tuning.SLICES_PER_SLOT * (slots - inherited))
        lists = {
            "descriptors": self._descriptors,
            "nodes": nodes.buffer,
            "described": self._described,
            "slices": slices,
            "scores": device.empty((len(nodes), slices), np.float32),
            "winners": device.empty((len(nodes), slices), np.int32),
        }
        groups = [-(-count // device.lanes) for count in nodes.counts]
        comparisons = sum(count * patches for count, patches in zip(groups, self._patches))
        self._program.search_page(
            sum(groups) * slices,
            **lists,
            side=tiles.side,
            plan=self._plan,
            cost=300 + 85 * comparisons / (sum(groups) * slices),
        )
        self._program.propose(
            len(nodes) * slices // device.lanes,
            **lists,
            **tiles.as_tree,
            neighbours=self._neighbours,
            best=best,
            inherited=inherited,
            round_number=round_number,
            geometries=self._geometries,
            slots=slots,
            candidates=candidates,
            cost=6 * slices + 100 * device.lanes,
        )
