"""The public functions."""

import io
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .device import open_device
from .errors import InputError, OptionError
from .factored import Factoring
from .factoring.epi import from_file
from .files import PathLike, open_input, reading
from .images.collect import Source, collect, protection
from .methods.pipeline import factor_pictures, method_params
from .options import LARGEST_BLOCK, Compute, Options, Progress, whole
from .render.export import read_export
from .search.exhaustive import best_matches

_MOST_MATCHES = 4096
_MOST_SOURCE_SAMPLES = 1 << 30  # match.c indexes them with 32 bits


def factor(
    inputs: Source | Sequence[Source],
    *,
    psnr: float | None = None,
    bpp: float | None = None,
    tolerance: float | None = None,
    exact: bool = False,
    drop_hidden: bool = False,
    max_error: int | None = None,
    protect: Source | Sequence[Source] | None = None,
    method: str = "auto",
    param: Mapping[str, Any] | None = None,
    effort: str = "normal",
    block: int | None = None,
    alpha: str = "coverage",
    strip: bool = False,
    backend: str = "auto",
    device: int | Sequence[int] | None = None,
    threads: int | None = None,
    memory: int | str | None = None,
    max_pixels: int | None = None,
    progress: Progress | None = None,
) -> Factoring:
    """Factor a path, a folder, an array, a Pillow image or a list of them into one epitome.

    Give at most one of `psnr` (32 by default), `bpp`, `tolerance` and `exact`. docs/commands.md explains every option.
    `progress` is called with a stage's name and the share of it that is done.
    """
    options = Options(
        psnr, bpp, tolerance, bool(exact), bool(drop_hidden), max_error, method, effort, block, alpha, param or {}
    )
    method_params(options)  # a wrong one is refused before any file is read
    compute, report = Compute.of(backend, device, threads, memory, max_pixels), progress or (lambda *_: None)
    pictures = collect(inputs, compute.max_pixels, report)
    if strip:
        pictures = [replace(picture, metadata={}) for picture in pictures]
    masks = protection(protect, pictures, compute.max_pixels)
    contents = factor_pictures(open_device(compute), pictures, masks, options, report)
    notes = [f"{picture.label}: {note}" for picture in pictures for note in picture.notes]
    stored = [picture for picture, image in zip(pictures, contents.images) if not contents.atlases[image.atlas].layout]
    notes += [f"{picture.label}: factoring gains nothing here, so it is stored as it is" for picture in stored]
    return Factoring(contents, compute, list(dict.fromkeys(notes)))


def load(
    source: PathLike | bytes,
    *,
    backend: str = "auto",
    device: int | Sequence[int] | None = None,
    threads: int | None = None,
    memory: int | str | None = None,
    max_pixels: int | None = None,
) -> Factoring:
    """Open an `.epi` file, its bytes, or an export's folder. Every checksum and size is checked."""
    compute = Compute.of(backend, device, threads, memory, max_pixels)
    if isinstance(source, bytes | bytearray | memoryview):
        with reading("the bytes given"):
            return Factoring(from_file(io.BytesIO(source), compute.max_pixels), compute)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a {type(source).__name__} is neither a path nor bytes")
    with reading(source):
        if os.path.isdir(source):
            return Factoring(read_export(Path(source), compute.max_pixels), compute)
        with open_input(source) as file:
            return Factoring(from_file(file, compute.max_pixels), compute)


def match_blocks(
    image: Source,
    source: Source | None = None,
    *,
    block: int = 8,
    k: int = 8,
    backend: str = "auto",
    device: int | Sequence[int] | None = None,
    threads: int | None = None,
    memory: int | str | None = None,
    max_pixels: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """For each whole block of the image, in reading order, the `k` best whole-pixel positions in `source`.

    Gives their top-left (x, y) as (n, k, 2), and their exact sums of squared differences as (n, k): best first, ties
    by (y, x). `source` is the image itself by default.
    """
    compute = Compute.of(backend, device, threads, memory, max_pixels)
    block, k = whole("block", block, 1, LARGEST_BLOCK), whole("k", k, 1, _MOST_MATCHES)
    found = [collect(given, compute.max_pixels) for given in (image, source) if given is not None]
    if any(len(pictures) > 1 for pictures in found):
        raise InputError("match_blocks takes single images, not collections")
    blocks, windows = found[0][0].pixels, found[-1][0].pixels
    if (blocks.shape[2], blocks.dtype) != (windows.shape[2], windows.dtype):
        raise InputError("the image and the source must have the same channels and dtype")
    if windows.size > _MOST_SOURCE_SAMPLES:
        raise InputError(f"the source is over the limit of {_MOST_SOURCE_SAMPLES:,} samples")
    positions = max(windows.shape[0] - block + 1, 0) * max(windows.shape[1] - block + 1, 0)
    if positions < k:
        raise OptionError(f"k is {k}, but the source has only {positions} positions for a block of {block}")
    return best_matches(open_device(compute), blocks, windows, block, k)
