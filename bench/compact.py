"""The compact form against ASTC and BC7 at their own quality, and against the default form."""

import time
from typing import Any

import numpy as np
import peers
from common import Job, geomean, psnr, table
from skimage.metrics import structural_similarity

import gpu_epitome as ge
from gpu_epitome.device.cpu import usable_cores
from gpu_epitome.device.isa import instruction_set
from gpu_epitome.textures.codecs import decode, encode
from gpu_epitome.textures.formats import FORMATS

_THOROUGH, _MEDIUM = 98, 60  # astcenc's presets
_FORMS: dict[str, dict[str, Any]] = {
    "the default form": {},
    "`--effort instant`": {"effort": "instant"},
    "`--compact --effort fast`": {"compact": True, "effort": "fast"},
    "`--compact`": {"compact": True},
}


def _bc7(image: np.ndarray) -> np.ndarray:
    return decode(FORMATS["bc7"], encode(FORMATS["bc7"], image), 3)[: image.shape[0], : image.shape[1]]


def compact(job: Job) -> str:
    images = job.few
    plain = {f"ASTC {n}x{n}": (128 / n**2, [peers.astc(one, (n, n), _THOROUGH) for one in images]) for n in (6, 4)}
    plain["BC7"] = 8, list(map(_bc7, images))
    start = time.perf_counter()
    for image in images:
        peers.astc(image, (6, 6), _MEDIUM)
    astc_seconds = (time.perf_counter() - start) / usable_cores()

    def ssim(decoded: list[np.ndarray]) -> str:
        return f"{np.mean([structural_similarity(a, b, channel_axis=2) for a, b in zip(images, decoded)]):.3f}"

    rows: list[list[object]] = [["the plain texture", 1.0, 1.0, 1.0, ssim(plain["ASTC 6x6"][1]), "", ""]]
    for name, options in _FORMS.items():
        for image in images[:2]:
            ge.factor(image[:160, :160], psnr=40, **options)  # compiles
        ratios, times, ssims = [], [], []
        for bits, theirs in plain.values():
            start = time.perf_counter()
            ours = [ge.factor(image, psnr=psnr(image, peer), **options) for image, peer in zip(images, theirs)]
            times.append(f"{(time.perf_counter() - start) / astc_seconds:.2g}")
            ratios.append(geomean(one.saving * bits / 24 for one in ours))
            ssims.append(ssim([one.reconstruct() for one in ours]))
        rows.append([name, *ratios, ssims[0], *times[:2]])
    reached = [f"{name} {np.mean(list(map(psnr, images, theirs))):.1f}" for name, (_, theirs) in plain.items()]
    summary = f"The plain textures reach, in dB: {', '.join(reached)}. Times are with {instruction_set().name}."
    header = ["", "its memory over ours: 6x6", "4x4", "BC7", "SSIM at 6x6", "time over astcenc's: 6x6", "4x4"]
    return f"{summary}\n\n{table(header, rows)}"


PARTS = {"compact": compact}
