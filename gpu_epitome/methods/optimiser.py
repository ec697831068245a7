"""One attempt of the `auto` method: a page that grows and is refitted, and a map chosen against it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..charts.assemble import assemble
from ..charts.budget import Spread, plan_layout
from ..charts.choose import Chooser, Outcomes
from ..charts.plant import Planter
from ..charts.refit import refit
from ..device import WIDEST_LANES
from ..factoring.layout import HEADER_WORDS, Layout, first_node, node_squares
from ..search.bank import Bank
from ..search.matches import Matches, Round
from ..search.probes import scattered_probes, shifted_probes
from ..search.tiles import ENERGY, Page, Tiles
from .built import Built, errors_in_levels, map_starts, measure

_OVERSHOOT = 1.4  # of a refit, between rounds
_TYPICAL_ENERGY = 500  # of a block, over the price of a bit
_MOST_SHIFTS = 1 << 17
_LANDING_TRIES = 8


@dataclass(frozen=True)
class Target:
    """Each image's allowed squared error, or the bytes of all; with neither, the guards alone decide."""

    errors: np.ndarray | None
    budget: float | None
    price: float  # a first guess, in squared levels per bit


class Optimiser:
    """The tiles must stay projected as `statistics` were for as long as this is searching."""

    def __init__(self, tiles: Tiles, statistics: np.ndarray, first_level: int, target: Target, width: int) -> None:
        self._tiles, self._first_level, self._target = tiles, first_level, target
        self._matches = Matches(tiles)
        self._chooser = Chooser(self._matches, first_level)
        self._planter = Planter(self._matches, statistics, width)
        self._spread, self._energy = Spread.of(tiles, statistics), statistics[..., ENERGY].copy()
        self._squares = node_squares(tiles.side, tiles.splits)
        self._prices = np.full(len(tiles.grids), target.price)
        self._random = np.random.default_rng(0)
        self._page: Page | None = None
        self._layout: Layout  # planned whenever the page grows
        self._turn = 0
        self.chart, self.width = self._planter.chart, self._planter.width
        self.row_bytes = self.chart * self.width * tiles.planes * tiles.group.dtype.itemsize
        self.rows, self._error = 0, math.inf
        self.map_bytes = 0.0  # verbatim blocks included

    @property
    def page_bytes(self) -> int:
        return self.rows * self.row_bytes

    @property
    def total_bytes(self) -> float:
        return self.page_bytes + self.map_bytes

    @property
    def loss(self) -> float:
        """What the target leaves free: the error under a byte budget, else the bytes."""
        if self._target.budget is None:
            return self.total_bytes
        return self._error if self.total_bytes <= self._target.budget else math.inf

    @property
    def fixed_bytes(self) -> float:
        """Of the smallest possible map."""
        return float(self._bytes(np.array(self._tiles.count * 4**self._first_level), np.array(0)))

    def grow(self, rows: int, as_window: bool = False) -> None:
        """Add rows of charts, and plan the entries for the larger page."""
        tiles, levels = self._tiles, self._squares[:, 3]
        price = float(np.exp(np.log(self._prices).mean()))
        energies = np.full(tiles.splits + 1, _TYPICAL_ENERGY * self._target.price)
        if self._page:
            used = self._chooser.leaves()[0]
            totals, counts = (np.bincount(levels, part.sum(axis=0)) for part in (self._energy * used, used))
            energies = (totals + energies) / (counts + 1)
            prices = self._prices[tiles.images, None]
            # In the units of the first guess, so that a hard image's low price does not hide its need.
            costs = (tiles.device.download(self._chooser.costs) / prices - 32 * self._layout.words) * self._target.price
        else:
            costs = np.sqrt(3 * self._energy * self._target.price) * self._squares[:, 2]
        self._page = self._planter.plant_window(rows) if as_window else self._planter.grow(self._page, rows, costs)
        self.rows += rows
        page = self._page.width, self._page.height
        price = max(price, self._target.price / 2)  # it will rise as the page improves
        self._layout = plan_layout(tiles, self._spread, self._first_level, energies, page, price)

    def refit(self, overshoot: bool = True) -> None:
        assert self._page
        weights = np.clip(np.exp(np.log(self._prices).mean()) / self._prices, 0.1, 10)
        stride = _OVERSHOOT if overshoot else 1
        self._page = refit(self._matches, self._chooser, self._page, self._layout.pivot, weights, stride)

    def search(self, effort: Round, every_shift: bool = False) -> None:
        """With `every_shift`, large blocks meet every whole-texel position, which is how a true period shows."""

        def improve(page: Page, level: int, nodes: np.ndarray) -> None:
            size = self._tiles.side >> level
            cells = np.indices((self.rows, self.width // self.chart)).reshape(2, -1).T[:, ::-1] * self.chart
            sharp = every_shift and size >= self.chart
            patches = _MOST_SHIFTS if sharp else effort.patches // (1 + size // 32)
            fewest = self.chart**2 if sharp else WIDEST_LANES
            if len(cells) * fewest > patches:  # a different sample each round keeps the time linear in pixels
                cells = cells[np.sort(self._random.choice(len(cells), max(patches // fewest, 1), replace=False))]
            count = min(patches // len(cells), 8 * self.chart**2) // WIDEST_LANES * WIDEST_LANES
            probes = (
                shifted_probes(self.chart, size) if sharp else scattered_probes(count, self.chart, size, self._turn)
            )
            bank = Bank.of_page(self._tiles.device, page, size, cells, probes, sharp=sharp)
            self._matches.search(page, self._layout, level, nodes, bank, effort)

        self._round(improve)

    def polish(self) -> None:
        self._round(lambda page, level, nodes: self._matches.polish(page, self._layout, level, nodes))

    def _round(self, improve: Callable[[Page, int, np.ndarray], None]) -> None:
        assert self._page
        tiles = self._tiles
        promising = np.ones((tiles.count, tiles.per_tile), bool)
        if self._turn:
            self._chooser.forget_the_rest()
            promising = tiles.device.download(self._chooser.promising)
        self._turn += 1
        self._matches.next_round()
        for level in range(self._first_level, tiles.splits + 1):
            tile, number = np.nonzero(promising[:, first_node(level) : first_node(level + 1)])
            if len(tile):
                improve(self._page, level, tile * tiles.per_tile + first_node(level) + number)
        self._choose(self._target, passes=2)

    def _bytes(self, entries: np.ndarray, copied: np.ndarray) -> np.ndarray:
        headers = HEADER_WORDS * self._tiles.count * (self._layout.splits > 0)
        return 4 * (headers + entries * self._layout.words) + copied * self._chooser.copied_pixel_bytes

    def _choose(self, target: Target, passes: int) -> None:
        def holds(tried: Outcomes) -> np.ndarray:
            if target.budget is not None:
                return np.asarray(
                    self._bytes(tried.entries.sum(0), tried.copied.sum(0)) + self.page_bytes <= target.budget
                )
            return (
                tried.prices <= 100 * target.price if target.errors is None else tried.errors <= target.errors[:, None]
            )

        chosen = self._chooser.seek(self._layout, holds, rising=target.budget is None, passes=passes)
        self._chooser.decide(self._layout, chosen.prices)
        self._error = float(chosen.errors.sum())
        self._prices, self.map_bytes = chosen.prices, float(self._bytes(chosen.entries.sum(), chosen.copied.sum()))

    def _assemble(self, aim: Target) -> Built:
        assert self._page
        self._choose(aim, passes=4)
        tiles, layout = self._tiles, self._layout
        atlas = assemble(self._matches, self._page, layout, *self._chooser.leaves())
        counts = [np.prod(layout.grid(*member.size)) for member in tiles.group.members]
        return Built(atlas, map_starts(layout, np.cumsum(counts) - counts), {"method": "auto", "rounds": self._turn})

    def land(self) -> Built | None:
        """The atlas nearest to the target that really meets it; failing a byte budget, the smallest.

        The page stays fixed and only the price moves. Padding, shared copies and premultiplied rounding are not
        in the estimate, so the aim is corrected from what is really built.
        """
        if self._target.budget is not None:
            return self._land_on_budget(self._target.budget)
        group, goal, aim = self._tiles.group, self._target.errors, self._target
        for attempt in range(_LANDING_TRIES):
            built = self._assemble(aim)
            if goal is None or aim.errors is None:
                return built
            excess = errors_in_levels(group, measure(group, built)) - goal * 1.0001
            if (excess <= 0).all():
                return built
            aim = replace(aim, errors=aim.errors - np.maximum(excess, 0) * 1.1 * 1.5**attempt)
        return None

    def _land_on_budget(self, budget: float) -> Built:
        aim, tried = budget, []
        for attempt in range(_LANDING_TRIES):
            tried.append(self._assemble(replace(self._target, budget=aim)))
            spare = budget - tried[-1].memory_bytes
            if 0 <= spare < 0.01 * budget:
                break
            aim += (spare - 8) * (1 if spare > 0 else 1.5**attempt)
        return min(tried, key=lambda built: (built.memory_bytes > budget, abs(budget - built.memory_bytes)))
