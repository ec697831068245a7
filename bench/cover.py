"""Draws the README's picture from scikit-image's CC0 brick wall: python bench/cover.py."""

from pathlib import Path

from matplotlib.figure import Figure
from skimage import data

import gpu_epitome as ge


def draw() -> None:
    wall = data.brick()
    factoring = ge.factor(wall, psnr=36)
    page = factoring.pages[0]
    panels = [
        (wall, f"input: {wall.nbytes / 1000:.0f} kB"),
        (
            page[..., 0],
            f"epitome: {page.nbytes / 1000:.1f} kB\nmap: {(factoring.memory_bytes - page.nbytes) / 1000:.1f} kB",
        ),
        (factoring.reconstruct(), f"result: {factoring.saving:.0f}x less memory, {factoring.psnr:.0f} dB"),
    ]
    width, height, x = sum(pixels.shape[1] + 24 for pixels, _ in panels) + 24, 580, 24
    figure = Figure((width / 100, height / 100), dpi=100)
    for pixels, title in panels:  # all at one scale
        y = 16 + (512 - len(pixels)) // 2
        figure.figimage(pixels, x, y, cmap="gray", vmin=0, vmax=255)
        figure.text((x + pixels.shape[1] / 2) / width, (y + len(pixels) + 10) / height, title, ha="center", size=13)
        x += pixels.shape[1] + 24
    figure.savefig(Path(__file__).parents[1] / "docs" / "pictures" / "cover.jpg", pil_kwargs={"quality": 90})


if __name__ == "__main__":
    draw()
