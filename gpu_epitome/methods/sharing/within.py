"""The epitome within one image: a facade's windows, or a floor's tiles, are stored once.

As in Cherigui et al., the charts are blocks of the image itself. They are coded as they would be anyway, only finer
where many read them, so the image is its own shared page. A first look at a few blocks ends the search where nothing
repeats. Otherwise all are matched (`repeats`), charts are grown (`charts`), and the other blocks get entries as views
do (`readers`). An entry is kept only if its block then really costs less than it did alone.

At last the charts are refitted, as a page is (`page`): their residual aims between their own pixels and their readers'.
So fewer bits go into noise that no reader shares. The target and the guards still hold against the source.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ...device import Buffer
from ...factoring.compact import Compact, SharedPage, in_tile_order
from ...factoring.layout import Layout
from ...options import Options
from ...search.grids import spread_over, sums_in
from ...search.group import Group
from ..compact import tuning as residual_tuning
from ..compact.coder import GOLDEN_RATIO, CodedImage, Coder
from ..compact.rate_control import highest_within
from ..compact.residuals import coder_for, laid_out, style_of, with_residuals, without_entries
from ..result import Built
from . import balance, tuning
from .charts import grow_charts, served_by
from .quadtree import ALIGNED
from .readers import Readers, Sharing
from .repeats import RepeatSearch, SelfMatches, footprints
from .views import BLOCK, ViewGrid, Views, copy_cells, identities

_ROUNDING = 0.05  # texels, by which the decoder's integers may differ from an affine


def _is_promising(search: RepeatSearch, alone: CodedImage, mirrors: bool) -> bool:
    share = max(tuning.FIRST_LOOK, tuning.LEAST_LOOKED_AT / alone.bits.size)
    is_seen = np.arange(alone.bits.size) * GOLDEN_RATIO % 1 < share
    found = search.exhaustively(is_seen, 1, mirrors)
    return bool(found.best().savings.sum() > tuning.LEAST_PROMISE * alone.bits.ravel()[is_seen].sum())


def _charts_and_readers(search: RepeatSearch, preset: tuning.SharingPreset) -> tuple[np.ndarray, SelfMatches]:
    matches = search.exhaustively(np.ones(search.blocks.count, bool), preset.matches, preset.mirrors)
    matches |= search.passed_on(matches.best())
    for _ in range(preset.growths):
        charts = grow_charts(search.trusted(matches), search.grid)
        matches |= search.led_on(matches, served_by(charts, matches))
        for _ in range(tuning.PASSES_ON):
            matches |= search.passed_on(served_by(charts, matches))
    charts = grow_charts(search.trusted(matches), search.grid)
    return charts, served_by(charts, matches)


def _covered(blocks: ViewGrid, which: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The boxes of the image's blocks that these nodes lie on."""
    first, limits = np.stack([blocks.column[which], blocks.row[which]]) * blocks.side, np.array(shape[::-1])[:, None]
    return np.vstack([np.minimum(first // BLOCK, limits), np.minimum(-(-(first + blocks.side) // BLOCK), limits)])


def _may_read(charts: np.ndarray, blocks: ViewGrid, which: np.ndarray, affines: np.ndarray) -> np.ndarray:
    """Any other block's texels are not its pixels, so a read must keep to the charts."""
    reads_charts = sums_in(~charts, footprints(blocks, which, affines, _ROUNDING)) == 0
    return reads_charts & (sums_in(charts, _covered(blocks, which, charts.shape)) == 0)


def _as_page(group: Group, image: Buffer, blocks: np.ndarray) -> Buffer:
    """A copy of the blocks that are marked. The rest is blank."""
    page = group.device.zeros((*image.shape[:2], group.channels), group.dtype)
    copy_cells(group, image, np.tile(np.argwhere(blocks)[:, ::-1], 2) * BLOCK, page)
    return page


def _only_charts(group: Group, alone: CodedImage, charts: np.ndarray) -> Buffer:
    """As they decode. That the rest is blank keeps a search away from it."""
    (decoded,) = with_residuals(without_entries([group]), [alone]).decoded([group])
    return _as_page(group, decoded, charts)


def _refitted(group: Group, readers: Readers, grid: tuple[int, ...]) -> Buffer:
    """The image, with its charts moved towards the blocks that read them."""
    page = _as_page(group, group.members[0].pixels, np.ones(grid, bool))
    readers.refit(page, searches=False, step=1, damping=tuning.CHART_DAMPING)
    return page


class _Coding:
    """The residual of an image that reads itself. The charts come first, since the entries draw from them."""

    def __init__(self, group: Group, readers: Readers, layout: Layout, coder: Coder) -> None:
        self._group, self._readers, self._layout, self._coder = group, readers, layout, coder
        (self._forest,), self._size = readers.forests, group.members[0].size
        self._tiers = self._forest.tiers()
        self._take_map()

    def _take_map(self) -> None:
        (under,) = without_entries([self._group]).atlases
        self._mapped, self._reads = self._readers.mapped(self._layout, replace(under, map=under.map[:0]), None)
        shape = self._reads[0].shape
        touched, readers = np.zeros(shape, int), np.zeros(shape)
        for blocks, which, affines in zip(self._tiers, self._forest.chosen, self._forest.affines):
            left, top, right, bottom = boxes = footprints(blocks, which, affines[:, which], _ROUNDING)
            touched += spread_over(shape, boxes)
            readers += spread_over(shape, boxes, (blocks.side / BLOCK) ** 2 / ((right - left) * (bottom - top)))
        self._charts, self._importance = in_tile_order(touched > 0), 1 + tuning.READER_IMPORTANCE * readers.clip(0)

    def _built(self, coded: CodedImage) -> Built:
        built = with_residuals(self._mapped, [coded])
        own = laid_out(len(self._mapped.atlases[0].map), coded)
        atlas = replace(built.atlases[0], shared=SharedPage(*self._size, own.base, own.residual))
        return replace(built, atlases=(atlas,))

    def errors_at(self, scales: np.ndarray) -> np.ndarray:
        self._coder.errors_at(scales, self._charts)
        entries_alone = replace(self._built(self._coder.coded()[0]), compact=(Compact(),))
        (drawn,) = entries_alone.decoded([self._group])
        self._coder.predict(drawn, in_tile_order(self._reads[0]))
        return self._coder.errors_at(scales)

    def drop_what_does_not_pay(self, alone: CodedImage, rd_lambda: float) -> bool:
        """By what the blocks really cost, at the scale that they had alone. Gives whether any entry is left."""
        self.errors_at(np.array([alone.scale]))
        costs = self._coder.coded()[0].costs(rd_lambda)
        for tier, (blocks, which) in enumerate(zip(self._tiers, self._forest.chosen)):
            self._forest.costs[tier] = np.full(blocks.count, np.inf)
            share = min(blocks.side / BLOCK, 1) ** 2  # of the residual's block
            self._forest.costs[tier][which] = sums_in(costs, _covered(blocks, which, costs.shape)) * share
        self._forest.alone = self._tiers[ALIGNED].joined([alone.costs(rd_lambda)]) * self._tiers[ALIGNED].is_inside
        self._forest.choose(self._tiers, self._layout.entry_bits)
        self._take_map()
        return bool(self._reads[0].any())

    def _cost_at(self, scale: float, rd_lambda: float) -> float:
        self.errors_at(np.array([scale]))
        return float(self._coder.coded()[0].costs(rd_lambda).sum())

    def serve_readers(self, refitted: Buffer, scale: float, rd_lambda: float) -> None:
        """The charts get finer, and aim at their refit. That does not pay where the target asks for their own noise."""
        self._coder.favour(in_tile_order(self._importance))
        unmoved = self._cost_at(scale, rd_lambda)
        self._coder.aim_at(refitted)
        if self._cost_at(scale, rd_lambda) > unmoved:
            self._coder.aim_at(None)

    def within(self, goal: np.ndarray, first: float) -> Built:
        (lowest, highest), growth = self._coder.scale_range, residual_tuning.ERROR_GROWTH
        found, _ = highest_within(
            self.errors_at, goal, np.array([first]), (lowest, highest), growth, tuning.CHART_TRIES
        )
        if not self._coder.has_coded(found):
            self.errors_at(found)
        # The charts now stay, and the other blocks take up what is left of the allowed error.
        rest = partial(self._coder.errors_at, among=~self._charts)
        coarser, _ = highest_within(rest, goal, found, (found, highest), growth, residual_tuning.TRIES)
        rest(coarser)
        return self._built(self._coder.coded()[0])


def within_image(group: Group, alone: CodedImage, options: Options) -> Sharing | None:
    """For a group of one image with a PSNR target, and what it comes to `alone`. None if too little repeats."""
    (member,), preset = group.members, tuning.preset_for(options)
    if member.area < tuning.LEAST_AREA or options.psnr is None:
        return None
    water_level = balance.usual_water_level(group, options, None)
    (costs,) = balance.costs_alone([alone], water_level)
    view = Views.of(group, [0], octaves=2)
    if not _is_promising(RepeatSearch(view, costs, water_level), alone, preset.mirrors):
        return None
    charts, served = _charts_and_readers(RepeatSearch(view, costs, water_level), preset)
    if served.savings.sum() < tuning.LEAST_SAVING_WITHIN * alone.bits.sum():
        return None
    grid = identities(charts.size)
    grid[:, served.owners] = served.affines
    readers = Readers(
        group, {0: grid.reshape(-1, *charts.shape)}, [costs], water_level, preset, partial(_may_read, charts)
    )
    if not (layout := readers.fit(_only_charts(group, alone, charts), is_cubic=True)):
        return None
    coder, goal = coder_for(group, style_of(group, options), group.allowed_errors(options.psnr))
    coding = _Coding(group, readers, layout, coder)
    rd_lambda = water_level / tuning.RATE_SLOPE
    if not coding.drop_what_does_not_pay(alone, rd_lambda):
        return None
    coding.serve_readers(_refitted(group, readers, charts.shape), alone.scale, rd_lambda)
    return Sharing([0], coding.within(goal, alone.scale), keys=1)
