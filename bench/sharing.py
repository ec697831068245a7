"""What a shared page is worth: for many views, where each entry of FOLDER is a folder or a video; and in one image."""

import io
import resource
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from common import Job, geomean, psnr, table
from PIL import Image

import gpu_epitome as ge
from gpu_epitome.basics.limits import MAX_PIXELS
from gpu_epitome.device.isa import instruction_set
from gpu_epitome.images.collect import collect

_PSNR = 36
_SAMPLE = 6  # images, from which the size of separate files is scaled


def _memory(images: Sequence[np.ndarray] | np.ndarray) -> int:
    return ge.factor(images, psnr=_PSNR, effort="fast").memory_bytes


def _frames(path: Path) -> list[np.ndarray]:
    return [picture.pixels for picture in collect(path, MAX_PIXELS)]


def _together(path: Path) -> tuple[int, float, float]:
    """Bytes, CPU seconds and peak GiB, for a process that does nothing else."""
    frames = _frames(path)
    _memory(frames[:3])  # compiles
    start = time.process_time()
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


def _x265(frames: Sequence[np.ndarray]) -> tuple[int, float]:
    """Bytes, and the CPU seconds of one run. It is 4:4:4 at one quantiser, since each frame must reach the target."""
    import av

    seconds = []

    def size_if_good(qp: int) -> int | None:
        start = time.process_time()
        with tempfile.NamedTemporaryFile(suffix=".hevc") as file:
            with av.open(file.name, "w") as container:
                settings = f"qp={qp}:ipratio=1:pbratio=1:psy-rd=0:log-level=none:info=0"
                stream = container.add_stream("libx265", rate=25, options={"x265-params": settings})
                stream.height, stream.width, stream.pix_fmt = *frames[0].shape[:2], "yuv444p"
                for frame in frames:
                    container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, format="rgb24")))
                container.mux(stream.encode())
            seconds.append(time.process_time() - start)
            with av.open(file.name) as container:
                decoded = (frame.to_ndarray(format="rgb24") for frame in container.decode())
                return Path(file.name).stat().st_size if min(map(psnr, frames, decoded)) >= _PSNR else None

    return _least(size_if_good, range(19, 34)) or sum(frame.nbytes for frame in frames), seconds[-1]


def views(job: Job) -> str:
    rows = []
    for path in sorted(job.folder.iterdir()):
        frames = _frames(path)
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            together, seconds, peak = process.submit(_together, path).result()
        some = frames[:: -(-len(frames) // _SAMPLE)]
        separate, jpeg = (np.mean(list(map(size, some))) * len(frames) for size in (_memory, _jpeg))
        x265, x265_seconds = _x265(frames)
        name = "{}, {} of {}x{}".format(path.stem, len(frames), *frames[0].shape[1::-1])
        ratios = [size / together for size in (separate, jpeg, x265)]
        rows.append([name, f"{together / 1000:,.0f}", *ratios, seconds / x265_seconds, peak])
    header = ["", "together, kB", "over that: separate", "JPEG", "x265", "time over x265's", "peak GiB"]
    return f"Times are with {instruction_set().name}.\n\n{table(header, rows)}"


def within(job: Job) -> str:
    gains = {}
    for name, image in job.photos.items():
        alone, ours = (ge.factor(image, psnr=_PSNR, method=method).memory_bytes for method in ("residual", "auto"))
        gains[name] = alone / ours
    rows = [[name, gain] for name, gain in gains.items() if gain > 1]
    rows += [[f"the other {len(gains) - len(rows)}", 1.0], ["geometric mean", geomean(gains.values())]]
    return table(["image", "gain"], rows)


PARTS = {"views": views, "within": within}
