"""Our encoder: the engine's search and KLT propose sources, and one price for a bit picks among them and the splits."""

import math
from functools import partial

import numpy as np

from ...device import WIDEST_LANES, Buffer, Device
from ...metrics.error import compare
from ...progress import Report
from ...search.descriptors import GEOMETRY, Patches
from ...search.grids import corners_covering, corners_of
from ...search.node_list import NodeList
from ...search.probes import shifted_probes
from ...search.refine import align
from ...search.tiles import Tiles
from ..collage import OFFSET, keep_cheapest
from ..quadtree import LEVEL, Quadtree, at_blocks, doubled, grid_shape, nodes_of
from .attractor import settle
from .fitting import TAG, Fitter, by_window
from .tree import COARSEST, GAIN_STEP, LARGEST_GAIN, SPLITS, TILE, TreeCode, mean_steps

_FLAT, _NEAR, _FAR, _BENT, _KINDS = range(5)
_RULES = np.array([(GAIN_STEP, LARGEST_GAIN), (16, 255 * 16), (1, 0), (1, 0)])
_FLAT_RULES = np.array([(GAIN_STEP, 0), *_RULES[1:]])
_PRICES = 0.01, 1e8  # squared code values per bit
_MEAN_BITS = 4.5, 2.5  # of grey, and of each other colour; with their rounding, in the same unit
_COARSENESS = 12  # over the root of the price: a finer step for the means would not repay its bits
_CELL = 4
_PASSES = 3
_HOPE = 12.0  # bits; a block whose error is worth fewer cannot gain from better quarters
_FINEST_BPP = 0.35  # below this, blocks of 2 pixels are not tried


class _Level:
    """For each square of one level, its best candidate of each kind."""

    def __init__(self, fitter: Fitter, tiles: Tiles, level: int) -> None:
        self._fitter, self._tiles, self._device, device = fitter, tiles, fitter.device, fitter.device
        self.side, self.shape = TILE >> level, grid_shape(fitter.size, TILE, level)
        corners = corners_of(self.shape, self.side)
        depth = (tiles.side // self.side).bit_length() - 1
        self._inside = np.flatnonzero((corners < fitter.size).all(axis=1))
        self._corners, (tile, node) = corners[self._inside], nodes_of(grid_shape(fitter.size, tiles.side, depth), depth)
        self._nodes = (tile * tiles.per_tile + node)[*(self._corners // self.side).T[::-1]]
        self._best = device.zeros((len(self._inside), _KINDS, fitter.fields), np.int32)
        self._costs = device.upload(np.full((len(self._inside), _KINDS, 2), 1e20, np.float32))

    def search(self, price: float, hopeful: np.ndarray | None) -> np.ndarray:
        """Of the squares in this grid, or all. Gives the grid of those one level down that may be worth a search."""
        fitter, device, side = self._fitter, self._device, self.side
        wanted = np.arange(len(self._inside)) if hopeful is None else np.flatnonzero(hopeful.ravel()[self._inside])
        for part, (left, top, width, height) in by_window(self._corners[wanted], fitter.size) if len(wanted) else ():
            blocks = wanted[part]
            squares = device.upload(
                np.pad(self._corners[blocks], ((0, 0), (0, 2))) + np.array([0, 0, side, 0]), np.int32
            )
            nodes, judge = NodeList(self._tiles, self._nodes[blocks]), partial(self._judge, blocks, squares, price)
            own = (self._corners[blocks] + side // 2 - 1 >> 1) + 0.5
            judge(_FLAT, device.zeros((len(blocks), GEOMETRY, 1), np.float32))
            steps = np.indices((5, 5)).reshape(2, -1) - 2
            near = np.empty((len(blocks), GEOMETRY, steps.shape[1]), np.float32)
            near[:, :2], near[:, 2:] = own[..., None] + steps, np.array([1, 0, 0, 1])[:, None]
            judge(_NEAR, device.upload(near))
            cells = corners_covering(width, height, 2 * _CELL) // 2
            probes = shifted_probes(_CELL, side)
            bank = Patches.of_page(device, fitter.page, side, cells + np.array([left // 2, top // 2]), probes)
            seeds = device.upload(near[..., [steps.shape[1] // 2] * WIDEST_LANES])  # slot 0 stays on its own centre
            bank.search(bank.describe(self._tiles, nodes), seeds, 1, WIDEST_LANES - 1)
            judge(_FAR, seeds)
            if side >= 8:
                align(self._tiles, fitter.page, nodes, seeds, steps=6)
                judge(_BENT, seeds)
        errors = self.choose(price)[2]
        return doubled((errors > _HOPE * price) & (errors < 1e19))

    def _judge(self, blocks: np.ndarray, squares: Buffer, price: float, kind: int, seeds: Buffer) -> None:
        fitter, device, (count, _, slots) = self._fitter, self._device, seeds.shape
        candidates = device.zeros((count, slots, fitter.fields), np.int32)
        costs = device.zeros((count, slots, 2), np.float32)
        if kind != _FLAT:
            fitter.program.snap_domains(count * slots, squares, seeds, slots, *fitter.half, candidates, costs)
        fitter.fit(squares, self.side, candidates, costs, _FLAT_RULES if kind == _FLAT else _RULES, price)
        rows = device.upload(blocks * _KINDS + kind, np.int32)
        keep_cheapest(device, costs, candidates, price, rows, self._best, self._costs)

    def choose(self, price: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Grids of each square's best candidate, of its cost, and of its squared error."""
        device, count, fitter = self._device, math.prod(self.shape), self._fitter
        best, totals = device.zeros((count, fitter.fields), np.int32), device.zeros((count, 2), np.float32)
        keep_cheapest(device, self._costs, self._best, price, device.upload(self._inside, np.int32), best, totals)
        errors, bits = device.download(totals).T.astype(float)
        costs = errors + price * bits
        costs[self._inside] += price * (_MEAN_BITS[0] + _MEAN_BITS[1] * (fitter.colours - 1))
        return device.download(best).reshape(*self.shape, -1), costs.reshape(self.shape), errors.reshape(self.shape)


def _at_price(fitter: Fitter, levels: list[_Level], price: float) -> TreeCode:
    grids, costs, _ = zip(*(level.choose(price) for level in levels))
    blocks = (tree := Quadtree.pruned(fitter.size, TILE, costs, price)).blocks()
    chosen, coarseness = at_blocks(grids, blocks), min(round(_COARSENESS * math.sqrt(price)), COARSEST)
    terms = chosen[:, TAG + 1 :].reshape(len(blocks), -1, 4).copy()
    steps = mean_steps(coarseness)[blocks[:, LEVEL], None]
    terms[..., OFFSET] = (terms[..., OFFSET] + steps // 2) // steps * steps
    return TreeCode(tree, blocks, coarseness, chosen[:, :TAG], terms)


def _price_for(fitter: Fitter, levels: list[_Level], budget: int) -> float:
    """About the lowest that fits the budget; the highest of all if none does."""
    low, high = _PRICES
    while high > 1.003 * low:
        price = math.sqrt(low * high)
        low, high = (low, price) if len(_at_price(fitter, levels, price).to_bytes()) <= budget else (price, high)
    return high


def encode_tree(device: Device, image: np.ndarray, budget: int, report: Report) -> tuple[bytes, int]:
    """With the iterations that decoding takes. Over the budget, in bytes, only if nothing smaller can be made."""
    bpp = 8 * max(budget, 1) / (image.shape[0] * image.shape[1])
    fitter = Fitter(device, image)
    large, small = Tiles(fitter.group, TILE, 1), fitter.tiles  # the engine's tiles have at most four levels
    large.project(1)
    small.project(1)
    levels = [_Level(fitter, large if level < 2 else small, level) for level in range(SPLITS[bpp >= _FINEST_BPP] + 1)]
    price, results = min(max(15 / bpp**1.5, _PRICES[0]), _PRICES[1]), []
    for done in range(_PASSES):
        hopeful = None
        for number, level in enumerate(levels):
            hopeful = level.search(price, hopeful)
            report((done + (number + 1) / (len(levels) + 1)) / _PASSES)
        price, rise = _price_for(fitter, levels, budget), 0.01
        while True:  # damping a gain can cost a few bits
            attractor, iterations = settle(device, (code := _at_price(fitter, levels, price)).maps(), GAIN_STEP)
            if len(data := code.to_bytes()) <= budget or price >= _PRICES[1]:
                break
            price, rise = min(price * (1 + rise), _PRICES[1]), 2 * rise
        error = compare(device, fitter.image, attractor.pixels(), 0, None, None).squared_error
        results.append((max(len(data), budget), error, data, iterations))
        fitter.source = attractor.source  # a decoder draws from this, not from the original
    return min(results)[2:]
