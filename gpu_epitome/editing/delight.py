"""Splits an image into lighting and texture (kernels/editing/delight.c).

Repeats share a texture, so the ratio of their brightness is that of the light on them. The unknowns are the logarithms
of the light at knots, one at each block's centre. Every good match says what the difference between two knots should
be, and least squares finds the smooth light that agrees best with them all. Brightness is solved first, and then each
colour's departure from it, which is held far smoother.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..basics.progress import Report
from ..device import Device
from .grid import BlockGrid
from .programs import colours_of, program_for
from .similar_blocks import MATCH_MEAN, OWN_MEAN, SimilarBlocks, Similarity, repeats_in

_LARGEST_GAIN = 6  # between two repeats, one of which may lie in shadow
_SMOOTHNESS = 0.15  # against the ratios of one block
_COLOUR_SMOOTHNESS = 30  # a light's colour changes far more slowly than a texture's
_PULL_TO_ZERO = 1e-5  # differences alone would leave the overall brightness open
_OUTLIER = 0.1  # a match whose log ratio misses the first solution by this much loses half its weight
_BLACK = 2.0  # code values, so that a ratio of dark means stays finite
_STEPS = 300  # of conjugate gradients, at most


def _conjugate_gradients(apply: Callable[[np.ndarray], np.ndarray], wanted: np.ndarray) -> np.ndarray:
    solution, residual, direction = np.zeros_like(wanted), wanted, wanted
    for _ in range(_STEPS):
        if (size := residual @ residual) < 1e-12:
            break
        moved = apply(direction)
        length = size / (direction @ moved)
        solution, residual = solution + length * direction, residual - length * moved
        direction = residual + (residual @ residual) / size * direction
    return solution


@dataclass(frozen=True)
class _KnotPairs:
    """Weighted pairs of knots: a block's own, and the one nearest to its match."""

    shape: tuple[int, int]  # rows and columns of knots
    own: np.ndarray
    other: np.ndarray
    weights: np.ndarray

    def differences(self, values: np.ndarray) -> np.ndarray:
        return values[self.own] - values[self.other]

    def _spread(self, differences: np.ndarray) -> np.ndarray:
        """The transpose of `differences`, with the weights."""
        weighted, knots = self.weights * differences, self.shape[0] * self.shape[1]
        return np.subtract(
            np.bincount(self.own, weighted, knots), np.bincount(self.other, weighted, knots), dtype=float
        )

    def solve(self, differences: np.ndarray, smoothness: float) -> np.ndarray:
        """The values at the knots that best fit these differences, bending little."""

        def apply(values: np.ndarray) -> np.ndarray:
            grid = np.pad(values.reshape(self.shape), 1, "edge")
            bend = 4 * grid[1:-1, 1:-1] - grid[:-2, 1:-1] - grid[2:, 1:-1] - grid[1:-1, :-2] - grid[1:-1, 2:]
            return self._spread(self.differences(values)) + smoothness * bend.ravel() + _PULL_TO_ZERO * values

        return _conjugate_gradients(apply, self._spread(differences))


def _evidence(grid: BlockGrid, matches: SimilarBlocks, colours: int) -> tuple[_KnotPairs, np.ndarray]:
    """A pair for each match that explains over half of its block, and the log ratios of their means, [pair][colour]."""
    block, slot = np.nonzero(matches.unexplained < 0.5)
    column, row = np.rint((matches.candidates[block, :2, slot].T + 0.5 - grid.margin) / grid.step).astype(int)
    shape, slots = (grid.down, grid.across), matches.fits.shape[1]
    weights = (1 - 2 * matches.unexplained[block, slot]) ** 2 / slots
    own, other = (matches.fits[block, slot, first : first + colours] + _BLACK for first in (OWN_MEAN, MATCH_MEAN))
    return _KnotPairs(shape, block, np.ravel_multi_index((row, column), shape, mode="clip"), weights), np.log(
        own / other
    )


def _light(pairs: _KnotPairs, ratios: np.ndarray) -> np.ndarray:
    """[knot][colour]: gains whose mean is 1."""
    grey_ratios = ratios.mean(axis=1)
    grey = pairs.solve(grey_ratios, _SMOOTHNESS / 4)
    # A match of another material in another colour is no evidence, and shows in that the rest disagree with it.
    doubt = 1 + ((pairs.differences(grey) - grey_ratios) / _OUTLIER) ** 2
    pairs = replace(pairs, weights=(pairs.weights / doubt).astype(np.float32))
    grey = pairs.solve(grey_ratios, _SMOOTHNESS / 8)
    tints = [pairs.solve(own - grey_ratios, _COLOUR_SMOOTHNESS * _SMOOTHNESS) for own in ratios.T]
    light = np.exp(np.column_stack([grey + tint for tint in tints]))
    return light / light.mean()


def delight(device: Device, pixels: np.ndarray, side: int, report: Report) -> tuple[np.ndarray, np.ndarray]:
    """The texture, and the float32 gains that give the image back from it."""
    grid, colours, (height, width, _) = BlockGrid(pixels, side), colours_of(pixels), pixels.shape
    similarity = Similarity(_LARGEST_GAIN, mean_weight=0, apart=side // 2)
    matches = repeats_in(device, grid, grid.padded(pixels), similarity)
    report(0.8)
    pairs, ratios = _evidence(grid, matches, colours)
    texture, lighting = device.empty(pixels.shape, pixels.dtype), device.empty((height, width, colours), np.float32)
    program_for(device, "editing/delight", pixels).divide_by_light(
        height * width,
        image=device.upload(pixels),
        width=width,
        knots=device.upload(_light(pairs, ratios), np.float32),
        across=grid.across,
        step=grid.step,
        texture=texture,
        lighting=lighting,
    )
    return device.download(texture), device.download(lighting)
