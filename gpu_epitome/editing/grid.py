"""The overlapping blocks that cover an image, and the padding that they need."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..search.grids import corners_of


class BlockGrid:
    """Blocks of `side` pixels every `step`, on an image with a margin, so that its edge is covered like its middle.

    `overlap` blocks lie over a pixel along each axis. Sizes and corners are those of the padded image. A cell is a
    square of `step` pixels.
    """

    def __init__(self, pixels: np.ndarray, side: int, overlap: int = 2) -> None:
        self.side, self.step, self.margin = side, side // overlap, side // 2
        self._size = pixels.shape[:2]
        self.down, self.across = (-(-length // self.step) + 1 for length in self._size)
        self.height, self.width = ((count - 1) * self.step + side for count in (self.down, self.across))
        self.corners = corners_of((self.down, self.across), self.step)
        self._padding = [
            (self.margin, whole - own - self.margin) for whole, own in zip((self.height, self.width), self._size)
        ]

    def padded(self, pixels: np.ndarray) -> np.ndarray:
        """The image, mirrored into the margin."""
        return np.pad(pixels, [*self._padding, (0, 0)], "symmetric")

    def padded_mask(self, mask: np.ndarray, outside: int = 0) -> np.ndarray:
        return np.pad(mask.astype(np.uint8), self._padding, constant_values=outside)

    def inside(self) -> np.ndarray:
        """A padded mask that is 1 on the image."""
        return self.padded_mask(np.ones(self._size, bool))

    def cropped(self, padded: np.ndarray) -> np.ndarray:
        height, width = self._size
        return padded[self.margin : self.margin + height, self.margin : self.margin + width].copy()

    def block_means(self, mask: np.ndarray) -> np.ndarray:
        """For each block, the mean of a padded mask."""
        cells = self.side // self.step
        return sliding_window_view(self._cells(mask), (cells, cells)).mean(axis=(2, 3)).ravel()

    def cell_means(self, mask: np.ndarray) -> np.ndarray:
        """For each pixel, the mean of a padded mask over the pixel's cell."""
        return self._cells(mask).repeat(self.step, axis=0).repeat(self.step, axis=1)

    def _cells(self, mask: np.ndarray) -> np.ndarray:
        return mask.reshape(-1, self.step, self.width // self.step, self.step).mean(axis=(1, 3))
