"""A factoring's figures, as data and as lines."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from .output import size

if TYPE_CHECKING:
    from ..factored import Factoring


def disk_bytes(paths: Sequence[Path]) -> int:
    files = [file for path in paths for file in (path.iterdir() if path.is_dir() else [path])]
    return sum(os.path.getsize(file) for file in files if file.is_file())


def figures(factoring: "Factoring") -> dict[str, Any]:
    def finite(psnr: float) -> float | None:
        return psnr if math.isfinite(psnr) else None

    images, memory = factoring.images, factoring.memory_bytes
    pages = sum(page.nbytes for page in factoring.pages)
    padding = sum(page.nbytes // 3 for page in factoring.pages if page.shape[2] == 3)
    return {
        "saving": factoring.saving,
        "psnr": finite(factoring.psnr),
        "bpp": 8 * memory / sum(image.width * image.height for image in images),
        "source_bytes": sum(image.source_bytes for image in images),
        "memory_bytes": memory,
        "uploaded_bytes": memory + padding,
        "page_bytes": pages,
        "map_bytes": memory - pages,
        "pages": [dict(zip(("height", "width", "channels"), page.shape)) for page in factoring.pages],
        "images": [asdict(image) | {"psnr": finite(image.psnr)} for image in images],
        "settings": factoring.settings,
    }


def add_perceptual(
    result: dict[str, Any], factoring: "Factoring", originals: list[Path], max_pixels: int | None
) -> None:
    from ..images.collect import collect
    from ..limits import MAX_PIXELS
    from ..metrics.perceptual import perceptual

    pictures = collect(originals, max_pixels or MAX_PIXELS)
    if len(pictures) != len(result["images"]):
        raise InputError(f"{originals[0]}: {len(pictures)} originals do not match {len(result['images'])} images")
    by_name = {picture.name: picture for picture in pictures}
    for index, record in enumerate(result["images"]):
        picture = by_name.get(record["name"], pictures[index])
        if picture.pixels.shape != (record["height"], record["width"], record["channels"]):
            raise InputError(f"{picture.label}: its size or channels are not those of {record['name']}")
        coverage = result["settings"].get("alpha") != "data"
        record |= perceptual(picture.pixels, factoring.reconstruct(image=index), coverage)


def quality(psnr: float | None) -> str:
    return "exact" if psnr is None else f"{psnr:.2f} dB"


def perceptual_text(images: list[dict[str, Any]]) -> str:
    """The worst image's, if they were measured."""
    ssim, flip = ([image[key] for image in images if image.get(key) is not None] for key in ("ssim", "flip"))
    return (f", SSIM {min(ssim):.4f}" if ssim else "") + (f", FLIP {max(flip):.4f}" if flip else "")


def headline(path: Path, result: dict[str, Any]) -> Iterator[str]:
    count, psnr = len(result["images"]), result["psnr"]
    among = "" if count == 1 else f" ({count} images)" if psnr is None else f" (the worst of {count} images)"
    yield f"{path}: {result['saving']:.2f}x less memory, {quality(psnr)}{perceptual_text(result['images'])}{among}"
    source, memory, pages, words = (size(result[f"{part}_bytes"]) for part in ("source", "memory", "page", "map"))
    yield f"  memory    {source} -> {memory}: pages {pages}, map {words}; {result['bpp']:.3f} bits per pixel"


def disk_line(result: dict[str, Any]) -> str:
    return f"  disk      {size(result['disk_bytes_in'])} -> {size(result['disk_bytes_out'])}"
