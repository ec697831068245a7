"""A resident collection's memory and rates, beside raw arrays and JPEG; and how soon a large batch opens."""

import io
import os
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest import mock

import imagecodecs
import numpy as np
from common import Job, psnr, table
from PIL import Image

import gpu_epitome as ge
from gpu_epitome.batches.folder import locked_folder
from gpu_epitome.batches.index import Entry, SourceFile
from gpu_epitome.device.isa import instruction_set
from gpu_epitome.factoring.epi import to_bytes
from gpu_epitome.factoring.tables import kernel_tables

_CROP, _BOX, _CROPS, _POINTS = 224, 320, 64, 1 << 18
_JPEG_QUALITY = 90
_VIEWS = 6
_FILES, _FILE_SIDE = 100_000, 64
_FORMS: dict[str, dict[str, Any]] = {
    "`--effort instant`, 32 dB": {"psnr": 32, "effort": "instant"},
    "`--effort instant`, 40 dB": {"psnr": 40, "effort": "instant"},
    "the compact form, 40 dB": {"psnr": 40, "effort": "fast"},
    "`--direct`, 32 dB": {"psnr": 32, "effort": "fast", "compact": False},
}


def _millions_a_second(count: int, work: Callable[[], object]) -> float:
    """Of this thread's own time, which other processes disturb least."""
    times = []
    for _ in range(7):
        start = time.thread_time()
        work()
        times.append(time.thread_time() - start)
    return count / min(times) / 1e6


class _Reads:
    """The same random crops and pixels, from each way to hold a stack of images."""

    def __init__(self, stack: np.ndarray) -> None:
        random, size = np.random.default_rng(0), np.array(stack.shape[2:0:-1])
        self._stack, self._side, self._pixels = stack, min(_CROP, *size), stack[..., 0].size
        self._ids, self._xy = random.integers(len(stack), size=_POINTS), random.integers(size, size=(_POINTS, 2))
        self._corners = random.integers(size - self._side + 1, size=(_CROPS, 2))
        self._box = min(_BOX, *size)
        self._box_corners = random.integers(size - self._box + 1, size=(_CROPS, 2))

    def _by_pillow(self, image_of: Callable[[int], np.ndarray]) -> Callable[[], object]:
        boxes, size = np.hstack([self._box_corners, self._box_corners + self._box]).tolist(), (_CROP, _CROP)
        return lambda: [
            Image.fromarray(image_of(n)).crop(box).resize(size, Image.BILINEAR) for n, box in zip(self._ids, boxes)
        ]

    def _row(
        self, size: int, decoded: Any, resized: Callable[[], object], crop_rate: float, pixel_rate: float | None
    ) -> list[object]:
        quality = "" if decoded is None else f"{np.mean(list(map(psnr, self._stack, decoded))):.1f}"
        rates = f"{crop_rate:,.0f}", f"{1e6 * _millions_a_second(_CROPS, resized):,.0f}"
        return [8 * size / self._pixels, quality, *rates, f"{pixel_rate:.2f}" if pixel_rate else ""]

    def _rates(self, crops: Callable[[], object], pixels: Callable[[], object]) -> tuple[float, float]:
        return _millions_a_second(_CROPS * self._side**2, crops), _millions_a_second(_POINTS, pixels)

    def raw(self) -> list[object]:
        stack, side, ids, xy = self._stack, self._side, self._ids, self._xy
        rates = self._rates(
            lambda: np.stack([stack[n, y : y + side, x : x + side] for n, (x, y) in zip(ids, self._corners)]),
            lambda: stack[ids, xy[:, 1], xy[:, 0]],
        )
        return self._row(stack.nbytes, None, self._by_pillow(stack.__getitem__), *rates)

    def jpeg(self) -> list[object]:
        files = []
        for image in self._stack:
            Image.fromarray(image).save(file := io.BytesIO(), "JPEG", quality=_JPEG_QUALITY)
            files.append(file.getvalue())
        rate = _millions_a_second(self._pixels, lambda: list(map(imagecodecs.jpeg8_decode, files)))
        resized = self._by_pillow(lambda n: imagecodecs.jpeg8_decode(files[n]))
        return self._row(sum(map(len, files)), map(imagecodecs.jpeg8_decode, files), resized, rate, None)

    def ours(self, factorings: Any) -> list[object]:
        collection = ge.Collection(factorings, backend="cpu", threads=1)
        rates = self._rates(
            lambda: collection.crops(self._ids[:_CROPS], self._corners, (self._side, self._side)),
            lambda: collection.pixels(self._ids, self._xy),
        )
        extent = np.full((_CROPS, 2), self._box)
        resized = partial(collection.crops, self._ids[:_CROPS], self._box_corners, _CROP, extent=extent)
        return self._row(collection.memory_bytes - kernel_tables().nbytes, collection, resized, *rates)


def _views(photo: np.ndarray) -> np.ndarray:
    turned = [Image.fromarray(photo).rotate(0.7 * n, Image.Resampling.BICUBIC) for n in range(1, _VIEWS + 1)]
    return np.stack(turned)[:, 24:-24, 24:-24]


def resident(job: Job) -> str:
    height, width = np.min([photo.shape[:2] for photo in job.few], axis=0)
    stack = np.stack([photo[:height, :width] for photo in job.few])
    reads = _Reads(stack)
    rows = [["raw arrays", *reads.raw()], [f"JPEG, quality {_JPEG_QUALITY}", *reads.jpeg()]]
    rows += [[name, *reads.ours([ge.factor(image, **form) for image in stack])] for name, form in _FORMS.items()]
    views = _views(stack[0])
    reads, together = _Reads(views), ge.factor(views, psnr=38, effort="fast")
    rows += [["turned views: JPEG", *reads.jpeg()]]
    rows += [["turned views: apart, 38 dB", *reads.ours(ge.factor(views, psnr=38, method="residual"))]]
    rows += [["turned views: a shared page, 38 dB", *reads.ours(together)]]
    header = ["held as", "bits per pixel", "dB", "crops, Mpx/s", "resized crops a second", "random pixels, M/s"]
    how = "Pillow resizes for the peers. Our bits leave out the tables, which any collection holds once"
    return f"On one core, with {instruction_set().name}. {how}.\n\n{table(header, rows)}"


def _batch_of_copies(folder: Path, pixels: np.ndarray) -> Path:
    """Its names, digests and figures vary as a real batch's do. It has a thousand classes."""
    contents, random = ge.factor(pixels, effort="instant")._contents, np.random.default_rng(0)
    (image,) = contents.images
    with locked_folder(folder) as batch:
        for number in range(_FILES):
            name, size = f"n{number % 1000:08}/n{number % 1000:08}_{number}", int(random.integers(1 << 17))
            data = to_bytes(replace(contents, images=(replace(image, info=replace(image.info, name=name)),)))
            (path := folder / f"{name}.epi").parent.mkdir(exist_ok=True)
            path.write_bytes(data)
            digests, stamp = [random.bytes(32).hex() for _ in range(2)], f"{size}-{time.time_ns()}-{time.time_ns()}"
            source = SourceFile(f"{folder}-inputs/{name}.JPEG", name, size, stamp, digests[0], frames=1)
            figures = {"psnr": 40 + random.random() / 10, "seconds": round(random.random() / 50, 6)}
            sizes = {"memory_bytes": contents.memory_bytes, "disk_bytes": size // 2, "pixels": 2 * size}
            entry = Entry(f"{name}.epi", [source], images=1, output_sha256=digests[1], **figures, **sizes)
            batch.entries[entry.output] = entry
    return folder


def _seconds_to_open(folder: Path) -> np.ndarray:
    """Of CPU time: this process's own, and that of the processes that it starts."""

    def clocks() -> np.ndarray:
        return np.array([time.process_time(), sum(os.times()[2:4])])

    start = clocks()
    ge.Collection(folder, backend="cpu")
    return clocks() - start


def opening(job: Job) -> str:
    ge.Collection(ge.factor(pixels := job.few[0][:_FILE_SIDE, :_FILE_SIDE], effort="instant"), backend="cpu")
    with TemporaryDirectory() as scratch, mock.patch.dict(os.environ, GPU_EPITOME_CACHE=f"{scratch}/cache"):
        folder = _batch_of_copies(Path(scratch, "batch"), pixels)
        index_bytes = sum(path.stat().st_size for path in folder.glob("index*"))
        (own, others), (again, _) = _seconds_to_open(folder), _seconds_to_open(folder)
    return (
        f"With {_FILES:,} files of {_FILE_SIDE}x{_FILE_SIDE} pixels, the index has {index_bytes / 1e6:.1f} MB. A first "
        f"use takes {own:.1f} s of CPU time in the caller's process, and {others:.0f} s that the cores share. A second "
        f"use takes {again:.1f} s."
    )


PARTS = {"resident": resident, "opening": opening}
