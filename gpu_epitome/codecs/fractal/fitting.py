"""What both encoders share: the source, its windows, and the grey maps of candidates (codecs/fractal/fit.c).

Every colour of a block is drawn from one source, the image's grey at half size. A block looks only in its own window of
that, which keeps a position short and the time per pixel constant. Given a candidate's geometry, its gain, mean and
slopes follow by least squares.
"""

from collections.abc import Iterator

import numpy as np

from ...device import Buffer, Device
from ...search.group import Group
from ...search.tiles import Tiles

WINDOW = 256  # pixels; see domains.h
TAG = 6  # a candidate is a geometry, a tag, and the colours' terms


def window_starts(corners: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """The top-left pixel of the part of the image that each block, by its own top-left (x, y), is drawn from."""
    return np.minimum(corners // WINDOW * WINDOW, np.maximum((np.add(size, 1) & ~1) - WINDOW, 0))


def by_window(corners: np.ndarray, size: tuple[int, int]) -> Iterator[tuple[np.ndarray, tuple[int, int, int, int]]]:
    """Each window's blocks, and its (left, top, width, height)."""
    keys = corners // WINDOW @ [1, size[0]]
    order = np.argsort(keys, kind="stable")
    for blocks in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        left, top = window_starts(corners[blocks[0]], size).tolist()
        yield blocks, (left, top, min(WINDOW, size[0] - left), min(WINDOW, size[1] - top))


class Fitter:
    """One image and its source on the device. `page` is the source as the shared search reads it."""

    def __init__(self, device: Device, image: np.ndarray) -> None:
        height, width, self.colours = image.shape
        self.device, self.image, self.size = device, device.upload(image), (width, height)
        self.fields, self.half = TAG + 1 + 4 * self.colours, ((width + 1) // 2, (height + 1) // 2)
        self.program = device.program("codecs/fractal/fit", DEPTH=16, PAGE_COLOURS=1, COLOURS=self.colours)
        self._image = {"image": self.image, "width": width, "height": height}
        self.grey = device.empty((height, width, 1), np.uint8)
        across, down = self.half
        self.source, coarse = (device.empty((down, across, 1), dtype) for dtype in (np.uint16, np.uint8))
        self.program.halve_grey(across * down, **self._image, grey=self.grey, source=self.source, coarse=coarse)
        self.group = Group.of_image(device, self.grey)
        self.tiles = Tiles(self.group, 16, 3)
        self.page = self.tiles.page(coarse, across, down)

    def fit(
        self, squares: Buffer, side: int, candidates: Buffer, costs: Buffer, rules: np.ndarray, rd_lambda: float
    ) -> None:
        """`rules` is each term's step and largest code; see fit_greys."""
        count, slots, _ = candidates.shape
        self.program.fit_greys(
            count * slots,
            **self._image,
            source=self.source,
            squares=squares,
            slots=slots,
            rules=self.device.upload(rules, np.int32),
            rd_lambda=rd_lambda,
            candidates=candidates,
            costs=costs,
            cost=150 * side**2,
        )
