"""Times, each as a ratio to a peer or to this machine's peak in the same run."""

import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import cv2
import faiss
import numpy as np
import peers
from common import Job, fastest, geomean, table

import gpu_epitome as ge
from gpu_epitome.device import Device
from gpu_epitome.device.compiler import load_library
from gpu_epitome.device.cpu import CpuDevice, usable_cores
from gpu_epitome.device.source import Source, load_source
from gpu_epitome.factoring.decode import Decoder
from gpu_epitome.factoring.model import Contents
from gpu_epitome.images.picture import Picture
from gpu_epitome.methods.pipeline import factor_pictures
from gpu_epitome.options import EFFORTS, Options
from gpu_epitome.search.exhaustive import best_matches

_PEAK = """
float peak_floats(int n) {
    vf sums[12];
    UNROLL for (int k = 0; k < 12; k++) sums[k] = splat_f(k + n);
    for (int i = 0; i < n; i++) UNROLL for (int k = 0; k < 12; k++) sums[k] = sums[k] * 0.999f + 0.5f;
    UNROLL for (int k = 1; k < 12; k++) sums[0] += sums[k];
    lanes_f out = {sums[0]};
    EACH_LANE(lane) out.at[0] += out.at[lane];
    return out.at[0];
}
int peak_bytes(int n) {
    vi sums[12], bytes = lane_index() + n;
    UNROLL for (int k = 0; k < 12; k++) sums[k] = splat_i(k);
    for (int i = 0; i < n; i++) UNROLL for (int k = 0; k < 12; k++) sums[k] = dot_bytes(sums[k], n, bytes);
    UNROLL for (int k = 1; k < 12; k++) sums[0] += sums[k];
    return any_lane(sums[0] == 1);
}
"""


def _factor(device: Device, image: np.ndarray, **options: Any) -> Contents:
    return factor_pictures(device, [Picture(image)], [None], Options(**options), lambda *_: None)[-1]


def _matching(image: np.ndarray) -> list[list[object]]:
    image = np.ascontiguousarray(image[: min(320, len(image) // 8 * 8), : min(320, image.shape[1] // 8 * 8)])
    source = image[::-1].copy()
    blocks = np.ascontiguousarray(image.reshape(len(image) // 8, 8, -1, 8, 3).swapaxes(1, 2)).reshape(-1, 8, 8, 3)
    windows = np.lib.stride_tricks.sliding_window_view(source, (8, 8, 3)).reshape(-1, 192).astype(np.float32)
    queries = blocks.reshape(-1, 192).astype(np.float32)
    some = blocks[::20]
    times = {
        "FAISS": fastest(lambda: faiss.knn(queries, windows, 8)),
        "OpenCV, scaled to every core": fastest(lambda: [cv2.matchTemplate(source, b, cv2.TM_SQDIFF) for b in some])
        * (len(blocks) / len(some) / usable_cores()),
        "NumPy's matrix product alone": fastest(lambda: [part @ windows.T for part in np.array_split(queries, 8)]),
    }
    ours = fastest(lambda: ge.match_blocks(image, source, backend="cpu"), 5)
    return [["`match_blocks`", peer, seconds / ours] for peer, seconds in times.items()]


def _decoding(images: list[np.ndarray]) -> list[object]:
    quarters = [cv2.resize(one, (512, 512)) for one in (images * 4)[:4]]
    image = np.vstack([np.hstack(quarters[:2]), np.hstack(quarters[2:])])
    factoring = ge.factor(image, psnr=30, effort="fast", backend="cpu")
    y, x = np.indices((1024, 1024), np.float32)
    remap = partial(cv2.remap, image, 0.95 * x + 0.03 * y, 0.02 * x + 0.95 * y, cv2.INTER_LINEAR)
    return ["`reconstruct`", "OpenCV's bilinear remap", fastest(remap, 40) / fastest(factoring.reconstruct, 40)]


def against_peers(job: Job) -> str:
    comparisons = table(["ours", "peer", "times as fast"], [*_matching(job.few[0]), _decoding(job.few)])
    astc = fastest(lambda: [peers.astc(image, (6, 6), 100) for image in job.few], 1) / usable_cores()
    for image in job.few:
        _factor(CpuDevice(), image, effort="fast", psnr=30)  # compiles
    rows = []
    for effort in EFFORTS:
        device, start = CpuDevice(), time.perf_counter()
        results = [_factor(device, image, psnr=30, effort=effort) for image in job.few]
        seconds = time.perf_counter() - start
        ceiling = seconds / (seconds - sum(device.counters.kernel_seconds.values()))
        saving = geomean(result.source_bytes / result.memory_bytes for result in results)
        rows.append([f"`{effort}`", saving, seconds / astc, seconds / len(results), ceiling])
    header = ["effort", "saving at 30 dB", "time over astcenc's", "seconds an image", "ceiling on a GPU's speed-up"]
    return f"{comparisons}\n\n{table(header, rows)}"


def _peaks(device: CpuDevice) -> tuple[float, float]:
    """Multiply-adds a second on every core: of floats, and of bytes."""
    library = load_library("peak", load_source("probe", {"LANES": device.lanes, "BACKEND_CPU": 1}).text + _PEAK)
    loops = 20_000_000
    with ThreadPoolExecutor(device.threads) as pool:
        floats, octets = (
            device.threads
            * loops
            * 12
            * device.lanes
            / fastest(lambda run=run: list(pool.map(run, [loops] * device.threads)))
            for run in (library.peak_floats, library.peak_bytes)
        )
    return floats, 4 * octets


def _block_pixels(a: dict[str, Any]) -> int:
    number = a["nodes"].handle[0] % ((4 ** (a["splits"] + 1) - 1) // 3)
    return int(a["side"] >> int(np.searchsorted([1, 5, 21], number, "right"))) ** 2


# The multiplies and multiply-adds that one lane of one item needs, counted from the source.
_MULTIPLIES: dict[str, Callable[[dict[str, Any]], float]] = {
    "match": lambda a: a["GROUPS"] * a["rows"] / a["slices"] * (a["width"] - 7) * 192,
    "search": lambda a: 2 * (4 * a["TERMS"] - 1) * a["patches"] / a["slices"],
    "describe_patches": lambda a: (4 * a["TERMS"] + 10) * a["grid"] ** 2,
    "klt": lambda a: a["steps"] * (30 * _block_pixels(a) / a["pitch"] ** 2 + 200),
    "score": lambda a: _block_pixels(a) * (21 + 10 * a["PAGE_COLOURS"]),
    "reconstruct": lambda a: (8 + 3 * a["PAGE_COLOURS"]) * 32**2 / a["LANES"],
}


def kernels(job: Job) -> str:
    device, work, image = CpuDevice(), Counter[str](), job.few[0]

    def count(source: Source, kernel: str, items: int, arguments: list[Any]) -> AbstractContextManager[None]:
        named = {p.name: a if p.is_buffer else a.item() for p, a in zip(source.kernels[kernel], arguments)}
        named |= {**source.constants, "GROUPS": 3 if device.lanes == 16 else 1}
        work[kernel] += items * device.lanes * _MULTIPLIES.get(kernel, lambda _: 0)(named)
        return nullcontext()

    device.witness = count
    contents = _factor(device, image, psnr=30)
    factoring = dict(device.counters.kernel_seconds)
    best_matches(device, image[:320, :320], image[:320, :320], 8, 8)
    for _ in range(50):
        Decoder(device, contents.atlases[0]).pixels(device, contents.images[0], (0, 0, *image.shape[1::-1]))
    floats, octets = _peaks(device)
    seconds, total = device.counters.kernel_seconds, sum(factoring.values())
    rows = []
    for kernel in sorted(seconds, key=lambda kernel: -factoring.get(kernel, 0)):
        rate, share = work[kernel] / seconds[kernel], factoring.get(kernel, 0) / total
        if rate or share > 0.01:
            of_peak = f"{rate / (octets if kernel == 'match' else floats):.0%}" if rate else ""
            rows.append([f"`{kernel}`", f"{share:.0%}", f"{rate / 1e9:.0f}" if rate else "", of_peak])
    peak = f"Peak on {device.threads} cores of {device.name}: "
    peak += f"{floats / 1e9:.0f} GMAC/s in floats, {octets / 1e9:.0f} in bytes."
    return f"{peak}\n\n" + table(["kernel", "share of `factor`'s kernel time", "GMAC/s", "share of peak"], rows)


PARTS = {"speed": against_peers, "kernels": kernels}
