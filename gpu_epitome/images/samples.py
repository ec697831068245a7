"""Decoded samples of any kind, brought to the one form that a Picture holds."""

import io

import numpy as np
from PIL import Image, ImageCms

from ..errors import InputError
from .picture import Findings

_BAND_PIXELS = 1 << 16
FLOAT_ADVICE = (
    "floating-point samples are not supported; scale them to uint8 or uint16, "
    "as in (array.clip(0, 1) * 65535).round().astype('uint16')"
)


def unsigned(samples: np.ndarray) -> np.ndarray:
    """A file's integers of any type as uint8 or uint16, with the same values."""
    if samples.dtype.kind == "u" and samples.itemsize <= 2:
        return samples
    least, most = int(samples.min()), int(samples.max())
    if least < 0 or most > 65535:
        raise InputError(
            f"its samples run from {least:,} to {most:,}, so they need a sign or more than 16 bits; "
            "shift or scale them to fit 0 to 65,535"
        )
    return samples.astype(np.uint8 if samples.itemsize == 1 else np.uint16)


def from_array(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind == "f":
        raise InputError(FLOAT_ADVICE)
    if array.dtype.kind == "b":
        array = array * np.uint8(255)
    if array.dtype.kind == "i" and array.itemsize <= 2 and array.size:
        array = unsigned(array)
    if array.dtype.kind != "u" or array.itemsize > 2:
        raise InputError(f"{array.dtype} samples are not supported; convert them to uint8 or uint16")
    if array.ndim not in (2, 3) or (array.ndim == 3 and not 1 <= array.shape[2] <= 4):
        raise InputError(f"the shape {array.shape} is not (height, width) or (height, width, 1 to 4 channels)")
    return np.require(np.atleast_3d(np.asarray(array)), f"=u{array.itemsize}", ["C", "A"])


def stretched(samples: np.ndarray, largest: int, deep: bool = False) -> np.ndarray:
    """Samples from 0 to `largest`, scaled to the whole range of 8 or 16 bits."""
    dtype = np.dtype(np.uint16 if deep or largest > 255 else np.uint8)
    peak = 256**dtype.itemsize - 1
    if largest == peak:
        return samples.astype(dtype, copy=False)
    return ((np.minimum(samples.astype(np.uint32), largest) * peak + largest // 2) // largest).astype(dtype)


def straightened(pixels: np.ndarray, found: Findings) -> np.ndarray:
    """Premultiplied colour made straight."""
    peak, alpha = np.iinfo(pixels.dtype).max, pixels[..., -1:].astype(np.uint32)
    if (pixels[..., :-1] > alpha).any():
        found.losses.append("its premultiplied colour is brighter than its alpha in places, and is clipped there")
    colour = (np.minimum(pixels[..., :-1], alpha) * np.uint32(peak) + alpha // 2) // np.maximum(alpha, 1)
    return np.concatenate([colour, alpha], axis=2).astype(pixels.dtype)


def _from_cmyk(image: Image.Image, found: Findings) -> Image.Image:
    if profile := image.info.get("icc_profile"):
        try:
            converted = ImageCms.profileToProfile(
                image, io.BytesIO(profile), ImageCms.createProfile("sRGB"), outputMode="RGB"
            )
        except (ImageCms.PyCMSError, OSError):
            converted = None
        if converted:
            found.losses.append("CMYK was converted to sRGB through its profile")
            return converted
    found.losses.append("CMYK with no usable profile was converted to RGB by the plain formula; its colours may be off")
    return image.convert("RGB")


def _copied(image: Image.Image) -> np.ndarray:
    """Of 8 bits. Pillow hands its pixels over through two more copies, which stay in the cache if they are bands."""
    image.load()  # which may change its size
    (width, height), rows = image.size, max(1, _BAND_PIXELS // max(image.width, 1))
    if rows >= height:
        return np.asarray(image)
    pixels = np.empty((height, width, len(image.mode)), np.uint8)
    for top in range(0, height, rows):
        pixels[top : top + rows] = np.atleast_3d(np.asarray(image.crop((0, top, width, min(top + rows, height)))))
    return pixels


def from_pillow(image: Image.Image, found: Findings) -> np.ndarray:
    mode, key = image.mode, image.info.get("transparency")
    if mode == "F":
        raise InputError(FLOAT_ADVICE)
    if mode.startswith("I"):
        grey = unsigned(np.asarray(image))
        planes = [grey] if key is None else [grey, np.where(grey == key, 0, 65535)]
        return np.stack(planes, axis=2).astype(np.uint16)
    if mode in ("La", "RGBa"):
        return straightened(np.asarray(image), found)
    if mode == "CMYK":
        image = _from_cmyk(image, found)
    elif mode == "LAB":
        found.losses.append("Lab was converted to sRGB")
    colours = "L" if mode in ("1", "L", "LA") else "RGB"
    wanted = f"{colours}A" if image.has_transparency_data else colours
    return from_array(_copied(image if image.mode == wanted else image.convert(wanted)))
