"""Times, each as a ratio to a peer in the same run; and the shape of the work that a GPU gets."""

import time
from collections import defaultdict
from functools import partial
from typing import Any

import cv2
import faiss
import numpy as np
import peers
from common import Job, factor_on, fastest, geomean, table

import gpu_epitome as ge
from gpu_epitome.device.cpu import CpuDevice, usable_cores
from gpu_epitome.device.cuda import CudaDevice
from gpu_epitome.device.isa import instruction_set
from gpu_epitome.device.program import Launch

_MANY_THREADS = 50_000
_LEAST_SHARE = 0.01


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
    factoring = ge.factor(image, psnr=30, effort="fast", compact=False, backend="cpu")
    y, x = np.indices((1024, 1024), np.float32)
    remap = partial(cv2.remap, image, 0.95 * x + 0.03 * y, 0.02 * x + 0.95 * y, cv2.INTER_LINEAR)
    return ["`reconstruct`", "OpenCV's bilinear remap", fastest(remap, 40) / fastest(factoring.reconstruct, 40)]


def against_peers(job: Job) -> str:
    comparisons = table(["ours", "peer", "times as fast"], [*_matching(job.few[0]), _decoding(job.few)])
    astc = fastest(lambda: [peers.astc(image, (6, 6), 100) for image in job.few], 1) / usable_cores()
    for image in job.few:
        factor_on(CpuDevice(), image, effort="fast", psnr=30, compact=False)  # compiles
    rows = []
    for effort in ("fast", "normal", "best"):
        device, start = CpuDevice(), time.perf_counter()
        results = [factor_on(device, image, psnr=30, effort=effort, compact=False) for image in job.few]
        seconds = time.perf_counter() - start
        host = seconds - sum(device.counters.kernel_seconds.values())
        saving = geomean(result.source_bytes / result.memory_bytes for result in results)
        rows.append([f"`{effort}`", saving, seconds / astc, seconds / len(results), host / len(results)])
    header = ["effort", "saving at 30 dB", "time over astcenc's", "seconds an image", "of them outside the kernels"]
    return f"On {CpuDevice().name}, with {instruction_set().name}.\n\n{comparisons}\n\n{table(header, rows)}"


class _ShapedForCuda(CpuDevice):
    """Makes the launches that CUDA would get, and runs them on the host, one lane at a time."""

    def __init__(self) -> None:
        super().__init__(lanes=1)
        self.widest_team, self.filling_items = CudaDevice.widest_team, CudaDevice.filling_items
        self.launch_budget = CudaDevice.launch_budget
        self.wide_seconds: defaultdict[str, float] = defaultdict(float)

    def launch(self, compiled: Any, launch: Launch) -> None:
        before = self.counters.kernel_seconds[launch.kernel]
        super().launch(compiled, launch)
        if launch.count >= _MANY_THREADS:
            self.wide_seconds[launch.kernel] += self.counters.kernel_seconds[launch.kernel] - before


def kernels(job: Job) -> str:
    name, image = min(job.photos.items(), key=lambda pair: abs(pair[1].size - 512 * 344 * 3))
    cpu, shaped = CpuDevice(), _ShapedForCuda()
    for device in (cpu, shaped):
        factor_on(device, image, psnr=36, compact=False)
    counters, cpu_seconds = shaped.counters, cpu.counters.kernel_seconds
    seconds, total = counters.kernel_seconds, sum(counters.kernel_seconds.values())
    rows = []
    for kernel in sorted(seconds, key=lambda kernel: -seconds[kernel]):
        if seconds[kernel] >= _LEAST_SHARE * total:
            launches, wide = counters.launches[kernel], shaped.wide_seconds[kernel] / seconds[kernel]
            shares = cpu_seconds[kernel] / sum(cpu_seconds.values()), seconds[kernel] / total, wide
            threads = f"{counters.items[kernel] // launches:,}"
            rows.append([f"`{kernel}`", launches, threads, *(f"{share:.0%}" for share in shares)])
    in_wide = sum(shaped.wide_seconds.values()) / total
    summary = (
        f"{name}, {image.shape[1]}x{image.shape[0]}, at 36 dB: {counters.launches.total()} launches, "
        f"{counters.uploads} uploads, {counters.allocations} allocations and {counters.waits} waits.\n"
        f"{in_wide:.0%} of the work is in launches of {_MANY_THREADS:,} threads or more."
    )
    shares_header = [f"share with {instruction_set().name}", "share of the work", "of it in wide launches"]
    return f"{summary}\n\n{table(['kernel', 'launches', 'mean threads', *shares_header], rows)}"


PARTS = {"speed": against_peers, "kernels": kernels}
