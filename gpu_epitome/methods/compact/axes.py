"""An image's colour axes: the principal components of its edges.

Along them the channels' coefficients are nearly uncorrelated, so most of the residual falls on the first.
"""

import numpy as np

from . import tuning

_AXIS_ONE, _LARGEST_TERM = 128, 127
_SYMMETRIC = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])  # the order of survey.c's products


class Axes:
    """For each image, from its six `edges`. Two axes span red and green, and one is grey."""

    def __init__(self, edges: np.ndarray, colours: int, count: int) -> None:
        self._count, self._terms = count, np.zeros((len(edges), 3, 3))
        if count == 1:
            self._terms[:, 0, :colours] = round(_LARGEST_TERM / np.sqrt(colours))
            return
        products = edges[:, _SYMMETRIC[:count, :count]]
        products += tuning.GREY_AXIS * (np.trace(products, axis1=1, axis2=2)[:, None, None] + 1)
        strongest_first = np.linalg.eigh(products).eigenvectors.mT[:, ::-1]
        self._terms[:, :count, :count] = np.rint(_LARGEST_TERM * strongest_first)

    def for_coder(self) -> np.ndarray:
        """What blocks.c calls `axes`."""
        inverse, images = np.linalg.pinv(self._terms / _AXIS_ONE).mT, len(self._terms)
        parts = np.full(images, self._count), self._terms.reshape(images, -1), inverse.reshape(images, -1)
        return np.column_stack(parts).astype(np.float32)

    def as_words(self, slope: int) -> np.ndarray:
        """The first words of each image's residual."""
        data = np.zeros((len(self._terms), 3, 4), np.uint8)
        data[..., :3] = self._terms.astype(np.int8).view(np.uint8)
        data[:, :2, 3] = self._count, slope
        return data.view("<u4")[..., 0]
