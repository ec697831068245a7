"""The method of Wang, Wexler, Ofek and Hoppe (2008): match lists, greedy charts, map optimisation and packing."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...charts.pack import pack
from ...errors import OptionError
from ...factoring.layout import FIELDS, MATRIX_ONE, TEXEL, XX, YY, Field, Layout, all_fields
from ...options import Options, number, one_of, whole
from ...params import Knobs, switch
from ...progress import Report
from ...search.canvas import Canvas
from ...search.group import Group
from ...search.tiles import Tiles
from ..result import Built, squared_errors
from .grow import Grower, mask_rows
from .match_lists import MatchLists, Rules, Seeder

KNOBS: Knobs = {
    "alpha": (0.5, partial(number, least=0, most=2)),
    "beta": (0.1, partial(number, least=1e-6, most=100)),
    "transform": ("affine", partial(one_of, allowed=("affine", "translation"))),
    "gain": (True, switch),
    "max_gain": (1.25, partial(number, least=1, most=1.99)),
    "optimise_map": (True, switch),
    "levels": (3, partial(whole, least=1, most=4)),
    "seeds": ("histograms", partial(one_of, allowed=("both", "descriptors", "histograms"))),
    "matches": (64, partial(whole, least=2, most=512)),
    "equivalence": (1.0, partial(number, least=0, most=16)),
}
_BLOCK = 12
_SEARCHES_IN_CHARTS = {"fast": 1, "normal": 3, "best": 6}
_MATRIX_STEP = MATRIX_ONE // 64
_THRESHOLDS = (1e-3, 1e5)  # of equation 1, in squared code values per sample


def _layout(group: Group, block: int, params: Mapping[str, Any], position_bits: int, pages: int) -> Layout:
    """The paper's entry: positions in eighths of a texel, and 8 bits for each matrix term and gain."""
    fields = {"page": Field((pages - 1).bit_length()), "xx": Field(base=MATRIX_ONE), "yy": Field(base=MATRIX_ONE)}
    fields |= dict.fromkeys(("x", "y"), Field(position_bits, 0, TEXEL // 8))
    if params["transform"] == "affine":
        fields |= dict.fromkeys(FIELDS[XX : YY + 1], Field(8, -127 * _MATRIX_STEP, _MATRIX_STEP))
    for term in [*range(group.colours)] + [3] * group.alpha:
        fields[f"gain{term}"] = Field(8, 0, 2) if params["gain"] else Field(base=TEXEL)
    return Layout(block, -(-sum(field.bits for field in fields.values()) // 32), (all_fields(fields),))


class Construction:
    def __init__(self, group: Group, options: Options, params: Mapping[str, Any], budget: float | None) -> None:
        self._group, self._options, self._params, self._budget = group, options, params, budget
        block = self._block = options.block or _BLOCK
        self._cell = 4 * -(-block // 16)  # a footprint must fit in 8 x 8 cells
        self._tiles = Tiles(group, block, 0)
        self._canvas = Canvas(group, math.lcm(block, self._cell), group.colours, group.premultiplied, False)
        if group.form:
            self._canvas.compress()
        self._grid = self._canvas.height // self._cell, self._canvas.width // self._cell
        gain = params["max_gain"] if params["gain"] else None
        rules = Rules(params["transform"] == "affine", gain, params["levels"], params["equivalence"])
        self._seeder = Seeder(self._tiles, self._canvas, _layout(group, block, params, 23, 1), self._cell, rules)
        self._blocks = np.arange(self._tiles.count)
        # The denominator of equation 1, scaled so that the busiest block's is 1 and a tolerance stays a bound.
        sigma = np.sqrt(np.maximum(self._seeder.energies, 0) / (block**2 * group.channels)) / 255
        slack = sigma ** params["alpha"] + params["beta"]
        self._slack = slack / slack.max() * block**2 * group.channels
        by_histograms = {"both": params["matches"] // 4, "descriptors": 0, "histograms": params["matches"]}[
            params["seeds"]
        ]
        self._set_lists(self._seeder.find(params["matches"] - by_histograms, by_histograms))

    def _set_lists(self, lists: MatchLists) -> None:
        lists.errors[(lists.values[..., XX : YY + 1] == 128 * _MATRIX_STEP).any(axis=2)] = np.inf  # it has no mirror
        self._lists, self._grower = lists, Grower(lists.corners, lists.masks, self._grid, self._block, self._cell)

    def choose(self, threshold: float, finer: np.ndarray | None = None) -> np.ndarray:
        """Each block's slot, after growth at this threshold and map optimisation; unused cells are simply left out.

        With the slots of a `finer` level, only cells that it keeps are used.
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
        x, y, width, _, _ = self._rectangles(slots).T
        edges = np.zeros((self._grid[0], self._grid[1] + 1), np.int32)
        np.add.at(edges, (y, x), 1)
        np.add.at(edges, (y, x + width), -1)
        return edges.cumsum(axis=1)[:, :-1] > 0

    def search_charts(self, slots: np.ndarray) -> None:
        """The paper lists every match. We list the best, then look for more where they matter: in the kept cells."""
        self._set_lists(MatchLists.joined([self._lists, self._seeder.find(16, 0, self._kept(slots))], axis=1))

    def build(self, slots: np.ndarray, thorough: bool) -> Built:
        group = self._group
        limits, widths = ((64, 40, 24), (1.0, 0.85, 1.2, 0.7)) if thorough else ((40,), (1.0,))
        # Compressed blocks cannot be turned, and a remap between levels does not turn cells.
        turns = self._params["transform"] == "affine" and not group.form and not self._options.progressive
        packing = pack(self._rectangles(slots), self._grid, self._cell, limits, widths, 1, turns, group.page_side)
        values = self._lists.values[self._blocks, slots].astype(np.int64)
        packing.move(values, self._blocks)
        layout = _layout(group, self._block, self._params, 16, len(packing.origins))
        atlas = self._canvas.cut(
            packing.origins, self._cell, layout.pack(np.zeros_like(self._blocks), values).ravel(), layout
        )
        facts = {"method": "wang", "fill": round(float(self._kept(slots).sum() / packing.origins.size), 4)}
        return Built.of([atlas], group, facts | {"searched_blocks": len(np.unique(self._seeder.leaders))})

    def seek(self, steps: int, allowed: np.ndarray | None, finer: np.ndarray | None = None) -> np.ndarray:
        """The slots at the threshold that just meets the `allowed` errors, or else the budget or the tolerance."""
        group, tolerance, best = self._group, self._options.tolerance, None
        if allowed is not None:
            typical = allowed.sum() / group.area / group.channels
            good, bad = typical / 4, typical * 128
        elif tolerance is not None:
            return self.choose((tolerance / 2 ** (group.depth - 8)) ** 2)
        else:
            (bad, good), steps = _THRESHOLDS, steps + 3
        for _ in range(steps):
            middle = math.sqrt(good * bad)
            slots = self.choose(middle, finer)
            if allowed is None:
                holds = self.build(slots, thorough=False).memory_bytes <= (self._budget or 0)
            else:
                holds = all(np.bincount(self._tiles.images, self._lists.errors[self._blocks, slots]) <= allowed)
            good, bad, best = (middle, bad, slots) if holds else (good, middle, best)
        return self.choose(good, finer) if best is None else best

    def land(self, psnr: float | None, finer: np.ndarray | None = None) -> tuple[Built, np.ndarray] | None:
        allowed = None if psnr is None else self._group.allowed_errors(psnr)
        for margin in (1, 0.97, 0.8, 0.4):  # premultiplied colour gains a little error on its way back
            slots = self.seek(9, None if allowed is None else allowed * margin, finer)
            built = self.build(slots, thorough=True)
            if allowed is None or (squared_errors([self._group], built) <= allowed).all():
                return built, slots
        return None


def factor(
    group: Group, options: Options, params: Mapping[str, Any], budget: float | None, report: Report
) -> Built | None:
    """None if the target is out of reach. Over the budget only if nothing smaller was found."""
    if group.form and group.form.channels < group.channels:
        raise OptionError(f"wang copies every channel into its pages, and {group.form.name} has too few")
    construction, searches = Construction(group, options, params, budget), _SEARCHES_IN_CHARTS[options.effort]
    if not construction.is_possible:
        return None
    for done in range(searches):
        report((done + 2) / (searches + 4))
        construction.search_charts(
            construction.seek(4, None if options.psnr is None else group.allowed_errors(options.psnr))
        )
    levels: list[Built] = []
    slots = None
    for psnr in (options.psnr, *options.progressive[::-1]):
        if slots is not None and psnr:  # the finer level's matches are too good to cover much
            construction.search_charts(construction.seek(4, group.allowed_errors(psnr), slots))
        if not (found := construction.land(psnr, slots)):
            break
        levels.insert(0, found[0])
        slots = found[1]
    return replace(levels[-1], coarser=tuple(levels[:-1])) if levels else None
