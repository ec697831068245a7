"""Learns the tables, finds the taps, and meets the target with them.

The right price is not known before the search, and the search depends on it. So a few passes over a sample of tiles
settle it, while they teach the tables. One pass then searches all the tiles, and records each cell's error after each
tap. Cutting the lists short at a slightly different price meets the target exactly, with no further search.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...factoring.compact import CELL, TABLE_WORDS, TIERS, TILE, Compact
from ...factoring.decode import Decoder
from ...progress import Report, part_of, silent
from ...search.group import Group
from ..aim import GROWTH, TRIES, excess_errors, within_budget
from ..prices import DEAREST, seek_prices
from ..result import Built
from . import tuning
from .search import TapSearch, tile_counts
from .tables import Table
from .tuning import Preset

_ROUGH, _FINE = 0.06, 1e-3  # the precision of a price


@dataclass(frozen=True)
class Target:
    """With neither, the guards alone decide."""

    errors: np.ndarray | None = None  # the squared errors that are allowed, [layer][image]
    budget: float | None = None  # the bytes of all


def _sample(tiles: int, preset: Preset) -> np.ndarray:
    """Evenly spaced draws that wander, so as not to fall into step with the rows."""
    count = min(tiles, preset.sample_tiles, max(round(preset.sample_share * tiles), tuning.LEAST_SAMPLE))
    ends = np.arange(count + 1) * tiles // count
    return np.random.default_rng(0).integers(ends[:-1], ends[1:])


def dearest_price(group: Group) -> float:
    """At which to search. Tables that were learned at a dearer one would be too coarse to keep the guards."""
    bounds = [] if group.tolerance is None else [group.tolerance]
    bounds += [] if group.max_error is None else [group.max_error * tuning.TOLERANCE_BY_MAX_ERROR]
    if not bounds:
        return DEAREST
    rms = max(min(bounds), 0.1) / 2 ** (group.depth - 8)
    return tuning.GUARDED_PRICE * group.channels * rms**2


class Taps:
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
        self._groups, self._untapped, self._target, self._preset = groups, untapped, target, preset
        self._enough_taps = tuning.TAPS_FOR_A_TABLE_WITH_ENTRIES if has_entries else tuning.TAPS_FOR_A_TABLE
        self._dearest = min(map(dearest_price, groups))
        self.prices = prices = np.minimum(prices, self._dearest)
        self._decoders = [Decoder(groups[0].device, atlas) for atlas in untapped.atlases]
        self._searches = self._searches_of(_sample(int(tile_counts(groups[0]).sum()), preset))
        self._tables: list[list[Table | None]] = []
        for search, price in zip(self._searches, prices):
            products = search.residual_products()
            self._tables.append([Table(search.group, tier, products, price) for tier in range(TIERS)])

    @property
    def tables(self) -> Sequence[Sequence[Table | None]]:
        """[layer][tier]."""
        return self._tables

    def _searches_of(self, sample: np.ndarray | None) -> list[TapSearch]:
        images = self._untapped.placed(self._groups)
        return [
            TapSearch(group, decoder, [image for image in images if image.atlas == layer], sample)
            for layer, (group, decoder) in enumerate(zip(self._groups, self._decoders))
        ]

    def _seek(self, target: Target, guess: np.ndarray, precision: float) -> np.ndarray:
        """float[layer][image]: the prices at which the last pass meets the target, or its share of that."""
        searches, share = self._searches, self._searches[0].share
        if target.errors is None and target.budget is None:
            return guess
        tables = sum(table is not None for own in self._tables for table in own)
        fixed_bytes = self._untapped.memory_bytes + 4 * TABLE_WORDS * tables

        def attempt(prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            by_layer = prices.reshape(*guess.shape, -1)
            return prices, np.concatenate([search.try_prices(own) for search, own in zip(searches, by_layer)])

        def holds(tried: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
            errors, sizes = tried[1].astype(np.float64).swapaxes(0, 1) / share
            if target.errors is None:
                return np.asarray(sizes.sum(axis=0) + fixed_bytes <= target.budget)
            return errors <= target.errors.reshape(*guess.shape, -1).sum(axis=2).reshape(-1, 1)

        rising = target.budget is None
        (prices, _), places = seek_prices(attempt, holds, rising=rising, guess=guess.ravel(), precision=precision)
        return prices[np.arange(guess.size), places].reshape(guess.shape).astype(np.float64)

    def _nearer(self, prices: np.ndarray, found: np.ndarray) -> np.ndarray:
        """A search finds too few taps for a lower price, which then looks lower still. So go part of the way."""
        ratio = (found / prices).clip(tuning.PRICE_STRIDE**-2, tuning.PRICE_STRIDE)
        return np.minimum(prices * np.where(ratio < 1, np.sqrt(ratio), ratio), self._dearest)

    def learn(self, lessons: int, report: Report = silent) -> None:
        for lesson in range(lessons):
            for search, tables, price in zip(self._searches, self._tables, self.prices):
                search.find(tables, price[None], tries=self._preset.tries, learns=True)
                for tier, table in enumerate(tables[:-1]):
                    if table and lesson == (lessons + 1) // 2 and table.taps < self._enough_taps * search.share:
                        tables[tier] = None
            before = self.prices
            self.prices = self._nearer(before, self._seek(self._target, before[:, None], _ROUGH)[:, 0])
            for tables, factor in zip(self._tables, np.sqrt(self.prices / before)):
                for table in filter(None, tables):
                    table.rescale(factor)
            report((lesson + 1) / lessons)
            if lesson > max(lessons // 2, tuning.FEWEST_LESSONS) and self._taps_per_cell() > tuning.MANY_TAPS:
                break

    def _taps_per_cell(self) -> float:
        taps = [tables[-1].taps for tables in self._tables if tables[-1]]
        return float(np.mean(taps)) / (self._searches[0].count * (TILE // CELL) ** 2)

    def _search_all(self, report: Report) -> np.ndarray:
        """Gives each image's price."""
        self._searches, preset = self._searches_of(None), self._preset
        prices = self.prices[:, None].repeat(self._searches[0].images, axis=1)
        layers, slack = list(range(len(prices))), np.log(preset.price_slack)
        for done in range(tuning.SEARCHES):
            for n in layers:
                own = silent if done else part_of(report, n, len(layers))
                self._searches[n].find(self._tables[n], prices[n], tries=preset.tries, beam=preset.beam, report=own)
            found = self._seek(self._target, prices, _ROUGH)
            nearer = self._nearer(prices, found)
            # A price that is far dearer has next to no taps left, which no further search would change.
            is_off = (abs(np.log(found / prices)) > slack) & (found < tuning.PRICE_STRIDE**2 * prices)
            if not (layers := np.flatnonzero((is_off & (nearer != prices)).any(axis=1)).tolist()):
                break
            prices = nearer
        return found

    def _assemble(self, prices: np.ndarray) -> Built:
        start, words, compact = len(self._untapped.atlases[0].map), [], list(self._untapped.compact)
        for layer, (search, tables) in enumerate(zip(self._searches, self._tables)):
            records, starts = search.records(prices[layer])
            if len(records) == search.count:  # every tile is empty
                continue
            stored = [table.words() for table in tables if table]
            # A tier without taps names the next one's table.
            places = tuple(start + TABLE_WORDS * sum(map(bool, tables[:tier])) for tier in range(TIERS))
            start += TABLE_WORDS * len(stored)
            for index, own in enumerate(starts, layer * search.images):
                compact[index] = replace(compact[index] or Compact(), taps=start + own, tables=places)
            start += len(records)
            words += [*stored, records]
        built = self._untapped.with_words(np.concatenate(words)) if words else self._untapped
        return replace(built, compact=tuple(compact))

    def _within_errors(self, goal: np.ndarray, guess: np.ndarray) -> Built | None:
        """Only the rounding of premultiplied colour is not in the estimate."""
        aim = goal
        for misses in range(TRIES):
            built = self._assemble(self._seek(Target(errors=aim), guess, _FINE))
            if self._groups[0].members[0].importance is not None:  # a shared page's readers do their own check
                return built
            excess = excess_errors(self._groups, built, goal)
            if not excess.any():
                return built
            aim = (aim - excess * GROWTH ** (misses + 1)).clip(0)
        return None

    def _within_budget(self, budget: float, guess: np.ndarray) -> Built | None:
        """Padding, and the planes that a tile's least count saves, are not in the estimate."""
        return within_budget(lambda aim: self._assemble(self._seek(Target(budget=aim), guess, _FINE)), budget)

    def build(self, coarser: Sequence[np.ndarray], report: Report) -> Built | None:
        """Over budget only if nothing smaller was found. A `coarser` level, given by its errors, has shorter lists."""
        prices, target = self._search_all(report), self._target
        if target.budget is not None:
            finest = self._within_budget(target.budget, prices)
        elif target.errors is not None:
            finest = self._within_errors(target.errors, prices)
        else:
            finest = self._assemble(np.full_like(prices, DEAREST))
        levels = [self._within_errors(errors, prices) for errors in coarser]
        return finest and replace(finest, coarser=tuple(filter(None, levels)))
