"""What each part of a method is worth."""

from contextlib import nullcontext
from typing import Any
from unittest import mock

import numpy as np
from common import Job, geomean, table
from PIL import Image

import gpu_epitome as ge
from gpu_epitome.methods.auto import tuning


def _with_shared_entries(image: np.ndarray, target: float) -> float:
    """Equal entries stored once, behind an index of 16 bits per block."""
    factoring = ge.factor(image, psnr=target)
    blocks, layout = factoring.transforms(), factoring._contents.atlases[0].layout
    centres = np.stack([blocks.x + blocks.side / 2, blocks.y + blocks.side / 2, np.ones(len(blocks))], axis=1)
    parts = (
        blocks.side,
        (blocks.affine @ centres[..., None])[..., 0],
        blocks.affine[..., :2],
        blocks.gain,
        blocks.offset,
    )
    entries = np.column_stack([part.reshape(len(blocks), -1) for part in (*parts, blocks.verbatim)]).round(6)
    twins = len(entries) - len(np.unique(entries, axis=0))
    return image.nbytes / (factoring.memory_bytes + 2 * len(blocks) - layout.entry_bits // 8 * twins)


def _with_offset_texture(image: np.ndarray, target: float) -> float:
    """A bilinear texture of one texel per tile, and a factoring of what it leaves. No clipping is charged."""
    small = Image.fromarray(image).resize(
        (image.shape[1] // 32 + 1, image.shape[0] // 32 + 1), Image.Resampling.LANCZOS
    )
    rest = image.astype(int) - small.resize(image.shape[1::-1], Image.Resampling.BILINEAR) + 128
    factoring = ge.factor(rest.clip(0, 255).astype(np.uint8), psnr=target)
    return image.nbytes / (factoring.memory_bytes + 3 * small.width * small.height)


def map_ideas(job: Job) -> str:
    def row(name: str, patch: Any = None, saving: Any = None, **options: Any) -> list[object]:
        saving = saving or (lambda image, target: ge.factor(image, psnr=target, **options).saving)
        with mock.patch.object(*patch) if patch else nullcontext():
            return [name, *(geomean(saving(image, target) for image in job.few) for target in (30, 35))]

    rows = [
        row("as shipped"),
        *(row(f"one block size: {block}", block=block) for block in (4, 8, 16)),
        row("entries of 96 bits throughout", (tuning, "ENTRY_WORDS", (3,))),
        row("colour pages throughout", (tuning, "GREY_PAGE_LOSS", 0)),
        row("grey pages throughout", (tuning, "GREY_PAGE_LOSS", np.inf)),
        row("with shared entries", saving=_with_shared_entries),
        row("with offsets from an interpolated texture", saving=_with_offset_texture),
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


PARTS = {"map": map_ideas, "wang": wang}
