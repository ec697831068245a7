"""Draws the README's picture from scikit-image's CC0 cup of coffee: python bench/cover.py."""

from pathlib import Path

import numpy as np
import peers
from common import psnr
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from skimage import data

import gpu_epitome as ge

_BLOCK = 5, 5
_LEFT, _TOP, _WIDTH, _HEIGHT, _ZOOM = 318, 226, 72, 100, 4
_GAP, _TITLE = 16, 48


def draw() -> None:
    photo = data.coffee()
    astc = peers.astc(photo, _BLOCK, 98)
    factoring = ge.factor(photo, psnr=psnr(photo, astc))
    ours, astc_bytes = factoring.reconstruct(), 16 * photo[..., 0].size / np.prod(_BLOCK)

    def zoomed(pixels: np.ndarray) -> np.ndarray:
        return pixels[_TOP : _TOP + _HEIGHT, _LEFT : _LEFT + _WIDTH].repeat(_ZOOM, axis=0).repeat(_ZOOM, axis=1)

    panels = [
        (ours, f"drawn from the compact form, in {factoring.saving:.1f}x less memory"),
        (zoomed(photo), f"source: {photo.nbytes / 1000:.0f} kB"),
        (zoomed(ours), f"ours: {factoring.memory_bytes / 1000:.0f} kB, {factoring.psnr:.1f} dB"),
        (zoomed(astc), f"ASTC 5x5: {astc_bytes / 1000:.0f} kB, {psnr(photo, astc):.1f} dB"),
    ]
    width, height = sum(pixels.shape[1] + _GAP for pixels, _ in panels) + _GAP, len(photo) + _GAP + _TITLE
    figure, x = Figure((width / 100, height / 100), dpi=100), _GAP
    for pixels, title in panels:
        figure.figimage(pixels, x, _GAP)
        figure.text((x + pixels.shape[1] / 2) / width, 1 - 0.7 * _TITLE / height, title, ha="center", size=14)
        x += pixels.shape[1] + _GAP
    corner = _GAP + _LEFT, _GAP + len(photo) - _TOP - _HEIGHT
    figure.patches.append(Rectangle(corner, _WIDTH, _HEIGHT, fill=False, color="white", zorder=1))
    path = Path(__file__).parents[1] / "docs" / "pictures" / "cover.jpg"
    figure.savefig(path, pil_kwargs={"quality": 93, "subsampling": 0})


if __name__ == "__main__":
    draw()
