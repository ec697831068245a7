"""Cherigui's method, and the kernels of the predictive and scalable codecs. None of them needs H.264."""

import time

import numpy as np

from ...codecs.predictive.entries import PIXEL, copies_at
from ...codecs.predictive.reference import CostModel, Reference
from ...codecs.scalable.restore import EMBEDDING, RestoreSettings, enlarge, restore
from ...device import Device
from ...search.exhaustive import best_in_phases, shifted_bilinearly
from ...search.grids import corners_of
from . import Job
from .engine import lossy_job

_SIDE = 96


def _rate(start: float) -> str:
    return f"{_SIDE**2 / (time.perf_counter() - start) / 1e6:.2f} Mpx/s"


def _quarter_pixels(device: Device) -> tuple[bool, str]:
    """Each block is the source from a quarter of a pixel to the right and half a pixel down, and is found there."""
    source = np.random.default_rng(1).integers(0, 32, (25, 33, 3), np.uint8) * 8
    rows = source[:-1] // 2 + source[1:] // 2
    image, anywhere = rows[:, :-1] // 4 * 3 + rows[:, 1:] // 4, np.ones((18, 26), bool)
    shifts = (0, 0), (128, 64), (64, 128)
    phases = [(shifted_bilinearly(device, 8, source, *shift), anywhere) for shift in shifts]
    corners, numbers, distances = (found[:, 0] for found in best_in_phases(device, image, phases, 8, 2))
    return np.array_equal(corners, corners_of((3, 4), 8)) and bool((numbers == 2).all()) and not distances.any(), ""


def _affine_prediction(device: Device) -> tuple[bool, str]:
    """Each block is its right neighbour, mirrored, at half the contrast and brighter: that entry must win, exactly."""
    start, plane = time.perf_counter(), np.random.default_rng(1).integers(0, 2, (_SIDE, _SIDE // 2), np.uint8) * 80
    plane = np.stack([plane + 40, 120 - plane], axis=2).reshape(_SIDE, _SIDE)  # every block's mean is 80
    source = np.roll(plane, -16, axis=1).reshape(_SIDE, -1, 16)[..., ::-1].reshape(_SIDE, _SIDE) // 2 + 50
    corners = corners_of((_SIDE // 16,) * 2, 16)
    entries = copies_at(((corners + np.array([16, 0])) % _SIDE * PIXEL)[:, None] + [[-1, 0], [0, 0], [0, 2]])
    entries[..., 2] *= -1
    reference = Reference(device, plane, 2)
    best, _ = CostModel(reference, source, 16, 10).best(corners, entries, lambda tried: np.zeros(tried.shape[:2]))
    return np.array_equal(reference.draw(corners, best, 16), source), _rate(start)


def _restoration(device: Device) -> tuple[bool, str]:
    """The upper half of a tiling holds all the detail of the lower."""
    start, cell = time.perf_counter(), np.random.default_rng(1).integers(40, 216, (6, 6, 1), np.uint8)
    source = np.tile(cell, (_SIDE // 6, _SIDE // 6, 1))
    base = source.reshape(_SIDE // 2, 2, -1, 2, 1).mean(axis=(1, 3)).astype(np.uint8)
    large, epitome = enlarge(device, base, source.shape), np.indices((_SIDE // 16,) * 2)[0] < _SIDE // 32
    known = np.concatenate([source[: _SIDE // 2], large[_SIDE // 2 :]])
    settings = RestoreSettings(EMBEDDING, patch=8, step=3, neighbours=20, reach=96, ridge=8)
    restored = restore(device, large, known, epitome, ~epitome, settings)
    return np.array_equal(restored[12:-12, 12:-12], source[12:-12, 12:-12]), _rate(start)


JOBS: dict[str, Job] = {
    "method cherigui": lambda device: lossy_job("cherigui", 1.5, device, side=64),
    "quarter pixels": _quarter_pixels,
    "affine prediction": _affine_prediction,
    "restoration": _restoration,
}
