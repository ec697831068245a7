"""Which nodes become blocks of the map: rate-distortion choice at a price per bit (kernels/choose.c)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..factoring.layout import Layout, leaves_of
from ..search.matches import Matches

MATCH, COPY, SPLIT = range(3)
CHEAPEST, DEAREST = 1e-7, 1e8  # prices, in squared levels per bit
_PRICES = 32
_HOPE = 4.0  # a split adds three entries, and never removes all the error


@dataclass(frozen=True)
class Outcomes:
    """Each array is [image], or [image][price]."""

    prices: np.ndarray
    errors: np.ndarray
    entries: np.ndarray
    copied: np.ndarray  # pixels


class Chooser:
    def __init__(self, matches: Matches, first_level: int) -> None:
        self._matches, self._first_level = matches, first_level
        tiles = self._tiles = matches.tiles
        device, nodes = tiles.device, (tiles.count, tiles.per_tile)
        self._program = device.program("choose")
        self.tile_images = device.upload(tiles.images, np.int32)
        self._first_tiles = device.upload(tiles.first_tiles, np.int32)
        self.choices, self.costs = device.empty(nodes, np.uint8), device.empty(nodes, np.float32)
        self.promising = device.empty(nodes, np.uint8)

    @property
    def copied_pixel_bytes(self) -> int:
        tiles = self._tiles
        return tiles.group.colours // tiles.page_colours * tiles.planes * tiles.group.dtype.itemsize

    def _arguments(self, layout: Layout) -> tuple[object, ...]:
        shape = self._tiles.side, self._tiles.splits, self._first_level
        return self._matches.errors, self.tile_images, *shape, 32 * layout.words, 8 * self.copied_pixel_bytes

    def _try(self, layout: Layout, prices: np.ndarray) -> Outcomes:
        tiles, device = self._tiles, self._tiles.device
        each = device.empty((tiles.count, 3, _PRICES), np.float32)
        sums = device.empty((len(prices), 3, _PRICES), np.float32)
        self._program.try_prices(
            tiles.count * _PRICES // device.lanes,
            *(*self._arguments(layout), device.upload(prices), _PRICES, each),
            cost=30 * tiles.per_tile,
        )
        self._program.sum_tiles(
            len(prices) * 3 * _PRICES, each, self._first_tiles, 3 * _PRICES, sums, cost=10 * tiles.count / len(prices)
        )
        return Outcomes(prices, *device.download(sums).astype(np.float64).transpose(1, 0, 2))

    def seek(self, layout: Layout, holds: Callable[[Outcomes], np.ndarray], rising: bool, passes: int) -> Outcomes:
        """Per image, the dearest price (the cheapest, unless `rising`) that `holds`; if none does, the nearest."""
        images = np.arange(len(self._tiles.grids))
        near, far = (np.full(len(images), end) for end in (CHEAPEST, DEAREST)[:: 1 if rising else -1])
        for _ in range(passes):
            prices = near[:, None] * (far / near)[:, None] ** np.linspace(0, 1, _PRICES)
            tried = self._try(layout, prices.astype(np.float32))
            last = (np.broadcast_to(holds(tried), prices.shape) * np.arange(_PRICES)).max(axis=1)
            near, far = prices[images, last], prices[images, np.minimum(last + 1, _PRICES - 1)]
        return Outcomes(*(part[images, last] for part in (tried.prices, tried.errors, tried.entries, tried.copied)))

    def decide(self, layout: Layout, prices: np.ndarray) -> None:
        tiles = self._tiles
        self._program.decide(
            tiles.count,
            *(*self._arguments(layout), tiles.device.upload(prices, np.float32), _HOPE),
            *(self.choices, self.costs, self.promising),
            cost=50 * tiles.per_tile,
        )

    def forget_the_rest(self) -> None:
        """Rule out the nodes that a round will skip: their errors would no longer be true of the page."""
        self._program.forget(self._tiles.count * self._tiles.per_tile, self.promising, self._matches.errors, cost=4)

    def leaves(self) -> tuple[np.ndarray, np.ndarray]:
        """bool[tile][node]: the blocks of the map, and those among them that are stored verbatim."""
        choices = self._tiles.device.download(self.choices)
        leaves = leaves_of(choices == SPLIT)
        return leaves, leaves & (choices == COPY)
