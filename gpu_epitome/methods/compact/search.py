"""The taps of some or all of one layer's tiles (kernels/methods/compact/search.c and records.c).

A pass draws the base and the entries, and finds each tier's taps on what is left, in batches of tiles. Only the taps
and each cell's errors are kept, so that a large input takes about seven bytes a pixel.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...device import Buffer
from ...device.copies import add_copies
from ...factoring.compact import CELL, MOST_TAPS, TIERS, TILE
from ...limits import NO_LIMIT
from ...progress import Report, silent
from ...search.group import Group
from ..prices import PRICES, sum_by_image
from . import tuning
from .layer import Layer
from .sizes import BEAM_WORDS, TABLE_SUMS, TILE_BLOCKS, TILE_CELLS, WINDOW_WORK
from .tables import Table

_CPU_BATCH = 512  # tiles; a larger one would leave the cache between its launches
_SEARCH_COST = 30_000  # instructions of one lane, for one tap


def _importance(group: Group, tiles: np.ndarray) -> Buffer | None:
    """float[tile][cell]. Only a group of one shared page has any."""
    if (grid := group.members[0].importance) is None:
        return None
    side = TILE // CELL
    whole = np.pad(grid, [(0, -length % side) for length in grid.shape], "edge")
    by_tile = whole.reshape(len(whole) // side, side, -1, side).swapaxes(1, 2).reshape(-1, TILE_CELLS)
    return group.device.upload(by_tile[tiles], np.float32)


def _bounds(counts: Sequence[int] | np.ndarray) -> np.ndarray:
    """Where each of some runs starts, and the last one ends."""
    return np.concatenate([[0], np.cumsum(counts)])


class TapSearch:
    """Each image has a price. But with a `sample` of the tiles, a family's images count as one."""

    def __init__(self, layer: Layer, sample: np.ndarray | None) -> None:
        self._layer, group = layer, layer.group
        self.group, device = group, group.device
        self._device, firsts = device, _bounds(layer.tiles)
        tiles = np.arange(firsts[-1]) if sample is None else sample
        images = np.searchsorted(firsts, tiles, "right") - 1
        self._families = images * layer.are_separate
        self.count, self.family_tiles = len(tiles), np.bincount(self._families)
        self.shares = self.family_tiles / layer.family_tiles
        ranks = np.arange(self.count) - _bounds(self.family_tiles)[self._families]
        self._priced = images if sample is None else self._families
        facts = tiles - firsts[images], images, self._families, ranks, self._priced
        self._tiles = device.upload(np.column_stack(facts), np.int32)  # as cells.h has them
        self._priced_bounds = _bounds(np.bincount(self._priced))
        self._first_tiles = device.upload(self._priced_bounds, np.int32)
        self.images = len(self._priced_bounds) - 1
        self._strip_images = _bounds(list(map(len, layer.strips)))
        self._strip_tiles = np.searchsorted(images, self._strip_images)
        self._strip = device.upload(np.concatenate([strip.table(strip.squares(TILE)) for strip in layer.strips]))

        self._counts = device.zeros((self.count, TILE_BLOCKS), np.uint8)
        self._codes = device.empty((self.count, TILE_BLOCKS, MOST_TAPS), np.uint16)
        self._errors = device.empty((self.count, TILE_CELLS, MOST_TAPS + 1), np.float32)
        self._weights = device.empty((self.count, TILE_CELLS), np.float32)
        self._importance = _importance(group, tiles)
        max_error = NO_LIMIT if group.max_error is None else group.max_error
        tolerance = NO_LIMIT if group.tolerance is None else group.tolerance * (1 - 1e-5)  # for the rounding of sums
        self._rules = device.upload([max_error, tolerance, group.coverage, group.premultiplied], np.float32)
        self._search = device.program("methods/compact/search", **group.constants(1))
        self._records = device.program("methods/compact/records", **group.constants(1))

    def _start(self, batch: np.ndarray, order: Buffer, first: int) -> dict[str, Buffer]:
        """The cells, before any tap, of the tiles that `order` lists from `first` on."""
        device, layer, shape = self._device, self._layer, (len(batch), TILE_CELLS, self.group.channels, CELL * CELL)
        cells = {name: device.empty(shape, np.int32) for name in ("wanted", "totals")}
        cells["masks"] = device.empty(shape[:2], np.uint32)
        darkest, brightest = self.group.value_range if self.group.depth == 16 else (0, 255)
        spans = np.searchsorted(batch, self._strip_tiles)
        for index in np.flatnonzero(np.diff(spans)).tolist():
            strip, image = layer.strips[index], self._strip_images[index]
            layer.untapped.program("methods/compact/start", image).start_cells(
                int(spans[index + 1] - spans[index]) * TILE_CELLS,
                **layer.untapped.arguments,
                strip=self._strip,
                source=strip.samples,
                channels=strip.channels,
                protect=self.group.members[image].protect,
                tiles=self._tiles,
                order=order,
                first=first,
                first_in_batch=spans[index],
                importance=self._importance,
                emphasis=tuning.EMPHASIS,
                calm=tuning.CALM_VARIANCE * (max(brightest - darkest, 1) / 255) ** 2,
                **cells,
                weights=self._weights,
                cost=600 + 4000 / device.lanes,
            )
        return cells

    def _tile_bytes(self, work_words: int) -> int:
        """Of a batch's buffers; on a CPU, what keeps a batch in the cache."""
        device = self._device
        size = 2 * 4 * TILE * TILE * self.group.channels + 4 * TILE_CELLS * work_words * (device.lanes == 1)
        return size if device.is_gpu else max(size, device.memory // _CPU_BATCH)

    def _cell_products(self) -> np.ndarray:
        """float[cell][channel][channel]; see start.c."""
        device, channels, parts = self._device, self.group.channels, []
        everything = np.arange(self.count)
        order, start = device.upload(everything, np.int32), self._layer.untapped.program("methods/compact/start", 0)

        def batch(first: int, stop: int) -> None:
            products = device.empty(((stop - first) * TILE_CELLS, channels, channels), np.float32)
            cells = self._start(everything[first:stop], order, first)
            start.cell_products(products.shape[0], **cells, products=products, cost=700)
            parts.append(device.download(products))

        device.in_batches(self.count, self._tile_bytes(channels**2), batch)
        return np.concatenate(parts)

    def residual_products(self) -> np.ndarray:
        """For each family: the means of the channels times each other, before any tap, in squared code values."""
        products = self._cell_products()
        inside = np.flatnonzero(products[:, 0, 0] >= 0)
        bounds = np.searchsorted(inside, _bounds(self.family_tiles) * TILE_CELLS)
        spread = np.arange(tuning.TYPICAL_CELLS) * tuning.SCATTER % 1
        chosen = bounds[:-1, None] + (np.diff(bounds)[:, None] * spread).astype(int)
        typical = products[inside[chosen]].astype(np.float64)
        # A few cells of noise, or of one vivid thing, must not decide the colours of all the taps.
        energies = np.trace(typical, axis1=2, axis2=3) + tuning.FAINT_ENERGY
        weights = np.minimum(np.quantile(energies, tuning.ORDINARY_CELLS, axis=1, keepdims=True) / energies, 1)
        return (typical * weights[..., None, None]).mean(axis=1)

    def find(
        self,
        tables: Sequence[Table],
        prices: np.ndarray,
        *,
        tries: int,
        beam: int = 1,
        families: np.ndarray | None = None,
        report: Report = silent,
        tallies: bool = False,
    ) -> dict[int, np.ndarray]:
        """One pass, at each image's price. With a mask of `families`, the others keep the taps that they have.

        If it `tallies`, it gives what each tier's table can learn from.
        """
        device, family_count = self._device, len(self.family_tiles)
        chosen = np.arange(self.count) if families is None else np.flatnonzero(families[self._families])
        if families is None:
            self._counts = device.zeros(self._counts.shape, np.uint8)
        used = {tier: table.for_search(self._search) for tier, table in enumerate(tables) if table.is_used.any()}
        order, work_words = device.upload(chosen, np.int32), WINDOW_WORK + beam * BEAM_WORDS
        job = {"rules": self._rules, "tiles": self._tiles, "prices": device.upload(prices, np.float32), "order": order}
        job |= {"weights": self._weights, "counts": self._counts, "codes": self._codes}
        sums = {tier: np.zeros((family_count, TABLE_SUMS), np.int64) for tier in used if tallies}

        def batch(first: int, stop: int) -> None:
            count = stop - first
            shared: dict[str, Any] = {**job, **self._start(chosen[first:stop], order, first), "first": first}
            shared["scratch"] = (
                device.empty((count * TILE_CELLS, work_words), np.float32) if device.lanes == 1 else None
            )
            tallied = {}
            for tier, table in used.items():
                blocks, cost = count * 4 ** (tier + 1), 3 * beam * _SEARCH_COST / device.lanes
                own = shared | table | {"tries": tries}
                if tier < TIERS - 1:
                    limits = {"knee": tuning.LARGE_KNEE, "least_saving": tuning.LEAST_SAVING}
                    self._search.find_large_taps(blocks, **own, tier=tier, **limits, cost=2 * cost / beam)
                else:
                    self._search.find_cell_taps(blocks, **own, beam=beam, errors=self._errors, cost=cost)
                if tallies:
                    tally = device.zeros((device.tally_copies, family_count * TABLE_SUMS), np.int64)
                    self._search.tally_table(
                        blocks,
                        **shared,
                        tier=tier,
                        search=table["search"],
                        families=family_count,
                        sums=tally,
                        cost=2000,
                    )
                    tallied[tier] = tally if device.tally_copies == 1 else add_copies(device, tally)
            found = {tier: device.download(own) for tier, own in tallied.items()}
            for tier, own_sums in found.items():  # only now, since a batch that runs out of memory is done again
                sums[tier] += own_sums.reshape(family_count, -1)
            report(stop / len(chosen))

        device.in_batches(len(chosen), self._tile_bytes(work_words), batch)
        return sums

    def _found(self) -> dict[str, Buffer]:
        return {"counts": self._counts, "errors": self._errors, "weights": self._weights, "tiles": self._tiles}

    def try_prices(self, prices: np.ndarray) -> np.ndarray:
        """From float32[image][PRICES] to [image][2][PRICES]: the squared error, and about the bytes.

        An image whose prices are 0 is left out.
        """
        device = self._device
        outcomes = device.empty((self.count, 2, PRICES), np.float32)
        self._records.try_counts(
            self.count * PRICES // device.lanes,
            **self._found(),
            importance=self._importance,
            prices=device.upload(prices),
            count=PRICES,
            outcomes=outcomes,
            cost=6000,
        )
        return sum_by_image(device, outcomes, self._first_tiles)

    def records(self, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The words of every image's taps at its price; and where each image's start, and the last one's end."""
        device, firsts, images = self._device, self._priced_bounds, self._priced
        kept, sizes = device.empty((self.count, TILE_CELLS), np.uint8), device.empty(self.count, np.int32)
        self._records.decide_counts(
            self.count, **self._found(), prices=device.upload(prices, np.float32), kept=kept, sizes=sizes, cost=12_000
        )
        before = _bounds(device.download(sizes))
        bounds = firsts + before[firsts]
        offsets = (np.diff(firsts)[images] + before[:-1] - before[firsts[images]]) * (np.diff(before) > 0)
        places = {"starts": device.upload(bounds, np.int32), "offsets": device.upload(offsets, np.int32)}
        words = device.zeros(int(bounds[-1]), np.uint32)
        for strip, first, count in zip(self._layer.strips, self._strip_tiles, np.diff(self._strip_tiles)):
            self._records.write_records(
                int(count),
                counts=self._counts,
                kept=kept,
                codes=self._codes,
                tiles=self._tiles,
                first=first,
                strip=self._strip,
                source=strip.samples,
                channels=strip.channels,
                premultiply=self.group.premultiplied,
                **places,
                words=words,
                cost=4000,
            )
        return device.download(words), bounds
