"""Jobs for the kernels of the disk codecs. None of them needs H.264."""

import time

import numpy as np

from ...codecs.fractal.orientation import Histograms
from ...codecs.pipeline import compress_pictures
from ...codecs.predictive.entries import PIXEL, copies_at
from ...codecs.predictive.reference import CostModel, Reference
from ...codecs.scalable.restore import EMBEDDING, RestoreSettings, enlarge, restore
from ...device import Device
from ...images.picture import Picture
from ...options import CodecOptions
from ...search.exhaustive import best_in_phases, shifted_bilinearly
from ...search.grids import corners_of
from .engine import noise, speed

_SIDE = 64
_PLANE_SIDE = 96  # whole macroblocks


def _compress(device: Device, images: list[np.ndarray], options: CodecOptions) -> tuple[list[int], float, str]:
    """Each image's own bytes, and the worst PSNR, which is measured by decoding."""
    pictures = [Picture(np.ascontiguousarray(image), str(n)) for n, image in enumerate(images)]
    start = time.perf_counter()
    package = compress_pictures(device, pictures, options, lambda *_: None)
    psnr, rate = min(image.psnr for image in package.images), speed(len(images) * _SIDE**2, start)
    return [len(stream) for (stream,) in package.coded.streams], psnr, f"{psnr:.1f} dB, {rate}"


def _set(device: Device) -> tuple[bool, str]:
    """Two views of one texture, two pixels apart, must cost little more than one."""
    texture = noise(_SIDE // 2 + 1, _SIDE // 2, 3).repeat(2, axis=0).repeat(2, axis=1)
    sizes, psnr, detail = _compress(device, [texture[2:], texture[:-2]], CodecOptions("set", psnr=30))
    return psnr >= 30 and sum(sizes) < texture.size / 12, detail


def _fractal(device: Device) -> tuple[bool, str]:
    """A straight edge looks the same at every scale, so a few bytes must draw it well."""
    y, x = np.indices((_SIDE, _SIDE))
    edge = (120 + 80 * np.clip(0.8 * x + 0.6 * y - 40, -1, 1)).astype(np.uint8)
    _, psnr, detail = _compress(device, [edge[..., None]], CodecOptions("fractal", bpp=0.3))
    return psnr >= 35, detail


def _histograms(device: Device) -> tuple[bool, str]:
    """Stripes at 45 degrees match themselves unturned, or mirrored with a quarter turn; and with half a turn more."""
    stripes = (128 + 100 * np.sin(np.indices((_SIDE, _SIDE, 1)).sum(axis=0) / 5)).astype(np.uint8)
    start = time.perf_counter()
    (found,) = Histograms(device, device.upload(stripes), (0, 0, _SIDE, _SIDE), 8).candidates(np.array([[30, 31]]), 1)
    angles, mirrors = np.divmod(found[:, 3], 2)
    turns = (angles - 64 * mirrors + 64) % 128 - 64
    return bool(abs(turns).max() <= 2), speed(_SIDE**2, start)


def _quarter_pixels(device: Device) -> tuple[bool, str]:
    """Each block is the source from a quarter of a pixel to the right and half a pixel down, and is found there."""
    source = noise(25, 33, 3, high=32) * 8
    rows = source[:-1] // 2 + source[1:] // 2
    image, anywhere = rows[:, :-1] // 4 * 3 + rows[:, 1:] // 4, np.ones((18, 26), bool)
    shifts = (0, 0), (128, 64), (64, 128)
    phases = [(shifted_bilinearly(device, 8, source, *shift), anywhere) for shift in shifts]
    corners, numbers, distances = (found[:, 0] for found in best_in_phases(device, image, phases, 8, 2))
    return np.array_equal(corners, corners_of((3, 4), 8)) and bool((numbers == 2).all()) and not distances.any(), ""


def _affine_prediction(device: Device) -> tuple[bool, str]:
    """Each block is its right neighbour, mirrored, at half the contrast and brighter: that entry must win, exactly."""
    start, plane = time.perf_counter(), noise(_PLANE_SIDE, _PLANE_SIDE // 2, high=2) * 80
    plane = np.stack([plane + 40, 120 - plane], axis=2).reshape(_PLANE_SIDE, _PLANE_SIDE)  # every block's mean is 80
    mirrored = np.roll(plane, -16, axis=1).reshape(_PLANE_SIDE, -1, 16)[..., ::-1]
    source = mirrored.reshape(plane.shape) // 2 + 50
    corners = corners_of((_PLANE_SIDE // 16,) * 2, 16)
    entries = copies_at(((corners + np.array([16, 0])) % _PLANE_SIDE * PIXEL)[:, None] + [[-1, 0], [0, 0], [0, 2]])
    entries[..., 2] *= -1
    reference = Reference(device, plane, 2)
    best, _ = CostModel(reference, source, 16, 10).best(corners, entries, lambda tried: np.zeros(tried.shape[:2]))
    return np.array_equal(reference.draw(corners, best, 16), source), speed(_PLANE_SIDE**2, start)


def _restoration(device: Device) -> tuple[bool, str]:
    """The upper half of a tiling holds all the detail of the lower."""
    start, cell = time.perf_counter(), noise(6, 6, 1, low=40, high=216)
    source = np.tile(cell, (_PLANE_SIDE // 6, _PLANE_SIDE // 6, 1))
    base = source.reshape(_PLANE_SIDE // 2, 2, -1, 2, 1).mean(axis=(1, 3)).astype(np.uint8)
    large, epitome = enlarge(device, base, source.shape), np.indices((_PLANE_SIDE // 16,) * 2)[0] < _PLANE_SIDE // 32
    known = np.concatenate([source[: _PLANE_SIDE // 2], large[_PLANE_SIDE // 2 :]])
    settings = RestoreSettings(EMBEDDING, patch=8, step=3, neighbours=20, reach=96, ridge=8)
    restored = restore(device, large, known, epitome, ~epitome, settings)
    return np.array_equal(restored[12:-12, 12:-12], source[12:-12, 12:-12]), speed(_PLANE_SIDE**2, start)


JOBS = {
    "codec set": _set,
    "codec fractal": _fractal,
    "orientation histograms": _histograms,
    "quarter pixels": _quarter_pixels,
    "affine prediction": _affine_prediction,
    "restoration": _restoration,
}
