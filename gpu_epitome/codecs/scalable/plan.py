"""The encoder's choices: which macroblocks are the epitome, and how the rest is restored.

The paper keeps a share of the macroblocks, picked by Cherigui's growth so that they hold a match for all the others,
and only restores the rest (`in_charts`). `auto` codes horizontal bands in several passes, and uses restoration as a
prediction that H.264 then corrects (`in_bands`).
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ...device import Device
from .. import h264
from ..h264_syntax import MACROBLOCK
from ..luma_epitome import luma_charts
from .layer import EnhancementLayer, code_layer
from .restore import EMBEDDING, MAPPING, RESTORATIONS, RestoreSettings, restore

_COVERAGES = (90, 70, 50, 30)  # per cent of the macroblocks
_BAND = 2  # rows of macroblocks
_RIDGES = {EMBEDDING: (8, 48), MAPPING: (4, 16, 64)}  # that a trial chooses among
_TRIAL_BLOCKS, _TRIAL_RUN = 100, 4  # a trial restores up to about this many macroblocks, in runs of this many
_TOLERANCES, _TRIES = (0.25, 128.0), 8  # RMS code values; the size is made exact afterwards, so few tries do


class EnhancementPlanner:
    """Proposes enhancement layers for one tile.

    `large` is the enlarged base layer, and `whole` the frame that codes every macroblock from it.
    """

    def __init__(
        self, device: Device, source: np.ndarray, large: np.ndarray, qp: int, params: Mapping[str, Any]
    ) -> None:
        self._device, self._source, self._large, self._qp, self._params = device, source, large, qp, params
        self._grid, self.whole = h264.grid_of(source.shape), h264.encode(source, qp, large)

    def _settings(self, epitome: np.ndarray, missing: np.ndarray) -> RestoreSettings:
        """What the params leave open is chosen by a trial, with the whole layer standing in for the epitome."""
        params = self._params
        sizes = {name: params[name] for name in ("patch", "step", "neighbours", "reach")}
        kinds = _RIDGES if params["restoration"] is None else [RESTORATIONS.index(params["restoration"])]
        ridges = {kind: [params["ridge"]] if params["ridge"] else _RIDGES.get(kind, [1]) for kind in kinds}
        options = [RestoreSettings(kind, **sizes, ridge=ridge) for kind in kinds for ridge in ridges[kind]]
        runs = (missing.cumsum().reshape(self._grid) - 1) // _TRIAL_RUN
        sample = missing & (runs % (1 + missing.sum() // _TRIAL_BLOCKS) == 0)

        def error(settings: RestoreSettings) -> float:
            restored = restore(self._device, self._large, self.whole.picture, epitome, sample, settings)
            return h264.loss(self._source, restored, 0, self._qp)

        return min(options, key=error) if len(options) > 1 else options[0]

    def in_bands(self) -> Iterator[tuple[EnhancementLayer, np.ndarray]]:
        """Every pass is a band in each group of bands, so all but the first lie right under decoded ones."""
        rows = np.arange(self._grid[0]) // _BAND % self._params["waves"]
        passes, last = rows[:, None].repeat(self._grid[1], axis=1), int(rows.max())
        if last:
            finer = 1 if self._params["finer"] is None else self._params["finer"]
            qps: list[int | None] = [self._qp - round(finer * (1 - n / last)) for n in range(last + 1)]
            settings = self._settings(passes < (last + 1) // 2, passes == (last + 1) // 2)
            yield code_layer(self._device, self._source, self._large, passes, qps, settings)

    def epitomes(self, coverages: Iterable[float]) -> Iterator[np.ndarray]:
        """bool[row][column]: the macroblocks that Cherigui's growth keeps, for each coverage."""
        params, (rows, columns) = self._params, self._grid
        misses = np.square(self._source.astype(np.float32) - self._large)
        need = misses.reshape(rows, MACROBLOCK, columns, -1).sum(axis=(1, 3))
        rms = math.sqrt(h264.lambda_at(self._qp) / 4)  # about that of the layer itself
        charts = luma_charts(self._device, self._source, params["block"], params, rms)
        lowest, highest = _TOLERANCES
        for percent in coverages:
            count = round(need.size * percent / 100)
            first = charts.grow_to_texels(count * MACROBLOCK**2, highest, lowest, _TRIES)
            if params["refine"]:  # which lengthens the lists, so growth can do better
                charts.refine(first)
                first = charts.grow_to_texels(count * MACROBLOCK**2, highest, lowest, _TRIES)
            # The size is made exact with the macroblocks that the base layer serves worst.
            epitome = np.zeros(self._grid, bool)
            epitome.flat[np.lexsort((-need.ravel(), ~charts.cells(first).ravel()))[:count]] = True
            yield epitome

    def in_charts(self, coverage: float | None) -> Iterator[tuple[EnhancementLayer, np.ndarray]]:
        """The paper's layer, at one coverage or at several."""
        qps = [self._qp - (self._params["finer"] or 0), self._qp if self._params["correct"] else None]
        for epitome in self.epitomes(_COVERAGES if coverage is None else [coverage]):
            settings = self._settings(epitome, ~epitome)
            yield code_layer(self._device, self._source, self._large, (~epitome).astype(int), qps, settings)
