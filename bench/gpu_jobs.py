"""What the part `gpu` times. `python gpu_jobs.py NAME BACKEND FOLDER` does one, and prints its figures as JSON."""

import io
import json
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import gpu_peers
import numpy as np
from common import factor_on, load
from gpu_peers import Work
from PIL import Image

import gpu_epitome as ge
from gpu_epitome.device import Device, open_device
from gpu_epitome.device.cpu import usable_cores
from gpu_epitome.encoder.pipeline import factor_pictures
from gpu_epitome.factoring.decode import Decoder
from gpu_epitome.images.picture import Picture
from gpu_epitome.options import Compute, Options
from gpu_epitome.resident.pack import Packer, joined
from gpu_epitome.resident.reads import Resident
from gpu_epitome.resident.resizing import Resizing
from gpu_epitome.search.exhaustive import best_matches

_CELL = 288  # of a mosaic. Photographs shrink a little into it, and so stay as detailed as a training set's
_WARM_SECONDS = 3  # a job is repeated for about this long
_MOST_RUNS = 20
_RERUN_SECONDS = 15  # a first run may be mostly compiling, so one that is shorter than this is always repeated
_PHOTO_SIZE, _RESIDENT_BYTES = (500, 375), 500_000_000  # ten times an H100's cache
_PHOTO_MEGAPIXELS = _PHOTO_SIZE[0] * _PHOTO_SIZE[1] / 1e6
_PIXELS = 10_000_000
_CROP, _CROPS, _CROPS_A_CALL = 224, 2048, 256
_FILES_FOR_A_CORE = {"cpu": 100, "opencl": 500, "cuda": 1000}  # so that a batch takes some seconds beyond its start
_VIEWS, _VIEW_SIZE = 8, (640, 480)
_GRAIN = 3  # code values of noise in each view, as from a sensor; without it no reader would need a residual


def mosaic(photos: list[np.ndarray], width: int, height: int) -> np.ndarray:
    """Squares from the photographs, each at a scale of its own, so that nothing repeats exactly."""
    canvas, random = Image.new("RGB", (width, height)), np.random.default_rng(0)
    for (row, column), photo in zip(np.ndindex(-(-height // _CELL), -(-width // _CELL)), cycle(photos)):
        side = min(*photo.shape[:2], 1.5 * _CELL) * random.uniform(0.8, 1)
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


def _sharing(device: Device, photos: list[np.ndarray]) -> Work:
    width, height = _VIEW_SIZE
    scene = Image.fromarray(mosaic(photos, width + 64, height + 64))
    views = [np.asarray(scene.rotate(0.7 * n, Image.Resampling.BICUBIC))[32:-32, 32:-32] for n in range(_VIEWS)]
    views = np.clip(views + np.random.default_rng(0).normal(0, _GRAIN, np.shape(views)), 0, 255).astype(np.uint8)
    pictures, options = [Picture(view, f"view-{n}") for n, view in enumerate(views)], Options(psnr=36, effort="fast")

    def work() -> str:
        contents = factor_pictures(device, pictures, [None] * _VIEWS, options, lambda *_: None)[-1]
        return f"{contents.source_bytes / contents.memory_bytes:.2f}x"

    return work


def _jpeg_files(photos: list[np.ndarray]) -> list[bytes]:
    (width, height), canvas = _PHOTO_SIZE, mosaic(photos, 4 * _PHOTO_SIZE[0], 4 * _PHOTO_SIZE[1])
    return [gpu_peers.jpeg_of(canvas[y * height :, x * width :][:height, :width]) for y, x in np.ndindex(4, 4)]


def batch_figures(backend: str, photos: list[np.ndarray]) -> dict[str, Any]:
    """From the end of the first tenth of the jobs, so that starting the workers and compiling do not count."""
    files, count, times = _jpeg_files(photos), _FILES_FOR_A_CORE[backend] * min(usable_cores(), 32), []
    with tempfile.TemporaryDirectory() as scratch:
        (inputs := Path(scratch, "in")).mkdir()
        for number, data in zip(range(count), cycle(files)):
            (inputs / f"{number}.jpg").write_bytes(data)
        start = time.perf_counter()
        options = {"effort": "instant", "backend": backend, "device": 0}
        ge.batch(inputs, Path(scratch, "out"), progress=lambda *_: times.append(time.perf_counter()), **options)
        end = time.perf_counter()
    rest = count - count // 10 - 1
    note = f"{count:,} files in {end - start:.0f} s in all"
    return {"seconds": end - times[count // 10], "count": rest * _PHOTO_MEGAPIXELS, "note": note}


def _reconstructing(device: Device, photos: list[np.ndarray]) -> Work:
    contents = factor_on(device, mosaic(photos, 2048, 1024), effort="instant")
    decoder = Decoder(device, contents.atlases[0])

    def work() -> None:
        for _ in range(50):
            decoder.on_device(device, contents.images[0], (0, 0, 2048, 1024))

    return work


def _sampling(device: Device, photos: list[np.ndarray]) -> Work:
    contents = factor_on(device, mosaic(photos, 512, 512), effort="instant")
    decoder = Decoder(device, contents.atlases[0])
    xy = 512 * np.random.default_rng(0).random((1_000_000, 2), np.float32)

    def work() -> None:
        decoder.samples(device, contents.images[0], xy)

    return work


def _places(count: int, side: int, copies: int) -> tuple[np.ndarray, np.ndarray]:
    """The images and corners of random squares."""
    random = np.random.default_rng(0)
    xy = random.integers(np.subtract(_PHOTO_SIZE, side - 1), size=(count, 2), dtype=np.int32)
    return random.integers(copies, size=count, dtype=np.int32), xy


def _boxes() -> np.ndarray:
    """As in ImageNet's training: x, y, width and height."""
    random = np.random.default_rng(0)
    areas, ratios = np.prod(_PHOTO_SIZE) * random.uniform(0.08, 1, _CROPS), (4 / 3) ** random.uniform(-1, 1, _CROPS)
    extent = np.minimum(np.sqrt([areas * ratios, areas / ratios]).T, _PHOTO_SIZE).astype(np.int32)
    return np.hstack([random.integers(_PHOTO_SIZE - extent + 1, dtype=np.int32), extent])


def _resident(device: Device, photos: list[np.ndarray]) -> tuple[Resident, int]:
    """Copies of one image, each at its own address; and how many."""
    packer = Packer(file := io.BytesIO())
    packer.add(factor_on(device, mosaic(photos, *_PHOTO_SIZE), effort="instant"))
    pack = packer.pack([np.frombuffer(file.getvalue(), np.uint8)])
    copies = _RESIDENT_BYTES // packer.size
    return Resident(device, joined([pack] * copies)), copies


def _on(device: Device, *arrays: np.ndarray) -> list[Any]:
    return [device.upload(array).handle if device.backend == "cuda" else array for array in arrays]


def _random_pixels(device: Device, photos: list[np.ndarray]) -> Work:
    resident, copies = _resident(device, photos)
    ids, xy = _on(device, *_places(_PIXELS, 1, copies))
    resident.points(device, ids[:1], xy[:1], filters=False)

    def work() -> None:
        resident.points(device, ids, xy, filters=False)

    return work


def _random_crops(device: Device, photos: list[np.ndarray], resizes: bool) -> Work:
    resident, copies = _resident(device, photos)
    ids, xy, boxes, flips = _on(device, *_places(_CROPS, _CROP, copies), _boxes(), np.arange(_CROPS) % 2 == 0)

    def draw(some: slice) -> None:
        resizing = Resizing(boxes[some, 2:], flips[some], 0.5, 0.25) if resizes else Resizing()
        corners = boxes[some, :2] if resizes else xy[some]
        resident.crops(device, ids[some], corners, (_CROP, _CROP), "float16", is_planar=True, resizing=resizing)

    def work() -> str:
        for first in range(0, _CROPS, _CROPS_A_CALL):
            draw(slice(first, first + _CROPS_A_CALL))
        return f"at {8 * resident.memory_bytes / copies / np.prod(_PHOTO_SIZE):.1f} bits per pixel"

    draw(slice(1))
    return work


def _from_raw(device: Device, photos: list[np.ndarray], side: int) -> Work:
    image = mosaic(photos, *_PHOTO_SIZE)
    copies = _RESIDENT_BYTES // image.nbytes
    if side == 1:
        return gpu_peers.raw_pixels(device, image, copies, *_places(_PIXELS, 1, copies))
    return gpu_peers.raw_crops(device, image, copies, *_places(_CROPS, side, copies), side, _CROPS_A_CALL)


def _resized_in_torch(device: Device, photos: list[np.ndarray], from_jpeg: bool) -> Work:
    return gpu_peers.resized_crops(device, mosaic(photos, *_PHOTO_SIZE), _boxes()[:_CROPS_A_CALL], _CROP, from_jpeg)


def _decoding_in_torch(device: Device, photos: list[np.ndarray]) -> Work:
    return gpu_peers.decoding(device, list(islice(cycle(_jpeg_files(photos)), _CROPS)), _CROPS_A_CALL)


@dataclass(frozen=True)
class Timed:
    title: str
    prepare: Callable[[Device, list[np.ndarray]], Work] | None  # the batch times itself
    count: float = 0  # of what the title names, if a rate is wanted


_VIEW_MEGAPIXELS = _VIEWS * _VIEW_SIZE[0] * _VIEW_SIZE[1] / 1e6
MAIN_JOBS = {
    "batch": Timed("`batch --effort instant`, megapixels of 500x375 JPEG files; an H100's target is 500", None),
    "decoding": Timed("… only decoding them, in torchvision", _decoding_in_torch, _CROPS * _PHOTO_MEGAPIXELS),
    "resized": Timed("resized crops of 224x224; the target is 100,000", partial(_random_crops, resizes=True), _CROPS),
    "resized-jpeg": Timed("… from JPEG, in torchvision", partial(_resized_in_torch, from_jpeg=True), _CROPS_A_CALL),
    "resized-raw": Timed("… from a raw tensor", partial(_resized_in_torch, from_jpeg=False), _CROPS_A_CALL),
    "crops": Timed("plain crops of 224x224", partial(_random_crops, resizes=False), _CROPS),
    "crops-raw": Timed("… from a raw tensor", partial(_from_raw, side=_CROP), _CROPS),
    "pixels": Timed("scattered pixels; the target is 2,000,000,000", _random_pixels, _PIXELS),
    "pixels-raw": Timed("… from a raw tensor", partial(_from_raw, side=1), _PIXELS),
    "sharing": Timed("megapixels of views that share a page; the target is 20", _sharing, _VIEW_MEGAPIXELS),
    "match": Timed("`match_blocks`, 1024x1024", _matching),
    "torch": Timed("… in PyTorch", lambda device, photos: gpu_peers.matching(device, *_match_inputs(photos))),
}
OTHER_JOBS = {
    "factor": Timed("`factor`, 512x512", _factoring(512, 512, psnr=36)),
    "instant": Timed("`--effort instant`, 12 megapixels", _factoring(4000, 3000, psnr=38, effort="instant")),
    "reconstruct": Timed("`reconstruct`, 105 megapixels, left on the device", _reconstructing),
    "sample": Timed("`sample`, a million points", _sampling),
    "em": Timed("EM, 512x512 into 64x64", _factoring(512, 512, method="em", epitome_size=64)),
    "large": Timed("`factor`, 12 megapixels", _factoring(4000, 3000, psnr=36)),
}
JOBS = MAIN_JOBS | OTHER_JOBS


def fastest_run(device: Device, work: Work) -> dict[str, Any]:
    runs: list[dict[str, Any]] = []
    while len(runs) < _MOST_RUNS:
        if sum(run["seconds"] for run in runs) > (_RERUN_SECONDS if len(runs) < 2 else _WARM_SECONDS):
            break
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
    pictures, prepare = list(load(Path(folder), "RGB").values()), JOBS[name].prepare
    if prepare:
        opened = open_device(Compute(backend))
        print(json.dumps(fastest_run(opened, prepare(opened, pictures)) | {"count": JOBS[name].count}))
    else:
        print(json.dumps(batch_figures(backend, pictures)))
