"""The edits against known answers, and the pictures in docs/papers.md."""

from pathlib import Path

import cv2
import numpy as np
from common import Job, psnr, table
from PIL import Image
from scipy import ndimage
from skimage import data

import gpu_epitome as ge

PICTURES = Path(__file__).parents[1] / "docs" / "pictures"


def _holes(shape: tuple[int, ...]) -> np.ndarray:
    """Four squares of 32 pixels, and a scratch of 6."""
    hole = np.zeros(shape[:2], np.uint8)
    for y, x in np.array([(0.3, 0.3), (0.3, 0.7), (0.7, 0.3), (0.7, 0.7)]) * shape[:2]:
        hole[int(y) - 16 : int(y) + 16, int(x) - 16 : int(x) + 16] = 1
    return cv2.line(hole, (shape[1] // 5, shape[0] // 2 - 20), (4 * shape[1] // 5, shape[0] // 2 + 20), 1, 6) > 0


def _half_blurred(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sharp = np.indices(image.shape[:2])[1] < image.shape[1] // 2
    return np.where(sharp[..., None], image, ndimage.gaussian_filter(image, (2, 2, 0))), sharp


def edits(job: Job) -> str:
    rows = []
    for name, image in job.photos.items():
        hole, (blurred, sharp) = _holes(image.shape), _half_blurred(image)
        damaged = image * ~hole[..., None]
        filled = [ge.edit.inpaint(damaged, hole)]
        filled += [cv2.inpaint(damaged, hole.astype(np.uint8), 5, how) for how in (cv2.INPAINT_TELEA, cv2.INPAINT_NS)]
        restored = [ge.edit.transfer(blurred, sharp), blurred]
        in_holes = [psnr(image[hole], one[hole]) for one in filled]
        in_blur = [psnr(image[~sharp], one[~sharp]) for one in restored]
        rows.append([name, *in_holes, *in_blur])
    rows.append(["mean", *np.mean([row[1:] for row in rows], axis=0)])
    return table(
        ["image", "`inpaint`", "OpenCV, Telea", "OpenCV, Navier-Stokes", "`transfer`", "its blurred input"], rows
    )


def draw_pictures() -> None:
    """Before and after, on scikit-image's CC0 brick wall."""
    wall = np.rint(data.brick()[..., None] * [1.22, 0.95, 0.8]).clip(0, 255).astype(np.uint8)[100:420, 96:416]
    y, x = np.indices(wall.shape[:2])
    hole, (blurred, sharp) = _holes(wall.shape), _half_blurred(wall)
    spotlight = 0.25 + 0.9 * np.exp(-((x - 110) ** 2 + (y - 90) ** 2) / 2e4)
    lit = (wall * spotlight[..., None]).clip(0, 255).astype(np.uint8)
    stained, painted = wall.copy(), wall.copy()
    for spot in np.random.default_rng(3).integers(30, 290, (7, 2)).tolist():
        cv2.circle(stained, spot, 3, (30, 60, 30), -1)
    cv2.circle(painted, (161, 194), 5, (40, 110, 240), -1)
    texture, light = ge.edit.delight(lit)
    pictures = {
        "inpaint": [wall * ~hole[..., None], ge.edit.inpaint(wall, hole)],
        "transfer": [blurred, ge.edit.transfer(blurred, sharp)],
        "generify": [stained, ge.edit.generify(stained)],
        "delight": [lit, texture, (light / light.max() * 255).astype(np.uint8)],
        "paint": [painted, ge.edit.paint(wall, painted)],
    }
    for name, panels in pictures.items():
        spaced = [np.pad(panel, ((0, 0), (0, 8), (0, 0)), constant_values=255) for panel in panels]
        Image.fromarray(np.hstack(spaced)[:, :-8]).save(PICTURES / f"{name}.jpg", quality=88, subsampling=0)


PARTS = {"edits": edits}

if __name__ == "__main__":
    draw_pictures()
