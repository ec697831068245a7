"""Cherigui's construction of an epitome: inverse lists, growth, map refinement and packing.

A match list says where a block can come from; its inverse says which blocks a patch of the canvas can stand for. Growth
picks patches from the inverse lists until every block is represented, and its result is each block's first patch.
Refinement then searches all the kept cells, where a block often has a better match than the one that let it in.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ...basics.params import Knobs, switch
from ...basics.target_search import just_meeting
from ...charts.pack import pack
from ...factoring.layout import TEXEL, X, Y
from ...options import number, one_of, whole
from ...search.canvas import Canvas
from ...search.group import Group
from ...search.records import joined
from ...search.tiles import Tiles
from ..result import Built
from .grow import PatchGrid
from .match_lists import Interpolate, Shifts, ShiftSearch, shift_layout

STEPS = {"whole": 1, "half": 2, "quarter": 4}
KNOBS: Knobs = {
    "accuracy": ("quarter", partial(one_of, allowed=tuple(STEPS))),
    "slide": (False, switch),
    "lambda": (1.0, partial(number, least=0, most=100)),
    "inferred": (True, switch),
    "refine": (True, switch),
    "cluster": (True, switch),
    "matches": (64, partial(whole, least=1, most=1024)),
    "section": (1024, partial(whole, least=128, most=1 << 20)),
}
_MATCHES_IN_CHARTS = 16  # that a search of some cells adds to a block's list
_SAMPLE_PERIODS = (3, 8)  # of two sparse samples of the canvas; a sparser one gives worse matches, but more shared
_LARGEST_CHARTS, _PAGE_SHAPES = (64, 40, 24, 12), (1.0, 0.85, 1.2)  # that packing tries


class CheriguiConstruction:
    """One group's inverse lists, and the epitomes that can be grown from them.

    Tolerances are RMS errors in code values. Blocks within half of `tolerance` of each other share one list.
    """

    def __init__(
        self,
        group: Group,
        block: int,
        cell: int,
        params: Mapping[str, Any],
        tolerance: float,
        interpolate: Interpolate | None = None,
    ) -> None:
        self._group, self._block, self._cell, self._params = group, block, cell, params
        self._tiles, self._canvas = Tiles(group, block, 0), Canvas.for_matching(group, block, cell)
        self._patches = PatchGrid(*self._canvas.grid(cell), -(-block // cell))
        self._steps = STEPS[params["accuracy"]]
        self._search = ShiftSearch(
            self._tiles, self._canvas, self._steps, params["section"], params["slide"], interpolate
        )
        self._blocks = np.arange(self._tiles.count)
        self._root_samples = block * math.sqrt(group.channels)  # from an RMS error to the distance between two blocks
        self._leaders, self._distances = self._blocks, np.zeros(len(self._blocks))
        if params["cluster"] and group.max_error is None and not any(member.protect for member in group.members):
            self._leaders, self._distances = self._search.clusters(tolerance * self._root_samples / 2)
        self._radii = np.zeros(len(self._blocks))
        np.maximum.at(self._radii, self._leaders, self._distances)
        self._searched, self._own = np.unique(self._leaders), self._search.own
        # A block's best matches lie close to itself. Those in a sparse sample are worse, but shared with other blocks.
        lists = [self._own[self._searched], self._search.find(self._searched, params["matches"])]
        lists += [self._find_in(self._searched, self._sample(period)) for period in _SAMPLE_PERIODS]
        self._set_lists(lists)
        self._listed = len(self._lists.blocks)

    @property
    def is_possible(self) -> bool:
        return bool(np.isfinite(self._own.errors).all())

    def _sample(self, period: int) -> np.ndarray:
        """One square of cells in `period` each way."""
        side = self._patches.side + 1
        down, across = (-(-cells // side) for cells in (self._patches.down, self._patches.across))
        y, x = np.indices((self._patches.down, self._patches.across)) // side
        return np.asarray(((y - down // 2) % period == 0) & ((x - across // 2) % period == 0))

    def _find_in(self, blocks: np.ndarray, cells: np.ndarray) -> Shifts:
        found = self._search.find(blocks, _MATCHES_IN_CHARTS, cells.repeat(self._cell, 0).repeat(self._cell, 1))
        return found[np.isfinite(found.errors)]

    def _patches_of(self, matches: Shifts) -> np.ndarray:
        """The number of the patch that each match reads, bilinear support included."""
        reach, span = (self._block - 1) * TEXEL // 2, self._cell * TEXEL
        first, last = (matches.centres - reach) // span, (matches.centres + reach + TEXEL - 1) // span
        return self._patches.numbers(np.hstack([first, last - first + 1]))

    def _set_lists(self, lists: list[Shifts]) -> None:
        """Inverts them: by patch, with each block's best match in it."""
        matches = joined(lists)
        matches = matches[np.isfinite(matches.errors)]
        matches = matches[np.argsort(matches.errors, kind="stable")]
        keys = self._patches_of(matches).astype(np.int64) * len(self._blocks) + matches.blocks
        keys, first = np.unique(keys, return_index=True)
        self._lists, self._numbers = matches[first], keys // len(self._blocks)

    def grow(self, tolerance: float) -> np.ndarray:
        """The patch that first represents each block. A leader's bound is tighter by its cluster's radius."""
        lists, count, energies = self._lists, len(self._blocks), self._search.energies
        bounds = np.maximum(np.maximum(tolerance * self._root_samples - self._radii, 0) ** 2, self._own.errors)
        usable = np.flatnonzero(lists.errors <= np.where(self._leaders == self._blocks, bounds, -1)[lists.blocks])
        blocks = lists.blocks[usable]
        # A block that nothing represents is drawn as zeros, so its error is its energy.
        gains = np.bincount(self._leaders, energies)[blocks] - np.bincount(self._leaders)[blocks] * lists.errors[usable]
        cell_cost = self._params["lambda"] * float(energies.mean()) * (self._cell / self._block) ** 2
        first = self._patches.grow(self._numbers[usable], blocks, gains, count, cell_cost, self._params["inferred"])
        return first[self._leaders]

    def cells(self, first: np.ndarray) -> np.ndarray:
        """bool[row][column]: those that a growth keeps."""
        return self._patches.cells(first)

    def _listed_matches(self, first: np.ndarray) -> Shifts:
        if self._params["refine"]:
            return self._lists[self._patches.within(self.cells(first))[self._numbers]]
        return self._lists[self._numbers == first[self._lists.blocks]]

    def alternatives(self, first: np.ndarray, best: Shifts, count: int) -> np.ndarray:
        """int[block][count][2]: the centres of each block's best matches in the charts; too few are repeated."""
        listed = joined([best, self._listed_matches(first)])
        listed = listed[np.lexsort((listed.errors, listed.blocks))]
        starts, lengths = np.searchsorted(listed.blocks, self._blocks), np.bincount(listed.blocks)
        return listed.centres[starts[:, None] + np.arange(count) % lengths[:, None]]

    def estimate(self, first: np.ndarray) -> np.ndarray:
        """Each image's squared error, from the lists alone."""
        errors, listed = np.full(len(self._blocks), np.inf), self._listed_matches(first)
        np.minimum.at(errors, listed.blocks, listed.errors)
        return np.bincount(self._tiles.images, np.minimum(errors, errors[self._leaders] + self._distances**2))

    def refine(self, first: np.ndarray, blocks: np.ndarray | None = None) -> Shifts:
        """Each block's match. The charts are searched again, for these `blocks` or all; the finds join the lists."""
        kept, listed = self.cells(first), self._listed_matches(first).best()
        leading = listed.centres[np.searchsorted(listed.blocks, self._leaders), None] / TEXEL
        choices = [listed, self._search.scored(self._blocks, leading)]
        found = self._find_in(self._blocks if blocks is None else blocks, kept)
        self._set_lists([self._lists, found])
        if self._params["refine"]:
            choices.append(found[self._patches.within(kept)[self._patches_of(found)]])
        return joined(choices).best()

    def enforce_limits(self, matches: Shifts, allowed: np.ndarray | None) -> Shifts:
        """Blocks that break a guard keep their own texels; so do the worst, until each image is `allowed`."""
        broken, images = np.isinf(matches.errors), self._tiles.images
        errors = np.where(broken, self._own.errors, matches.errors).astype(float)
        for image, excess in enumerate([] if allowed is None else np.bincount(images, errors) - allowed):
            if excess > 0:
                blocks = np.flatnonzero(images == image)
                savings = np.maximum(errors[blocks] - self._own.errors[blocks], 0)
                order = np.argsort(-savings, kind="stable")[: np.count_nonzero(savings)]
                broken[blocks[order[: 1 + np.searchsorted(savings[order].cumsum(), excess)]]] = True
        return joined([matches[~broken], self._own[broken]]).best()

    def build(self, matches: Shifts) -> Built:
        group, patches, cell = self._group, self._patches, self._cell
        numbers = self._patches_of(matches)
        owned = np.column_stack([patches.rectangles(numbers), self._blocks])
        grid = patches.down, patches.across
        packing = pack(owned, grid, cell, _LARGEST_CHARTS, _PAGE_SHAPES, turns=False, page_side=group.page_side)
        pages, rows, columns = packing.origins.shape
        layout = shift_layout(self._block, self._steps, columns * cell, rows * cell, pages)
        values = np.tile([field.base for field in layout.tiers[0]], (len(self._blocks), 1))
        values[:, X : Y + 1] = matches.centres
        packing.move(values, self._blocks)
        atlas = self._canvas.cut(
            packing.origins, cell, layout.pack(np.zeros_like(self._blocks), values).ravel(), layout
        )
        fill = round(float(patches.cells(numbers).sum() / packing.origins.size), 4)
        searches = {"searched_blocks": len(self._searched), "listed_matches": self._listed}
        return Built.of([atlas], group, {"method": "cherigui", "fill": fill, **searches})

    def grow_to_errors(self, allowed: np.ndarray, good: float, bad: float, tries: int) -> tuple[float, np.ndarray]:
        """The tolerance between `good` and `bad` that just meets each image's squared error, and its growth."""

        def meets(first: np.ndarray) -> bool:
            return bool((self.estimate(first) <= allowed).all())

        return just_meeting(self.grow, meets, good=good, bad=bad, tries=tries)

    def grow_to_texels(self, texels: float, good: float, bad: float, tries: int) -> np.ndarray:
        """The growth, at a tolerance between `good` and `bad`, that keeps just no more than this many texels."""

        def meets(first: np.ndarray) -> bool:
            return bool(self.cells(first).sum() * self._cell**2 <= texels)

        return just_meeting(self.grow, meets, good=good, bad=bad, tries=tries)[1]
