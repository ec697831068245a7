"""The predictor of `auto`: an epitome that stays in place and grows in passes, each an affine map of those before.

The first pass is coded by itself. Each later one is predicted from all that has been decoded, and corrected by a frame
of its own. The encoder lists each macroblock's matches in a stand-in for the decoded picture, and orders the passes by
what those would gain (`passes`). It then codes pass by pass, and chooses the entries against the true decoded picture.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ...device import Device
from ...search.grids import corners_of
from .. import h264
from ..h264_syntax import MACROBLOCK
from .affine_map import FRESH, NONE, AffineMap, fresh_bits, is_possible
from .entries import FIELDS, GAIN, OFFSET, UNIT_GAIN, Bits, X, Y, carried, diagonals
from .match_search import MacroblockSearch, intra_costs, macroblocks_read
from .passes import order_passes
from .reference import UNKNOWN, CostModel, Reference, draw_picture

_LISTED = 24  # matches kept for each block
# Candidates for each block; more find better matches, and take longer.
_SHIFTED, _DESCRIBED, _DESCRIBED_IN_A_PASS, _FROM_A_NEIGHBOUR = 16, 48, 16, 8
_PROPAGATIONS = 2  # rounds in which blocks try their neighbours' matches
_FRESH_ROUNDS, _MERGED_ROUNDS = 3, 4  # of a descent: on its own, and then beside its neighbours' entries
_INTRA_BITS = 14.0  # for a macroblock's directions
_STEPS = np.eye(FIELDS, dtype=int)[:GAIN]
# Of a descent: none, one step either way in each geometric field, and three longer shifts.
_MOVES = np.vstack([0 * _STEPS[:1], _STEPS, -_STEPS, _STEPS[[X, X, Y]] * [[3], [-3], [3]]])


def _offset_step(qp: int) -> int:
    """In code values; it doubles every 6 QPs, as H.264's own step does."""
    return max(1, round(2 ** ((qp - 25) / 6)))


def _cheapest(rates: Bits, entries: np.ndarray) -> np.ndarray:
    return np.asarray(rates(entries).min(axis=2))


def predict(device: Device, picture: np.ndarray, mapping: AffineMap, current: int, step: int) -> np.ndarray:
    """The picture so far, with one pass's blocks drawn from it."""
    blocks = np.flatnonzero((mapping.passes.ravel() == current) & (mapping.kinds != NONE))
    corners = corners_of(mapping.passes.shape, MACROBLOCK)[blocks]
    entries = [mapping.of_plane(blocks, plane) for plane in range(picture.shape[2])]
    return draw_picture(device, picture, corners, entries, MACROBLOCK, step)


def decode(device: Device, parts: Sequence[bytes], shape: tuple[int, int, int], step: int) -> np.ndarray:
    grid = h264.grid_of(shape)
    mapping, picture = AffineMap.from_bytes(parts[0], grid, shape[2], len(parts) - 1), np.full(shape, UNKNOWN, np.uint8)
    for current, frame in enumerate(parts[1:]):
        picture = h264.decode_beside_blanks(
            frame, predict(device, picture, mapping, current, step), mapping.passes > current
        )
    return picture


class AffineEncoder:
    """Codes one tile. `intra` is the source after plain intra coding: it stands in for passes not yet decoded."""

    def __init__(self, device: Device, source: np.ndarray, intra: np.ndarray, qp: int) -> None:
        self._device, self._source, self._qp = device, source, qp
        self._luma, self._lambda, self.step = np.ascontiguousarray(source[..., 0]), h264.lambda_at(qp), _offset_step(qp)
        self._grid = h264.grid_of(source.shape)
        self._search = search = MacroblockSearch(device, self._luma)
        model, blocks = self._look_at(intra), np.arange(len(search.corners))
        self._alone = intra_costs(model.reference, self._luma, self._lambda) + _INTRA_BITS
        self._listed, self._costs = np.zeros((len(blocks), 0, FIELDS), int), np.zeros((len(blocks), 0))
        copies = search.shifted(_SHIFTED)
        described = search.described(blocks, np.ones(self._grid, bool), _DESCRIBED, 0)
        self._list(model, copies)
        self._list(model, search.aligned(blocks, np.hstack([copies, described])))
        for _ in range(_PROPAGATIONS):
            self._list(model, search.aligned(blocks, self._from_neighbours()))

    def _look_at(self, picture: np.ndarray) -> CostModel:
        self._search.look_at(picture[..., 0])
        return CostModel(Reference(self._device, picture[..., 0], self.step), self._luma, MACROBLOCK, self._lambda)

    def _list(self, model: CostModel, entries: np.ndarray) -> None:
        """Keeps each block's best, one for each set of macroblocks read, and none that reads the block itself."""
        entries, costs = model.fit(self._search.corners, entries)
        entries, costs = np.hstack([self._listed, entries]), np.hstack([self._costs, costs + fresh_bits(entries)])
        boxes, own = macroblocks_read(entries, self._grid), self._search.corners[:, None] // MACROBLOCK
        costs[((boxes[..., :2] <= own) & (own <= boxes[..., 2:])).all(axis=2)] = np.inf
        keys = boxes @ (1 << np.arange(0, 40, 10))  # one number for each box
        rows, order = np.arange(len(costs))[:, None], np.lexsort((costs, keys))
        costs[rows, order] += np.where(np.diff(keys[rows, order], prepend=-1), 0, np.inf)
        order = np.argsort(costs, axis=1, kind="stable")[:, :_LISTED]
        self._listed, self._costs = entries[rows, order], costs[rows, order]

    def _from_neighbours(self) -> np.ndarray:
        """The best matches of each block's four neighbours, carried over to it."""
        rows, columns = self._grid
        best = self._listed[:, :_FROM_A_NEIGHBOUR].reshape(rows, columns, -1, FIELDS)
        lists, found = np.pad(best, ((1, 1), (1, 1), (0, 0), (0, 0)), "edge"), []
        for dx, dy in ((1, 0), (-1, 0), (0, 1), (0, -1)):
            entries = lists[1 - dy : 1 - dy + rows, 1 - dx : 1 - dx + columns].reshape(rows * columns, -1, FIELDS)
            found.append(carried(entries, dx * MACROBLOCK, dy * MACROBLOCK))
        return np.hstack(found)

    def _choose(self, mapping: AffineMap, current: int, picture: np.ndarray) -> None:
        """Gives each block of the current pass the entry that saves the most bits, if any does."""
        search, model, blocks = self._search, self._look_at(picture), np.flatnonzero(mapping.passes == current)
        found = search.aligned(
            blocks, search.described(blocks, mapping.passes < current, _DESCRIBED_IN_A_PASS, current)
        )
        fresh = np.zeros_like(mapping.entries)
        start, _ = model.best(search.corners[blocks], np.hstack([self._listed[blocks], found]), fresh_bits)
        fresh[blocks], _ = model.descend(search.corners[blocks], start[:, None], _MOVES, _FRESH_ROUNDS, fresh_bits)
        for some in diagonals(mapping.passes == current):
            rates, (inherited, exist) = mapping.rates(some), mapping.inherited(some)
            starts = np.hstack([np.where(exist[..., None], inherited, fresh[some, None]), fresh[some, None]])
            entries, costs = model.descend(
                search.corners[some], starts, _MOVES, _MERGED_ROUNDS, partial(_cheapest, rates)
            )
            pays = (costs < self._alone[some]) & is_possible(entries)
            mapping.entries[some[pays]], mapping.kinds[some[pays]] = entries[pays], FRESH
        for plane in range(1, picture.shape[2]):
            reference, entries = Reference(self._device, picture[..., plane], self.step), mapping.entries[blocks]
            entries[:, GAIN], entries[:, OFFSET] = UNIT_GAIN, 0
            model = CostModel(reference, self._source[..., plane], MACROBLOCK, self._lambda)
            fitted, _ = model.fit(search.corners[blocks], entries[:, None])
            mapping.chroma[blocks, plane - 1] = fitted[:, 0, GAIN:]

    def encode(self, count: int, finer: int) -> tuple[list[bytes], np.ndarray] | None:
        """The map and the frames of up to `count` passes, and the picture. The first pass's QP is `finer` lower."""
        passes = order_passes(
            self._grid, macroblocks_read(self._listed, self._grid), self._alone[:, None] - self._costs, count
        )
        if not (last := int(passes.max())):
            return None
        mapping, frames = AffineMap.blank(passes, self._source.shape[2]), list[bytes]()
        picture = np.full_like(self._source, UNKNOWN)
        for current in range(last + 1):
            if current:
                self._choose(mapping, current, picture)
            reference = predict(self._device, picture, mapping, current, self.step)
            qp = self._qp - round(finer * (1 - current / last))
            frames.append(h264.encode_blocks(self._source, qp, reference, passes == current).data)
            picture = h264.decode_beside_blanks(frames[-1], reference, passes > current)
        mapping.choose_kinds()
        return [mapping.to_bytes(), *frames], picture
