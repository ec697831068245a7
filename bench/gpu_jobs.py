"""What the part `gpu` times. `python gpu_jobs.py NAME BACKEND FOLDER` does one, and prints its figures as JSON."""

import io
import json
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from common import factor_on, load
from PIL import Image

from gpu_epitome.device import Device, open_device
from gpu_epitome.factoring.decode import Decoder
from gpu_epitome.options import Compute
from gpu_epitome.resident.pack import Packer, joined
from gpu_epitome.resident.reads import Resident
from gpu_epitome.search.exhaustive import best_matches

_CELL = 512
_WARM_SECONDS = 3  # a job is repeated for about this long
_MOST_RUNS = 20
_RESIDENT_SIZE, _RESIDENT_BYTES = (2048, 1024), 500_000_000  # ten times an H100's cache
_PIXELS = 10_000_000
_CROP, _CROPS, _CROPS_A_CALL = 224, 2048, 256

Work = Callable[[], str | None]  # it may give a note on its result


def mosaic(photos: list[np.ndarray], width: int, height: int) -> np.ndarray:
    """Squares from the photographs, each at a scale of its own, so that nothing repeats exactly."""
    photos = sorted(photos, key=lambda photo: -np.diff(photo.astype(np.int16), axis=1).std())  # the busiest first
    canvas, random = Image.new("RGB", (width, height)), np.random.default_rng(0)
    for (row, column), photo in zip(np.ndindex(-(-height // _CELL), -(-width // _CELL)), cycle(photos)):
        side = min(*photo.shape[:2], _CELL) * random.uniform(0.8, 1)
        left, top = random.uniform(0, photo.shape[1] - side), random.uniform(0, photo.shape[0] - side)
        square = Image.fromarray(photo).resize((_CELL, _CELL), box=(left, top, left + side, top + side))
        canvas.paste(square, (column * _CELL, row * _CELL))
    return np.array(canvas)


def _factoring(width: int, height: int, **options: Any) -> Callable[[Device, list[np.ndarray]], Work]:
    def prepare(device: Device, photos: list[np.ndarray]) -> Work:
        image = mosaic(photos, width, height)
        factor_on(device, image[:128, :128].copy(), **options)  # compiles most kernels

        def work() -> str:
            contents = factor_on(device, image, **options)
            return f"{contents.source_bytes / contents.memory_bytes:.2f}x at {contents.images[0].info.psnr:.2f} dB"

        return work

    return prepare


def _match_inputs(photos: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    image = mosaic(photos, 1024, 1024)
    return image, image[::-1].copy()


def _matching(device: Device, photos: list[np.ndarray]) -> Work:
    image, source = _match_inputs(photos)
    best_matches(device, image[:64, :64], source[:64, :64], 8, 8)
    return lambda: f"distances sum to {best_matches(device, image, source, 8, 8)[1].sum()}"


def _matching_in_torch(device: Device, photos: list[np.ndarray]) -> Work:
    import torch

    # Centred bytes are exact in TF32, and their sums in float32, so this is exact matching on the tensor cores.
    torch.backends.cuda.matmul.allow_tf32 = True
    image, source = _match_inputs(photos)
    where, blocks_at_once = ("cuda", 1024) if device.backend == "cuda" else ("cpu", 128)

    def patches(pixels: np.ndarray, step: int) -> Any:
        centred = torch.from_numpy(pixels).to(where).float() - 128
        return centred.unfold(0, 8, step).unfold(1, 8, step).reshape(-1, 192)

    def work() -> str:
        blocks, windows, total = patches(image, 8), patches(source, 1), 0
        energies = windows.square().sum(1)
        for some in blocks.split(blocks_at_once):
            nearest = torch.addmm(energies, some, windows.T, alpha=-2).topk(8, largest=False).values
            total += (nearest.long() + some.square().sum(1, keepdim=True).long()).sum()
        return f"distances sum to {int(total)}"

    return work


def _reconstructing(device: Device, photos: list[np.ndarray]) -> Work:
    contents = factor_on(device, mosaic(photos, 2048, 1024), psnr=32, effort="fast")
    decoder = Decoder(device, contents.atlases[0])

    def work() -> None:
        for _ in range(50):
            decoder.on_device(device, contents.images[0], (0, 0, 2048, 1024))

    return work


def _sampling(device: Device, photos: list[np.ndarray]) -> Work:
    contents = factor_on(device, mosaic(photos, 512, 512), psnr=32, effort="fast")
    decoder = Decoder(device, contents.atlases[0])
    xy = 512 * np.random.default_rng(0).random((1_000_000, 2), np.float32)

    def work() -> None:
        decoder.samples(device, contents.images[0], xy)

    return work


def _resident(device: Device, photos: list[np.ndarray], count: int, side: int) -> tuple[Resident, Any, Any]:
    """Copies of one image, each at its own address; and the images and corners of random squares, on the device."""
    packer = Packer(file := io.BytesIO())
    packer.add(factor_on(device, mosaic(photos, *_RESIDENT_SIZE), psnr=38, effort="instant"))
    pack, random = packer.pack([np.frombuffer(file.getvalue(), np.uint8)]), np.random.default_rng(0)
    copies = _RESIDENT_BYTES // pack.memory_bytes
    ids = random.integers(copies, size=count, dtype=np.int32)
    xy = random.integers(np.subtract(_RESIDENT_SIZE, side - 1), size=(count, 2), dtype=np.int32)
    if device.backend == "cuda":
        ids, xy = device.upload(ids).handle, device.upload(xy).handle
    return Resident(device, joined([pack] * copies)), ids, xy


def _random_pixels(device: Device, photos: list[np.ndarray]) -> Work:
    resident, ids, xy = _resident(device, photos, _PIXELS, 1)
    resident.points(device, ids[:1], xy[:1], filters=False)

    def work() -> None:
        resident.points(device, ids, xy, filters=False)

    return work


def _random_crops(device: Device, photos: list[np.ndarray]) -> Work:
    resident, ids, xy = _resident(device, photos, _CROPS, _CROP)
    resident.crops(device, ids[:1], xy[:1], (_CROP, _CROP))

    def work() -> None:
        for first in range(0, _CROPS, _CROPS_A_CALL):
            some = slice(first, first + _CROPS_A_CALL)
            resident.crops(device, ids[some], xy[some], (_CROP, _CROP), "float16", is_planar=True)

    return work


@dataclass(frozen=True)
class Timed:
    title: str
    prepare: Callable[[Device, list[np.ndarray]], Work]
    count: int = 0  # of what the title names, if a rate is wanted


JOBS = {
    "factor": Timed("`factor`, 512x512", _factoring(512, 512, psnr=36)),
    "match": Timed("`match_blocks`, 1024x1024", _matching),
    "reconstruct": Timed("`reconstruct`, 105 megapixels, left on the device", _reconstructing),
    "sample": Timed("`sample`, a million points", _sampling),
    "pixels": Timed("`Collection.pixels`; an H100's target is 1,000,000,000 a second", _random_pixels, _PIXELS),
    "crops": Timed("`Collection.crops`, 224x224 halves; an H100's target is 100,000 a second", _random_crops, _CROPS),
    "em": Timed("EM, 512x512 into 64x64", _factoring(512, 512, method="em", epitome_size=64)),
    "large": Timed("`factor`, 12 megapixels", _factoring(4000, 3000, psnr=36)),
    "instant": Timed("`--effort instant`, 12 megapixels", _factoring(4000, 3000, psnr=38, effort="instant")),
    "torch": Timed("the same matching in PyTorch", _matching_in_torch),
}


def fastest_run(device: Device, work: Work) -> dict[str, Any]:
    runs: list[dict[str, Any]] = []
    while len(runs) < _MOST_RUNS and sum(run["seconds"] for run in runs) < _WARM_SECONDS:
        device.finish()
        device.counters = counters = type(device.counters)()
        start = time.perf_counter()
        note = work()
        device.finish()
        seconds = time.perf_counter() - start
        kernels = {"kernels": counters.kernel_seconds, "launches": counters.launches.total()}
        runs.append({"seconds": seconds, "note": note, "uploads": counters.uploads, "waits": counters.waits} | kernels)
    return min(runs, key=lambda run: run["seconds"])


if __name__ == "__main__":
    name, backend, folder = sys.argv[1:]
    opened = open_device(Compute(backend))
    print(json.dumps(fastest_run(opened, JOBS[name].prepare(opened, list(load(Path(folder), "RGB").values())))))
