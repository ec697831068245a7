"""Which nodes become blocks of the map: the rate-distortion choice (kernels/methods/auto/choose.c).

A node costs its error plus lambda times its bits. From the smallest up, each keeps its match, is stored verbatim or
splits, whichever is cheapest, which gives the best tree exactly. One launch does that for a whole ladder of lambdas. In
the search for a target, the next ladder lies between the two rungs where it was crossed, so a try or two do.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...factoring.layout import leaves_of
from ...search.records import picked
from . import tuning
from .layer import Layer

MATCH, COPY, SPLIT = range(3)
NEEDLESS, UNLIKELY, LIKELY = range(3)  # the prospects of a search for a node; see `decide`
_LAST_RESORT = 1e16  # the bits of a verbatim pixel where there can be none; choosing one then marks a failure
_RUNGS = 32  # lambdas in one try
_LEAST_LAMBDA, _MOST_LAMBDA = 1e-7, 1e8
# A first try around a guess has steps of 3.5% near it, and then ever wider ones, out to every possible lambda.
_OFFSETS = np.linspace(-1, 1, _RUNGS)
_FIRST_LADDER = np.exp(0.53 * _OFFSETS + np.log(_MOST_LAMBDA / _LEAST_LAMBDA) * _OFFSETS**31)


@dataclass(frozen=True)
class Outcomes:
    """Each array is [image], or [image][lambda]; `errors` has the layer before that."""

    lambdas: np.ndarray
    errors: np.ndarray
    entries: np.ndarray
    copied: np.ndarray  # pixels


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
        self.copies = len(layers) == 1 and not tiles.group.page_format
        self.copied_pixel_bytes = tiles.group.colours // tiles.page_colours * tiles.planes * tiles.group.dtype.itemsize

    def _costs_of(self, layer: Layer) -> dict[str, Any]:
        """The kernels' arguments that say what each choice costs."""
        return {
            "errors": layer.errors,
            "shared": self.shared,
            "tile_images": self.tile_images,
            **self._tiles.as_tree,
            "first_tier": self._first_tier,
            "entry_bits": layer.layout.entry_bits,
            "pixel_bits": 8 * self.copied_pixel_bytes if self.copies else _LAST_RESORT,
        }

    def _try(self, lambdas: np.ndarray) -> Outcomes:
        tiles, device, found = self._tiles, self._tiles.device, []
        uploaded = device.upload(lambdas)
        for layer in self._layers:  # all make the same choices, but each has its own error
            outcomes = device.empty((tiles.count, 3, _RUNGS), np.float32)
            sums = device.empty((len(tiles.grids), 3, _RUNGS), np.float32)
            self._program.try_lambdas(
                tiles.count * _RUNGS // device.lanes,
                **self._costs_of(layer),
                lambdas=uploaded,
                count=_RUNGS,
                outcomes=outcomes,
                cost=30 * tiles.per_tile,
            )
            self._program.sum_tiles(
                math.prod(sums.shape) * device.widest_team,
                outcomes=outcomes,
                first_tiles=self._first_tiles,
                columns=3 * _RUNGS,
                sums=sums,
                cost=30 + 10 * tiles.count / len(tiles.grids) / device.widest_team,
            )
            found.append(device.download(sums))
        errors, entries, copied = np.array(found, np.float64).transpose(2, 0, 1, 3)
        return Outcomes(lambdas, errors, entries[0], copied[0])

    def seek(
        self, holds: Callable[[Outcomes], np.ndarray], rising: bool, guess: np.ndarray, precision: float
    ) -> Outcomes:
        """At each image's highest lambda (the lowest, unless `rising`) that `holds`; if none does, at the nearest.

        They are found to within the share `precision`, which one try often does if the `guess` is good.
        """
        images, ladder = np.arange(len(guess)), _FIRST_LADDER if rising else _FIRST_LADDER[::-1]
        lambdas = (guess[:, None] * ladder).clip(_LEAST_LAMBDA, _MOST_LAMBDA)
        while True:
            tried = self._try(lambdas.astype(np.float32))
            last = np.where(np.broadcast_to(holds(tried), lambdas.shape), np.arange(_RUNGS), 0).max(axis=1)
            near, far = lambdas[images, last], lambdas[images, np.minimum(last + 1, _RUNGS - 1)]
            if (abs(np.log(far / near)) <= precision).all():
                return picked(tried, np.s_[..., images, last])
            lambdas = near[:, None] * (far / near)[:, None] ** ((_OFFSETS + 1) / 2)

    def decide(self, lambdas: np.ndarray) -> None:
        self._program.decide(
            self._tiles.count,
            **self._costs_of(self._layers[0]),
            lambdas=self._tiles.device.upload(lambdas, np.float32),
            split_above=tuning.SPLIT_ABOVE,
            skip_above=tuning.SKIP_ABOVE,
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
