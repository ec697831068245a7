"""Pixels and their metadata as the bytes of an image file."""

import io
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from ..container.payloads import encode_png, png_chunk
from ..errors import OptionError, OutputError, cause

_AFTER_PNG_HEADER = 33
_ALL = ("icc", "exif", "xmp")


@dataclass(frozen=True)
class _Format:
    name: str
    channels: tuple[int, ...] = (1, 2, 3, 4)
    deep: bool = False
    metadata: tuple[str, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)


_FORMATS = {
    ".png": _Format("PNG", deep=True, metadata=_ALL),
    **dict.fromkeys((".tif", ".tiff"), _Format("TIFF", deep=True, metadata=_ALL)),
    ".webp": _Format("WEBP", metadata=_ALL, options={"lossless": True, "exact": True}),
    **dict.fromkeys((".jpg", ".jpeg"), _Format("JPEG", (1, 3), False, _ALL, {"quality": 95, "subsampling": 0})),
    ".bmp": _Format("BMP", (1, 3)),
    ".tga": _Format("TGA"),
    **dict.fromkeys((".ppm", ".pgm", ".pnm"), _Format("PPM", (1, 3))),
}


def is_image_path(path: Path) -> bool:
    return path.suffix.lower() in _FORMATS


def check_format(path: Path, channels: int, depth: int) -> None:
    """Refuse a format that would drop alpha or bits."""
    if not is_image_path(path):
        raise OptionError(f"{path}: the output must end in one of {', '.join(_FORMATS)}")
    form = _FORMATS[path.suffix.lower()]
    if channels not in form.channels or (depth > 8 and not form.deep):
        lost = "16-bit samples" if channels in form.channels else "alpha"
        raise OptionError(f"{path}: {form.name} would lose the image's {lost}; write .png or .tif")


def _png(pixels: np.ndarray, metadata: Mapping[str, bytes]) -> bytes:
    chunks = {
        "icc": lambda data: png_chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(data)),
        "exif": lambda data: png_chunk(b"eXIf", data),
        "xmp": lambda data: png_chunk(b"iTXt", b"XML:com.adobe.xmp\0\0\0\0\0" + data),
    }
    png = encode_png(pixels)
    return (
        png[:_AFTER_PNG_HEADER]
        + b"".join(chunks[kind](data) for kind, data in metadata.items())
        + png[_AFTER_PNG_HEADER:]
    )


def _deep_tiff(pixels: np.ndarray, metadata: Mapping[str, bytes]) -> bytes:
    import tifffile

    file, channels = io.BytesIO(), pixels.shape[2]
    tifffile.imwrite(
        file,
        pixels[..., 0] if channels == 1 else pixels,
        photometric="rgb" if channels > 2 else "minisblack",
        extrasamples=None if channels % 2 else ["unassalpha"],
        iccprofile=metadata.get("icc"),
        extratags=[(700, "B", len(metadata["xmp"]), metadata["xmp"], True)] if "xmp" in metadata else [],
        metadata=None,
    )
    return file.getvalue()


def _by_pillow(pixels: np.ndarray, form: _Format, metadata: Mapping[str, bytes]) -> bytes:
    file, options = io.BytesIO(), dict(form.options)
    options |= {key: metadata[kind] for kind, key in (("icc", "icc_profile"), ("xmp", "xmp")) if kind in metadata}
    if form.name == "TIFF":  # its metadata are tags of the image itself
        options["exif"] = tags = Image.Exif()
        tags.load(metadata.get("exif", b""))
        tags.update({700: metadata["xmp"]} if "xmp" in metadata else {})
    elif "exif" in metadata:
        options["exif"] = b"Exif\0\0" + metadata["exif"]
    Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels).save(file, form.name, **options)
    return file.getvalue()


def encode(path: Path, pixels: np.ndarray, metadata: Mapping[str, bytes]) -> tuple[bytes, list[str]]:
    """The file in the format of the path's extension, and notes on what that format cannot hold."""
    form = _FORMATS[path.suffix.lower()]
    deep_tiff = form.name == "TIFF" and pixels.itemsize > 1
    kept = {kind: data for kind, data in metadata.items() if kind in (("icc", "xmp") if deep_tiff else form.metadata)}
    notes = [f"its {kind.upper()} data is left out; .png keeps it" for kind in metadata if kind not in kept]
    notes += ["JPEG is lossy, so the file differs a little from the reconstruction"] * (form.name == "JPEG")
    try:
        if form.name == "PNG":
            return _png(pixels, kept), notes
        return _deep_tiff(pixels, kept) if deep_tiff else _by_pillow(pixels, form, kept), notes
    except MemoryError:
        raise
    except Exception as error:  # sizes and metadata that the format cannot take fail in many ways
        raise OutputError(f"{path}: cannot write it as {form.name}: {cause(error)}") from error
