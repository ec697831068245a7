"""The order in which `auto` learns a page.

The page starts as a few charts and grows where the source is costliest, while rounds of search, choice and refit run.
Once growth stops paying, further rounds settle it. That finds what repeats locally. A long period, or a second view,
needs one large chart instead, so such rivals get a round too, and are settled if they show promise.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...basics.progress import Report, part_of, silent
from ...search.group import Group
from ...search.tiles import OFF_AXIS
from . import tuning
from .attempt import Attempt
from .bit_allocation import Spread
from .layer import Layer, page_bytes, tiles_of
from .rate_control import MapTarget
from .tuning import AutoPreset

_WHOLE_BLOCKS = 120  # texels: a multiple of every texture format's block
_MOST_PADDING = 11  # texels that a format's blocks can add to a page's side
_GROWING, _SETTLING = 0.3, 0.6  # of the progress bar


def _most_colours(group: Group) -> int:
    """As many as the texture format has room for."""
    return (
        min(group.page_colours, group.page_format.channels - group.alpha) if group.page_format else group.page_colours
    )


def _colours_of(layers: Sequence[Layer]) -> list[int]:
    return [layer.tiles.page_colours for layer in layers]


class Schedule:
    """For one group, or a material's layers. `spreads` are the ranges of a larger input, if this is its sample."""

    def __init__(
        self,
        groups: Sequence[Group],
        block: int | None,
        preset: AutoPreset,
        target: MapTarget,
        spreads: Sequence[Spread] = (),
    ) -> None:
        self._groups, self._block, self._preset, self._target, self._spreads = groups, block, preset, target, spreads
        self._shares = np.ones(len(groups[0].members)) if target.shares is None else target.shares
        self._area = float(self._shares @ [member.area for member in groups[0].members])

    def learn(self, report: Report) -> list[Attempt]:
        """The attempts that got through, the best first."""
        target, base = self._target, self._groups[0].base
        if target.errors is None:
            allowed = [target.rd_lambda * self._area] * len(self._groups)
        else:
            allowed = target.errors.sum(axis=1)
        layers = list(map(self._first_layer, self._groups, allowed))
        texels = self._expected_texels(layers)
        can_use_base = base and base.page_colours >= layers[0].tiles.page_colours
        if can_use_base and (found := self._with_base(texels, report)):
            return sorted(found, key=lambda attempt: attempt.rate.loss)

        square_side = 1 << round(math.log2(texels + 1) / 2)
        first = self._start(layers, width=max(square_side, tuning.CHART_SIDE))
        first.grow(self._rows_for(first, tuning.FIRST_PAGE * texels))
        first.rounds.search(self._preset.growing)
        self._grow(first, part_of(report, 0, 1, _GROWING))
        hopeful = first.rate.met or target.budget is not None
        if hopeful:
            self._settle(first, part_of(report, _GROWING, 1, _SETTLING))
        attempts = [first]
        for find in (self._best_period, self._key_view) if self._preset.windows else ():
            rival = find(first)
            if rival and all(rival.rate.is_near(attempt.rate) for attempt in attempts):
                attempts.append(self._settle(rival))
        return sorted(attempts if hopeful else attempts[1:], key=lambda attempt: attempt.rate.loss)

    def _layers(self, page_colours: Sequence[int]) -> list[Layer]:
        return [
            Layer.to_search(tiles_of(group, self._block), colours).read_statistics()
            for group, colours in zip(self._groups, page_colours)
        ]

    def _first_layer(self, group: Group, allowed: float) -> Layer:
        """Grey pages hold three times the texels, but give each block one hue; they serve where that costs little."""
        tiles = tiles_of(group, self._block)
        if group.colours == 3 and not group.alpha and not group.page_format:
            layer = Layer.to_search(tiles, 1).read_statistics()
            losses = layer.statistics[:, -(4**tiles.splits) :, OFF_AXIS].sum(axis=1, dtype=np.float64)
            if losses @ self._shares[tiles.images] < tuning.GREY_PAGE_LOSS * allowed:
                return layer
        return Layer.to_search(tiles, _most_colours(group)).read_statistics()

    def _start(self, layers: Sequence[Layer], width: int) -> Attempt:
        for layer, spread in zip(layers, self._spreads):
            layer.spread = layer.spread.with_means_of([spread])
        first_tier = layers[0].tiles.splits if self._block else 0
        return Attempt(layers, first_tier, self._target, width)

    def _texel_bytes(self, page_colours: Sequence[int]) -> float:
        side = _WHOLE_BLOCKS
        square = sum(page_bytes(group, colours, side, side) for group, colours in zip(self._groups, page_colours))
        return square / side**2

    def _page_for(self, map_bytes: float) -> float:
        """The bytes of the page that suits a map."""
        sampling = self._area / self._groups[0].area  # the input's size over that of the sample that is learned from
        lag = (max(map_bytes, 0) / tuning.SMALL_MAP) ** tuning.PAGE_BY_MAP
        return map_bytes / tuning.MAP_OVER_PAGE / max(1, sampling / tuning.MOST_SAMPLING, lag)

    def _expected_texels(self, layers: Sequence[Layer]) -> float:
        """Of the page that a photograph would end with."""
        fineness = tuning.TYPICAL_LAMBDA / max(self._target.rd_lambda, 1)
        total = self._target.budget or self._area * tuning.TYPICAL_BYTES * fineness**tuning.BYTES_BY_LAMBDA
        total = min(max(total, 1), self._area * self._groups[0].channels)
        return self._page_for(tuning.MAP_SHARE * total) / self._texel_bytes(_colours_of(layers))

    def _most_rows(self, attempt: Attempt) -> int:
        """Of charts, within the side of a page and the area of the source."""
        group = self._groups[0]
        block_rows = group.page_format.block[1] if group.page_format else 1
        padding = block_rows - 1 if group.page_side % block_rows else 0
        room = group.page_side - padding - attempt.layers[0].frozen_rows
        return min(room, max(group.area // attempt.width, attempt.chart)) // attempt.chart

    def _rows_for(self, attempt: Attempt, texels: float) -> int:
        return max(1, min(round(texels / attempt.width / attempt.chart), self._most_rows(attempt)))

    def _rows_to_add(self, attempt: Attempt, bytes_before: float) -> int:
        """0 once the last growth, from a loss of `bytes_before`, has not paid."""
        rate = attempt.rate
        wanted = self._page_for(rate.avoidable_bytes) / rate.page_bytes  # times the present page
        if self._target.budget is None and not rate.met:
            wanted = tuning.GROWTH_WHILE_MISSING
        elif self._target.budget is None and bytes_before < math.inf:
            gain = rate.loss / bytes_before
            if gain > 1:
                return 0
            if gain < tuning.CLEAR_GAIN and rate.avoidable_bytes > rate.page_bytes:
                wanted = max(wanted, tuning.GROWTH_ON_REPEATS)
        growth = min(wanted**tuning.GROWTH_DAMPING, self._preset.growth)
        at_least = int(wanted * attempt.rows > attempt.rows + tuning.WORTH_A_ROW)
        return min(max(round(attempt.rows * (growth - 1)), at_least), self._most_rows(attempt) - attempt.rows)

    def _grow(self, attempt: Attempt, report: Report = silent) -> None:
        bytes_before, rounds = math.inf, 1
        while (rows := self._rows_to_add(attempt, bytes_before)) > 0:
            bytes_before = attempt.rate.loss
            attempt.refit()
            attempt.grow(rows)
            attempt.rounds.search(self._preset.growing)
            rounds += 1
            report(1 - 0.75**rounds)  # their number is not known

    def _settle(self, attempt: Attempt, report: Report = silent) -> Attempt:
        for done in range(self._preset.rounds):
            attempt.refit()
            attempt.rounds.search(self._preset.settling)
            report((done + 1) / (self._preset.rounds + 1))
        for _ in range(self._preset.polishes):
            attempt.refit(overshoot=False)
            attempt.rounds.polish()
        return attempt

    def _window(self, page_colours: Sequence[int], width: int, height: int) -> Attempt:
        """After one round on a page that is one piece of the first image."""
        attempt = self._start(self._layers(page_colours), width)
        attempt.grow(height // attempt.chart, as_window=True)
        attempt.rounds.search(self._preset.growing)
        return attempt

    def _best_period(self, to_beat: Attempt) -> Attempt | None:
        """Ever smaller windows, for as long as that helps."""
        group, tile = self._groups[0], to_beat.tiles.side
        colours = list(map(_most_colours, self._groups))
        width, height = (min(side, group.page_side) // tile * tile for side in group.members[0].size)
        most_texels = tuning.RIVAL_PAGE * to_beat.rate.total_bytes / self._texel_bytes(colours)
        sizes = {(min(tile * n, width), min(tile * n, height)) for n in tuning.WINDOW_TILES}
        affordable = sorted((size for size in sizes if 0 < math.prod(size) < most_texels), reverse=True)
        best = None
        for size in affordable[: self._preset.windows]:
            attempt = self._window(colours, *size)
            if best and attempt.rate.loss >= best.rate.loss:
                break
            best = attempt
            if self._target.budget is None and attempt.rate.map_bytes > to_beat.rate.total_bytes:
                break  # nothing repeats at this scale
        return best

    def _key_view(self, to_beat: Attempt) -> Attempt | None:
        """The whole first image as the page, where the other views could pay for it."""
        group, tile, colours = self._groups[0], to_beat.tiles.side, _colours_of(to_beat.layers)
        width, height = (-(-side // tile) * tile for side in group.members[0].size)
        fits = max(width, height) <= group.page_side - _MOST_PADDING
        affordable = width * height * self._texel_bytes(colours) < tuning.RIVAL_PAGE * to_beat.rate.total_bytes
        if len(group.members) == 1 or self._spreads or not fits or not affordable:
            return None
        attempt = self._window(colours, width, height)
        for _ in range(tuning.SPREADING_ROUNDS):
            attempt.rounds.search(self._preset.growing)
        return attempt

    def _on_base(self, texels: float) -> Attempt:
        """From an existing epitome's page, which grows by `texels` at first."""
        base = self._groups[0].base
        assert base
        (layer,) = self._layers([base.page_colours])
        layer.base = base
        layer.set_page(layer.tiles.page_of(base.pages[0]))
        attempt = self._start([layer], layer.page.width)
        attempt.plan_entries()
        for _ in range(tuning.SPREADING_ROUNDS):
            attempt.rounds.search(self._preset.growing)
        if texels and attempt.width == layer.page.width and self._most_rows(attempt) > 0:
            attempt.grow(self._rows_for(attempt, texels))
            attempt.rounds.search(self._preset.growing)
            self._grow(attempt)
        return attempt

    def _with_base(self, texels: float, report: Report) -> list[Attempt]:
        """Those that meet the target, of the old page as it is and the old page with rows added."""
        attempts = [self._settle(self._on_base(0), part_of(report, 0, 2))]
        grown = self._on_base(tuning.FIRST_PAGE * texels)
        if grown.rows and grown.rate.loss <= tuning.PROMISE * attempts[0].rate.loss:
            attempts.append(self._settle(grown))
        return [attempt for attempt in attempts if attempt.rate.met]
