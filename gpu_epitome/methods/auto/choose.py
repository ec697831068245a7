"""Which nodes become blocks of the map: rate-distortion choice at a price per bit (kernels/methods/auto/choose.c).

A node costs its error plus the price of its bits. From the smallest up, each keeps its match, is stored verbatim or
splits, whichever is cheapest, which gives the best tree exactly. One launch does that at 32 prices, so the search for
a target's price takes a try or two.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...factoring.layout import leaves_of
from ..prices import PRICES, seek_prices, sum_by_image
from . import tuning
from .layer import Layer

MATCH, COPY, SPLIT = range(3)
NEEDLESS, UNLIKELY, LIKELY = range(3)  # the prospects of a search for a node; see `decide`
_LAST_RESORT = 1e16  # the bits of a verbatim pixel where there can be none; choosing one then marks a failure


@dataclass(frozen=True)
class Outcomes:
    """Each array is [image], or [image][price]; `errors` has the layer before that."""

    prices: np.ndarray
    errors: np.ndarray
    entries: np.ndarray
    copied: np.ndarray  # pixels

    def at(self, places: np.ndarray) -> "Outcomes":
        """One price for each image."""
        return Outcomes(*(part[..., np.arange(len(places)), places] for part in vars(self).values()))


class Chooser:
    """Its `choices` and `costs`, [tile][node], are those of the last `decide`."""

    def __init__(self, layers: Sequence[Layer], first_tier: int) -> None:
        self._layers, self._first_tier = layers, first_tier
        tiles = self._tiles = layers[0].tiles
        device, nodes = tiles.device, (tiles.count, tiles.per_tile)
        self._program = device.program("methods/auto/choose")
        self.tile_images = device.upload(tiles.images, np.int32)
        self._first_tiles = device.upload(tiles.first_tiles, np.int32)
        self.choices, self.costs = device.empty(nodes, np.uint8), device.empty(nodes, np.float32)
        self._prospects, self.shared = device.empty(nodes, np.uint8), device.zeros(nodes, np.uint8)
        # Compression would change a verbatim block, and one entry has room for one layer's address.
        self.copies = len(layers) == 1 and not tiles.group.form
        self.copied_pixel_bytes = tiles.group.colours // tiles.page_colours * tiles.planes * tiles.group.dtype.itemsize

    def _costs_of(self, layer: Layer) -> dict[str, Any]:
        """The kernels' arguments that say what each choice costs."""
        return {
            "errors": layer.errors,
            "shared": self.shared,
            "tile_images": self.tile_images,
            "side": self._tiles.side,
            "splits": self._tiles.splits,
            "first_tier": self._first_tier,
            "entry_bits": layer.layout.entry_bits,
            "pixel_bits": 8 * self.copied_pixel_bytes if self.copies else _LAST_RESORT,
        }

    def _try(self, prices: np.ndarray) -> Outcomes:
        tiles, device, found = self._tiles, self._tiles.device, []
        uploaded = device.upload(prices)
        for layer in self._layers:  # all make the same choices, but each has its own error
            outcomes = device.empty((tiles.count, 3, PRICES), np.float32)
            self._program.try_prices(
                tiles.count * PRICES // device.lanes,
                **self._costs_of(layer),
                prices=uploaded,
                count=PRICES,
                outcomes=outcomes,
                cost=30 * tiles.per_tile,
            )
            found.append(sum_by_image(device, outcomes, self._first_tiles))
        errors, entries, copied = np.array(found, np.float64).transpose(2, 0, 1, 3)
        return Outcomes(prices, errors, entries[0], copied[0])

    def seek(
        self, holds: Callable[[Outcomes], np.ndarray], rising: bool, guess: np.ndarray, precision: float
    ) -> Outcomes:
        """At each image's price; see `seek_prices`."""
        tried, places = seek_prices(self._try, holds, rising=rising, guess=guess, precision=precision)
        return tried.at(places)

    def decide(self, prices: np.ndarray) -> None:
        self._program.decide(
            self._tiles.count,
            **self._costs_of(self._layers[0]),
            prices=self._tiles.device.upload(prices, np.float32),
            hope=tuning.HOPE,
            despair=tuning.DESPAIR,
            choices=self.choices,
            costs=self.costs,
            prospects=self._prospects,
            cost=50 * self._tiles.per_tile,
        )

    def keep_only(self, least_prospect: int) -> np.ndarray:
        """bool[tile][node]: those that a round should search. The rest are ruled out, as their errors grow stale."""
        kept = self._tiles.device.download(self._prospects) >= least_prospect
        for layer in self._layers:
            self._program.forget(
                kept.size, prospects=self._prospects, least_searched=least_prospect, errors=layer.errors, cost=4
            )
        return kept

    def leaves(self) -> tuple[np.ndarray, np.ndarray]:
        """bool[tile][node]: the blocks of the map, and those among them that are stored verbatim."""
        choices = self._tiles.device.download(self.choices)
        leaves = leaves_of(choices == SPLIT)
        return leaves, leaves & (choices == COPY)
