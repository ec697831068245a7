"""Which nodes become blocks of the map: rate-distortion choice at a price per bit (kernels/choose.c)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..factoring.layout import leaves_of
from ..search.matches import Layer

MATCH, COPY, SPLIT = range(3)
CHEAPEST, DEAREST = 1e-7, 1e8  # prices, in squared levels per bit
_LAST_RESORT = 1e16  # the bits of a verbatim pixel where there can be none; choosing one then marks a failure
_PRICES = 32
_HOPE = 4.0  # a split adds three entries, and never removes all the error


@dataclass(frozen=True)
class Outcomes:
    """Each array is [image], or [image][price]; `errors` has the layer before that."""

    prices: np.ndarray
    errors: np.ndarray
    entries: np.ndarray
    copied: np.ndarray  # pixels


class Chooser:
    def __init__(self, layers: Sequence[Layer], first_level: int) -> None:
        self._layers, self._first_level = layers, first_level
        tiles = self._tiles = layers[0].tiles
        device, nodes = tiles.device, (tiles.count, tiles.per_tile)
        self._program = device.program("choose")
        self.tile_images = device.upload(tiles.images, np.int32)
        self._first_tiles = device.upload(tiles.first_tiles, np.int32)
        self.choices, self.costs = device.empty(nodes, np.uint8), device.empty(nodes, np.float32)
        self.promising, self.shared = device.empty(nodes, np.uint8), device.zeros(nodes, np.uint8)
        # Compression would change a verbatim block, and one entry has room for one layer's address.
        self.copies = len(layers) == 1 and not tiles.group.form
        self.copied_pixel_bytes = tiles.group.colours // tiles.page_colours * tiles.planes * tiles.group.dtype.itemsize

    def _arguments(self, layer: Layer) -> tuple[object, ...]:
        bits = 32 * layer.layout.words, 8 * self.copied_pixel_bytes if self.copies else _LAST_RESORT
        return (
            layer.errors,
            self.shared,
            self.tile_images,
            self._tiles.side,
            self._tiles.splits,
            self._first_level,
            *bits,
        )

    def _try(self, prices: np.ndarray) -> Outcomes:
        tiles, device, columns, found = self._tiles, self._tiles.device, 3 * _PRICES, []
        for layer in self._layers:  # all make the same choices, but each has its own error
            each, sums = (device.empty((count, 3, _PRICES), np.float32) for count in (tiles.count, len(prices)))
            items, arguments = tiles.count * _PRICES // device.lanes, self._arguments(layer)
            self._program.try_prices(items, *arguments, device.upload(prices), _PRICES, each, cost=30 * tiles.per_tile)
            self._program.sum_tiles(
                len(prices) * columns, each, self._first_tiles, columns, sums, cost=10 * tiles.count / len(prices)
            )
            found.append(device.download(sums))
        errors, entries, copied = np.array(found, np.float64).transpose(2, 0, 1, 3)
        return Outcomes(prices, errors, entries[0], copied[0])

    def seek(self, holds: Callable[[Outcomes], np.ndarray], rising: bool, passes: int) -> Outcomes:
        """Per image, the dearest price (the cheapest, unless `rising`) that `holds`; if none does, the nearest."""
        images = np.arange(len(self._tiles.grids))
        near, far = (np.full(len(images), end) for end in (CHEAPEST, DEAREST)[:: 1 if rising else -1])
        for _ in range(passes):
            prices = near[:, None] * (far / near)[:, None] ** np.linspace(0, 1, _PRICES)
            tried = self._try(prices.astype(np.float32))
            last = (np.broadcast_to(holds(tried), prices.shape) * np.arange(_PRICES)).max(axis=1)
            near, far = prices[images, last], prices[images, np.minimum(last + 1, _PRICES - 1)]
        return Outcomes(*(part[..., images, last] for part in vars(tried).values()))

    def decide(self, prices: np.ndarray) -> None:
        tiles = self._tiles
        self._program.decide(
            tiles.count,
            *(*self._arguments(self._layers[0]), tiles.device.upload(prices, np.float32), _HOPE),
            *(self.choices, self.costs, self.promising),
            cost=50 * tiles.per_tile,
        )

    def forget_the_rest(self) -> None:
        """Rule out the nodes that a round will skip: their errors would no longer be true of the page."""
        for layer in self._layers:
            self._program.forget(self._tiles.count * self._tiles.per_tile, self.promising, layer.errors, cost=4)

    def leaves(self) -> tuple[np.ndarray, np.ndarray]:
        """bool[tile][node]: the blocks of the map, and those among them that are stored verbatim."""
        choices = self._tiles.device.download(self.choices)
        leaves = leaves_of(choices == SPLIT)
        return leaves, leaves & (choices == COPY)
