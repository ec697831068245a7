"""From pictures to a package that has been decoded and measured, and back."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..basics.params import settle_params
from ..device import Device
from ..errors import EpitomeError, InputError, TargetError
from ..factoring.model import ImageInfo
from ..images.picture import Picture
from ..metrics.error import compare
from ..options import CodecOptions, Progress
from .base import Coded, Request, codec_named
from .epz import Package, to_bytes


def codec_params(options: CodecOptions) -> dict[str, Any]:
    knobs = codec_named(options.codec).knobs(options.method)
    return settle_params(f"{options.method} of the {options.codec} codec", knobs, options.params)


def _colour(picture: Picture) -> np.ndarray:
    pixels, colours = picture.pixels, 3 if picture.pixels.shape[2] > 2 else 1
    if pixels.dtype != np.uint8 or (pixels[..., colours:] != 255).any():
        lost = "transparency" if pixels.dtype == np.uint8 else "16-bit samples"
        raise InputError(f"{picture.label}: the disk codecs would lose its {lost}; use factor, or convert the image")
    return np.ascontiguousarray(pixels[..., :colours])


def _decode_colour(device: Device, package: Package, index: int, level: int, scale: float) -> np.ndarray:
    image, coded = package.images[index], package.coded
    shape = image.height, image.width, 3 if image.channels > 2 else 1
    return codec_named(package.codec).decode(device, coded.shared, coded.streams[index][: level + 1], shape, scale)


def decode(device: Device, package: Package, index: int, level: int, scale: float) -> np.ndarray:
    """(height, width, channels); an alpha channel is opaque."""
    colour = _decode_colour(device, package, index, level, scale)
    if package.images[index].channels % 2:
        return colour
    return np.pad(colour, ((0, 0), (0, 0), (0, 1)), constant_values=255)


def compress_pictures(
    device: Device, pictures: Sequence[Picture], options: CodecOptions, progress: Progress
) -> Package:
    colours = list(map(_colour, pictures))
    images = [ImageInfo(p.name, p.pixels.shape[1], p.pixels.shape[0], p.pixels.shape[2], 8) for p in pictures]
    package = Package(options.codec, images, [picture.metadata for picture in pictures], Coded([[b""]] * len(images)))
    overhead, report = len(to_bytes(package)), partial(progress, "compressing")
    request = Request(device, colours, options, codec_params(options), overhead, report)
    try:
        coded = codec_named(options.codec).encode(request)
    except TargetError as missed:
        raise TargetError(f"{pictures[0].label}: {missed}") from None
    package, measured = replace(package, coded=coded), []
    for index, (image, colour) in enumerate(zip(images, colours)):
        progress("checking", index / len(images))
        decoded = device.upload(_decode_colour(device, package, index, package.levels - 1, 1))
        error = compare(device, device.upload(colour), decoded).squared_error / colour.size
        if options.psnr and error > 255**2 / 10 ** (options.psnr / 10):
            raise EpitomeError(f"{pictures[index].label}: the result failed its own check; please report this")
        measured.append(replace(image, rms=float(np.float32(math.sqrt(error)))))
    return replace(package, images=measured)
