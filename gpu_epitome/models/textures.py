"""A model's images as pictures to factor, and the small ordinary images that take their places."""

import io

import numpy as np
from PIL import Image

from ..errors import InputError
from ..images.collect import read_named
from ..images.meaning import to_8_bits
from ..images.metadata import as_in_its_file
from ..images.picture import Picture
from ..images.resize import antialiased, fitted
from .repack import media_type
from .uses import Drawn

_FORMATS = {"image/png": "PNG", "image/jpeg": "JPEG", "image/webp": "WEBP"}
_FALLBACK_QUALITY = 85


def is_readable(image: bytes) -> bool:
    """Not one of the types that only extensions bring. One of no known type is damaged, as reading it will tell."""
    return media_type(image) in (None, *_FORMATS)


def picture_of(image: bytes, index: int, drawn: Drawn, model: str, max_pixels: int) -> Picture:
    """As a renderer has it: 8 bits, with no profile, tag or orientation, and only the first frame."""
    label = f"images[{index}]"
    if media_type(image) is None:
        raise InputError(f"{label}: it is not a PNG, JPEG or WebP image")
    pixels = to_8_bits(as_in_its_file(read_named(io.BytesIO(image), "", label, max_pixels)[0]))
    if pixels.shape[2] % 2 == 0 and not drawn.alpha:
        pixels = pixels[..., :-1]
    elif pixels.shape[2] == 2:  # the target is over the four channels that are drawn
        pixels = pixels[..., [0, 0, 0, 1]]
    return Picture(
        np.ascontiguousarray(pixels),
        f"image-{index}",
        f"{model}: {label}",
        is_layer=True,
        own_options=drawn.options,
        shows_hidden=True,
    )


def fallback(picture: Picture, side: int, like: bytes) -> bytes:
    """In the format of the image that it replaces, since an extension may ask for that one."""
    pixels, form = picture.pixels, _FORMATS[media_type(like) or "image/png"]
    if (size := fitted(picture.size, side)) != picture.size:
        pixels = antialiased(pixels, size, pixels.shape[2] == 4 and picture.own_options["alpha"] == "coverage")
    if form == "JPEG":
        pixels = pixels[..., :3]
    file = io.BytesIO()
    image = Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
    image.save(file, form, quality=_FALLBACK_QUALITY, subsampling=0, optimize=True, exact=True)
    return file.getvalue()
