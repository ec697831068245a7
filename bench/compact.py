"""The compact form against JPEG, ASTC and BC7 at their own quality, and against the direct form."""

import io
import time
from typing import Any

import numpy as np
import peers
from common import Job, geomean, psnr, table
from PIL import Image, ImageFile
from skimage.metrics import structural_similarity
from ssimulacra2 import compute_ssimulacra2

import gpu_epitome as ge
from gpu_epitome.device.isa import instruction_set
from gpu_epitome.textures.codecs import decode, encode
from gpu_epitome.textures.formats import FORMATS

_THOROUGH, _MEDIUM = 98, 60  # astcenc's presets
_JPEG_TARGETS = 32, 36, 40, 44
_JPEG_QUALITIES = 10, 30, 50, 70, 82, 90, 95, 98, 100
_CROP = np.s_[3:387, 3:387]  # off the grid of a source that was itself a JPEG
_FORMS: dict[str, dict[str, Any]] = {
    "the default": {},
    "`--effort fast`": {"effort": "fast"},
    "`--effort instant`": {"effort": "instant"},
    "`--direct`": {"compact": False},
}
ImageFile.MAXBLOCK = 1 << 22  # Pillow's own guess is too small for an optimised JPEG of a grainy image


def _looks(source: np.ndarray, other: np.ndarray) -> float:
    files = io.BytesIO(), io.BytesIO()
    Image.fromarray(source).save(files[0], "BMP")
    Image.fromarray(other).save(files[1], "BMP")
    return float(compute_ssimulacra2(*files))


class _Jpegs:
    """One image as libjpeg-turbo codes it with optimised tables: at each quality, in 4:4:4 and in 4:2:0."""

    def __init__(self, image: np.ndarray) -> None:
        self._curves = []
        for subsampling in (0, 2):
            rows = []
            for quality in _JPEG_QUALITIES:
                file = io.BytesIO()
                Image.fromarray(image).save(file, "JPEG", quality=quality, subsampling=subsampling, optimize=True)
                size, decoded = file.tell(), np.asarray(Image.open(file))
                rows.append((np.log(size), psnr(image, decoded), _looks(image, decoded)))
            self._curves.append(np.maximum.accumulate(rows).T)

    def least_bytes(self, *scores: float) -> list[float]:
        """For a PSNR, and for an SSIMULACRA 2. Where no JPEG reaches one, the largest counts as if it did."""
        largest = self._curves[0][0, -1]
        sizes = [
            [np.interp(score, measured, curve[0], right=largest) for score, measured in zip(scores, curve[1:])]
            for curve in self._curves
        ]
        return np.exp(np.min(sizes, axis=0)).tolist()


def jpeg(job: Job) -> str:
    images = [np.ascontiguousarray(image[_CROP]) for image in list(job.photos.values())[1::5]]
    rivals, rows = [_Jpegs(image) for image in images], []
    for target in _JPEG_TARGETS:
        row: list[object] = [f"{target} dB"]
        for effort in ("normal", "instant"):
            ratios, bits = [], []
            for image, rival in zip(images, rivals):
                ours = ge.factor(image, psnr=target, effort=effort)
                theirs = rival.least_bytes(ours.psnr, _looks(image, ours.reconstruct()))
                ratios.append(np.divide(theirs, ours.memory_bytes))
                bits.append(24 / ours.saving)
            by_psnr, by_looks = np.transpose(ratios)
            if effort == "normal":
                row += [geomean(bits), geomean(by_psnr), geomean(by_looks), min(by_looks)]
            else:
                row += [geomean(by_psnr), geomean(by_looks)]
        rows.append(row)
    header = ["target", "bits per pixel", "JPEG over ours: same PSNR", "same looks", "its worst"]
    return table([*header, "`instant`: same PSNR", "same looks"], rows)


def _bc7(image: np.ndarray) -> np.ndarray:
    return decode(FORMATS["bc7"], encode(FORMATS["bc7"], image), 3)[: image.shape[0], : image.shape[1]]


def compact(job: Job) -> str:
    images = job.few
    plain = {f"ASTC {n}x{n}": (128 / n**2, [peers.astc(one, (n, n), _THOROUGH) for one in images]) for n in (6, 4)}
    plain["BC7"] = 8, list(map(_bc7, images))
    start = time.process_time()
    for image in images:
        peers.astc(image, (6, 6), _MEDIUM)
    astc_seconds = time.process_time() - start

    def ssim(decoded: list[np.ndarray]) -> str:
        return f"{np.mean([structural_similarity(a, b, channel_axis=2) for a, b in zip(images, decoded)]):.3f}"

    rows: list[list[object]] = [["the plain texture", 1.0, 1.0, 1.0, ssim(plain["ASTC 6x6"][1]), "", ""]]
    for name, options in _FORMS.items():
        for image in images[:2]:
            ge.factor(image[:160, :160], psnr=40, **options)  # compiles
        ratios, times, ssims = [], [], []
        for bits, theirs in plain.values():
            start = time.process_time()
            ours = [ge.factor(image, psnr=psnr(image, peer), **options) for image, peer in zip(images, theirs)]
            times.append(f"{(time.process_time() - start) / astc_seconds:.2g}")
            ratios.append(geomean(one.saving * bits / 24 for one in ours))
            ssims.append(ssim([one.reconstruct() for one in ours]))
        rows.append([name, *ratios, ssims[0], *times[:2]])
    reached = [f"{name} {np.mean(list(map(psnr, images, theirs))):.1f}" for name, (_, theirs) in plain.items()]
    summary = f"The plain textures reach, in dB: {', '.join(reached)}. Times are with {instruction_set().name}."
    header = ["", "its memory over ours: 6x6", "4x4", "BC7", "SSIM at 6x6", "time over astcenc's: 6x6", "4x4"]
    return f"{summary}\n\n{table(header, rows)}"


PARTS = {"jpeg": jpeg, "compact": compact}
