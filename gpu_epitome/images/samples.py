"""Decoded samples of any kind, brought to the one form that a Picture holds."""

import io

import numpy as np
from PIL import Image, ImageCms

from ..errors import InputError

FLOAT_ADVICE = (
    "floating-point samples are not supported; scale them to uint8 or uint16, "
    "as in (array.clip(0, 1) * 65535).round().astype('uint16')"
)


def from_array(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind == "f":
        raise InputError(FLOAT_ADVICE)
    if array.dtype.kind == "b":
        array = array * np.uint8(255)
    if array.dtype.kind != "u" or array.itemsize > 2:
        raise InputError(f"{array.dtype} samples are not supported; convert them to uint8 or uint16")
    if array.ndim not in (2, 3) or (array.ndim == 3 and not 1 <= array.shape[2] <= 4):
        raise InputError(f"the shape {array.shape} is not (height, width) or (height, width, 1 to 4 channels)")
    return np.require(np.atleast_3d(np.asarray(array)), f"=u{array.itemsize}", ["C", "A"])


def stretched(samples: np.ndarray, largest: int) -> np.ndarray:
    """Samples from 0 to `largest`, scaled to the whole range of 8 or 16 bits."""
    dtype = np.dtype(np.uint8 if largest < 256 else np.uint16)
    peak = 256**dtype.itemsize - 1
    if largest == peak:
        return samples.astype(dtype, copy=False)
    return ((np.minimum(samples.astype(np.uint32), largest) * peak + largest // 2) // largest).astype(dtype)


def straightened(pixels: np.ndarray) -> np.ndarray:
    """Premultiplied colour made straight."""
    peak, alpha = np.iinfo(pixels.dtype).max, pixels[..., -1:].astype(np.uint32)
    colour = (np.minimum(pixels[..., :-1], alpha) * np.uint32(peak) + alpha // 2) // np.maximum(alpha, 1)
    return np.concatenate([colour, alpha], axis=2).astype(pixels.dtype)


def _from_cmyk(image: Image.Image, notes: list[str]) -> Image.Image:
    if profile := image.info.get("icc_profile"):
        try:
            converted = ImageCms.profileToProfile(
                image, io.BytesIO(profile), ImageCms.createProfile("sRGB"), outputMode="RGB"
            )
        except (ImageCms.PyCMSError, OSError):
            converted = None
        if converted:
            notes.append("CMYK was converted to sRGB through its profile")
            return converted
    notes.append("CMYK with no usable profile was converted to RGB by the plain formula; its colours may be off")
    return image.convert("RGB")


def from_pillow(image: Image.Image, notes: list[str]) -> np.ndarray:
    mode, key = image.mode, image.info.get("transparency")
    if mode == "F":
        raise InputError(FLOAT_ADVICE)
    if mode.startswith("I"):
        grey = np.asarray(image)
        if grey.min() < 0 or grey.max() > 65535:
            raise InputError("its samples need more than 16 bits, or a sign; convert them to uint16")
        planes = [grey] if key is None else [grey, np.where(grey == key, 0, 65535)]
        return np.stack(planes, axis=2).astype(np.uint16)
    if mode in ("La", "RGBa"):
        return straightened(np.asarray(image))
    if mode == "CMYK":
        image = _from_cmyk(image, notes)
    elif mode == "LAB":
        notes.append("Lab was converted to sRGB")
    wanted = ("L" if mode in ("1", "L", "LA") else "RGB") + "A" * image.has_transparency_data
    return from_array(np.asarray(image if image.mode == wanted else image.convert(wanted)))
