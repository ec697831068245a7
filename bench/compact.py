"""The compact form against ASTC at its own quality, and against the default form."""

import time
from typing import Any

import numpy as np
import peers
from common import Job, geomean, psnr, table
from skimage.metrics import structural_similarity

import gpu_epitome as ge
from gpu_epitome.device.cpu import usable_cores
from gpu_epitome.device.isa import instruction_set

_THOROUGH, _MEDIUM = 98, 60  # astcenc's presets
_FORMS: dict[str, dict[str, Any]] = {
    "the default form": {},
    "`--effort instant`": {"effort": "instant"},
    "`--compact --effort fast`": {"compact": True, "effort": "fast"},
    "`--compact`": {"compact": True},
}


def compact(job: Job) -> str:
    images = job.few
    astc = {side: [peers.astc(image, (side, side), _THOROUGH) for image in images] for side in (6, 4)}
    start = time.perf_counter()
    for image in images:
        peers.astc(image, (6, 6), _MEDIUM)
    astc_seconds = (time.perf_counter() - start) / usable_cores()

    def ssim(decoded: list[np.ndarray]) -> str:
        return f"{np.mean([structural_similarity(a, b, channel_axis=2) for a, b in zip(images, decoded)]):.3f}"

    rows: list[list[object]] = [["ASTC", 1.0, 1.0, ssim(astc[6]), "", ""]]
    for name, options in _FORMS.items():
        for image in images[:2]:
            ge.factor(image[:160, :160], psnr=40, **options)  # compiles
        ratios, times, ssims = [], [], []
        for side, theirs in astc.items():
            start = time.perf_counter()
            ours = [ge.factor(image, psnr=psnr(image, peer), **options) for image, peer in zip(images, theirs)]
            times.append(f"{(time.perf_counter() - start) / astc_seconds:.2g}")
            ratios.append(geomean(one.saving * 128 / side**2 / 24 for one in ours))
            ssims.append(ssim([one.reconstruct() for one in ours]))
        rows.append([name, *ratios, ssims[0], *times])
    qualities = [np.mean([psnr(image, peer) for image, peer in zip(images, theirs)]) for theirs in astc.values()]
    summary = "ASTC reaches {:.1f} dB at 6x6 and {:.1f} dB at 4x4. ".format(*qualities)
    header = ["", "ASTC's memory over ours: 6x6", "4x4", "SSIM at 6x6", "time over astcenc's: 6x6", "4x4"]
    return f"{summary}Times are with {instruction_set().name}.\n\n{table(header, rows)}"


PARTS = {"compact": compact}
