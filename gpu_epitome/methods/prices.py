"""The search for the price of a bit at which a target is just met (kernels/methods/prices.c).

A kernel's lanes work out what each tile comes to at many prices at once. So a try is a whole ladder of prices, and the
next ladder lies between the two rungs where the target was crossed.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..device import Buffer, Device

PRICES = 32  # in one try
CHEAPEST, DEAREST = 1e-7, 1e8  # in squared code values per bit
# A first try around a guess has steps of 3.5% near it, and then ever wider ones, out to every possible price.
_OFFSETS = np.linspace(-1, 1, PRICES)
_AROUND = np.exp(0.53 * _OFFSETS + np.log(DEAREST / CHEAPEST) * _OFFSETS**31)

Tried = TypeVar("Tried")


def sum_by_image(device: Device, outcomes: Buffer, first_tiles: Buffer) -> np.ndarray:
    """From float[tile][kind][price] to [image][kind][price]. `first_tiles` ends with the number of tiles."""
    (tiles, kinds, _), images = outcomes.shape, first_tiles.shape[0] - 1
    sums = device.empty((images, kinds, PRICES), np.float32)
    device.program("methods/prices").sum_tiles(
        images * kinds * PRICES * device.widest_team,
        outcomes=outcomes,
        first_tiles=first_tiles,
        columns=kinds * PRICES,
        sums=sums,
        cost=30 + 10 * tiles / images / device.widest_team,
    )
    return device.download(sums)


def seek_prices(
    attempt: Callable[[np.ndarray], Tried],
    holds: Callable[[Tried], np.ndarray],
    *,
    rising: bool,
    guess: np.ndarray,
    precision: float,
    separately: bool = False,
) -> tuple[Tried, np.ndarray]:
    """For each guess, the dearest price (the cheapest, unless `rising`) that `holds`; if none does, the nearest.

    `attempt` takes float32[guess][PRICES]. This gives its last result, and each price's place in that. They are found
    to within the share `precision`, which one try often does if the guess is good. `separately`, a price that has
    been found stays as it is while the others are sought, so that none depends on another.
    """
    rows = np.arange(len(guess))
    prices = (guess[:, None] * _AROUND[:: 1 if rising else -1]).clip(CHEAPEST, DEAREST)
    while True:
        tried = attempt(prices.astype(np.float32))
        last = (holds(tried) * np.ones(prices.shape, int) * np.arange(PRICES)).max(axis=1)
        near, far = prices[rows, last], prices[rows, np.minimum(last + 1, PRICES - 1)]
        is_found = abs(np.log(far / near)) <= precision
        if is_found.all():
            return tried, last
        finer = near[:, None] * (far / near)[:, None] ** ((_OFFSETS + 1) / 2)
        prices = np.where(separately & is_found[:, None], prices, finer)
