"""The base layer enlarged, and its missing detail learned from the epitome: E-LLE and E-LLM (scalable/restore.c).

For each patch to restore, the nearest patches of the enlarged base layer are found within the epitome, where the true
detail is known. The patch gets a weighted sum of their detail. With locally linear embedding (E-LLE) the weights are
those that best rebuild the patch from its neighbours; with local linear mapping (E-LLM) they come from a ridge
regression from base to detail. Overlapping patches are averaged. A decoder does all this, so it is in integers.
"""

from dataclasses import dataclass

import numpy as np

from ...device import WIDEST_LANES, Buffer, Device
from ..base import Shape
from ..h264_syntax import MACROBLOCK

RESTORATIONS = ("llm", "lle", "none")
MAPPING, EMBEDDING, INTERPOLATION = range(3)
PATCHES = (4, 8, 12, 16)
MOST_NEIGHBOURS, FARTHEST = 32, 128
_TERMS = 16  # that describe a patch, as in restore.c
_PATCHES_AT_ONCE = 2048  # on a CPU, so that their equations stay in the cache


@dataclass(frozen=True)
class RestoreSettings:
    """How patches are restored. Each field is a byte of the stream."""

    restoration: int
    patch: int
    step: int
    neighbours: int
    reach: int
    ridge: int  # in sixteenths of the neighbours' mean squared distance

    @property
    def is_possible(self) -> bool:
        search = 1 <= self.neighbours <= MOST_NEIGHBOURS and 1 <= self.reach <= FARTHEST
        patches = self.patch in PATCHES and 2 <= self.step <= self.patch
        return search and patches and self.restoration < len(RESTORATIONS) and self.ridge > 0


def enlarge(device: Device, base: np.ndarray, shape: Shape) -> np.ndarray:
    large, (height, width, planes) = device.empty(shape, np.uint8), base.shape
    device.program("codecs/scalable/restore").enlarge(
        large.nbytes,
        base=device.upload(base),
        width=width,
        height=height,
        planes=planes,
        across=shape[1],
        large=large,
        cost=300,
    )
    return device.download(large)


def _patches(blocks: np.ndarray, size: int, step: int) -> tuple[np.ndarray, np.ndarray]:
    """Every patch's corner, as a pixel's number; and whether it touches these macroblocks."""
    height, width = (MACROBLOCK * side for side in blocks.shape)
    tops, lefts = (np.arange(0, side - size + step, step).clip(max=side - size) for side in (height, width))
    y, x = np.ix_(tops, lefts)
    ends = [blocks[(y + dy) // MACROBLOCK, (x + dx) // MACROBLOCK] for dy in (0, size - 1) for dx in (0, size - 1)]
    return y * width + x, np.any(ends, axis=0)


class NeighbourSearch:
    """Every place of the enlarged base layer, described so that a patch can find its neighbours in the epitome."""

    def __init__(self, device: Device, large: Buffer, epitome: np.ndarray, settings: RestoreSettings) -> None:
        self._device, self._settings, self._program = device, settings, device.program("codecs/scalable/restore")
        height, width, planes = large.shape
        self.stride = stride = width * height + WIDEST_LANES
        self.words, self.energies = device.empty((4, stride), np.int32), device.empty(stride, np.int32)
        self._places = dict(words=self.words, energies=self.energies, stride=stride, width=width, height=height)
        blocks = device.upload(epitome, np.uint8)
        self._program.describe_places(
            stride, **self._places, large=large, planes=planes, size=settings.patch, epitome=blocks, cost=500
        )

    def nearest(self, corners: Buffer) -> Buffer:
        """int[patch][neighbour]: places, or -1 where too few are within reach."""
        device, reach, shape = self._device, self._settings.reach, (corners.shape[0], self._settings.neighbours)
        places = device.empty(shape, np.int32)
        self._program.nearest_places(
            shape[0],
            **self._places,
            corners=corners,
            reach=reach,
            k=shape[1],
            distances=device.empty(shape, np.int32),
            places=places,
            cost=12 * (2 * reach + 1) ** 2 / device.lanes,
        )
        return places


def restore(
    device: Device,
    large: np.ndarray,
    known: np.ndarray,
    epitome: np.ndarray,
    missing: np.ndarray,
    settings: RestoreSettings,
) -> np.ndarray:
    """`known`, with its `missing` macroblocks made from the enlarged base layer and those of the `epitome`."""
    if settings.restoration == INTERPOLATION or not (epitome.any() and missing.any()):
        return known
    program = device.program("codecs/scalable/restore")
    (height, width, planes), k = large.shape, settings.neighbours
    corners, wanted = _patches(missing, settings.patch, settings.step)
    corners = corners[wanted]
    base = device.upload(large)
    known_places = NeighbourSearch(device, base, epitome, settings)
    places, weights = np.empty((2, len(corners), k), np.int32)

    def learn(start: int, stop: int) -> None:
        count, own = stop - start, device.upload(corners[start:stop], np.int32)
        found, learned = known_places.nearest(own), device.empty((count, k), np.int32)
        scratch = device.empty((count, k, k + 1 + _TERMS), np.int32)
        program.learn_weights(
            count,
            words=known_places.words,
            stride=known_places.stride,
            corners=own,
            places=found,
            k=k,
            embed=settings.restoration,
            ridge=settings.ridge,
            scratch=scratch,
            weights=learned,
            cost=3 * k**3,
        )
        places[start:stop], weights[start:stop] = device.download(found), device.download(learned)

    each = 4 * k * (k + _TERMS + 4)  # bytes: a patch's equations, places and weights
    device.in_pieces(len(corners), each if device.is_gpu else max(each, device.memory // _PATCHES_AT_ONCE), learn)
    restored, numbers = device.empty(large.shape, np.uint8), wanted.cumsum().reshape(wanted.shape) - 1
    program.add_detail(
        large.size,
        large=base,
        known=device.upload(known),
        width=width,
        height=height,
        planes=planes,
        missing=device.upload(missing, np.uint8),
        size=settings.patch,
        step=settings.step,
        numbers=device.upload(numbers, np.int32),
        across=wanted.shape[1],
        down=wanted.shape[0],
        places=device.upload(places),
        weights=device.upload(weights),
        k=k,
        restored=restored,
        cost=8 * k * (settings.patch / settings.step) ** 2,
    )
    return device.download(restored)
