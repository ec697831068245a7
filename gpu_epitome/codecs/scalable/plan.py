"""The encoder's choices: which macroblocks are the epitome, and how the rest is restored."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ...device import Device
from .. import h264
from ..charted import CHART_KNOBS, luma_charts
from ..h264_syntax import MACROBLOCK
from .layer import Layer, code_layer
from .restore import EMBEDDING, MAPPING, RESTORATIONS, Learning, restore

_COVERAGES = (90, 70, 50, 30)
_BAND = 2  # rows of macroblocks
_RIDGES = {EMBEDDING: (8, 48), MAPPING: (4, 16, 64)}
_TOLERANCES = (0.25, 128.0)


class Planner:
    """`large` is the enlarged base layer, and `whole` the frame that codes every macroblock from it."""

    def __init__(
        self, device: Device, source: np.ndarray, large: np.ndarray, qp: int, params: Mapping[str, Any]
    ) -> None:
        self._device, self._source, self._large, self._qp, self._params = device, source, large, qp, params
        self._grid, self.whole = h264.grid_of(source.shape), h264.encode(source, qp, large)

    def _learning(self, epitome: np.ndarray, missing: np.ndarray) -> Learning:
        """What the params leave open is chosen by a trial, with the whole layer standing in for the epitome."""
        params, sizes = self._params, [self._params[name] for name in ("patch", "step", "neighbours", "reach")]
        kinds = _RIDGES if params["restoration"] is None else [RESTORATIONS.index(params["restoration"])]
        ridges = {kind: [params["ridge"]] if params["ridge"] else _RIDGES.get(kind, [1]) for kind in kinds}
        options = [Learning(kind, *sizes, ridge) for kind in kinds for ridge in ridges[kind]]  # type: ignore[call-arg]
        sample = missing & ((missing.cumsum().reshape(self._grid) - 1) // 4 % (1 + missing.sum() // 100) == 0)

        def error(how: Learning) -> float:
            restored = restore(self._device, self._large, self.whole.picture, epitome, sample, how)
            return h264.loss(self._source, restored, 0, self._qp)

        return min(options, key=error) if len(options) > 1 else options[0]

    def in_bands(self) -> Iterator[tuple[Layer, np.ndarray]]:
        """Every wave is a band in each group of bands, so all but the first lie right under decoded ones."""
        rows = np.arange(self._grid[0]) // _BAND % self._params["waves"]
        waves, last = rows[:, None].repeat(self._grid[1], axis=1), int(rows.max())
        if last:
            finer = 1 if self._params["finer"] is None else self._params["finer"]
            qps: list[int | None] = [self._qp - round(finer * (1 - n / last)) for n in range(last + 1)]
            how = self._learning(waves < (last + 1) // 2, waves == (last + 1) // 2)
            yield code_layer(self._device, self._source, self._large, waves, qps, how)

    def in_charts(self, coverage: float | None) -> Iterator[tuple[Layer, np.ndarray]]:
        """The paper's layer, at one coverage or at several."""
        params, (rows, columns) = self._params, self._grid
        misses = np.square(self._source.astype(np.float32) - self._large)
        need = misses.reshape(rows, MACROBLOCK, columns, -1).sum(axis=(1, 3))
        rms = math.sqrt(h264.price(self._qp) / 4)  # about that of the layer itself
        charts = luma_charts(self._device, self._source, params["block"], {n: params[n] for n in CHART_KNOBS}, rms)
        for percent in _COVERAGES if coverage is None else [coverage]:
            count = round(need.size * percent / 100)
            for again in range(1 + params["refine"]):
                low, high = _TOLERANCES
                for _ in range(8):
                    middle = math.sqrt(low * high)
                    low, high = (middle, high) if charts.cells(charts.grow(middle)).sum() > count else (low, middle)
                first = charts.grow(high)
                if params["refine"] and not again:
                    charts.refine(first)
            # The size is made exact with the macroblocks that the base layer serves worst.
            waves = np.ones(self._grid, int)
            waves.flat[np.lexsort((-need.ravel(), ~charts.cells(first).ravel()))[:count]] = 0
            qps = [self._qp - (params["finer"] or 0), self._qp if params["correct"] else None]
            yield code_layer(
                self._device, self._source, self._large, waves, qps, self._learning(waves == 0, waves == 1)
            )
