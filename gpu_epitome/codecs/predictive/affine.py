"""The predictor of `auto`: an epitome that stays in place and grows in waves, each an affine map of those before."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ...device import Device
from ...search.grids import corners_of
from .. import h264
from ..h264_syntax import MACROBLOCK
from .affine_map import FRESH, NONE, AffineMap, fresh_bits, is_possible
from .candidates import Finder, boxes_of, intra_costs
from .passes import order_waves
from .warps import (
    FIELDS,
    GAIN,
    GAIN_ONE,
    OFFSET,
    UNKNOWN,
    Bits,
    Reference,
    Scales,
    X,
    Y,
    carried,
    diagonals,
    draw_picture,
)

_LISTED = 24  # matches kept for each block
_INTRA_BITS = 14.0  # for a macroblock's directions
_STEPS = np.eye(FIELDS, dtype=int)[:GAIN]
_MOVES = np.vstack([0 * _STEPS[:1], _STEPS, -_STEPS, _STEPS[[X, X, Y]] * [[3], [-3], [3]]])


def _offset_step(qp: int) -> int:
    return max(1, round(2 ** ((qp - 25) / 6)))


def _cheapest(rates: Bits, entries: np.ndarray) -> np.ndarray:
    return np.asarray(rates(entries).min(axis=2))


def predict(device: Device, picture: np.ndarray, chart: AffineMap, wave: int, step: int) -> np.ndarray:
    """The picture so far, with one wave's blocks drawn from it."""
    blocks = np.flatnonzero((chart.waves.ravel() == wave) & (chart.kinds != NONE))
    corners = corners_of(chart.waves.shape, MACROBLOCK)[blocks]
    entries = [chart.of_plane(blocks, plane) for plane in range(picture.shape[2])]
    return draw_picture(device, picture, corners, entries, MACROBLOCK, step)


def decode(device: Device, parts: Sequence[bytes], shape: tuple[int, int, int], step: int) -> np.ndarray:
    grid = h264.grid_of(shape)
    chart, picture = AffineMap.from_bytes(parts[0], grid, shape[2], len(parts) - 1), np.full(shape, UNKNOWN, np.uint8)
    for wave, frame in enumerate(parts[1:]):
        picture = h264.decode_beside_blanks(frame, predict(device, picture, chart, wave, step), chart.waves > wave)
    return picture


class Encoder:
    """`intra` is the source after plain intra coding: it stands in for the waves until they are decoded."""

    def __init__(self, device: Device, source: np.ndarray, intra: np.ndarray, qp: int) -> None:
        self._device, self._source, self._qp = device, source, qp
        self._luma, self._price, self.step = np.ascontiguousarray(source[..., 0]), h264.price(qp), _offset_step(qp)
        self._grid = h264.grid_of(source.shape)
        self._finder = finder = Finder(device, self._luma)
        scales, blocks = self._look_at(intra), np.arange(len(finder.corners))
        self._alone = intra_costs(scales.reference, self._luma, self._price) + _INTRA_BITS
        self._listed, self._costs = np.zeros((len(blocks), 0, FIELDS), int), np.zeros((len(blocks), 0))
        copies, described = finder.shifted(16), finder.described(blocks, np.ones(self._grid, bool), 48, 0)
        self._list(scales, copies)
        self._list(scales, finder.aligned(blocks, np.hstack([copies, described])))
        for _ in range(2):
            self._list(scales, finder.aligned(blocks, self._from_neighbours()))

    def _look_at(self, picture: np.ndarray) -> Scales:
        self._finder.look_at(picture[..., 0])
        return Scales(Reference(self._device, picture[..., 0], self.step), self._luma, MACROBLOCK, self._price)

    def _list(self, scales: Scales, entries: np.ndarray) -> None:
        """Keeps each block's best, one for each set of macroblocks read, and none that reads the block itself."""
        entries, costs = scales.weigh(self._finder.corners, entries)
        entries, costs = np.hstack([self._listed, entries]), np.hstack([self._costs, costs + fresh_bits(entries)])
        boxes, own = boxes_of(entries, self._grid), self._finder.corners[:, None] // MACROBLOCK
        costs[((boxes[..., :2] <= own) & (own <= boxes[..., 2:])).all(axis=2)] = np.inf
        keys = boxes @ (1 << np.arange(0, 40, 10))
        rows, order = np.arange(len(costs))[:, None], np.lexsort((costs, keys))
        costs[rows, order] += np.where(np.diff(keys[rows, order], prepend=-1), 0, np.inf)
        order = np.argsort(costs, axis=1, kind="stable")[:, :_LISTED]
        self._listed, self._costs = entries[rows, order], costs[rows, order]

    def _from_neighbours(self) -> np.ndarray:
        lists = np.pad(self._listed[:, :8].reshape(*self._grid, -1, FIELDS), ((1, 1), (1, 1), (0, 0), (0, 0)), "edge")
        found = []
        for dx, dy in ((1, 0), (-1, 0), (0, 1), (0, -1)):
            entries = lists[1 - dy :][: self._grid[0], 1 - dx :][:, : self._grid[1]].reshape(
                len(self._costs), -1, FIELDS
            )
            found.append(carried(entries, dx * MACROBLOCK, dy * MACROBLOCK))
        return np.hstack(found)

    def _choose(self, chart: AffineMap, wave: int, picture: np.ndarray) -> None:
        finder, scales, blocks = self._finder, self._look_at(picture), np.flatnonzero(chart.waves == wave)
        found = finder.aligned(blocks, finder.described(blocks, chart.waves < wave, 16, wave))
        fresh = np.zeros_like(chart.entries)
        start, _ = scales.best(finder.corners[blocks], np.hstack([self._listed[blocks], found]), fresh_bits)
        fresh[blocks], _ = scales.descend(finder.corners[blocks], start[:, None], _MOVES, 3, fresh_bits)
        for some in diagonals(chart.waves == wave):
            rates, (inherited, exist) = chart.rates(some), chart.inherited(some)
            starts = np.hstack([np.where(exist[..., None], inherited, fresh[some, None]), fresh[some, None]])
            entries, costs = scales.descend(finder.corners[some], starts, _MOVES, 4, partial(_cheapest, rates))
            pays = (costs < self._alone[some]) & is_possible(entries)
            chart.entries[some[pays]], chart.kinds[some[pays]] = entries[pays], FRESH
        for plane in range(1, picture.shape[2]):
            reference, entries = Reference(self._device, picture[..., plane], self.step), chart.entries[blocks]
            entries[:, GAIN], entries[:, OFFSET] = GAIN_ONE, 0
            scales = Scales(reference, self._source[..., plane], MACROBLOCK, self._price)
            chart.chroma[blocks, plane - 1] = scales.weigh(finder.corners[blocks], entries[:, None])[0][:, 0, GAIN:]

    def encode(self, count: int, finer: int) -> tuple[list[bytes], np.ndarray] | None:
        """The map and the frames of up to `count` waves, and the picture. The first wave's QP is `finer` lower."""
        waves = order_waves(self._grid, boxes_of(self._listed, self._grid), self._alone[:, None] - self._costs, count)
        if not (last := int(waves.max())):
            return None
        chart, frames = AffineMap.blank(waves, self._source.shape[2]), list[bytes]()
        picture = np.full_like(self._source, UNKNOWN)
        for wave in range(last + 1):
            if wave:
                self._choose(chart, wave, picture)
            reference = predict(self._device, picture, chart, wave, self.step)
            qp = self._qp - round(finer * (1 - wave / last))
            frames.append(h264.encode_blocks(self._source, qp, reference, waves == wave).data)
            picture = h264.decode_beside_blanks(frames[-1], reference, waves > wave)
        chart.settle_kinds()
        return [chart.to_bytes(), *frames], picture
