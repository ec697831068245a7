"""Meets a target with the taps of images that share a map: by what is really built, and at each progressive level."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...factoring.compact import Compact
from ...progress import Report
from ...search.group import Group
from ..aim import GROWTH, TRIES, excess_errors, within_budget
from ..prices import DEAREST
from ..result import Built
from .layer import Layer
from .pursuit import FINE, Pursuit, Target, tap_words
from .tuning import Preset


class Taps(Pursuit):
    """For the layers of an `untapped` result. `prices` has a first guess for each, and later what was learned."""

    def __init__(
        self,
        groups: Sequence[Group],
        untapped: Built,
        target: Target,
        preset: Preset,
        prices: np.ndarray,
        has_entries: bool,
    ) -> None:
        self._groups, self._untapped = groups, untapped
        super().__init__(
            Layer.each_of(groups, untapped), target, preset, prices[:, None], has_entries, untapped.memory_bytes
        )

    @property
    def prices(self) -> np.ndarray:
        return self.family_prices[:, 0]

    def _assemble(self, prices: np.ndarray) -> Built:
        start, words, compact = len(self._untapped.atlases[0].map), [], list(self._untapped.compact)
        for layer, search in enumerate(self.searches):
            records, bounds = search.records(prices[layer])
            if len(records) == search.count:  # every tile is empty
                continue
            own_words, start, places = tap_words(start, self.stored_tables(layer)[0], records)
            for index, own in enumerate(bounds[:-1].tolist(), layer * search.images):
                compact[index] = replace(compact[index] or Compact(), taps=start + own, tables=places)
            start += len(records)
            words += own_words
        built = self._untapped.with_words(words) if words else self._untapped
        return replace(built, compact=tuple(compact))

    def _within_errors(self, goal: np.ndarray, guess: np.ndarray) -> Built | None:
        """Only the rounding of premultiplied colour is not in the estimate."""
        aim = goal
        for misses in range(TRIES):
            built = self._assemble(self.seek(Target(errors=aim), guess, FINE))
            if self._groups[0].members[0].importance is not None:  # a shared page's readers do their own check
                return built
            excess = excess_errors(self._groups, built, goal)
            if not excess.any():
                return built
            aim = (aim - excess * GROWTH ** (misses + 1)).clip(0)
        return None

    def _within_budget(self, budget: float, guess: np.ndarray) -> Built | None:
        """Padding, and the planes that a tile's least count saves, are not in the estimate."""
        return within_budget(lambda aim: self._assemble(self.seek(Target(budget=aim), guess, FINE)), budget)

    def build(self, coarser: Sequence[np.ndarray], report: Report) -> Built | None:
        """Over budget only if nothing smaller was found. A `coarser` level, given by its errors, has shorter lists."""
        prices, target = self.search_all(report), self._target
        if target.budget is not None:
            finest = self._within_budget(target.budget, prices)
        elif target.errors is not None:
            finest = self._within_errors(target.errors, prices)
        else:
            finest = self._assemble(np.full_like(prices, DEAREST))
        levels = [self._within_errors(errors, prices) for errors in coarser]
        return finest and replace(finest, coarser=tuple(filter(None, levels)))
