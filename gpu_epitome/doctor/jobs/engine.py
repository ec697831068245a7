"""Small jobs whose answers are known by construction. Each gives whether it was right, and its throughput."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from ...device import Device
from ...device.copies import add_copies, copy_rectangle, scatter_rows
from ...encoder.pipeline import factor_pictures
from ...factoring.decode import Decoder
from ...factoring.model import Contents
from ...images.picture import Picture
from ...options import Options
from ...search.exhaustive import best_matches

_SIDE = 128  # jobs are small, since the tests run them on drivers that are a hundred times slower than a GPU
_WALL_UNIT = 192  # pixels, for nine bricks
_PERIOD = 27


def _noise(*shape: int) -> np.ndarray:
    return np.random.default_rng(1).integers(0, 256, shape, np.uint8)


def wall(side: int = _SIDE) -> np.ndarray:
    """Soft coloured bricks in perspective, under uneven light. They have one size, whatever the wall's."""
    y, x = np.indices((side, side)) / _WALL_UNIT
    u, v = 9 * x / (1 + 0.3 * x) + 0.4 * y, 12 * y / (1 + 0.3 * x)
    brick = np.minimum(4 * abs(np.sin(np.pi * (u + np.floor(v) / 2)) * np.sin(np.pi * v)), 1)
    colour = brick[..., None] * [-20, -110, -130] + [200, 195, 180]
    return (colour * (0.6 + 0.4 * y[..., None])).astype(np.uint8)


def _factor(device: Device, pixels: np.ndarray, options: Options) -> tuple[Contents, Decoder, str]:
    start = time.perf_counter()
    (contents,) = factor_pictures(device, [Picture(pixels, "test", "test")], [None], options, lambda *_: None)
    rate = f"{pixels[..., 0].size / (time.perf_counter() - start) / 1e6:.2f} Mpx/s"
    return (
        contents,
        Decoder(device, contents.atlases[0]),
        f"{contents.source_bytes / contents.memory_bytes:.1f}x, {rate}",
    )


def _matching(dtype: type, side: int, prune: bool, device: Device) -> tuple[bool, str]:
    """The image is the source moved by (5, 3), and one brighter in one channel."""
    source = (_noise(side, side, 3) // 2).astype(dtype)
    image = source[3:, 5:] + np.array([1, 0, 0], dtype)
    start = time.perf_counter()
    xy, ssd = best_matches(device, image, source, 8, 2, prune)
    rate = len(xy) * (side - 7) ** 2 * 192 / (time.perf_counter() - start)
    truth = np.indices(((side - 3) // 8, (side - 5) // 8)).reshape(2, -1).T[:, ::-1] * 8 + (5, 3)
    return np.array_equal(xy[:, 0], truth) and bool((ssd[:, 0] == 64).all()), f"{rate / 1e9:.0f} GMAC/s"


def _copies(device: Device) -> tuple[bool, str]:
    """What a large input's parts need."""
    pixels, sums, order = _noise(40, 50, 3), _noise(3, 99).astype(np.int64) << 40, np.array([2, 0, 1], np.int32)
    part = copy_rectangle(device, device.upload(pixels), slice(3, 99), slice(5, 22))
    scattered, total = device.zeros(sums.shape, np.int64), add_copies(device, device.upload(sums))
    scatter_rows(device, device.upload(sums), device.upload(order), scattered)
    got = device.download(part), device.download(scattered)[order], device.download(total)[0]
    return all(map(np.array_equal, got, (pixels[3:, 5:22], sums, sums.sum(axis=0)))), ""


def _tiling(device: Device) -> tuple[bool, str]:
    """A tiling must shrink to a few periods and come back whole; halfway between pixels lies their mean."""
    pixels = np.tile(_noise(_PERIOD, _PERIOD, 3), (8, 8, 1))[:_SIDE, :_SIDE].copy()
    contents, decoder, detail = _factor(device, pixels, Options(exact=True, compact=False))
    whole = np.array_equal(decoder.pixels(device, contents.images[0], (0, 0, _SIDE, _SIDE)), pixels)
    between = np.stack([np.arange(1, _SIDE), np.full(_SIDE - 1, 0.5)], axis=1)
    blended = np.allclose(decoder.samples(device, contents.images[0], between), pixels[0, 1:] / 2 + pixels[0, :-1] / 2)
    return whole and blended and contents.memory_bytes < pixels.nbytes / 8, detail


def _material(device: Device) -> tuple[bool, str]:
    """Two layers each meet their target, and a mip level is near the means of the pixels."""
    pixels, options = wall(), Options(psnr=34, effort="fast", compact=False, mipmaps=True, kind="data")
    pictures = [Picture(pixels, "a"), Picture(255 - pixels[..., 1:2], "b")]
    (contents,) = factor_pictures(device, pictures, [None] * 2, options, lambda *_: None, [options] * 2)
    means, half = pixels.reshape(-1, 2, _SIDE // 2, 2, 3).mean(axis=(1, 3)), (0, 0, _SIDE // 2, _SIDE // 2)
    error = Decoder(device, contents.atlases[0]).pixels(device, contents.images[0], half, mip=1) - means
    is_near = error.std() < 2 * contents.images[0].info.rms  # on sound kernels the two are about equal
    return is_near and contents.atlases[1].shares_map, f"{contents.source_bytes / contents.memory_bytes:.1f}x"


def lossy_job(method: str, least_saving: float, device: Device, side: int = _SIDE) -> tuple[bool, str]:
    pixels = wall(side)
    contents, decoder, detail = _factor(device, pixels, Options(psnr=34, method=method, effort="fast", compact=False))
    error = decoder.pixels(device, contents.images[0], (0, 0, side, side)).astype(float) - pixels
    return (error**2).mean() <= 255**2 / 10**3.4 and contents.memory_bytes < pixels.nbytes / least_saving, detail


JOBS: dict[str, Callable[[Device], tuple[bool, str]]] = {
    "matching, 8 bits": partial(_matching, np.uint8, 128, False),
    "matching with pruning": partial(_matching, np.uint8, 96, True),
    "matching, 16 bits": partial(_matching, np.uint16, 48, False),
    "copies": _copies,
    "exact and decoding": _tiling,
    "method auto": partial(lossy_job, "auto", 12),
    "material and mips": _material,
    "method wang": partial(lossy_job, "wang", 4),
}
