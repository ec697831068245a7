"""From what the methods have built to a factoring's contents: decoded, held to its targets, and given its mips."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np

from ..device import Device
from ..errors import EpitomeError
from ..factoring.compact import VERSION
from ..factoring.decode import Decoder
from ..factoring.model import Atlas, Contents, ImageInfo, Placed, Worst
from ..images.picture import Picture
from ..images.samples import stretched
from ..methods.compact.residuals import error_bound
from ..methods.method import method_params
from ..methods.result import Built, measure
from ..metrics.error import Comparison, compare, counted_channels
from ..options import Options
from ..search.group import Group
from .mipmaps import with_mips


class Outcome(NamedTuple):
    """For some of the pictures."""

    indices: list[int]
    groups: list[Group]  # one, or a material's layers
    built: Built


def settings_of(options: Options, device: Device) -> dict[str, Any]:
    """What a file records of how it was made."""
    given = asdict(replace(options, finds_masks=False, default_target=False))
    settings = {name: value for name, value in given.items() if value not in (None, ()) and value is not False}
    if options.kinds:
        settings["kinds"] = list(map(list, options.kinds))
    if options.progressive:
        settings["progressive"] = list(options.progressive)
    return settings | {"params": method_params(options), "backend": device.backend, "device": device.name}


def _failed_check(picture: Picture) -> EpitomeError:
    return EpitomeError(f"{picture.label}: the result failed its own check; please report this")


def _checked_info(
    picture: Picture, options: Options, found: Comparison, samples: int, coarse: float | None
) -> ImageInfo:
    height, width, channels = picture.pixels.shape
    depth, rms = 8 * picture.pixels.itemsize, math.sqrt(found.squared_error / samples)
    info = ImageInfo(picture.name, width, height, channels, depth, rms, Worst(*found.worst), options.kind)
    least_psnr, bound = math.inf if options.exact else options.psnr or 0, error_bound(options, depth)
    if coarse:
        least_psnr, bound = min(coarse, least_psnr or coarse), None
    if found.broken_promises or info.psnr < least_psnr or (bound is not None and info.worst.error > bound):
        raise _failed_check(picture)
    return info


def _against_deep_source(device: Device, atlas: Atlas, image: Placed, deep_pixels: np.ndarray) -> Placed:
    """With the error of its 8 bits measured against the 16 that they were rounded from, in units of 8."""
    info = image.info
    decoded = Decoder(device, atlas).pixels(device, image, (0, 0, info.width, info.height))
    source, widened = device.upload(deep_pixels), device.upload(stretched(decoded, 255, deep=True))
    samples = info.width * info.height * counted_channels(device, source)
    rms = math.sqrt(compare(device, source, widened, image.coverage).squared_error / samples) / (65535 // 255)
    return replace(image, info=replace(info, rms=rms))


def contents_of(
    outcomes: Sequence[Outcome],
    pictures: Sequence[Picture],
    options: Sequence[Options],
    settings: dict[str, Any],
    coarse: float | None = None,
    measured: Sequence[Sequence[Comparison]] = (),
) -> Contents:
    """One level. `options` are each picture's; `coarse` is a progressive level's PSNR.

    Outcomes that have been decoded and `measured` already are not decoded again.
    """
    device, atlases, placed = outcomes[0].groups[0].device, list[Atlas](), dict[int, Placed]()
    measured = measured or [measure(groups, built) for _, groups, built in outcomes]
    for (indices, groups, built), comparisons in zip(outcomes, measured):
        samples = [member.counted * group.channels for group in groups for member in group.members]
        for index, image, found, count in zip(indices, built.placed(groups), comparisons, samples):
            picture, own = pictures[index], options[index]
            placed[index] = replace(
                image,
                info=_checked_info(picture, own, found, count, coarse),
                atlas=len(atlases) + image.atlas,
                coverage=own.coverage and not picture.shows_hidden,
                metadata=picture.metadata,
                wrap=own.wrap,
                filter=own.filter,
            )
        atlases += built.atlases
    images = [placed[index] for index in range(len(pictures))]
    for index, (image, picture) in enumerate(zip(images, pictures)):
        if picture.deep_pixels is not None:
            images[index] = _against_deep_source(device, atlases[image.atlas], image, picture.deep_pixels)
            if coarse is None and images[index].info.psnr < settings.get("psnr", 0) <= (picture.psnr or 0):
                raise _failed_check(picture)
    if any(own.mipmaps for own in options):
        atlases, images = with_mips(device, atlases, images, pictures, options)
    facts = [own for outcome in outcomes for own in outcome.built.atlas_facts]
    version = VERSION if any(image.compact for image in images) else 1
    return Contents(tuple(images), tuple(atlases), settings | {"atlases": facts}, version)
