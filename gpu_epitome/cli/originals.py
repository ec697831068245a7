"""Measures a result against its originals, for `--metrics` and `--original`."""

from contextlib import suppress
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from typing import Any

from ..basics.limits import MAX_PIXELS
from ..compressed import Compressed
from ..container.metadata import losses_in
from ..encoder.margin import LEFT_FREE
from ..encoder.plain_sizes import plain_sizes
from ..errors import EpitomeError, InputError
from ..factored import Factoring
from ..factoring.description import is_in_runs
from ..images.collect import collect, lone_video, stream
from ..images.meaning import as_stored, to_8_bits
from ..images.picture import Picture
from ..metrics.perceptual import normal_angle, perceptual
from .summary import whole_setting


def _note(result: dict[str, Any], note: str) -> None:
    if note not in result.setdefault("notes", []):
        result["notes"].append(note)


def add_perceptual(
    result: dict[str, Any],
    factoring: Factoring | Compressed,
    originals: list[Path],
    max_pixels: int | None,
    are_in_order: bool = False,
) -> None:
    every, max_side = (whole_setting(result["settings"], name) for name in ("every", "max_side"))
    if is_in_runs(result["settings"]) and (video := lone_video(originals, every)):
        path, _ = video
        frames = stream(path, max_pixels or MAX_PIXELS, every)
        for index, frame in zip_longest(range(len(result["images"])), frames):
            if index is None or frame is None:
                raise InputError(f"{path}: its frames do not match {len(result['images'])} images")
            _add_for_image(result, factoring, index, frame, max_side)
        return
    pictures = collect(originals, max_pixels or MAX_PIXELS, every=every)
    indices = {record["name"]: index for index, record in enumerate(result["images"])}
    by_name = not are_in_order and all(picture.name in indices for picture in pictures)
    if not by_name and len(pictures) != len(indices):
        raise InputError(f"{originals[0]}: {len(pictures)} originals do not match {len(indices)} images")
    if not by_name and not are_in_order:
        order = f": {', '.join(indices)}" if result["settings"].get("material") else ""
        _note(result, f"the originals' names are not the images', so they are taken in order{order}")
    for place, picture in enumerate(pictures):
        _add_for_image(result, factoring, indices[picture.name] if by_name else place, picture, max_side)


def _add_for_image(
    result: dict[str, Any], factoring: Factoring | Compressed, index: int, picture: Picture, max_side: int | None
) -> None:
    record = result["images"][index]
    if LEFT_FREE in losses_in(factoring._metadata(index)):
        _note(result, "SSIM and FLIP are left out where only some pixels count, since they would measure all")
        return
    side = max_side and max(record["width"], record["height"])  # an image that was added later had its own limit
    picture = as_stored(picture, record["channels"], record.get("kind", "color"), side)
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
