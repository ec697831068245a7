"""Brightens a dim image of 16 bits for an edit, and dims the result again.

The edits' thresholds are shares of the peak, of which 10 or 12 bits that are held in 16 use little. The gain is a whole
number, so a pixel that the edit leaves alone comes back exactly.
"""

import numpy as np

_BRIGHTEST = 32767  # half of the peak, which leaves room for a result that is brighter than the image


class Brightening:
    """One gain for the colours of all these images, which have the same channels and depth. Alpha has none."""

    def __init__(self, *images: np.ndarray) -> None:
        channels, dtype = images[0].shape[2], images[0].dtype
        self._gains, colours = np.ones(channels, dtype), 3 if channels > 2 else 1
        if dtype.itemsize > 1:
            brightest = max(1, *(int(pixels[..., :colours].max()) for pixels in images))
            self._gains[:colours] = max(1, _BRIGHTEST // brightest)

    def applied(self, pixels: np.ndarray) -> np.ndarray:
        return pixels * self._gains

    def undone(self, pixels: np.ndarray) -> np.ndarray:
        return np.rint(pixels / self._gains).astype(pixels.dtype) if self._gains.max() > 1 else pixels
