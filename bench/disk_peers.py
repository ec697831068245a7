"""Pillow's lossy formats, at a given quality or size."""

import io
from functools import cache

import numpy as np
from common import psnr
from PIL import Image

# Each takes a setting from 1 to 100; the better of the two chroma resolutions counts.
_VARIANTS = {
    "JPEG": lambda level: [{"quality": level, "optimize": True, "subsampling": mode} for mode in (0, 2)],
    "JPEG2000": lambda level: [
        {"irreversible": True, "mct": 1, "no_jp2": True, "quality_mode": "dB", "quality_layers": [15 + 0.35 * level]}
    ],
    "AVIF": lambda level: [{"quality": level, "subsampling": "4:4:4", "max_threads": 1}],
}
FORMATS = tuple(_VARIANTS)


def _between(image: np.ndarray, name: str, known: int, target: float) -> list[float]:
    """For each variant, one of (log bytes, dB) where the other, number `known`, is `target`; by interpolation."""

    @cache
    def point(variant: int, level: int) -> tuple[float, float]:
        options = _VARIANTS[name](level)[variant] | ({"mct": 0} if name == "JPEG2000" and image.ndim == 2 else {})
        Image.fromarray(image).save(file := io.BytesIO(), name, **options)
        return float(np.log(file.tell())), psnr(
            image, np.asarray(Image.open(file).convert("L" if image.ndim == 2 else "RGB"))
        )

    found = []
    for variant in range(len(_VARIANTS[name](1))):
        low, high = 1, 100
        while high - low > 4:
            middle = (low + high) // 2
            low, high = (middle, high) if point(variant, middle)[known] < target else (low, middle)
        ends = np.array([point(variant, low), point(variant, high)])
        found.append(float(np.interp(target, ends[:, known], ends[:, 1 - known], left=np.nan, right=np.nan)))
    return [value for value in found if not np.isnan(value)] or [np.nan]


def bytes_at(image: np.ndarray, name: str, decibels: float) -> float:
    return float(np.exp(min(_between(image, name, 1, decibels))))


def psnr_at(image: np.ndarray, name: str, size: float) -> float:
    """Not a number if the format cannot be that small."""
    return max(_between(image, name, 0, np.log(size)))
