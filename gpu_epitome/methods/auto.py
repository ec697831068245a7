"""Our own method: a small page learned from the source, and a quadtree map chosen by rate and distortion.

The page starts as a few charts and grows where the source is dearest, while rounds of search, choice and refit run.
That finds what repeats locally. A long period needs one large chart instead, so such starts are tried as well.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..charts.sheet import Sheet
from ..factoring.layout import MOST_SPLITS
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


def _target(groups: Sequence[Group], options: Sequence[Options], budget: float | None) -> Target:
    group, tolerance = groups[0], options[0].tolerance
    if budget is not None:  # a photograph has about 30 dB at 1.2 bits, and gains 4 dB when they double
        return Target(None, budget, 200 * (0.15 * group.area / max(budget, 1)) ** 1.3)
    if tolerance is not None:
        return Target(None, None, group.channels * (max(tolerance, 0.1) / 2 ** (group.depth - 8)) ** 2 / 2)
    errors = np.array([layer.allowed_errors(own.psnr or 0) for layer, own in zip(groups, options)])
    return Target(errors, None, len(groups) * errors[0].sum() / group.area)


def _tiling(block: int | None) -> tuple[int, int, int]:
    """The tiles' side, their splits, and the first level that the map may use. Charts are about 16 texels anyway."""
    if not block:
        return _TILE, MOST_SPLITS, 0
    splits = min(max(round(math.log2(_TILE / block)), 0), MOST_SPLITS)
    return block << splits, splits, splits


def _page_colours(group: Group) -> int:
    """As many as the texture format has room for."""
    return min(group.colours, group.form.channels - group.alpha) if group.form else group.colours


def _first_sheet(tiles: Tiles, allowed: float) -> Sheet:
    """Grey pages hold three times the texels, but give each block one hue; they are used where that costs little."""
    group = tiles.group
    if group.colours == 3 and not group.alpha and not group.form:
        statistics = tiles.project(1)
        loss = statistics[:, -(4**tiles.splits) :, OFF_AXIS].sum(dtype=np.float64)
        if loss < _GREY_PAGE_LOSS * allowed or group.normals:  # a free hue can follow a turned normal
            return Sheet(tiles, statistics)
    return Sheet(tiles, tiles.project(_page_colours(group)))


def _grow(run: Optimiser, preset: _Preset, target: Target, most_rows: int, report: Report) -> None:
    """Rounds with a growing page, until that stops paying."""
    before, rounds = math.inf, 1
    while True:
        wanted = (run.map_bytes - run.fixed_bytes) / _MAP_OVER_PAGE / run.page_bytes
        gain = run.total_bytes / before if target.budget is None and before < math.inf else None
        if not run.met and target.budget is None:
            wanted, gain = 4, None
        elif gain is not None and gain < _CLEAR_GAIN and run.map_bytes - run.fixed_bytes > run.page_bytes:
            wanted = max(wanted, 1.5)
        rows = max(round(run.rows * (min(wanted**0.7, preset.growth) - 1)), wanted * run.rows > run.rows + 0.6)
        rows = min(rows, most_rows - run.rows)
        if rows < 1 or (gain is not None and gain > 1):
            return
        before, rounds = run.total_bytes if run.met else math.inf, rounds + 1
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


def _window_sides(group: Group, tile: int, most_texels: float) -> list[tuple[int, int]]:
    """Windows of the first image that might pay, the largest first."""
    width, height = (min(side, group.page_side) // tile * tile for side in group.members[0].size)
    sizes = {(min(tile * n, width), min(tile * n, height)) for n in (2, 3, 4, 6, 8, 12, 16, 24, 32)}
    return sorted((size for size in sizes if 0 < size[0] * size[1] < most_texels), reverse=True)


def _texel_bytes(sheets: Sequence[Sheet]) -> float:
    return sum(sheet.page_bytes(120, 120) for sheet in sheets) / 120**2


def _best_window(
    layers: list[Tiles], first_level: int, target: Target, preset: _Preset, to_beat: int
) -> Optimiser | None:
    """Pages that are one piece of the source, ever smaller for as long as that helps, after a round each."""
    statistics, best = [tiles.project(_page_colours(tiles.group)) for tiles in layers], None
    most_texels = 0.7 * to_beat / _texel_bytes(list(map(Sheet, layers, statistics)))
    for width, height in _window_sides(layers[0].group, layers[0].side, most_texels)[: preset.windows]:
        run = Optimiser(list(map(Sheet, layers, statistics)), first_level, target, width)
        run.grow(height // run.chart, as_window=True)
        run.search(preset.growing, every_shift=True)
        if best and run.loss >= best.loss:
            break
        best = run
        if target.budget is None and run.map_bytes > to_beat:  # nothing repeats at this scale
            break
    return best


def factor_auto(
    groups: Sequence[Group], options: Sequence[Options], budget: float | None, report: Report
) -> Built | None:
    """One group, or a material's layers, each with its options.

    None if the target is out of this method's reach. Over the budget only if nothing smaller was found.
    """
    group, preset, target = groups[0], _PRESETS[options[0].effort], _target(groups, options, budget)
    side, splits, first_level = _tiling(options[0].block)
    layers = [Tiles(layer, side, splits, _EMPHASIS) for layer in groups]
    allowed = [target.price * group.area] * len(groups) if target.errors is None else target.errors.sum(axis=1)
    sheets = list(map(_first_sheet, layers, allowed))

    # The first page is a small part of what a photograph would end with.
    expected = budget or group.area * 0.15 * (200 / max(target.price, 1)) ** 0.75
    texels = min(max(expected, 1), group.area * group.channels) / (1 + _MAP_OVER_PAGE) / _texel_bytes(sheets)
    run = Optimiser(sheets, first_level, target, max(1 << round(math.log2(texels + 1) / 2), 16))
    spare = group.form.block[1] - 1 if group.form and group.page_side % group.form.block[1] else 0
    most_rows = max(1, min(group.page_side - spare, group.area // run.width) // run.chart)
    run.grow(min(max(1, round(0.3 * texels / run.width / run.chart)), most_rows))
    run.search(preset.growing)
    _grow(run, preset, target, most_rows, lambda share: report(0.3 * share))
    best = _settle(run, preset, lambda share: report(0.3 + 0.6 * share)) if run.met or budget is not None else None
    if not best:
        return None
    loss, best = run.loss, _with_levels(run, best, groups, options)
    rival = _best_window(layers, first_level, target, preset, best.memory_bytes) if preset.windows else None
    found = _settle(rival, preset, lambda share: None) if rival and rival.loss < _PROMISE * loss else None
    return _with_levels(rival, found, groups, options) if found and rival and rival.loss < loss else best


def _with_levels(run: Optimiser, built: Built, groups: Sequence[Group], options: Sequence[Options]) -> Built:
    """A coarser level is the same page and the same matches at a higher price: the tree is only pruned."""
    coarser = [
        run.land(np.array([group.allowed_errors(min(psnr, own.psnr or psnr)) for group, own in zip(groups, options)]))
        for psnr in options[0].progressive
    ]
    return replace(built, coarser=tuple(filter(None, coarser)))
