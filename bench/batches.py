"""`batch --effort instant` on many small files and on a few large ones; its serial part; and how grouping scales."""

import base64
import os
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
from common import Job, table
from PIL import Image

import gpu_epitome as ge
from gpu_epitome.batches import corners, work
from gpu_epitome.batches.folder import locked_folder
from gpu_epitome.batches.grouping import grouped
from gpu_epitome.batches.index import Entry, SourceFile
from gpu_epitome.batches.looks import look_of
from gpu_epitome.batches.recipe import Recipe
from gpu_epitome.device.cpu import CpuDevice
from gpu_epitome.images.picture import Picture
from gpu_epitome.options import Compute, Options

FILES, SIDE = 2000, 256
DOWN, ACROSS = 10, 20  # small images in a large one, which has 13 megapixels
PSNR = 38
THUMBNAILS, THUMBNAIL_SIDE = 5000, 32


def _crops(job: Job, count: int) -> list[np.ndarray]:
    random, photos = np.random.default_rng(0), [photo for photo in job.photos.values() if min(photo.shape[:2]) >= SIDE]
    chosen = [photos[n % len(photos)] for n in range(count)]
    places = [random.integers(np.subtract(photo.shape[:2], SIDE - 1)) for photo in chosen]
    return [photo[top : top + SIDE, left : left + SIDE] for photo, (top, left) in zip(chosen, places)]


def _write(images: list[np.ndarray], folder: Path) -> Path:
    folder.mkdir()
    for n, image in enumerate(images):
        Image.fromarray(image).save(folder / f"{n:04}.jpg", quality=92)
    return folder


def _batch(folder: Path) -> tuple[float, int]:
    """The CPU seconds of all its processes, and the outputs' memory."""
    with tempfile.TemporaryDirectory() as out:
        start = sum(os.times()[:4])
        result = ge.batch(folder, out, psnr=PSNR, effort="instant", backend="cpu", workers=1, threads=1)
        return sum(os.times()[:4]) - start, result.memory_bytes


class _Timed(CpuDevice):
    """Counts CPU time, which other work on the machine does not lengthen."""

    seconds = 0.0

    def launch(self, *arguments: object) -> None:
        start = time.process_time()
        super().launch(*arguments)
        self.seconds += time.process_time() - start


def _host(files: list[Path]) -> tuple[float, float, float]:
    """In this process, for one bundle, a megapixel: JPEG's seconds, the host's others, and the waits for the device."""
    start, device = time.process_time(), _Timed(threads=1, memory=2 << 30)
    for file in files:
        with Image.open(file) as image:
            image.load()
    jpeg, entries = time.process_time() - start, [Entry(f"{f.stem}.epi", [SourceFile(str(f), f.stem)]) for f in files]
    with tempfile.TemporaryDirectory() as out, locked_folder(Path(out)) as folder:
        start, recipe = time.process_time(), Recipe(Path(out), Options(psnr=PSNR, effort="instant"))
        with mock.patch.object(work, "open_device", lambda _: device):
            for entry in work.produce(entries, recipe, Compute(), None):
                folder.place(entry)
        host = time.process_time() - start - device.seconds - jpeg
    megapixels = sum(entry.pixels for entry in entries) / 1e6
    return jpeg / megapixels, host / megapixels, device.counters.waits / megapixels


def batches(job: Job) -> str:
    crops = _crops(job, FILES)
    blocks = np.reshape(crops, (-1, DOWN, ACROSS, SIDE, SIDE, 3)).swapaxes(2, 3)
    large = list(blocks.reshape(-1, DOWN * SIDE, ACROSS * SIDE, 3))
    rows, megapixels = [], FILES * SIDE**2 / 1e6
    with tempfile.TemporaryDirectory() as scratch:
        one = _write(crops[:1], Path(scratch, "one"))
        _host(list(one.iterdir()))  # compiles
        starting = _batch(one)[0]
        for name, images, in_a_bundle in (("large", large, 1), ("small", crops, DOWN * ACROSS)):
            folder = _write(images, Path(scratch, name))
            seconds, memory = _batch(folder)
            jpeg, host, waits = _host(sorted(folder.iterdir())[:in_a_bundle])
            label = "{:,} of {}x{}".format(len(images), *images[0].shape[1::-1])
            figures = f"{jpeg:.3f}", f"{host:.3f}", f"{waits:.1f}", 8 * memory / megapixels / 1e6
            rows.append([label, (seconds - starting) / megapixels, *figures])
    header = ["files", "time over the large files'", "CPU seconds a megapixel", "JPEG's part", "the host's other work"]
    rows = [[label, seconds / rows[0][1], seconds, *rest] for label, seconds, *rest in rows]
    return table([*header, "waits a megapixel", "bits per pixel"], rows)


def serial(job: Job) -> str:
    """Workers are processes, and a GPU has one for each core. So only the parent's work cannot be shared out.

    The parent sees no pixels. The files are tiny, so that they come as fast as from a GPU, and it is not timed idling.
    """

    def clocks() -> np.ndarray:
        return np.array([time.thread_time(), time.process_time(), time.perf_counter()])

    crop, seconds = _crops(job, 1)[0][:THUMBNAIL_SIDE, :THUMBNAIL_SIDE], []
    with tempfile.TemporaryDirectory() as scratch:
        for number, count in enumerate((8, 8, 8 + THUMBNAILS)):  # the first run imports and compiles
            folder, start = _write([crop] * count, Path(scratch, str(number))), clocks()
            ge.batch(folder, f"{folder}-out", effort="instant", backend="cpu", workers=1)
            seconds.append(clocks() - start)
    own, in_all, passed = seconds[2] - seconds[1]
    scale = 1000 / (THUMBNAILS * 500 * 375 / 1e6)
    return (
        f"Over {THUMBNAILS:,} files, counted as 500x375 each, the parent's own thread takes {own * scale:.2f} ms of "
        f"CPU time a megapixel. With Dask's threads, which are busy for {(in_all - own) / passed:.1%} of the time "
        f"that passes, it is {in_all * scale:.2f} ms."
    )


def _varied(text: str, start: int, changed: np.ndarray, random: np.random.Generator) -> str:
    """A look or a file's corners, with the `changed` bits of its bytes drawn afresh."""
    data = np.frombuffer(base64.b64decode(text[start:]), np.uint8)
    flips = random.integers(0, 256, len(data), np.uint8) & changed[: len(data)]
    return text[:start] + base64.b64encode(data ^ flips).decode()


def grouping(job: Job) -> str:
    """On made-up files: scenes of four views, which are varied from the photographs' own looks and corners."""
    pictures, random = list(map(Picture, job.photos.values())), np.random.default_rng(0)
    known = [(look_of([picture]), corners.corners_of(picture)) for picture in pictures]
    terms, codes = np.uint8([0] * 9 + [127] * 1000), np.tile(np.uint8([255] * 8 + [0] * 4), 128)
    rows = []
    for count in (2000, 20_000, 100_000):
        sources = []
        for scene in range(count // 4):
            look, own = known[scene % len(known)]
            look, own = _varied(look, 0, terms, random), _varied(own, 1, codes, random)
            for view in range(4):
                some = codes & np.packbits(random.random(8 * len(codes)) < 0.15)
                text = {"look": _varied(look, 0, terms & 3, random), "corners": _varied(own, 1, some, random)}
                sources.append(SourceFile("", f"{view}-{scene}", **text))
        row: list[object] = [f"{count:,}"]
        for how in ("looks", "corners"):
            start = time.process_time()
            grouped(sources, [], how, 16, ".epi", 1 << 28)
            row.append(f"{time.process_time() - start:.1f}")
        rows.append(row)
    return table(["files", "CPU seconds by looks", "by corners"], rows)


PARTS = {"batches": batches, "serial": serial, "grouping": grouping}
