"""The taps of some or all of one layer's tiles (kernels/methods/compact/search.c and records.c).

A pass draws the base and the entries, and finds each tier's taps on what is left, in batches of tiles. Only the taps
and each cell's errors are kept, so that a large input takes about seven bytes a pixel.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...device import Buffer
from ...device.copies import add_copies
from ...factoring.compact import CELL, MOST_TAPS, TIERS, TILE, tile_grid
from ...factoring.decode import Decoder
from ...factoring.model import Placed
from ...limits import NO_LIMIT
from ...progress import Report, silent
from ...search.group import Group
from ..prices import PRICES, sum_by_image
from . import tuning
from .tables import SUMS, Table

_CELLS, _BLOCKS = 64, 84  # of a tile
_WINDOW_WORK, _BEAM_WORDS = 128, 164  # floats, as in search.c
_CPU_BATCH = 512  # tiles; a larger one would leave the cache between its launches
_SEARCH_COST = 30_000  # instructions of one lane, for one tap


def tile_counts(group: Group) -> np.ndarray:
    return np.array([math.prod(tile_grid(*member.size)) for member in group.members])


def _importance(group: Group, tiles: np.ndarray) -> Buffer | None:
    """float[tile][cell]. Only a group of one shared page has any."""
    if (grid := group.members[0].importance) is None:
        return None
    side = TILE // CELL
    whole = np.pad(grid, [(0, -length % side) for length in grid.shape], "edge")
    by_tile = whole.reshape(len(whole) // side, side, -1, side).swapaxes(1, 2).reshape(-1, _CELLS)
    return group.device.upload(by_tile[tiles], np.float32)


class TapSearch:
    """With a `sample` of the tiles, all their images count as one, at one price."""

    def __init__(self, group: Group, decoder: Decoder, images: Sequence[Placed], sample: np.ndarray | None) -> None:
        self.group, self._decoder, self._images = group, decoder, images
        device = self._device = group.device
        firsts = np.concatenate([[0], tile_counts(group).cumsum()])
        tiles = np.arange(firsts[-1]) if sample is None else sample
        self.count, self.share = len(tiles), len(tiles) / firsts[-1]
        self._firsts = np.searchsorted(tiles, firsts)  # of each image, among these tiles
        owners = np.searchsorted(firsts, tiles, "right") - 1
        self._numbers = device.upload(tiles - firsts[owners], np.int32)
        self._tile_images = device.upload(owners * (sample is None), np.int32)
        self._first_tiles = device.upload(self._firsts if sample is None else [0, self.count], np.int32)
        self.images = self._first_tiles.shape[0] - 1

        self._counts = device.zeros((self.count, _BLOCKS), np.uint8)
        self._codes = device.empty((self.count, _BLOCKS, MOST_TAPS), np.uint16)
        self._errors = device.empty((self.count, _CELLS, MOST_TAPS + 1), np.float32)
        self._weights = device.empty((self.count, _CELLS), np.float32)
        self._importance = _importance(group, tiles)
        max_error = NO_LIMIT if group.max_error is None else group.max_error
        tolerance = NO_LIMIT if group.tolerance is None else group.tolerance * (1 - 1e-5)  # for the rounding of sums
        self._rules = device.upload([max_error, tolerance, group.coverage, group.premultiplied], np.float32)
        self._search = device.program("methods/compact/search", **group.constants(1))
        self._records = device.program("methods/compact/records", **group.constants(1))

    def _start(self, first: int, stop: int) -> dict[str, Buffer]:
        """A batch's cells, before any tap."""
        device, shape = self._device, (stop - first, _CELLS, self.group.channels, CELL * CELL)
        cells = {name: device.empty(shape, np.int32) for name in ("wanted", "totals")}
        cells |= {"masks": device.empty(shape[:2], np.uint32), "weights": self._weights}
        darkest, brightest = self.group.value_range if self.group.depth == 16 else (0, 255)
        spans = self._firsts.clip(first, stop)
        for index in np.flatnonzero(np.diff(spans)).tolist():
            image, member = self._images[index], self.group.members[index]
            self._decoder.program(device, "methods/compact/start", image).start_cells(
                int(spans[index + 1] - spans[index]) * _CELLS,
                **self._decoder.arguments(device, image),
                source=member.pixels,
                channels=member.pixels.shape[2],
                protect=member.protect,
                tiles=self._numbers,
                first=spans[index],
                first_in_batch=spans[index] - first,
                importance=self._importance,
                emphasis=tuning.EMPHASIS,
                calm=tuning.CALM_VARIANCE * (max(brightest - darkest, 1) / 255) ** 2,
                **cells,
                cost=600 + 4000 / device.lanes,
            )
        return cells

    def residual_products(self) -> np.ndarray:
        """The means of the channels times each other, before any tap, in squared code values. For a small sample."""
        cells, channels = self._start(0, self.count), self.group.channels
        some = slice(None, None, 1 + self.count // 16 | 1)
        wanted, totals = (self._device.download(cells[n]).reshape(-1, channels, 16)[some] for n in ("wanted", "totals"))
        inside = self._device.download(cells["masks"]).reshape(-1, 1, 1)[some] >> np.arange(16) & 1
        residual = (wanted / 2 ** (self.group.depth - 8) - totals.clip(0, 1 << 21) / 2**13) * inside
        # A few cells of noise, or of one vivid thing, must not decide the colours of all the taps.
        energies = np.square(residual).sum(axis=(1, 2), keepdims=True)
        residual *= np.sqrt(np.minimum((np.quantile(energies, tuning.ORDINARY_CELLS) + 1) / (energies + 1), 1))
        return (residual @ residual.mT).sum(axis=0) / max(inside.sum(), 1)

    def find(
        self,
        tables: Sequence[Table | None],
        prices: np.ndarray,
        *,
        tries: int,
        beam: int = 1,
        learns: bool = False,
        report: Report = silent,
    ) -> None:
        """One pass, at each image's price. A tier with no table gets no taps."""
        device, typical_price = self._device, float(np.exp(np.log(prices).mean()))
        self._counts = device.zeros(self._counts.shape, np.uint8)
        stored = [table and device.upload(table.words()) for table in tables]
        searched = [table and device.upload(table.for_search()) for table in tables]
        job = {"rules": self._rules, "tile_images": self._tile_images, "prices": device.upload(prices, np.float32)}
        work_words = _WINDOW_WORK + beam * _BEAM_WORDS
        sums = np.zeros((TIERS, SUMS), np.int64)

        def batch(first: int, stop: int) -> None:
            count = stop - first
            shared: dict[str, Any] = {**job, **self._start(first, stop), "first": first}
            shared |= {"counts": self._counts, "codes": self._codes}
            shared["scratch"] = device.empty((count * _CELLS, work_words), np.float32) if device.lanes == 1 else None
            tallies = {}
            for tier in (tier for tier, table in enumerate(tables) if table):
                blocks, cost = count * 4 ** (tier + 1), 3 * beam * _SEARCH_COST / device.lanes
                own = shared | {"table": stored[tier], "search": searched[tier], "tries": tries}
                if tier < TIERS - 1:
                    limits = {"knee": tuning.LARGE_KNEE, "least_saving": tuning.LEAST_SAVING}
                    self._search.find_large_taps(blocks, **own, tier=tier, **limits, cost=2 * cost / beam)
                else:
                    self._search.find_cell_taps(blocks, **own, beam=beam, errors=self._errors, cost=cost)
                if learns:
                    tallies[tier] = device.zeros((device.tally_copies, SUMS), np.int64)
                    self._search.tally_table(
                        blocks,
                        **shared,
                        tier=tier,
                        search=searched[tier],
                        typical_price=typical_price,
                        sums=tallies[tier],
                        cost=2000,
                    )
            found = {tier: device.download(add_copies(device, own))[0] for tier, own in tallies.items()}
            for tier, own_sums in found.items():  # only now, since a batch that runs out of memory is done again
                sums[tier] += own_sums
            report(stop / self.count)

        tile_bytes = 2 * 4 * TILE * TILE * self.group.channels + 4 * _CELLS * work_words * (device.lanes == 1)
        device.in_batches(
            self.count, tile_bytes if device.is_gpu else max(tile_bytes, device.memory // _CPU_BATCH), batch
        )
        for table, own_sums in zip(tables, sums):
            if table and learns:
                table.learn(own_sums, typical_price)

    def _found(self) -> dict[str, Buffer]:
        return {
            "counts": self._counts,
            "errors": self._errors,
            "weights": self._weights,
            "tile_images": self._tile_images,
        }

    def try_prices(self, prices: np.ndarray) -> np.ndarray:
        """From float32[image][PRICES] to [image][2][PRICES]: the squared error, and about the bytes."""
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

    def records(self, prices: np.ndarray) -> tuple[np.ndarray, list[int]]:
        """The words of every image's taps at its price, and where each image's start."""
        device = self._device
        kept, sizes = device.empty((self.count, _CELLS), np.uint8), device.empty(self.count, np.int32)
        self._records.decide_counts(
            self.count, **self._found(), prices=device.upload(prices, np.float32), kept=kept, sizes=sizes, cost=12_000
        )
        parts = []
        for own in np.split(device.download(sizes).astype(np.int64), self._firsts[1:-1]):
            offsets = (len(own) + own.cumsum() - own) * (own > 0)
            parts.append(np.pad(offsets.astype(np.uint32), (0, own.sum())))
        starts = np.cumsum([0, *map(len, parts)]).tolist()[:-1]
        words = device.upload(np.concatenate(parts))
        for member, first, count, start in zip(self.group.members, self._firsts, np.diff(self._firsts), starts):
            height, width, channels = member.pixels.shape
            self._records.write_records(
                int(count),
                counts=self._counts,
                kept=kept,
                codes=self._codes,
                first=first,
                source=member.pixels,
                width=width,
                height=height,
                channels=channels,
                premultiply=self.group.premultiplied,
                start=start,
                words=words,
                cost=4000,
            )
        return device.download(words), starts
