"""Splits an image into lighting and texture: repeats share a texture, so their ratio of brightness is the light's."""

from collections.abc import Callable

import numpy as np

from ..device import Device
from ..progress import Report
from .similar_blocks import ECHO_MEAN, OWN_MEAN, Board, Likeness

_SMOOTHNESS = 0.15  # against the ratios of one block
_COLOUR_SMOOTHNESS = 30  # a light's colour changes far more slowly than a texture's
_BLACK = 2.0  # levels, so that a ratio of dark means stays finite
_STEPS = 300


def _conjugate_gradients(apply: Callable[[np.ndarray], np.ndarray], wanted: np.ndarray) -> np.ndarray:
    solution, residual, direction = np.zeros_like(wanted), wanted, wanted
    for _ in range(_STEPS):
        if (size := residual @ residual) < 1e-12:
            break
        moved = apply(direction)
        solution, residual = (
            start + size / (direction @ moved) * way for start, way in ((solution, direction), (residual, -moved))
        )
        direction = residual + (residual @ residual) / size * direction
    return solution


def _solve(
    shape: tuple[int, int], ends: np.ndarray, weights: np.ndarray, steps: np.ndarray, smoothness: float
) -> np.ndarray:
    """The values at the knots whose differences between `ends` best fit `steps`, bending little."""

    def spread(values: np.ndarray) -> np.ndarray:
        return np.subtract(*(np.bincount(end, weights * values, shape[0] * shape[1]) for end in ends), dtype=float)

    def apply(values: np.ndarray) -> np.ndarray:
        grid = np.pad(values.reshape(shape), 1, "edge")
        bend = 4 * grid[1:-1, 1:-1] - grid[:-2, 1:-1] - grid[2:, 1:-1] - grid[1:-1, :-2] - grid[1:-1, 2:]
        return spread(values[ends[0]] - values[ends[1]]) + smoothness * bend.ravel() + 1e-5 * values

    return _conjugate_gradients(apply, spread(steps))


def delight(device: Device, pixels: np.ndarray, side: int, report: Report) -> tuple[np.ndarray, np.ndarray]:
    """The texture, and the float32 gains that give the image back from it."""
    board = Board(device, pixels, side)
    image, inside, shape = (
        board.placed(pixels),
        board.placed(np.ones(pixels.shape[:2], bool), 0),
        (board.down, board.across),
    )
    echoes = board.find(image, inside * np.uint8(255), image, 1 - inside, board.corners, Likeness(6, 0, side // 2))
    report(0.8)
    block, slot = np.nonzero(echoes.unexplained < 0.5)
    column, row = np.rint((echoes.candidates[block, :2, slot].T + 0.5 - board.margin) / board.step).astype(int)
    ends = np.array([block, np.ravel_multi_index((row, column), shape, mode="clip")])
    fits, weights = echoes.fits[block, slot], (1 - 2 * echoes.unexplained[block, slot]) ** 2 / echoes.fits.shape[1]
    ratios = np.log(
        (fits[:, OWN_MEAN:][:, : board.colours] + _BLACK) / (fits[:, ECHO_MEAN:][:, : board.colours] + _BLACK)
    )
    steps = ratios.mean(axis=1)
    grey = _solve(shape, ends, weights, steps, _SMOOTHNESS / 4)
    # A match of another material in another colour is no evidence, and shows in that the rest disagree with it.
    weights /= 1 + ((grey[ends[0]] - grey[ends[1]] - steps) / 0.1) ** 2
    grey = _solve(shape, ends, weights, steps, _SMOOTHNESS / 8)
    light = np.exp(
        np.column_stack(
            [grey + _solve(shape, ends, weights, own - steps, _COLOUR_SMOOTHNESS * _SMOOTHNESS) for own in ratios.T]
        )
    )
    height, width, _ = pixels.shape
    texture, lighting = (
        device.empty(pixels.shape, pixels.dtype),
        device.empty((height, width, board.colours), np.float32),
    )
    knots = device.upload(light / light.mean(), np.float32)
    board.program("editing/rebuild").unlight(
        height * width,
        image=device.upload(pixels),
        width=width,
        knots=knots,
        across=board.across,
        step=board.step,
        texture=texture,
        lighting=lighting,
    )
    return device.download(texture), device.download(lighting)
