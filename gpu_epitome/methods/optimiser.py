"""One attempt of the `auto` method: pages that grow and are refitted, and a map chosen against them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..charts.assemble import assemble
from ..charts.budget import plan_layouts
from ..charts.choose import Chooser, Outcomes
from ..charts.plant import Planter
from ..charts.refit import refit
from ..charts.sheet import Sheet
from ..device import WIDEST_LANES
from ..factoring.layout import HEADER_WORDS, first_node, node_squares
from ..search.bank import Bank
from ..search.matches import Matches, Round
from ..search.probes import scattered_probes, shifted_probes
from ..search.tiles import ENERGY
from .built import Built, errors_in_levels

_OVERSHOOT = 1.4  # of a refit, between rounds
_TYPICAL_ENERGY = 500  # of a block, over the price of a bit
_MOST_SHIFTS = 1 << 17
_LANDING_TRIES = 8


@dataclass(frozen=True)
class Target:
    """The allowed squared errors, [layer][image], or the bytes of all; with neither, the guards alone decide."""

    errors: np.ndarray | None
    budget: float | None
    price: float  # a first guess, in the first layer's squared levels per bit


class Optimiser:
    def __init__(self, sheets: Sequence[Sheet], first_level: int, target: Target, width: int) -> None:
        self._sheets, self._tiles, self._first_level, self._target = sheets, sheets[0].tiles, first_level, target
        self._matches, self._chooser = Matches(sheets), Chooser(sheets, first_level)
        self._planter = Planter(sheets, width)
        self._squares = node_squares(self._tiles.side, self._tiles.splits)
        self._prices = np.full(len(self._tiles.grids), target.price)
        self._random = np.random.default_rng(0)
        self.chart, self.width, self.rows = self._planter.chart, self._planter.width, 0
        self.map_bytes, self.met = 0.0, False  # the map's bytes include verbatim blocks
        self._errors = np.zeros(0)
        if target.errors is not None:
            for sheet, allowed in zip(sheets, target.errors):
                sheet.weight = float(target.errors[0].sum() / allowed.sum())

    @property
    def page_bytes(self) -> int:
        return sum(sheet.page_bytes(self.width, self.rows * self.chart) for sheet in self._sheets)

    @property
    def total_bytes(self) -> float:
        return self.page_bytes + self.map_bytes

    @property
    def loss(self) -> float:
        """What the target leaves free: the error under a byte budget, else the bytes."""
        return (
            math.inf if not self.met else self.total_bytes if self._target.budget is None else float(self._errors.sum())
        )

    @property
    def fixed_bytes(self) -> float:
        """Of the smallest possible map."""
        return float(self._bytes(np.array(self._tiles.count * 4**self._first_level), np.array(0)))

    def grow(self, rows: int, as_window: bool = False) -> None:
        """Add rows of charts, and plan the entries for the larger pages."""
        tiles, guess = self._tiles, self._target.price
        energies = np.array([sheet.weight * sheet.statistics[..., ENERGY] for sheet in self._sheets])
        used = self._chooser.leaves()[0] if self.rows else np.zeros(energies.shape[1:], bool)
        in_level = self._squares[:, 3, None] == np.arange(tiles.splits + 1)
        typical = ((energies * used).sum(axis=1) @ in_level + _TYPICAL_ENERGY * guess) / (
            used.sum(axis=0) @ in_level + 1
        )
        if as_window:
            self._planter.plant_window(rows)
        elif self.rows:
            # In the units of the first guess, so that a hard image's low price does not hide its need.
            bits = tiles.device.download(self._chooser.costs) / self._prices[tiles.images, None].astype(np.float64)
            self._planter.grow(rows, (bits - 32 * self._sheets[0].layout.words) * guess)
        else:
            self._planter.grow(rows, np.sqrt(3 * energies.sum(axis=0) * guess) * self._squares[:, 2])
        self.rows += rows
        price = max(float(np.exp(np.log(self._prices).mean())), guess / 2)  # it will rise as the page improves
        layers = [(sheet.tiles, sheet.spread, sheet.weight, own) for sheet, own in zip(self._sheets, typical)]
        layouts = plan_layouts(
            layers, self._first_level, (self.width, self.rows * self.chart), price, self._chooser.copies
        )
        for sheet, layout in zip(self._sheets, layouts):
            sheet.layout = layout

    def refit(self, overshoot: bool = True) -> None:
        weights = np.clip(np.exp(np.log(self._prices).mean()) / self._prices, 0.1, 10)
        for sheet in self._sheets:
            assert sheet.master
            sheet.publish(refit(sheet, self._chooser, sheet.master, weights, _OVERSHOOT if overshoot else 1))
        if self._target.errors is not None and len(self._sheets) > 1:  # so that the layers reach their targets together
            shares = np.maximum(self._errors.sum(axis=1) / self._target.errors.sum(axis=1), 0.25)
            for sheet, share in zip(self._sheets, shares / shares[0]):
                sheet.weight = float(np.clip(sheet.weight * share**1.5, 1e-3, 1e3))

    def search(self, effort: Round, every_shift: bool = False) -> None:
        """With `every_shift`, large blocks meet every whole-texel position, which is how a true period shows."""

        def improve(level: int, nodes: np.ndarray) -> None:
            size, turn = self._tiles.side >> level, self._matches.turn
            cells = np.indices((self.rows, self.width // self.chart)).reshape(2, -1).T[:, ::-1] * self.chart
            sharp = every_shift and size >= self.chart
            patches = _MOST_SHIFTS if sharp else effort.patches // (1 + size // 32)
            fewest = self.chart**2 if sharp else WIDEST_LANES
            if len(cells) * fewest > patches:  # a different sample each round keeps the time linear in pixels
                cells = cells[np.sort(self._random.choice(len(cells), max(patches // fewest, 1), replace=False))]
            count = min(patches // len(cells), 8 * self.chart**2) // WIDEST_LANES * WIDEST_LANES
            probes = shifted_probes(self.chart, size) if sharp else scattered_probes(count, self.chart, size, turn)
            bank = Bank.of_page(self._tiles.device, self._matches.leader.page, size, cells, probes, sharp=sharp)
            self._matches.search(level, nodes, bank, effort)

        self._round(improve)

    def polish(self) -> None:
        self._round(self._matches.polish)

    def _round(self, improve: Callable[[int, np.ndarray], None]) -> None:
        tiles = self._tiles
        promising = np.ones((tiles.count, tiles.per_tile), bool)
        if self._matches.turn:
            self._chooser.forget_the_rest()
            promising = tiles.device.download(self._chooser.promising)
        self._matches.turn += 1
        for level in range(self._first_level, tiles.splits + 1):
            tile, number = np.nonzero(promising[:, first_node(level) : first_node(level + 1)])
            if len(tile):
                improve(level, tile * tiles.per_tile + first_node(level) + number)
        self._choose(self._target, passes=2)

    def _bytes(self, entries: np.ndarray, copied: np.ndarray) -> np.ndarray:
        layout = self._sheets[0].layout
        headers = HEADER_WORDS * self._tiles.count * (layout.splits > 0)
        return 4 * (headers + entries * layout.words) + copied * self._chooser.copied_pixel_bytes

    def _choose(self, target: Target, passes: int) -> None:
        def holds(tried: Outcomes) -> np.ndarray:
            if target.budget is not None:
                spent = self._bytes(tried.entries.sum(axis=0), tried.copied.sum(axis=0)) + self.page_bytes
                return np.asarray(spent <= target.budget)
            if target.errors is None:
                return tried.prices <= 100 * target.price
            return np.asarray((tried.errors.T <= target.errors.T).all(axis=-1).T)

        chosen = self._chooser.seek(holds, rising=target.budget is None, passes=passes)
        self._chooser.decide(chosen.prices)
        self._prices, self._errors = chosen.prices, chosen.errors
        self.map_bytes = float(self._bytes(chosen.entries.sum(), chosen.copied.sum()))
        self._possible = self._chooser.copies or not chosen.copied.any()
        self.met = self._possible and bool(holds(chosen).all())

    def _assemble(self, aim: Target) -> Built | None:
        self._choose(aim, passes=4)
        if not self._possible:
            return None
        atlases = assemble(self._sheets, *self._chooser.leaves())
        return Built.of(atlases, self._tiles.group, {"method": "auto", "rounds": self._matches.turn})

    def land(self, errors: np.ndarray | None = None) -> Built | None:
        """The atlases nearest to the target, or to other `errors`, that really meet it; over budget, the smallest.

        The pages stay fixed and only the price moves. Padding, shared copies and premultiplied rounding are not
        in the estimate, so the aim is corrected from what is really built.
        """
        aim = self._target if errors is None else replace(self._target, errors=errors, budget=None)
        if aim.budget is not None:
            return self._land_on_budget(aim.budget)
        goal, groups = aim.errors, [sheet.tiles.group for sheet in self._sheets]
        for attempt in range(_LANDING_TRIES):
            built = self._assemble(aim)
            if not built or goal is None or aim.errors is None:
                return built
            excess = errors_in_levels(groups, built).reshape(goal.shape) - goal * 1.0001
            if (excess <= 0).all():
                return built
            if not self.met:
                break
            aim = replace(aim, errors=aim.errors - np.maximum(excess, 0) * 1.1 * 1.5**attempt)
        return None

    def _land_on_budget(self, budget: float) -> Built | None:
        aim, tried = budget, []
        for attempt in range(_LANDING_TRIES):
            if not (built := self._assemble(replace(self._target, budget=aim))):
                return None
            tried.append(built)
            spare = budget - built.memory_bytes
            if 0 <= spare < 0.01 * budget:
                break
            aim += (spare - 8) * (1 if spare > 0 else 1.5**attempt)
        return min(tried, key=lambda built: (built.memory_bytes > budget, abs(budget - built.memory_bytes)))
