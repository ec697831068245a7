"""Our encoder: the shared search and KLT propose sources, and one lambda picks among them and the splits.

Every square of every tier keeps its best candidate of each kind: flat, a copy from near its own centre, a copy from
anywhere in its window, and that copy bent by KLT. At a given lambda, choosing among those and pruning the tree is
quick, so lambda is searched until the stream just fits the budget. A decoder draws from its own output, not from the
original, so the later rounds fit the candidates to the image that the round before decodes to.
"""

import math
from functools import partial

import numpy as np

from ...basics.progress import Report
from ...basics.target_search import just_meeting
from ...device import WIDEST_LANES, Buffer, Device
from ...metrics.error import compare
from ...search.candidates import Candidates, plain_copies
from ...search.descriptors import Patches
from ...search.grids import corners_covering, corners_of
from ...search.probes import shifted_probes
from ...search.tiles import Tiles
from ..collage import OFFSET, keep_cheapest
from ..quadtree import TIER, Quadtree, at_blocks, doubled, grid_shape, nodes_of
from .attractor import converge
from .fitting import TAG, Fitter, by_window
from .tree import COARSEST, GAIN_STEP, LARGEST_GAIN, SPLITS, TILE, TreeCode, mean_steps

_FLAT, _NEAR, _FAR, _AFFINE, _KINDS = range(5)
# The step and the largest code of the gain, the offset and the two slopes.
_RULES = np.array([(GAIN_STEP, LARGEST_GAIN), (16, 255 * 16), (1, 0), (1, 0)])
_FLAT_RULES = np.array([(GAIN_STEP, 0), *_RULES[1:]])
_LAMBDAS = 0.01, 1e8  # squared code values per bit
_LAMBDA_AT_ONE_BPP = 15  # about, in photographs
_LAMBDA_BY_BPP = 1.5  # lambda is taken to fall with this power of the rate
_LAMBDA_TRIES = 13  # narrow that range to within 0.3%
_MEAN_BITS = 4.5, 2.5  # of grey, and of each other colour; with their rounding, in the same unit
_COARSENESS = 12  # over the root of lambda: a finer step for the means would not repay its bits
_CELL = 4  # texels a side; a cell has a probe for each of them
_NEAR_STEPS = np.indices((5, 5)).reshape(2, -1).T - 2  # texels from a block's own centre
_KLT_STEPS, _SMALLEST_ALIGNED = 6, 8  # a smaller block has few pixels to repay a matrix's bits
_UNSEARCHED = 1e20  # the error and the bits of a square that has no candidate
_ROUNDS = 3  # each fits the candidates to what the last one decodes to
_LEAST_BITS_TO_SPLIT = 12.0  # bits; a block whose error is worth fewer cannot gain from better quarters
_FINEST_BPP = 0.35  # below this, blocks of 2 pixels are not tried


class _TierSearch:
    """For each square of one tier, its best candidate of each kind."""

    def __init__(self, fitter: Fitter, tiles: Tiles, tier: int) -> None:
        self._fitter, self._tiles, self._device, device = fitter, tiles, fitter.device, fitter.device
        self.side, self.shape = TILE >> tier, grid_shape(fitter.size, TILE, tier)
        corners = corners_of(self.shape, self.side)
        self._inside = np.flatnonzero((corners < fitter.size).all(axis=1))
        self._corners = corners[self._inside]
        within = (tiles.side // self.side).bit_length() - 1  # this tier's number in `tiles`, which may be smaller
        tile, node = nodes_of(grid_shape(fitter.size, tiles.side, within), within)
        column, row = (self._corners // self.side).T
        self._nodes = (tile * tiles.per_tile + node)[row, column]
        self._best = device.zeros((len(self._inside), _KINDS, fitter.fields), np.int32)
        self._costs = device.upload(np.full((len(self._inside), _KINDS, 2), _UNSEARCHED, np.float32))

    def search(self, rd_lambda: float, promising: np.ndarray | None) -> np.ndarray:
        """Of the squares in this grid, or all. Gives the grid of those one tier down that may be worth a search."""
        wanted = np.arange(len(self._inside)) if promising is None else np.flatnonzero(promising.ravel()[self._inside])
        if len(wanted):
            for part, window in by_window(self._corners[wanted], self._fitter.size):
                self._search_window(wanted[part], window, rd_lambda)
        errors = self.choose(rd_lambda)[2]
        return doubled((errors > _LEAST_BITS_TO_SPLIT * rd_lambda) & (errors < _UNSEARCHED / 10))

    def _search_window(self, blocks: np.ndarray, window: tuple[int, int, int, int], rd_lambda: float) -> None:
        device, page, side, corners = self._device, self._fitter.page, self.side, self._corners[blocks]
        squares = device.upload(np.column_stack([corners, np.tile([side, 0], (len(blocks), 1))]), np.int32)
        keep_best = partial(self._keep_best, blocks, squares, rd_lambda)
        keep_best(_FLAT, None)

        own = (corners[:, None] + side // 2 - 1 >> 1) + 0.5  # the centres, in the source
        keep_best(_NEAR, device.upload(plain_copies(own + _NEAR_STEPS).mT, np.float32))

        left, top, width, height = window
        cells = corners_covering(width, height, 2 * _CELL) // 2 + np.array([left // 2, top // 2])
        patches = Patches.of_page(device, page, side, cells, shifted_probes(_CELL, side))
        seeds = Candidates.upload(
            self._tiles, page, self._nodes[blocks], plain_copies(own.repeat(WIDEST_LANES, axis=1))
        )
        seeds.search(patches, range(1, WIDEST_LANES))  # slot 0 stays on its own centre
        keep_best(_FAR, seeds.buffer)

        if side >= _SMALLEST_ALIGNED:
            seeds.align(_KLT_STEPS)
            keep_best(_AFFINE, seeds.buffer)

    def _keep_best(
        self, blocks: np.ndarray, squares: Buffer, rd_lambda: float, kind: int, seeds: Buffer | None
    ) -> None:
        """Rounds and fits the seeds, float[block][GEOMETRY][slot], and keeps each block's best. A flat one has none."""
        fitter, device = self._fitter, self._device
        count, slots = len(blocks), seeds.shape[2] if seeds else 1
        candidates = device.zeros((count, slots, fitter.fields), np.int32)
        costs = device.zeros((count, slots, 2), np.float32)
        if seeds:
            across, down = fitter.half
            fitter.program.snap_domains(
                count * slots,
                squares=squares,
                seeds=seeds,
                slots=slots,
                across=across,
                down=down,
                candidates=candidates,
                costs=costs,
            )
        fitter.fit(squares, self.side, candidates, costs, _FLAT_RULES if kind == _FLAT else _RULES, rd_lambda)
        rows = device.upload(blocks * _KINDS + kind, np.int32)
        keep_cheapest(device, costs, candidates, rd_lambda, rows, self._best, self._costs)

    def choose(self, rd_lambda: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Grids of each square's best candidate, of its cost, and of its squared error."""
        device, count, fitter = self._device, math.prod(self.shape), self._fitter
        best, totals = device.zeros((count, fitter.fields), np.int32), device.zeros((count, 2), np.float32)
        keep_cheapest(device, self._costs, self._best, rd_lambda, device.upload(self._inside, np.int32), best, totals)
        errors, bits = device.download(totals).T.astype(float)
        costs = errors + rd_lambda * bits
        costs[self._inside] += rd_lambda * (_MEAN_BITS[0] + _MEAN_BITS[1] * (fitter.colours - 1))
        return device.download(best).reshape((*self.shape, -1)), costs.reshape(self.shape), errors.reshape(self.shape)


def _at_lambda(fitter: Fitter, tiers: list[_TierSearch], rd_lambda: float) -> TreeCode:
    grids, costs, _ = zip(*(tier.choose(rd_lambda) for tier in tiers))
    tree = Quadtree.pruned(fitter.size, TILE, costs, rd_lambda)
    blocks = tree.blocks()
    chosen, coarseness = at_blocks(grids, blocks), min(round(_COARSENESS * math.sqrt(rd_lambda)), COARSEST)
    terms = chosen[:, TAG + 1 :].reshape(len(blocks), -1, 4).copy()
    steps = mean_steps(coarseness)[blocks[:, TIER], None]
    terms[..., OFFSET] = (terms[..., OFFSET] + steps // 2) // steps * steps
    return TreeCode(tree, blocks, coarseness, chosen[:, :TAG], terms)


def _lambda_for(fitter: Fitter, tiers: list[_TierSearch], budget: int) -> float:
    """About the lowest that fits the budget; the highest of all if none does."""
    lowest, highest = _LAMBDAS
    attempt = partial(_at_lambda, fitter, tiers)
    rd_lambda, _ = just_meeting(
        attempt, lambda code: len(code.to_bytes()) <= budget, good=highest, bad=lowest, tries=_LAMBDA_TRIES
    )
    return rd_lambda


def encode_tree(device: Device, image: np.ndarray, budget: int, report: Report) -> tuple[bytes, int]:
    """With the iterations that decoding takes. Over the budget, in bytes, only if nothing smaller can be made."""
    bpp = 8 * max(budget, 1) / (image.shape[0] * image.shape[1])
    fitter = Fitter(device, image)
    large, small = Tiles(fitter.group, TILE, 1), fitter.tiles  # `Tiles` have at most four tiers
    large.project(1)
    small.project(1)
    splits = max(SPLITS) if bpp >= _FINEST_BPP else min(SPLITS)
    tiers = [_TierSearch(fitter, large if tier <= large.splits else small, tier) for tier in range(splits + 1)]
    guess = _LAMBDA_AT_ONE_BPP / bpp**_LAMBDA_BY_BPP  # which only steers the first search
    rd_lambda = min(max(guess, _LAMBDAS[0]), _LAMBDAS[1])
    results = []
    for done in range(_ROUNDS):
        promising = None
        for number, tier in enumerate(tiers):
            promising = tier.search(rd_lambda, promising)
            report((done + (number + 1) / (len(tiers) + 1)) / _ROUNDS)
        rd_lambda, rise = _lambda_for(fitter, tiers, budget), 0.01
        while True:  # damping a gain can cost a few bits
            code = _at_lambda(fitter, tiers, rd_lambda)
            attractor, iterations = converge(device, code.maps(), GAIN_STEP)
            data = code.to_bytes()
            if len(data) <= budget or rd_lambda >= _LAMBDAS[1]:
                break
            rd_lambda, rise = min(rd_lambda * (1 + rise), _LAMBDAS[1]), 2 * rise
        error = compare(device, fitter.image, attractor.pixels()).squared_error
        results.append((max(len(data), budget), error, data, iterations))
        fitter.source = attractor.source
    _, _, data, iterations = min(results)
    return data, iterations
