"""Our own method: a small page learned from the source, and a quadtree map chosen by rate and distortion.

The page starts as a few charts and grows where the source is dearest, while rounds of search, choice and refit run.
That finds what repeats locally. A long period needs one large chart instead, so such starts are tried as well.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..factoring.layout import MOST_SPLITS
from ..limits import PAGE_SIDE
from ..options import Options
from ..search.group import Group
from ..search.matches import Round
from ..search.tiles import OFF_AXIS, Tiles
from .built import Built, Report
from .optimiser import Optimiser, Target


@dataclass(frozen=True)
class _Preset:
    growth: float  # the most that the page grows by in a round
    growing: Round
    settling: Round
    rounds: int  # once the page has its size
    polishes: int
    windows: int  # large single charts tried


_PRESETS = {
    "fast": _Preset(2.5, Round(4000, 3), Round(5000, 4), rounds=2, polishes=1, windows=0),
    "normal": _Preset(1.5, Round(8000, 4), Round(10_000, 8), rounds=10, polishes=2, windows=4),
    "best": _Preset(1.25, Round(16_000, 6), Round(24_000, 8, slots=32), rounds=32, polishes=4, windows=8),
}
_TILE = 32
_EMPHASIS = 4.0  # smooth areas' extra weight
_MAP_OVER_PAGE = 8.0  # on photographs, the ratio of bytes at which a larger page stops paying
_CLEAR_GAIN = 0.93  # a growth that shrinks the total by this much has found real repeats, whatever that ratio
_PROMISE = 1.15  # later rounds can make up this much
_GREY_PAGE_LOSS = 0.06  # the share of the allowed error that blocks of one hue may cost


def _target(group: Group, options: Options) -> Target:
    if options.psnr is not None:
        errors = group.allowed_errors(options.psnr)
        return Target(errors, None, errors.sum() / group.area)
    if options.bpp is not None:  # a photograph has about 30 dB at 1.2 bits, and gains 4 dB when they double
        return Target(None, options.bpp * group.area / 8, 200 * (1.2 / options.bpp) ** 1.3)
    assert options.tolerance is not None
    return Target(None, None, group.channels * (max(options.tolerance, 0.1) / 2 ** (group.depth - 8)) ** 2 / 2)


def _tiling(block: int | None) -> tuple[int, int, int]:
    """The tiles' side, their splits, and the first level that the map may use. Charts are about 16 texels anyway."""
    if not block:
        return _TILE, MOST_SPLITS, 0
    splits = min(max(round(math.log2(_TILE / block)), 0), MOST_SPLITS)
    return block << splits, splits, splits


def _project(tiles: Tiles, target: Target) -> np.ndarray:
    """Grey pages hold three times the texels, but give each block one hue; they are used where that costs little."""
    group = tiles.group
    if group.colours == 3 and not group.alpha:
        statistics = tiles.project(1)
        loss = statistics[:, -(4**tiles.splits) :, OFF_AXIS].sum(dtype=np.float64)
        if loss < _GREY_PAGE_LOSS * target.price * group.area:
            return statistics
    return tiles.project(group.colours)


def _grow(run: Optimiser, preset: _Preset, target: Target, report: Report) -> None:
    """Rounds with a growing page, until that stops paying."""
    before, rounds = math.inf, 1
    while True:
        wanted = (run.map_bytes - run.fixed_bytes) / _MAP_OVER_PAGE / run.page_bytes
        gain = run.total_bytes / before if target.budget is None and rounds > 1 else None
        if gain is not None and gain < _CLEAR_GAIN and run.map_bytes - run.fixed_bytes > run.page_bytes:
            wanted = max(wanted, 1.5)
        rows = max(round(run.rows * (min(wanted**0.7, preset.growth) - 1)), wanted * run.rows > run.rows + 0.6)
        rows = min(rows, PAGE_SIDE // run.chart - run.rows)
        if rows < 1 or (gain is not None and gain > 1):
            return
        before, rounds = run.total_bytes, rounds + 1
        run.refit()
        run.grow(rows)
        run.search(preset.growing)
        report(1 - 0.75**rounds)


def _settle(run: Optimiser, preset: _Preset, report: Report) -> Built | None:
    for done in range(preset.rounds):
        run.refit()
        run.search(preset.settling)
        report((done + 1) / (preset.rounds + 1))
    for _ in range(preset.polishes):
        run.refit(overshoot=False)
        run.polish()
    return run.land()


def _window_sides(group: Group, tiles: Tiles, most_bytes: float) -> list[tuple[int, int]]:
    """Windows of the first image that might pay, the largest first."""
    width, height = (side // tiles.side * tiles.side for side in group.members[0].size)
    sizes = {
        (min(side, width), min(side, height)) for side in (tiles.side * n for n in (2, 3, 4, 6, 8, 12, 16, 24, 32))
    }
    texel_bytes = group.channels * group.dtype.itemsize
    return sorted((size for size in sizes if 0 < size[0] * size[1] * texel_bytes < most_bytes), reverse=True)


def _best_window(tiles: Tiles, first_level: int, target: Target, preset: _Preset, to_beat: int) -> Optimiser | None:
    """Pages that are one piece of the source, ever smaller for as long as that helps, after a round each."""
    statistics, best = tiles.project(tiles.group.colours), None
    for width, height in _window_sides(tiles.group, tiles, 0.7 * to_beat)[: preset.windows]:
        run = Optimiser(tiles, statistics, first_level, target, width)
        run.grow(height // run.chart, as_window=True)
        run.search(preset.growing, every_shift=True)
        if best and run.loss >= best.loss:
            break
        best = run
        if target.budget is None and run.map_bytes > to_beat:  # nothing repeats at this scale
            break
    return best


def factor_auto(group: Group, options: Options, report: Report) -> Built | None:
    """None if the PSNR is out of this method's reach. Over a byte budget only if nothing smaller was found."""
    preset, target = _PRESETS[options.effort], _target(group, options)
    side, splits, first_level = _tiling(options.block)
    tiles = Tiles(group, side, splits, _EMPHASIS)
    statistics = _project(tiles, target)

    # The first page is a small part of what a photograph would end with.
    expected = target.budget or group.area * 0.15 * (200 / max(target.price, 1)) ** 0.75
    texels = min(expected, group.area * group.channels) / (1 + _MAP_OVER_PAGE) / tiles.planes
    run = Optimiser(
        tiles, statistics, first_level, target, min(max(1 << round(math.log2(texels + 1) / 2), 16), PAGE_SIDE)
    )
    run.grow(min(max(1, round(0.3 * texels / run.width / run.chart)), PAGE_SIDE // run.chart))
    run.search(preset.growing)
    _grow(run, preset, target, lambda share: report(0.3 * share))
    best = _settle(run, preset, lambda share: report(0.3 + 0.6 * share))
    if not best or not preset.windows:
        return best
    rival = _best_window(tiles, first_level, target, preset, best.memory_bytes)
    found = _settle(rival, preset, lambda share: None) if rival and rival.loss < _PROMISE * run.loss else None
    return found if found and rival and rival.loss < run.loss else best
