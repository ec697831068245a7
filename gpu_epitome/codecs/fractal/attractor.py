"""Decoding: a collage of the image's own grey, at half size, is drawn again and again until it stands still.

The maps shrink what they copy, so each iteration adds finer detail and the start is forgotten. That holds only while
the gains are small enough, and no simple bound on them is tight. So the encoder runs the decoder, and lowers the gains
wherever the image will not come to rest.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...device import Buffer, Device
from ...search.grids import sums_in
from ..collage import GAIN, Collage, in_rgb

MOST_ITERATIONS = 24
STILL = 32  # in 256ths of a code value: no texel of a file's last iteration moves by this much


@dataclass(frozen=True)
class Maps:
    """The pieces of an image of this (width, height): all that a decoder needs."""

    size: tuple[int, int]
    squares: np.ndarray  # see Collage
    geometry: np.ndarray
    terms: np.ndarray  # [piece][grey, orange, green][term]


class Attractor:
    """An image on its way to the fixed point of its maps. It starts as flat grey."""

    def __init__(self, device: Device, maps: Maps, scale: float = 1) -> None:
        self._device, self._maps, self._collage = device, maps, Collage(device, maps.squares, maps.size, scale)
        self._grey = self._collage.pieces(maps.geometry, maps.terms[:, :1])
        width, height = self._collage.drawn
        self.source = device.upload(np.full(((height + 1) // 2, (width + 1) // 2, 1), 128 * 256, np.uint16))

    def iterate(self) -> Buffer:
        """Gives each texel's move."""
        self.source, moves = self._collage.iterate(self.source, self._grey)
        return moves

    def pixels(self) -> Buffer:
        pieces = self._collage.pieces(self._maps.geometry, in_rgb(self._maps.terms))
        return self._collage.pixels(self.source, pieces, centred=True)


def decoded(device: Device, maps: Maps, iterations: int, scale: float) -> np.ndarray:
    """Each iteration adds detail of half the size, so a larger image takes a few more."""
    attractor = Attractor(device, maps, scale)
    for _ in range(iterations + (math.ceil(scale) - 1).bit_length()):
        attractor.iterate()
    return device.download(attractor.pixels())


def converge(device: Device, maps: Maps, gain_step: int) -> tuple[Attractor, int]:
    """The image once it stands still, and the iterations that took. Lowers the gains of `maps` where it would not.

    That always ends, since a piece with no gain cannot move.
    """
    gains = maps.terms[:, 0, GAIN]
    first = np.maximum(maps.squares[:, :2], 0) // 2
    stop = (np.minimum(maps.squares[:, :2] + maps.squares[:, 2:3], maps.size) + 1) // 2
    share = 1.0
    while True:
        attractor = Attractor(device, maps)
        for done in range(1, MOST_ITERATIONS + 1):
            if (moves := device.download(attractor.iterate())).max() < STILL:
                return attractor, done
        # Most of what moves only copies what moves most, so that is damped first.
        share /= 2
        moving = moves >= max(STILL, moves.max() * share)
        unstable = sums_in(moving, np.hstack([first, stop]).T) > 0
        ceiling = abs(gains[unstable]).max() * 7 // 8 // gain_step * gain_step  # an eighth less, in whole steps
        gains[unstable] = gains[unstable].clip(-ceiling, ceiling)
