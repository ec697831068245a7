"""From Wang's match lists to a factoring that meets a target.

The paper has one setting, the threshold of its equation 1: the error up to which a match may be used. A higher one lets
fewer cells cover all the blocks. Growth at one threshold gives each block a slot, the place of its match in its list,
and all else follows from the slots. A PSNR or a budget is met by a search for the threshold.

In the hierarchy of section 4.5, a block's first list comes from its own part of the input alone, so that one growth
gives every part's epitome. Their union is then all that is searched, and all that later growth may keep.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ...basics.target_search import just_meeting
from ...charts.pack import pack
from ...factoring.layout import FIELDS, MATRIX_ONE, TEXEL, XX, YY, Field, Layout, all_fields
from ...options import Options
from ...search.canvas import Canvas, cell_for
from ...search.grids import boxes_of, spread_over
from ...search.group import Group
from ...search.records import joined
from ...search.tiles import Tiles
from ..result import Built, squared_errors
from .grow import Grower, mask_rows
from .match_lists import AffineSearch, MatchLists, Rules

_BLOCK = 12
_MATRIX_STEP = MATRIX_ONE // 64
_CANVAS_BITS, _PAGE_BITS = 23, 16  # of a position, before and after packing
_MATCHES_IN_CHARTS = 16  # that each search adds to a block's list
_THRESHOLDS = (1e-3, 1e5)  # of equation 1, in squared code values per sample
_ROUGH_TRIES, _FINAL_TRIES = 4, 9  # of thresholds; each is one growth
_MORE_TRIES_FOR_A_BUDGET = 3  # which gives no hint of the threshold, so all of them are searched
# The parts get this share of the allowed error, or this multiple of a budget, so that the whole has some left to trade.
_PARTS_ERROR, _PARTS_BUDGET = 0.6, 3
_MARGINS = (1, 0.97, 0.8, 0.4)  # of the allowed error, in turn: premultiplied colour gains a little on its way back
# The largest charts and the pages' shapes that packing tries; more take longer, and leave fewer gaps.
_QUICK_PACKINGS = (40,), (1.0,)
_THOROUGH_PACKINGS = (64, 40, 24), (1.0, 0.85, 1.2, 0.7)


def _layout(group: Group, block: int, params: Mapping[str, Any], position_bits: int, pages: int) -> Layout:
    """The paper's entry: positions in eighths of a texel, and 8 bits for each matrix term and gain."""
    fields = {"page": Field((pages - 1).bit_length()), "xx": Field(base=MATRIX_ONE), "yy": Field(base=MATRIX_ONE)}
    fields |= dict.fromkeys(("x", "y"), Field(position_bits, 0, TEXEL // 8))
    if params["transform"] == "affine":
        fields |= dict.fromkeys(FIELDS[XX : YY + 1], Field(8, -127 * _MATRIX_STEP, _MATRIX_STEP))
    for term in [*range(group.colours), 3] if group.alpha else range(group.colours):
        fields[f"gain{term}"] = Field(8, 0, 2) if params["gain"] else Field(base=TEXEL)
    return Layout(block, -(-sum(field.bits for field in fields.values()) // 32), (all_fields(fields),))


def _parts(tiles: Tiles, side: int) -> np.ndarray:
    """Each block's part. An image is cut evenly into as few as have at most `side` pixels each way."""
    grids = np.array(tiles.grids)
    counts = -(-grids // max(1, side // tiles.side))
    firsts = counts.prod(axis=1).cumsum() - counts.prod(axis=1)
    row, column = (np.column_stack([tiles.rows, tiles.columns]) * counts[tiles.images] // grids[tiles.images]).T
    return np.asarray(firsts[tiles.images] + row * counts[tiles.images, 1] + column)


class WangConstruction:
    """One group's match lists, and the factorings that can be grown from them."""

    def __init__(self, group: Group, options: Options, params: Mapping[str, Any], budget: float | None) -> None:
        self._group, self._options, self._params, self._budget = group, options, params, budget
        block = self._block = options.block or _BLOCK
        self._cell = cell_for(block)  # so a footprint fits in 8 x 8 cells
        self._tiles, self._canvas = Tiles(group, block, 0), Canvas.for_matching(group, block, self._cell)
        self._grid = self._canvas.grid(self._cell)
        gain = params["max_gain"] if params["gain"] else None
        rules = Rules(params["transform"] == "affine", gain, params["levels"], params["equivalence"])
        layout = _layout(group, block, params, _CANVAS_BITS, 1)
        self._search = AffineSearch(self._tiles, self._canvas, layout, self._cell, rules)
        self._blocks = np.arange(self._tiles.count)
        self._facts = {"searched_blocks": len(np.unique(self._search.leaders))}
        # The denominator of equation 1, scaled so that the busiest block's is 1 and a tolerance stays a bound.
        sigma = np.sqrt(np.maximum(self._search.energies, 0) / (block**2 * group.channels)) / 255
        slack = sigma ** params["alpha"] + params["beta"]
        self._slack = slack / slack.max() * block**2 * group.channels
        matches = params["matches"]
        by_histograms = {"both": matches // 4, "descriptors": 0, "histograms": matches}[params["seeds"]]
        parts = _parts(self._tiles, params["part"]) if params["hierarchy"] else None
        self._set_lists(self._search.find(matches - by_histograms, by_histograms, parts=parts))

    def _set_lists(self, lists: MatchLists) -> None:
        # Packing may mirror a chart, and the largest matrix term has no negative in 8 bits.
        lists.errors[(lists.values[..., XX : YY + 1] == 128 * _MATRIX_STEP).any(axis=2)] = np.inf
        self._lists = lists
        self._grower = Grower(lists.corners, lists.masks, self._grid, self._block, self._cell)

    def choose(self, threshold: float, finer: np.ndarray | None = None) -> np.ndarray:
        """Each block's slot, after growth at this threshold and map optimisation; unused cells are simply left out.

        With the slots of a `finer` level, or of the parts' union, only cells that those keep are used.
        """
        errors = self._lists.errors
        if finer is not None:
            errors = np.where(self._grower.within(self._kept(finer)), errors, np.inf)
        usable = errors <= threshold * self._slack[:, None]
        usable[self._blocks, errors.argmin(axis=1)] = True  # on compressed pages, even a block's own place has an error
        first, inside = self._grower.grow(usable)
        return np.where(inside, errors, np.inf).argmin(axis=1) if self._params["optimise_map"] else first

    @property
    def is_possible(self) -> bool:
        return bool(np.isfinite(self._lists.errors).any(axis=1).all())

    def _rectangles(self, slots: np.ndarray) -> np.ndarray:
        return mask_rows(self._lists.corners[self._blocks, slots], self._lists.masks[self._blocks, slots])

    def _kept(self, slots: np.ndarray) -> np.ndarray:
        """bool[row][column]: the cells that these matches read."""
        x, y, width, height, _ = self._rectangles(slots).T
        return spread_over(self._grid, boxes_of(x, y, width, height)) > 0

    def search_charts(self, psnr: float | None, finer: np.ndarray | None = None) -> None:
        """The paper lists every match. We list the best, then look for more where they matter: in the kept cells."""
        allowed = None if psnr is None else self._group.allowed_errors(psnr)
        kept = self._kept(self._slots_for_target(_ROUGH_TRIES, allowed, self._budget, finer))
        self._list_more(_MATCHES_IN_CHARTS, kept)

    def unite(self, psnr: float | None) -> np.ndarray:
        """The slots of the parts' own factorings. Every block then gets a list of matches in the cells of them all."""
        allowed = None if psnr is None else _PARTS_ERROR * self._group.allowed_errors(psnr)
        budget = self._budget and _PARTS_BUDGET * self._budget
        slots = self._slots_for_target(_ROUGH_TRIES, allowed, budget, None)
        union = self._kept(slots)
        self._facts["union_texels"] = int(union.sum()) * self._cell**2
        self._list_more(self._params["matches"], union)
        return slots

    def _list_more(self, count: int, kept: np.ndarray) -> None:
        self._set_lists(joined([self._lists, self._search.find(count, 0, kept)], axis=1))

    def build(self, slots: np.ndarray, thorough: bool) -> Built:
        group = self._group
        limits, widths = _THOROUGH_PACKINGS if thorough else _QUICK_PACKINGS
        # Compressed blocks cannot be turned, and a remap between levels does not turn cells.
        turns = self._params["transform"] == "affine" and not group.page_format and not self._options.progressive
        packing = pack(
            self._rectangles(slots), self._grid, self._cell, limits, widths, turns=turns, page_side=group.page_side
        )
        values = self._lists.values[self._blocks, slots].astype(np.int64)
        packing.move(values, self._blocks)
        layout = _layout(group, self._block, self._params, _PAGE_BITS, len(packing.origins))
        words = layout.pack(np.zeros_like(self._blocks), values).ravel()
        atlas = self._canvas.cut(packing.origins, self._cell, words, layout)
        facts = {"method": "wang", "fill": round(float(self._kept(slots).sum() / packing.origins.size), 4)}
        return Built.of([atlas], group, facts | self._facts)

    def _slots_for_target(
        self, tries: int, allowed: np.ndarray | None, budget: float | None, finer: np.ndarray | None
    ) -> np.ndarray:
        """The slots at the threshold that just meets the `allowed` errors, or else the tolerance or the budget."""
        group, choose = self._group, partial(self.choose, finer=finer)

        def within_budget(slots: np.ndarray) -> bool:
            return self.build(slots, thorough=False).memory_bytes <= (budget or 0)

        if allowed is not None:

            def within_errors(slots: np.ndarray) -> bool:
                return all(np.bincount(self._tiles.images, self._lists.errors[self._blocks, slots]) <= allowed)

            # The threshold bounds the worst block, so it is mostly well above the mean squared error.
            typical = allowed.sum() / group.area / group.channels
            return just_meeting(choose, within_errors, good=typical / 4, bad=typical * 128, tries=tries)[1]
        if self._options.tolerance is not None:
            return self.choose((self._options.tolerance / group.code_value) ** 2)
        lowest, highest = _THRESHOLDS
        return just_meeting(choose, within_budget, good=highest, bad=lowest, tries=tries + _MORE_TRIES_FOR_A_BUDGET)[1]

    def meet_target(self, psnr: float | None, finer: np.ndarray | None = None) -> tuple[Built, np.ndarray] | None:
        """The factoring and its slots; None if it misses the PSNR once it is decoded."""
        allowed = None if psnr is None else self._group.allowed_errors(psnr)
        for margin in _MARGINS:
            aim = None if allowed is None else allowed * margin
            slots = self._slots_for_target(_FINAL_TRIES, aim, self._budget, finer)
            built = self.build(slots, thorough=True)
            if allowed is None or (squared_errors([self._group], built) <= allowed).all():
                return built, slots
        return None
