"""The method of Wang, Wexler, Ofek and Hoppe (2008): match lists, greedy charts, map optimisation and packing."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ..charts.grow import Grower, mask_rows
from ..charts.pack import pack
from ..factoring.layout import FIELDS, MATRIX_ONE, TEXEL, XX, YY, Field, Layout, level_of
from ..factoring.model import Atlas
from ..options import Options, number, one_of, whole
from ..search.canvas import Canvas
from ..search.group import Group
from ..search.seeds import MatchLists, Rules, Seeder
from ..search.tiles import Tiles
from .built import Built, Report, errors_in_levels, map_starts, measure
from .params import Knobs, switch

KNOBS: Knobs = {
    "alpha": (0.5, partial(number, least=0, most=2)),
    "beta": (0.1, partial(number, least=1e-6, most=100)),
    "transform": ("affine", partial(one_of, allowed=("affine", "translation"))),
    "gain": (True, switch),
    "max_gain": (1.25, partial(number, least=1, most=1.99)),
    "optimise_map": (True, switch),
    "levels": (3, partial(whole, least=1, most=4)),
    "seeds": ("both", partial(one_of, allowed=("both", "descriptors", "histograms"))),
    "matches": (64, partial(whole, least=2, most=512)),
    "equivalence": (1.0, partial(number, least=0, most=16)),
}
_BLOCK = 12
_SEARCHES_IN_CHARTS = {"fast": 1, "normal": 3, "best": 6}
_MATRIX_STEP = MATRIX_ONE // 64
_THRESHOLDS = (1e-3, 1e5)  # of equation 1, in squared levels per sample


def _layout(group: Group, block: int, params: Mapping[str, Any], position_bits: int, pages: int) -> Layout:
    """The paper's entry: positions in eighths of a texel, and 8 bits for each matrix term and gain."""
    fields = {"page": Field((pages - 1).bit_length()), "xx": Field(base=MATRIX_ONE), "yy": Field(base=MATRIX_ONE)}
    fields |= dict.fromkeys(("x", "y"), Field(position_bits, 0, TEXEL // 8))
    if params["transform"] == "affine":
        fields |= dict.fromkeys(FIELDS[XX : YY + 1], Field(8, -127 * _MATRIX_STEP, _MATRIX_STEP))
    for term in [*range(group.colours)] + [3] * group.alpha:
        fields[f"gain{term}"] = Field(8, 0, 2) if params["gain"] else Field(base=TEXEL)
    return Layout(block, -(-sum(field.bits for field in fields.values()) // 32), (level_of(fields),))


class _Construction:
    def __init__(self, group: Group, options: Options, params: Mapping[str, Any]) -> None:
        self._group, self._options, self._params = group, options, params
        block = self._block = options.block or _BLOCK
        self._cell = 4 * -(-block // 16)  # a footprint must fit in 8 x 8 cells
        self._tiles = Tiles(group, block, 0)
        self._canvas = Canvas(group, math.lcm(block, self._cell), group.colours, group.premultiplied, False)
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

    def choose(self, threshold: float) -> np.ndarray:
        """Each block's slot, after growth at this threshold and map optimisation; unused cells are simply left out."""
        errors = self._lists.errors
        first, inside = self._grower.grow(errors <= threshold * self._slack[:, None])
        return np.where(inside, errors, np.inf).argmin(axis=1) if self._params["optimise_map"] else first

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
        limits, widths = ((64, 40, 24), (1.0, 0.85, 1.2, 0.7)) if thorough else ((40,), (1.0,))
        turns = self._params["transform"] == "affine"
        packing = pack(self._rectangles(slots), self._grid, self._cell, limits, widths, turns=turns)
        values = self._lists.values[self._blocks, slots].astype(np.int64)
        packing.move(values, self._blocks)
        layout = _layout(self._group, self._block, self._params, 16, len(packing.origins))
        entries = layout.pack(np.zeros_like(self._blocks), values)
        atlas = Atlas(self._canvas.cut(packing.origins, self._cell), entries.ravel(), layout, self._group.premultiplied)
        facts = {"method": "wang", "fill": round(float(self._kept(slots).sum() / packing.origins.size), 4)}
        facts["searched_blocks"] = len(np.unique(self._seeder.leaders))
        return Built(atlas, map_starts(layout, self._tiles.first_tiles[:-1]), facts)

    def seek(self, steps: int, margin: float = 1) -> np.ndarray:
        """The slots at the threshold that just meets the target, by bisection."""
        group, options = self._group, self._options
        if options.tolerance is not None:
            return self.choose((options.tolerance / 2 ** (group.depth - 8)) ** 2)
        good, bad = _THRESHOLDS
        if options.psnr is not None:
            allowed = group.allowed_errors(options.psnr) * margin
            typical = allowed.sum() / group.area / group.channels
            good, bad = typical / 2, typical * 128
        else:
            good, bad = bad, good
        best = None
        for _ in range(steps):
            middle = math.sqrt(good * bad)
            slots = self.choose(middle)
            if options.bpp is not None:
                holds = 8 * self.build(slots, thorough=False).memory_bytes <= options.bpp * group.area
            else:
                holds = (np.bincount(self._tiles.images, self._lists.errors[self._blocks, slots]) <= allowed).all()
            good, bad, best = (middle, bad, slots) if holds else (good, middle, best)
        return self.choose(good) if best is None else best


def factor_wang(group: Group, options: Options, params: Mapping[str, Any], report: Report) -> Built | None:
    """None if the PSNR is out of reach. Over a byte budget only if nothing smaller was found."""
    construction, searches = _Construction(group, options, params), _SEARCHES_IN_CHARTS[options.effort]
    for done in range(searches):
        report((done + 2) / (searches + 4))
        construction.search_charts(construction.seek(steps=4 if options.bpp is None else 7))
    for margin in (1, 0.97, 0.8, 0.4):  # premultiplied colour gains a little error on its way back
        built = construction.build(construction.seek(9 if options.bpp is None else 12, margin), thorough=True)
        if (
            options.psnr is None
            or (errors_in_levels(group, measure(group, built)) <= group.allowed_errors(options.psnr)).all()
        ):
            return built
    return None
