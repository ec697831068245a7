"""How the `auto` method learns a page.

It starts as a few charts and grows where the source is dearest, while rounds of search, choice and refit run. That
finds what repeats locally. A long period, or a second view, needs one large chart instead, so those are tried too.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...factoring.layout import MOST_SPLITS
from ...progress import Report
from ...search.group import Group
from ...search.tiles import OFF_AXIS, Tiles
from .attempt import Attempt
from .bit_allocation import Spread
from .layer import Sheet
from .rate_control import Target
from .tuning import Preset

_TILE = 32
_EMPHASIS = 4.0  # smooth areas' extra weight
_MAP_OVER_PAGE = 8.0  # on small photographs, the ratio of bytes at which a larger page stops paying
_SMALL_MAP = 25_000  # bytes; beyond, the best page grows more slowly than the map
_MOST_SHARE = 2.5  # a sample can teach a page for an input this many times its size, and would overfit a larger one
_CLEAR_GAIN = 0.93  # a growth that shrinks the total by this much has found real repeats, whatever that ratio
_PROMISE = 1.15  # later rounds can make up this much
_GREY_PAGE_LOSS = 0.06  # the share of the allowed error that blocks of one hue may cost


def tiles_of(group: Group, block: int | None) -> Tiles:
    """With one block size, tiles are still about the usual one, and the map uses only their finest tier."""
    splits = min(max(round(math.log2(_TILE / block)), 0), MOST_SPLITS) if block else MOST_SPLITS
    return Tiles(group, block << splits if block else _TILE, splits, _EMPHASIS)


def _most_colours(group: Group) -> int:
    """As many as the texture format has room for."""
    return min(group.page_colours, group.form.channels - group.alpha) if group.form else group.page_colours


def _texel_bytes(sheets: Sequence[Sheet]) -> float:
    return sum(sheet.page_bytes(120, sheet.frozen_rows + 120) for sheet in sheets) / 120**2


class Schedule:
    """For one group, or a material's layers. `spreads` are the ranges of a larger input, if this is its sample."""

    def __init__(
        self, groups: Sequence[Group], block: int | None, preset: Preset, target: Target, spreads: Sequence[Spread] = ()
    ) -> None:
        self._groups, self._block, self._preset, self._target, self._spreads = groups, block, preset, target, spreads
        self._shares = np.ones(len(groups[0].members)) if target.shares is None else target.shares
        self._area = float(self._shares @ [member.area for member in groups[0].members])

    def _page_for(self, map_bytes: float) -> float:
        sampling = self._area / self._groups[0].area / _MOST_SHARE
        return map_bytes / _MAP_OVER_PAGE / max(1, sampling, (max(map_bytes, 0) / _SMALL_MAP) ** 0.4)

    def _sheets(self, page_colours: Sequence[int]) -> list[Sheet]:
        return [
            Sheet.to_search(tiles_of(group, self._block), colours) for group, colours in zip(self._groups, page_colours)
        ]

    def _start(self, sheets: Sequence[Sheet], width: int) -> Attempt:
        for sheet, spread in zip(sheets, self._spreads):
            sheet.spread = sheet.spread.with_means_of([spread])
        return Attempt(sheets, sheets[0].tiles.splits if self._block else 0, self._target, width)

    def _first_sheet(self, group: Group, allowed: float) -> Sheet:
        """Grey pages hold three times the texels, but give each block one hue; they serve where that costs little."""
        tiles = tiles_of(group, self._block)
        if group.colours == 3 and not group.alpha and not group.form:
            sheet = Sheet.to_search(tiles, 1)
            losses = sheet.statistics[:, -(4**tiles.splits) :, OFF_AXIS].sum(axis=1, dtype=np.float64)
            if losses @ self._shares[tiles.images] < _GREY_PAGE_LOSS * allowed:
                return sheet
        return Sheet.to_search(tiles, _most_colours(group))

    def _most_rows(self, run: Attempt) -> int:
        group = self._groups[0]
        spare = group.form.block[1] - 1 if group.form and group.page_side % group.form.block[1] else 0
        return (
            min(group.page_side - spare - run.sheets[0].frozen_rows, max(group.area // run.width, run.chart))
            // run.chart
        )

    def _grow(self, run: Attempt, report: Report) -> None:
        """Rounds with a growing page, until that stops paying."""
        before, rounds, budget = math.inf, 1, self._target.budget
        while True:
            wanted = self._page_for(run.rate.map_bytes - run.rate.fixed_bytes) / run.rate.page_bytes
            gain = run.rate.total_bytes / before if budget is None and before < math.inf else None
            if not run.rate.met and budget is None:
                wanted, gain = 4, None
            elif (
                gain is not None
                and gain < _CLEAR_GAIN
                and run.rate.map_bytes - run.rate.fixed_bytes > run.rate.page_bytes
            ):
                wanted = max(wanted, 1.5)
            rows = max(
                round(run.rows * (min(wanted**0.7, self._preset.growth) - 1)), wanted * run.rows > run.rows + 0.6
            )
            rows = min(rows, self._most_rows(run) - run.rows)
            if rows < 1 or (gain is not None and gain > 1):
                return
            before, rounds = run.rate.total_bytes if run.rate.met else math.inf, rounds + 1
            run.refit()
            run.grow(rows)
            run.rounds.search(self._preset.growing)
            report(1 - 0.75**rounds)

    def _settle(self, run: Attempt, report: Report = lambda share: None) -> Attempt:
        for done in range(self._preset.rounds):
            run.refit()
            run.rounds.search(self._preset.settling)
            report((done + 1) / (self._preset.rounds + 1))
        for _ in range(self._preset.polishes):
            run.refit(overshoot=False)
            run.rounds.polish()
        return run

    def _window(self, page_colours: Sequence[int], width: int, height: int) -> Attempt:
        run = self._start(self._sheets(page_colours), width)
        run.grow(height // run.chart, as_window=True)
        run.rounds.search(self._preset.growing)
        return run

    def _best_period(self, to_beat: Attempt) -> Attempt | None:
        """Pages that are one piece of the source, ever smaller for as long as that helps, after a round each."""
        group, tile, colours, best = self._groups[0], to_beat.tiles.side, list(map(_most_colours, self._groups)), None
        width, height = (min(side, group.page_side) // tile * tile for side in group.members[0].size)
        most_texels = (
            0.7
            * to_beat.rate.total_bytes
            / _texel_bytes([Sheet(tiles_of(g, self._block), c) for g, c in zip(self._groups, colours)])
        )
        sizes = {(min(tile * n, width), min(tile * n, height)) for n in (2, 3, 4, 6, 8, 12, 16, 24, 32)}
        for size in sorted((size for size in sizes if 0 < size[0] * size[1] < most_texels), reverse=True)[
            : self._preset.windows
        ]:
            run = self._window(colours, *size)
            if best and run.rate.loss >= best.rate.loss:
                break
            best = run
            if (
                self._target.budget is None and run.rate.map_bytes > to_beat.rate.total_bytes
            ):  # nothing repeats at this scale
                break
        return best

    def _key_view(self, to_beat: Attempt) -> Attempt | None:
        """The whole first image as the page, where the other views could pay for it."""
        group, tile = self._groups[0], to_beat.tiles.side
        width, height = (-(-side // tile) * tile for side in group.members[0].size)
        affordable = width * height * _texel_bytes(to_beat.sheets) < 0.7 * to_beat.rate.total_bytes
        if len(group.members) == 1 or self._spreads or max(width, height) > group.page_side - 11 or not affordable:
            return None
        run = self._window([sheet.tiles.page_colours for sheet in to_beat.sheets], width, height)
        for _ in range(2):  # for matches to spread from where the views agree
            run.rounds.search(self._preset.growing)
        return run

    def _on_base(self, texels: float) -> Attempt:
        base = self._groups[0].base
        assert base
        sheet, *_ = self._sheets([base.page_colours])
        sheet.base = base
        sheet.publish(sheet.tiles.page_of(base.pages[0]))
        run = self._start([sheet], sheet.page.width)
        run.plan_entries()
        for _ in range(2):
            run.rounds.search(self._preset.growing)
        if texels and run.width == sheet.page.width and self._most_rows(run) > 0:
            run.grow(min(max(1, round(texels / run.width / run.chart)), self._most_rows(run)))
            run.rounds.search(self._preset.growing)
            self._grow(run, lambda share: None)
        return run

    def learn(self, report: Report) -> list[Attempt]:
        """The attempts that got through, the best first."""
        target, group = self._target, self._groups[0]
        allowed = (
            [target.price * self._area] * len(self._groups) if target.errors is None else target.errors.sum(axis=1)
        )
        sheets = list(map(self._first_sheet, self._groups, allowed))
        # The first page is a small part of what a photograph would end with.
        expected = target.budget or self._area * 0.15 * (200 / max(target.price, 1)) ** 0.75
        texels = self._page_for(0.9 * min(max(expected, 1), self._area * group.channels)) / _texel_bytes(sheets)
        if group.base and group.base.page_colours >= sheets[0].tiles.page_colours:
            runs = [self._settle(self._on_base(0), lambda share: report(share / 2))]
            grown = self._on_base(0.3 * texels)
            runs += [self._settle(grown)] if grown.rows and grown.rate.loss <= _PROMISE * runs[0].rate.loss else []
            if runs := [run for run in runs if run.rate.met]:
                return sorted(runs, key=lambda run: run.rate.loss)
        run = self._start(sheets, max(1 << round(math.log2(texels + 1) / 2), 16))
        run.grow(max(1, min(round(0.3 * texels / run.width / run.chart), self._most_rows(run))))
        run.rounds.search(self._preset.growing)
        self._grow(run, lambda share: report(0.3 * share))
        hopeful = run.rate.met or target.budget is not None
        runs = [self._settle(run, lambda share: report(0.3 + 0.6 * share)) if hopeful else run]
        for find in (self._best_period, self._key_view) if self._preset.windows else ():
            if (rival := find(run)) and rival.rate.loss < _PROMISE * min(other.rate.loss for other in runs):
                runs.append(self._settle(rival))
        return sorted(runs[not hopeful :], key=lambda run: run.rate.loss)
