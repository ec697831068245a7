"""A result's figures, as data and as lines."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import OptionError
from .output import size
from .sharing import sharing_figures, sharing_lines

if TYPE_CHECKING:
    from ..batches.index import Entry
    from ..compressed import Compressed
    from ..factored import Factoring

_HIDDEN_COLOUR = "colour under alpha 0 may differ from the source's"


def disk_bytes(paths: Sequence[Path]) -> int:
    files = [file for path in paths for file in (path.iterdir() if path.is_dir() else [path])]
    return sum(os.path.getsize(file) for file in files if file.is_file())


def _made_from(name: str, entries: "list[Entry]") -> "list[Entry]":
    return [entry for entry in entries if any(source.name == name for source in entry.inputs)]


def batch_files(folder: Path, image: str | None = None) -> list[Path] | None:
    """If this is a batch's folder: its outputs, or those that hold the image."""
    from ..batches.index import INDEX, read_index, stem_of_frame

    if not (folder / INDEX).is_file():
        return None
    entries = [entry for entry in read_index(folder).values() if entry.has_images]
    if image is not None:
        models = [entry for entry in entries if entry.is_model]
        others = [entry for entry in entries if not entry.is_model]
        model_name = image.rpartition("/")[0]  # of MODEL/image-N
        entries = _made_from(image, others) + _made_from(stem_of_frame(image), others) + _made_from(model_name, models)
        if not entries:
            raise OptionError(f"{folder} holds no image {image!r}")
    return [folder / entry.output for entry in entries]


def figures(stored: "Factoring | Compressed") -> dict[str, Any]:
    from ..compressed import Compressed
    from ..container.metadata import losses_in
    from ..factoring.costs import Costs

    def finite(psnr: float) -> float | None:
        return psnr if math.isfinite(psnr) else None

    images = [vars(one) | {"worst": dict(vars(one.worst)), "psnr": finite(one.psnr)} for one in stored.images]
    losses = dict.fromkeys(loss for index in range(len(images)) for loss in losses_in(stored._metadata(index)))
    common = {"psnr": finite(stored.psnr), "images": images, "settings": stored.settings, "left_out": list(losses)}
    if isinstance(stored, Compressed):
        for image in images:  # a codec records neither
            del image["worst"], image["kind"]
        return common | {"bpp": stored.bpp}
    if not math.isfinite(stored.psnr) and _may_drop_hidden_colour(stored):
        common["left_out"] = [*losses, _HIDDEN_COLOUR]
    atlases, memory, costs = stored._contents.atlases, stored.memory_bytes, Costs(stored._contents)
    pages = sum(atlas.page_bytes for atlas in atlases)
    return common | {
        "saving": stored.saving,
        "bpp": 8 * memory / _pixels(stored),
        "source_bytes": stored._contents.source_bytes,
        "memory_bytes": memory,
        "uploaded_bytes": memory + sum(a.page_bytes // 3 for a in atlases if a.planes == 3 and a.blocks is None),
        "page_bytes": pages,
        "map_bytes": memory - pages,
        "shared_bytes": costs.shared_bytes,
        "residual_bytes": costs.residual_bytes,
        "sharing": sharing_figures(stored._contents),
        "version": stored._contents.version,
        "pages": [
            dict(zip(("height", "width", "channels"), page.shape), texture=a.texture)
            for a in atlases
            if not a.shares_pages
            for page in a.pages
        ],
        "levels": [
            {"psnr": finite(min(image.info.psnr for image in level.images)), "memory_bytes": level.memory_bytes}
            for level in stored._levels
        ],
    }


def _may_drop_hidden_colour(factoring: "Factoring") -> bool:
    """No PSNR counts it, so an infinite one does not mean that every sample is as it was."""
    settings = factoring.settings
    if settings.get("exact") and not settings.get("drop_hidden"):
        return False
    return any(image.coverage and image.info.channels % 2 == 0 for image in factoring._contents.images)


def _pixels(factoring: "Factoring") -> int:
    """A material's layers cover the same ones."""
    images = factoring.images[:1] if factoring.settings.get("material") else factoring.images
    return sum(image.width * image.height for image in images)


def ran(stored: "Factoring | Compressed", seconds: float) -> dict[str, Any]:
    return {"seconds": seconds, "backend": stored._device.backend, "device": stored._device.name}


def written(stored: "Factoring | Compressed", inputs: Sequence[Path], output: Path, seconds: float) -> dict[str, Any]:
    before, after, notes = disk_bytes(inputs), disk_bytes([output]), list(stored.notes)
    if after > before:
        comfort = "; the saving is in a renderer's memory" if hasattr(stored, "saving") else ""
        notes.append(f"{output} is larger on disk than its input{comfort}")
    return ran(stored, seconds) | {
        "output": str(output),
        "disk_bytes_in": before,
        "disk_bytes_out": after,
        "notes": notes,
    }


def whole_setting(settings: Mapping[str, Any], name: str) -> int | None:
    """One with which the originals were read. A file's settings may hold anything."""
    value = settings.get(name)
    return value if isinstance(value, int) and value > 0 else None


def plain_lines(result: dict[str, Any]) -> Iterator[str]:
    """How plain textures compare, if every image was measured."""
    found = [image.get("plain_bytes") for image in result["images"]]
    if not all(found):
        return
    parts, least = [], math.inf
    for name in ("astc", "bc7"):
        sizes = [own[name] for own in found]
        total = math.inf if None in sizes else sum(sizes)
        parts.append(f"{name.upper()} {'cannot reach it' if None in sizes else size(int(total))}")
        least = min(least, total)
    verdict = "; that is LESS memory than this factoring" if least < result["memory_bytes"] else ""
    yield f"  plain     at this PSNR, {', '.join(parts)}{verdict}"


def quality(psnr: float | None, left_out: Sequence[str]) -> str:
    """Never "exact" where the reader left out a part of the source."""
    if psnr is None and list(left_out) == [_HIDDEN_COLOUR]:
        return "no error in what shows"
    if psnr is None:
        return "no error in what was read" if left_out else "exact"
    return f"{psnr:.2f} dB"


def perceptual_text(images: list[dict[str, Any]]) -> str:
    """The worst image's, if they were measured."""
    text = ""
    for key, worst, form in (
        ("ssim", min, "SSIM {:.4f}"),
        ("flip", max, "FLIP {:.4f}"),
        ("angle", max, "normals {:.2f} degrees off"),
    ):
        if values := [image[key] for image in images if image.get(key) is not None]:
            text += ", " + form.format(worst(values))
    return text


def _memory_parts(result: dict[str, Any]) -> str:
    """Shared pages and residuals lie in the map's words, but a user thinks of them as parts of their own."""
    shared, residual = result["shared_bytes"], result["residual_bytes"]
    name = "shared pages" if shared else "pages"
    parts = f"{name} {size(result['page_bytes'] + shared)}, map {size(result['map_bytes'] - shared - residual)}"
    return f"{parts}, residual {size(residual)}" if residual else parts


def headline(path: Path, result: dict[str, Any]) -> Iterator[str]:
    count, psnr = len(result["images"]), result["psnr"]
    reached = quality(psnr, result["left_out"]) + perceptual_text(result["images"])
    if count > 1:
        reached += f" ({count} images)" if psnr is None else f" (the worst of {count} images)"
    if "saving" not in result:
        yield f"{path}: {result['bpp']:.3f} bits per pixel, {reached}"
        return
    yield f"{path}: {result['saving']:.2f}x less memory, {reached}"
    source, memory = size(result["source_bytes"]), size(result["memory_bytes"])
    yield f"  memory    {source} -> {memory}: {_memory_parts(result)}; {result['bpp']:.3f} bits per pixel"
    yield from sharing_lines(result)
    yield from plain_lines(result)


def disk_line(result: dict[str, Any]) -> str:
    return f"  disk      {size(result['disk_bytes_in'])} -> {size(result['disk_bytes_out'])}"


def ran_line(result: dict[str, Any]) -> str:
    return f"  ran       {result['seconds']:.1f} s on {result['backend']} ({result['device']})"
