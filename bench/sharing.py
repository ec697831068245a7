"""What a shared page is worth: for many views, where each entry of FOLDER is a folder or a video; and in one image."""

import io
import resource
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path
from unittest import mock

import numpy as np
from common import Job, psnr, table
from PIL import Image

import gpu_epitome as ge
from gpu_epitome.images.collect import collect
from gpu_epitome.limits import MAX_PIXELS
from gpu_epitome.methods.sharing import tuning

_PSNR = 36
_SAMPLE = 6  # images, from which the size of separate files is scaled


def _memory(images: Sequence[np.ndarray] | np.ndarray) -> int:
    return ge.factor(images, psnr=_PSNR, compact=True, effort="fast").memory_bytes


def _frames(path: Path) -> list[np.ndarray]:
    return [picture.pixels for picture in collect(path, MAX_PIXELS)]


def _together(path: Path, count: int) -> tuple[int, float, float]:
    """Bytes, CPU seconds and peak GiB, for a process that does nothing else."""
    frames, start = _frames(path)[:count], time.process_time()
    return _memory(frames), time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def _least(size_if_good: Callable[[int], int | None], settings: range) -> int | None:
    """By bisection among settings that run from the finest to the coarsest."""
    best = None
    while settings:
        middle = len(settings) // 2
        size = size_if_good(settings[middle])
        best, settings = (size, settings[middle + 1 :]) if size else (best, settings[:middle])
    return best


def _jpeg(image: np.ndarray) -> int:
    def size_if_good(quality: int) -> int | None:
        Image.fromarray(image).save(file := io.BytesIO(), "JPEG", quality=quality, subsampling=0, optimize=True)
        size = file.tell()
        return size if psnr(image, np.asarray(Image.open(file))) >= _PSNR else None

    return _least(size_if_good, range(100, 0, -1)) or image.nbytes


def _x265(frames: Sequence[np.ndarray]) -> int:
    """4:4:4 at one quantiser for all frames, since each must reach the target."""
    import av

    def size_if_good(qp: int) -> int | None:
        with tempfile.NamedTemporaryFile(suffix=".hevc") as file:
            with av.open(file.name, "w") as container:
                settings = f"qp={qp}:ipratio=1:pbratio=1:psy-rd=0:log-level=none:info=0"
                stream = container.add_stream("libx265", rate=25, options={"x265-params": settings})
                stream.height, stream.width, stream.pix_fmt = *frames[0].shape[:2], "yuv444p"
                for frame in frames:
                    container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, format="rgb24")))
                container.mux(stream.encode())
            with av.open(file.name) as container:
                decoded = (frame.to_ndarray(format="rgb24") for frame in container.decode())
                return Path(file.name).stat().st_size if min(map(psnr, frames, decoded)) >= _PSNR else None

    return _least(size_if_good, range(19, 34)) or sum(frame.nbytes for frame in frames)


def views(job: Job) -> str:
    rows = []
    for path in sorted(job.folder.iterdir()):
        everything = _frames(path)
        for count in (len(everything) // 10, len(everything) // 3, len(everything)):
            frames = everything[:count]
            with ProcessPoolExecutor(1, get_context("spawn")) as process:
                together, seconds, peak = process.submit(_together, path, count).result()
            some = frames[:: -(-count // _SAMPLE)]
            separate, jpeg = (np.mean(list(map(size, some))) * count for size in (_memory, _jpeg))
            sizes = [f"{size / 1000:,.0f}" for size in (together, separate, jpeg, _x265(frames))]
            name = "{}, {}x{}".format(path.stem, *frames[0].shape[1::-1])
            rows.append([name, count, *sizes, separate / together, f"{seconds:.0f}", peak])
    header = ["", "images", "together, kB", "separate", "JPEG", "x265", "gain over separate", "CPU seconds", "peak GiB"]
    return table(header, rows)


def within(job: Job) -> str:
    """At `fast`, which does not otherwise try it. Images that gain nothing are left out."""
    with mock.patch.dict(tuning.PRESETS, fast=replace(tuning.PRESETS["fast"], within=True)):
        results = {name: ge.factor(one, psnr=_PSNR, compact=True, effort="fast") for name, one in job.photos.items()}
    facts = {name: result.settings["atlases"][0].get("sharing") for name, result in results.items()}
    rows = [[name, own["gain"]] for name, own in facts.items() if own]
    return table(["image", "gain"], [*rows, [f"the other {len(facts) - len(rows)}", 1.0]])


PARTS = {"views": views, "within": within}
