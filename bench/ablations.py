"""What each part of a method is worth."""

import time
from contextlib import nullcontext
from typing import Any
from unittest import mock

import numpy as np
from common import Job, Unmeasured, geomean, table
from PIL import Image

import gpu_epitome as ge
from gpu_epitome.methods.auto import tuning

PAPER_TEXELS = (53_000, 69_000, 94_000, 107_000, 122_000)  # of Wang's epitomes of one to five views (section 6)
PAPER_PSNR = 30.75  # the RMS error of 2.9% that its table 1 gives for those views
VIEW_SIDE = 320  # at most; the paper's are 600x480


def map_ideas(job: Job) -> str:
    def row(name: str, patch: Any = None, **options: Any) -> list[object]:
        def saving(target: float) -> float:
            return geomean(ge.factor(image, psnr=target, compact=False, **options).saving for image in job.few)

        with mock.patch.object(*patch) if patch else nullcontext():
            return [name, saving(30), saving(35)]

    rows = [
        row("as shipped"),
        *(row(f"one block size: {block}", block=block) for block in (4, 8, 16)),
        row("entries of 96 bits throughout", (tuning, "ENTRY_WORDS", (3,))),
        row("colour pages throughout", (tuning, "GREY_PAGE_LOSS", 0)),
        row("grey pages throughout", (tuning, "GREY_PAGE_LOSS", np.inf)),
        row("no extra weight on smooth areas and borders", (tuning, "SMOOTH_EMPHASIS", 0)),
    ]
    return table(["variant", "saving at 30 dB", "at 35 dB"], rows)


def wang(job: Job) -> str:
    rows = []
    for param in (
        "",
        "seeds=descriptors",
        "transform=translation",
        "gain=off",
        "optimise_map=off",
        "alpha=0",
    ):
        results = [
            ge.factor(image, psnr=30, method="wang", param=dict([param.split("=")] * bool(param))) for image in job.few
        ]
        fills = [facts["fill"] for result in results for facts in result.settings["atlases"] if "fill" in facts]
        rows.append(
            [f"`{param}`" if param else "defaults", geomean(r.saving for r in results), f"{np.mean(fills):.0%}"]
        )
    return table(["`--param`", "saving at 30 dB", "fill"], rows)


def _shrunk(image: np.ndarray) -> np.ndarray:
    small = Image.fromarray(image)
    small.thumbnail((VIEW_SIDE, VIEW_SIDE), Image.Resampling.LANCZOS)
    return np.asarray(small)


def wang_views(job: Job) -> str:
    """The folder's first five images, which should be views of one scene."""
    views, rows = [_shrunk(image) for image in list(job.photos.values())[: len(PAPER_TEXELS)]], []

    def run(count: int, hierarchy: bool) -> tuple[ge.Factoring, float]:
        start, param = time.process_time(), {"hierarchy": hierarchy}
        factoring = ge.factor(views[:count], psnr=PAPER_PSNR, method="wang", param=param, backend="cpu", threads=1)
        if "fill" not in factoring.settings["atlases"][0]:
            raise Unmeasured("wang gains nothing on these views")
        return factoring, time.process_time() - start

    def kept_texels(factoring: ge.Factoring) -> float:
        return factoring.settings["atlases"][0]["fill"] * sum(page[..., 0].size for page in factoring.pages)

    run(1, True)  # compiles
    for count, paper in enumerate(PAPER_TEXELS[: len(views)], 1):
        (united, seconds), (flat, flat_seconds) = run(count, True), run(count, False)
        if count == 1:
            first = kept_texels(united)
        texels = united.settings["atlases"][0]["union_texels"], kept_texels(united)
        growth = kept_texels(united) / first, paper / PAPER_TEXELS[0]
        savings = united.saving, flat.saving
        rows.append([count, *(f"{n / 1000:.0f}K" for n in texels), *growth, *savings, seconds / flat_seconds])
    header = ["views", "union", "epitome", "growth", "the paper's growth", "saving", "saving without", "time"]
    return table(header, rows)


PARTS = {"map": map_ideas, "wang": wang, "wang-views": wang_views}
