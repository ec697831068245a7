"""A result's figures, as data and as lines."""

import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import EpitomeError, InputError, OptionError
from .output import size
from .sharing import sharing_figures, sharing_lines

if TYPE_CHECKING:
    from ..compressed import Compressed
    from ..factored import Factoring
    from ..images.picture import Picture

_HIDDEN_COLOUR = "colour under alpha 0 may differ from the source's"


def disk_bytes(paths: Sequence[Path]) -> int:
    files = [file for path in paths for file in (path.iterdir() if path.is_dir() else [path])]
    return sum(os.path.getsize(file) for file in files if file.is_file())


def batch_files(folder: Path, image: str | None = None) -> list[Path] | None:
    """If this is a batch's folder: its outputs, or those that hold the image."""
    from ..batches.index import INDEX, read_index

    if not (folder / INDEX).is_file():
        return None
    entries = [entry for entry in read_index(folder).values() if entry.has_images]
    if image is not None:
        stems = (image, re.sub(r"-\d{4,}$", "", image))  # or it is a frame
        entries = [entry for stem in stems for entry in entries if any(source.name == stem for source in entry.inputs)]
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
        unknown = ("worst", "kind")
        return common | {
            "bpp": stored.bpp,
            "images": [{k: v for k, v in image.items() if k not in unknown} for image in images],
        }
    if not math.isfinite(stored.psnr) and _may_drop_hidden_colour(stored):
        common["left_out"] = [*losses, _HIDDEN_COLOUR]
    atlases, memory = stored._contents.atlases, stored.memory_bytes
    pages = sum(atlas.page_bytes for atlas in atlases)
    return common | {
        "saving": stored.saving,
        "bpp": 8 * memory / _pixels(stored),
        "source_bytes": stored._contents.source_bytes,
        "memory_bytes": memory,
        "uploaded_bytes": memory + sum(a.page_bytes // 3 for a in atlases if a.planes == 3 and a.blocks is None),
        "page_bytes": pages,
        "map_bytes": memory - pages,
        "residual_bytes": Costs(stored._contents).residual_bytes,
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
    return sum(
        image.width * image.height for image in factoring.images[: 1 if factoring.settings.get("material") else None]
    )


def written(stored: "Factoring | Compressed", inputs: Sequence[Path], output: Path, seconds: float) -> dict[str, Any]:
    before, after, notes = disk_bytes(inputs), disk_bytes([output]), list(stored.notes)
    if after > before:
        notes.append(
            f"{output} is larger on disk than its input"
            + "; the saving is in a renderer's memory" * hasattr(stored, "saving")
        )
    ran = {"seconds": seconds, "backend": stored._device.backend, "device": stored._device.name}
    return ran | {"output": str(output), "disk_bytes_in": before, "disk_bytes_out": after, "notes": notes}


def whole_setting(settings: Mapping[str, Any], name: str) -> int | None:
    """One with which the originals were read. A file's settings may hold anything."""
    value = settings.get(name)
    return value if isinstance(value, int) and value > 0 else None


def add_perceptual(
    result: dict[str, Any], factoring: "Factoring | Compressed", originals: list[Path], max_pixels: int | None
) -> None:
    from ..basics.limits import MAX_PIXELS
    from ..factoring.description import is_in_runs
    from ..images.collect import collect, lone_video, stream

    every, max_side = (whole_setting(result["settings"], name) for name in ("every", "max_side"))
    if is_in_runs(result["settings"]) and (video := lone_video(originals, every)):
        frames = stream(video[0], max_pixels or MAX_PIXELS, every)
        for index, frame in zip_longest(range(len(result["images"])), frames):
            if index is None or frame is None:
                raise InputError(f"{video[0]}: its frames do not match {len(result['images'])} images")
            _add_for_image(result, factoring, index, frame, max_side)
        return
    pictures = collect(originals, max_pixels or MAX_PIXELS, every=every)
    indices = {record["name"]: index for index, record in enumerate(result["images"])}
    by_name = all(picture.name in indices for picture in pictures)
    if not by_name and len(pictures) != len(indices):
        raise InputError(f"{originals[0]}: {len(pictures)} originals do not match {len(indices)} images")
    if not by_name and not result["settings"].get("material"):
        result.setdefault("notes", []).append("the originals' names are not the images', so they are taken in order")
    for place, picture in enumerate(pictures):
        _add_for_image(result, factoring, indices[picture.name] if by_name else place, picture, max_side)


def _add_for_image(
    result: dict[str, Any], factoring: "Factoring | Compressed", index: int, picture: "Picture", max_side: int | None
) -> None:
    from ..encoder.plain_sizes import plain_sizes
    from ..factored import Factoring
    from ..images.meaning import as_stored, to_8_bits
    from ..metrics.perceptual import normal_angle, perceptual

    record = result["images"][index]
    picture = as_stored(picture, record["channels"], record.get("kind", "color"), max_side)
    if picture.pixels.shape != (record["height"], record["width"], record["channels"]):
        raise InputError(f"{picture.label}: its size or channels are not those of {record['name']}")
    if record["depth"] == 8:  # as block formats hold a deeper source
        picture = replace(picture, pixels=to_8_bits(picture.pixels))
    coverage = result["settings"].get("alpha") != "data" and record.get("kind") == "color" and not picture.has_bands
    decoded = factoring.reconstruct(image=index)
    record |= perceptual(picture.pixels, decoded, coverage)
    if record.get("kind", "").startswith("normal") and record["channels"] > 2:
        record["angle"] = normal_angle(picture.pixels, decoded)
    if isinstance(factoring, Factoring) and record["depth"] == 8 and record["rms"]:
        with suppress(EpitomeError):  # without the texture encoders, there is nothing to compare with
            record["plain_bytes"] = plain_sizes(factoring._device, picture.pixels, factoring._contents.images[index])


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
    verdict = "; that is LESS memory than this factoring" * (least < result["memory_bytes"])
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


def headline(path: Path, result: dict[str, Any]) -> Iterator[str]:
    count, psnr = len(result["images"]), result["psnr"]
    among = "" if count == 1 else f" ({count} images)" if psnr is None else f" (the worst of {count} images)"
    reached = quality(psnr, result["left_out"]) + perceptual_text(result["images"]) + among
    if "saving" not in result:
        yield f"{path}: {result['bpp']:.3f} bits per pixel, {reached}"
        return
    yield f"{path}: {result['saving']:.2f}x less memory, {reached}"
    source, memory, pages, words = (size(result[f"{part}_bytes"]) for part in ("source", "memory", "page", "map"))
    residual = f", of which residual {size(result['residual_bytes'])}" if result["residual_bytes"] else ""
    yield f"  memory    {source} -> {memory}: pages {pages}, map {words}{residual}; {result['bpp']:.3f} bits per pixel"
    yield from sharing_lines(result)
    yield from plain_lines(result)


def disk_line(result: dict[str, Any]) -> str:
    return f"  disk      {size(result['disk_bytes_in'])} -> {size(result['disk_bytes_out'])}"
