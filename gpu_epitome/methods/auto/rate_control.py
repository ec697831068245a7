"""A map chosen against fixed pages and matches, at the price that just meets a target."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...factoring.layout import HEADER_WORDS
from ..result import Built, squared_errors
from .assemble import assemble
from .choose import Chooser, Outcomes
from .layer import Sheet

_LANDING_TRIES = 8
_ROUND_PRECISION, _FINAL_PRECISION = 0.06, 1e-4  # of a price


@dataclass(frozen=True)
class Target:
    """The allowed squared errors, [layer][image], or the bytes of all; with neither, the guards alone decide."""

    errors: np.ndarray | None
    budget: float | None
    price: float  # a first guess, in the first layer's squared code values per bit
    shares: np.ndarray | None = None  # for a sample: how many like it each image stands for; errors are then pooled
    prices: np.ndarray | None = None  # for a part: each image's, which the whole has settled
    has_coarser: bool = False  # progressive levels, which will want the large nodes that this one splits


class RateControl:
    def __init__(self, sheets: Sequence[Sheet], first_tier: int, target: Target) -> None:
        self.sheets, self.tiles, self.first_tier, self.target = sheets, sheets[0].tiles, first_tier, target
        self.chooser, images = Chooser(sheets, first_tier), len(self.tiles.grids)
        self.prices = np.full(images, target.price)
        self.map_bytes, self.met = 0.0, False  # the map's bytes include verbatim blocks
        self._shares = np.ones(images) if target.shares is None else target.shares
        self._tile_count = self._shares @ np.diff(self.tiles.first_tiles)
        self._errors = np.zeros(len(sheets))  # of each layer

    @property
    def page_bytes(self) -> int:
        return sum(sheet.page_bytes(sheet.master.width, sheet.master.height) for sheet in self.sheets if sheet.master)

    @property
    def total_bytes(self) -> float:
        return self.page_bytes + self.map_bytes

    @property
    def loss(self) -> float:
        """What the target leaves free: the error under a byte budget, else the bytes."""
        return (
            math.inf if not self.met else self.total_bytes if self.target.budget is None else float(self._errors.sum())
        )

    @property
    def fixed_bytes(self) -> float:
        """Of the smallest possible map."""
        return float(self._bytes(self._tile_count * 4**self.first_tier, np.array(0)))

    @property
    def image_weights(self) -> np.ndarray:
        """In a refit. An image at a low price has the more need of the page."""
        if len(self.prices) == 1:
            return np.ones(1)
        return np.clip(np.exp(np.log(self.prices).mean()) / self.prices * self._shares / self._shares.mean(), 0.1, 10)

    def balance_layers(self) -> None:
        """So that a material's layers reach their targets together."""
        if self.target.errors is not None and len(self.sheets) > 1:
            shares = np.maximum(self._errors / self.target.errors.sum(axis=1), 0.25)
            for sheet, share in zip(self.sheets, shares / shares[0]):
                sheet.weight = float(np.clip(sheet.weight * share**1.5, 1e-3, 1e3))

    def _bytes(self, entries: np.ndarray, copied: np.ndarray) -> np.ndarray:
        layout = self.sheets[0].layout
        headers = HEADER_WORDS * self._tile_count * (layout.splits > 0)
        return 4 * (headers + entries * layout.words) + copied * self.chooser.copied_pixel_bytes

    def choose(self, target: Target, precision: float = _ROUND_PRECISION) -> None:
        def holds(tried: Outcomes) -> np.ndarray:
            if target.budget is not None:
                spent = self._bytes(self._shares @ tried.entries, self._shares @ tried.copied) + self.page_bytes
                return np.asarray(spent <= target.budget)
            if target.errors is None:
                return tried.prices <= 100 * target.price
            errors = (
                tried.errors if target.shares is None else np.tensordot(tried.errors, target.shares, (1, 0))[:, None]
            )
            return np.asarray((errors.T <= target.errors.T).all(axis=-1).T)

        if target.prices is not None:
            self.prices = target.prices
            self.chooser.decide(self.prices)
            return
        chosen = self.chooser.seek(holds, target.budget is None, self.prices, precision)
        self.chooser.decide(chosen.prices)
        self.prices, self._errors = chosen.prices, chosen.errors @ self._shares
        self.map_bytes = float(self._bytes(self._shares @ chosen.entries, self._shares @ chosen.copied))
        self._possible = self.chooser.copies or not chosen.copied.any()
        self.met = self._possible and bool(holds(chosen).all())

    def _assemble(self, aim: Target) -> Built | None:
        self.choose(aim, _FINAL_PRECISION)
        if not self._possible:
            return None
        atlases = assemble(self.sheets, *self.chooser.leaves())
        base = self.sheets[0].base
        return replace(Built.of(atlases, self.tiles.group, {"method": "auto"}), base=base)

    def land(self, coarser: Sequence[np.ndarray] = ()) -> Built | None:
        """The atlases nearest to the target that really meet it; over budget, the smallest.

        The pages stay fixed and only the price moves, so a `coarser` level, given by its errors, only prunes the tree.
        """
        target = self.target
        levels = [self._land_on_errors(target) if target.budget is None else self._land_on_budget(target.budget)]
        for errors in reversed(coarser if levels[0] else ()):
            self.chooser.shared = self.tiles.device.upload(self.chooser.leaves()[0], np.uint8)
            levels.append(self._land_on_errors(replace(target, errors=errors, budget=None)))
        return levels[0] and replace(levels[0], coarser=tuple(filter(None, levels[:0:-1])))

    def _land_on_errors(self, aim: Target) -> Built | None:
        """Premultiplied rounding is not in the estimate, so the aim is corrected from what is really built."""
        goal, groups = aim.errors, [sheet.tiles.group for sheet in self.sheets]
        for attempt in range(_LANDING_TRIES):
            built = self._assemble(aim)
            if not built or goal is None or aim.errors is None:
                return built
            excess = squared_errors(groups, built).reshape(goal.shape) - goal * 1.0001
            if (excess <= 0).all():
                return built
            if not self.met:
                break
            aim = replace(aim, errors=aim.errors - np.maximum(excess, 0) * 1.1 * 1.5**attempt)
        return None

    def _land_on_budget(self, budget: float) -> Built | None:
        """Padding and shared copies are not in the estimate."""
        aim, tried = budget, []
        for attempt in range(_LANDING_TRIES):
            if not (built := self._assemble(replace(self.target, budget=aim))):
                return None
            tried.append(built)
            spare = budget - built.memory_bytes
            if 0 <= spare < 0.01 * budget:
                break
            aim += (spare - 8) * (1 if spare > 0 else 1.5**attempt)
        return min(tried, key=lambda built: (built.memory_bytes > budget, abs(budget - built.memory_bytes)))
