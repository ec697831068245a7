"""The fractal codec on grey images of 256x256: Forssén and Johansson's table 1, and ours beside other formats."""

import time

import numpy as np
from common import Job, table
from disk_peers import FORMATS, psnr_at
from PIL import Image

import gpu_epitome as ge

# The coder, block, step and parameters; then their bits per pixel and dB.
TABLE_1 = [
    ("histograms", 32, 16, 4, 0.2026, 20.51),
    ("histograms", 32, 32, 4, 0.0576, 18.09),
    ("histograms", 32, 24, 4, 0.1089, 18.59),
    ("histograms", 32, 20, 4, 0.1521, 19.02),
    ("histograms", 16, 8, 4, 0.8652, 24.99),
    ("histograms", 32, 16, 2, 0.1476, 17.79),
    ("histograms", 16, 8, 2, 0.6305, 22.59),
    ("Øien", 32, 16, 4, 0.1751, 20.75),
    ("Øien", 16, 8, 4, 0.7478, 25.24),
    ("Jacquin", 32, 16, 2, "", ""),
    ("Jacquin", 16, 8, 2, "", ""),
]


def _greys(job: Job) -> dict[str, np.ndarray]:
    images = {name: Image.fromarray(image).convert("L") for name, image in job.photos.items()}
    return {name: np.asarray(image.resize((256, 256), Image.LANCZOS)) for name, image in images.items()}


def report(job: Job) -> str:
    """On the paper's own image, if the folder has it."""
    greys, rows = _greys(job), []
    image = greys[min(greys, key=lambda name: "lena" not in name.lower())]
    for coder, block, step, grey, bpp, psnr in TABLE_1:
        search = "histograms" if coder == "histograms" else "isometries"
        params = {"search": search, "block": block, "step": step, "grey": grey}
        ours = ge.compress(image, codec="fractal", method="paper", param=params)
        rows.append([coder, block, step, grey, f"{ours.bpp:.4f}", str(bpp), ours.psnr, psnr])
    return table(["coder", "block", "step", "grey", "bpp", "their bpp", "dB", "their dB"], rows)


def rates(job: Job) -> str:
    rows = []
    for name, image in _greys(job).items():
        for bpp in (0.175, 0.748):
            start = time.process_time()
            ours, seconds = ge.compress(image, codec="fractal", bpp=bpp), time.process_time() - start
            peers = [psnr_at(image, peer, bpp * image.size / 8) for peer in FORMATS]
            rows.append([name, str(bpp), ours.psnr, *("" if np.isnan(p) else p for p in peers), f"{seconds:.1f}"])
    return table(["image", "bpp", "`--bpp`", *FORMATS, "our core-seconds"], rows)


PARTS = {"fractal-report": report, "fractal-rates": rates}
