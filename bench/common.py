"""What the benchmarks share."""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from gpu_epitome.basics.limits import MAX_PIXELS
from gpu_epitome.device import Device
from gpu_epitome.encoder.pipeline import factor_pictures
from gpu_epitome.factoring.model import Contents
from gpu_epitome.images.collect import collect
from gpu_epitome.images.picture import Picture
from gpu_epitome.options import Options


class Unmeasured(Exception):
    """This machine cannot give a part's table, so the one in the docs stays."""


@dataclass(frozen=True)
class Job:
    folder: Path
    drawn_folder: Path
    out: Path
    backend: str  # for the part `gpu`

    @cached_property
    def photos(self) -> dict[str, np.ndarray]:
        return load(self.folder, "RGB")

    @cached_property
    def drawn(self) -> dict[str, np.ndarray]:
        return load(self.drawn_folder)

    @property
    def few(self) -> list[np.ndarray]:
        """Every third photograph, for the slow tables."""
        return list(self.photos.values())[::3]


def load(folder: Path, mode: str | None = None) -> dict[str, np.ndarray]:
    """With a mode, as 8-bit images in it."""
    images = {picture.name: picture.pixels for picture in collect(folder, MAX_PIXELS)}
    for name, pixels in images.items() if mode else ():
        top_bytes = (pixels >> 8 * (pixels.itemsize - 1)).astype(np.uint8)
        images[name] = np.asarray(Image.fromarray(top_bytes.squeeze()).convert(mode))
    return images


def factor_on(device: Device, image: np.ndarray, **options: Any) -> Contents:
    return factor_pictures(device, [Picture(image)], [None], Options(**options), lambda *_: None)[-1]


def psnr(a: np.ndarray, b: np.ndarray) -> float:
    return float(10 * np.log10(255**2 / max(np.mean((a.astype(float) - b) ** 2), 1e-10)))


def geomean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def fastest(work: Callable[[], object], runs: int = 3) -> float:
    def once() -> float:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return min(once() for _ in range(runs))


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] + ["---:"] * (len(header) - 1), *rows]
    cells = (
        [f"{cell:.2f}" if isinstance(cell, float) else str(cell).replace("|", "\\|") for cell in line] for line in lines
    )
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)
