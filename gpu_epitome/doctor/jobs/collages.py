"""Jobs for the kernels of the set and fractal codecs."""

import time

import numpy as np

from ...codecs.fractal.orientation import Histograms
from ...codecs.pipeline import compress_pictures
from ...device import Device
from ...images.picture import Picture
from ...options import CodecOptions

_SIDE = 64


def _compress(device: Device, images: list[np.ndarray], options: CodecOptions) -> tuple[list[int], float, str]:
    """Each image's own bytes, and the worst PSNR, which is measured by decoding."""
    pictures = [Picture(np.ascontiguousarray(image), str(n)) for n, image in enumerate(images)]
    start = time.perf_counter()
    package = compress_pictures(device, pictures, options, lambda *_: None)
    psnr, rate = min(image.psnr for image in package.images), len(images) * _SIDE**2 / (time.perf_counter() - start)
    return [len(stream) for (stream,) in package.coded.streams], psnr, f"{psnr:.1f} dB, {rate / 1e6:.2f} Mpx/s"


def _set(device: Device) -> tuple[bool, str]:
    """Two views of one texture, two pixels apart, must cost little more than one."""
    texture = (
        np.random.default_rng(1).integers(0, 256, (_SIDE // 2 + 1, _SIDE // 2, 3), np.uint8).repeat(2, 0).repeat(2, 1)
    )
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
    return bool(abs(turns).max() <= 2), f"{_SIDE**2 / (time.perf_counter() - start) / 1e6:.2f} Mpx/s"


JOBS = {"codec set": _set, "codec fractal": _fractal, "orientation histograms": _histograms}
