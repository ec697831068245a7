"""Learns the tables, finds the taps, and the prices at which they meet the target.

The right price is not known before the search, and the search depends on it. So a few passes over a sample of tiles
settle it, while they teach the tables. One pass then searches all the tiles, and records each cell's error after each
tap. Cutting the lists short at a slightly different price meets the target exactly, with no further search.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...factoring.compact import TABLE_WORDS, TIERS
from ...progress import Report, part_of, silent
from ...search.group import Group
from ..prices import DEAREST, PRICES, seek_prices
from . import tuning
from .layer import Layer
from .search import TapSearch
from .sizes import TILE_CELLS
from .tables import Table
from .tuning import Preset

_ROUGH, FINE = 0.06, 1e-3  # the precision of a price


@dataclass(frozen=True)
class Target:
    """With neither, the guards alone decide."""

    errors: np.ndarray | None = None  # the squared errors that are allowed, [layer][image]
    budget: float | None = None  # the bytes of all


@lru_cache(64)
def _draws(tiles: int, count: int) -> np.ndarray:
    """Evenly spaced ones that wander, so as not to fall into step with the rows."""
    ends = np.arange(count + 1) * tiles // count
    return np.random.default_rng(0).integers(ends[:-1], ends[1:])


def _sample(layer: Layer, preset: Preset) -> np.ndarray:
    parts, first = [], 0
    for tiles in layer.family_tiles.tolist():
        count = min(tiles, preset.sample_tiles, max(round(preset.sample_share * tiles), preset.least_sample))
        parts.append(first + _draws(tiles, count))
        first += tiles
    return np.concatenate(parts)


def dearest_price(group: Group) -> float:
    """At which to search. Tables that were learned at a dearer one would be too coarse to keep the guards."""
    bounds = [] if group.tolerance is None else [group.tolerance]
    bounds += [] if group.max_error is None else [group.max_error * tuning.TOLERANCE_BY_MAX_ERROR]
    if not bounds:
        return DEAREST
    rms = max(min(bounds), 0.1) / 2 ** (group.depth - 8)
    return tuning.GUARDED_PRICE * group.channels * rms**2


def tap_words(
    start: int, tables: Sequence[np.ndarray | None], records: np.ndarray
) -> tuple[list[np.ndarray], int, tuple[int, ...]]:
    """A family's words, for a map of `start` words so far; where its records then start, and each tier's table."""
    stored = [words for words in tables if words is not None]
    # A tier without taps names the next one's table.
    before = [sum(words is not None for words in tables[:tier]) for tier in range(TIERS)]
    return [*stored, records], start + TABLE_WORDS * len(stored), tuple(start + TABLE_WORDS * n for n in before)


class Pursuit:
    """For one family in each of some layers, or for separate images in one.

    `prices` are first guesses, [layer][family]. A budget also has to hold `untapped_bytes`.
    """

    def __init__(
        self,
        layers: Sequence[Layer],
        target: Target,
        preset: Preset,
        prices: np.ndarray,
        has_entries: bool = False,
        untapped_bytes: int = 0,
    ) -> None:
        self._layers, self._target, self._preset, self._untapped_bytes = layers, target, preset, untapped_bytes
        self._enough_taps = tuning.TAPS_FOR_A_TABLE_WITH_ENTRIES if has_entries else tuning.TAPS_FOR_A_TABLE
        self._dearest = min(dearest_price(layer.group) for layer in layers)
        self.family_prices = prices = np.minimum(prices, self._dearest)
        sample = _sample(layers[0], preset)
        self.searches = [TapSearch(layer, sample) for layer in layers]
        self.tables: list[list[Table]] = []  # [layer][tier]
        for search, own in zip(self.searches, prices):
            products = search.residual_products()
            self.tables.append([Table(search.group, tier, products, own) for tier in range(TIERS)])

    def seek(self, target: Target, guess: np.ndarray, precision: float) -> np.ndarray:
        """float[layer][image]: the prices at which the last pass meets the target, or its share of that."""
        searches = self.searches
        if target.errors is None and target.budget is None:
            return guess
        shares = np.broadcast_to(searches[0].shares, guess.shape).reshape(-1, 1)
        tables = sum(int(table.is_used.sum()) for own in self.tables for table in own)
        fixed_bytes = self._untapped_bytes + 4 * TABLE_WORDS * tables
        last_prices, outcomes = np.zeros((guess.size, PRICES), np.float32), np.zeros((guess.size, 2, PRICES))

        def attempt(prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            is_new = (prices != last_prices).any(axis=1)
            by_layer = (prices * is_new[:, None]).reshape(*guess.shape, -1)
            found = np.concatenate([search.try_prices(own) for search, own in zip(searches, by_layer)])
            last_prices[:], outcomes[is_new] = prices, found[is_new]
            return prices, outcomes

        def holds(tried: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
            errors, sizes = tried[1].swapaxes(0, 1) / shares
            if target.errors is None:
                return np.asarray(sizes.sum(axis=0) + fixed_bytes <= target.budget)
            return errors <= target.errors.reshape(*guess.shape, -1).sum(axis=2).reshape(-1, 1)

        rising = target.budget is None
        (prices, _), places = seek_prices(
            attempt, holds, rising=rising, guess=guess.ravel(), precision=precision, separately=rising
        )
        return prices[np.arange(guess.size), places].reshape(guess.shape).astype(np.float64)

    def _nearer(self, prices: np.ndarray, found: np.ndarray) -> np.ndarray:
        """A search finds too few taps for a lower price, which then looks lower still. So go part of the way."""
        ratio = (found / prices).clip(tuning.PRICE_STRIDE**-2, tuning.PRICE_STRIDE)
        return np.minimum(prices * np.where(ratio < 1, np.sqrt(ratio), ratio), self._dearest)

    def learn(self, lessons: int, report: Report = silent) -> None:
        for lesson in range(lessons):
            before = self.family_prices
            for search, tables, prices in zip(self.searches, self.tables, before):
                for tier, sums in search.find(tables, prices, tries=self._preset.tries, tallies=True).items():
                    tables[tier].learn(sums, prices, self._preset.page_damping)
                for table in tables[:-1] if lesson == (lessons + 1) // 2 else ():
                    table.is_used &= table.taps >= self._enough_taps * search.shares
            self.family_prices = self._nearer(before, self.seek(self._target, before, _ROUGH))
            for tables, factors in zip(self.tables, np.sqrt(self.family_prices / before)):
                for table in tables:
                    table.rescale(factors)
            report((lesson + 1) / lessons)
            if lesson > max(lessons // 2, tuning.FEWEST_LESSONS) and self._taps_per_cell() > tuning.MANY_TAPS:
                break

    def _taps_per_cell(self) -> float:
        taps = [tables[-1].taps.sum() for tables in self.tables]
        return float(np.mean(taps)) / (self.searches[0].count * TILE_CELLS)

    def search_all(self, report: Report = silent) -> np.ndarray:
        """Gives each image's price."""
        self.searches, preset = [TapSearch(layer, None) for layer in self._layers], self._preset
        prices = np.broadcast_to(self.family_prices, (len(self._layers), self.searches[0].images))
        waiting, slack = np.ones(self.family_prices.shape, bool), np.log(preset.price_slack)
        for done in range(tuning.SEARCHES):
            for n in np.flatnonzero(waiting.any(axis=1)).tolist():
                own = silent if done else part_of(report, n, len(waiting))
                self.searches[n].find(
                    self.tables[n], prices[n], tries=preset.tries, beam=preset.beam, families=waiting[n], report=own
                )
            found = self.seek(self._target, prices, _ROUGH)
            nearer = self._nearer(prices, found)
            # A price that is far dearer has next to no taps left, which no further search would change.
            is_off = (abs(np.log(found / prices)) > slack) & (found < tuning.PRICE_STRIDE**2 * prices)
            waiting = (is_off & (nearer != prices)).reshape(*waiting.shape, -1).any(axis=2)
            if not waiting.any():
                break
            prices = np.where(waiting, nearer, prices)
        return found

    def stored_tables(self, layer: int) -> list[list[np.ndarray | None]]:
        """[family][tier]: the words of those that are used."""
        tiers = [[words if used else None for words, used in zip(t.words(), t.is_used)] for t in self.tables[layer]]
        return list(map(list, zip(*tiers)))
