"""Pixels and their metadata as the bytes of an image file."""

import io
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from ..container.metadata import BANDS, COLOUR_TAGS
from ..container.payloads import encode_png, png_chunk
from ..errors import OptionError, OutputError, cause
from .colour import BT709_PRIMARIES, LINEAR, SRGB_TRANSFER, gamma_tag, profile_of, srgb_tag

_AFTER_PNG_HEADER = 33
_ALL = ("icc", "exif", "xmp")
_NAMES = {"icc": "ICC data", "exif": "EXIF data", "xmp": "XMP data", "gamma": "gamma", "primaries": "tag of primaries"}
_NAMES |= {"cicp": "CICP colour tag", "mastering": "HDR mastering display", "light": "HDR light level"}


@dataclass(frozen=True)
class _FileFormat:
    """What an image file format can hold, and the options that it is saved with."""

    name: str
    channels: tuple[int, ...] = (1, 2, 3, 4)
    deep: bool = False
    metadata: tuple[str, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)


_FORMATS = {
    ".png": _FileFormat("PNG", deep=True, metadata=(*_ALL, *COLOUR_TAGS)),
    **dict.fromkeys((".tif", ".tiff"), _FileFormat("TIFF", deep=True, metadata=_ALL)),
    ".webp": _FileFormat("WEBP", metadata=_ALL, options={"lossless": True, "exact": True}),
    **dict.fromkeys((".jpg", ".jpeg"), _FileFormat("JPEG", (1, 3), False, _ALL, {"quality": 95, "subsampling": 0})),
    ".bmp": _FileFormat("BMP", (1, 3)),
    ".tga": _FileFormat("TGA"),
    **dict.fromkeys((".ppm", ".pgm", ".pnm"), _FileFormat("PPM", (1, 3))),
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
    chunks: dict[str, Callable[[bytes], bytes]] = {
        "icc": lambda data: png_chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(data)),
        "exif": lambda data: png_chunk(b"eXIf", data),
        "xmp": lambda data: png_chunk(b"iTXt", b"XML:com.adobe.xmp\0\0\0\0\0" + data),
    }
    chunks |= {kind: partial(png_chunk, chunk) for kind, (chunk, _) in COLOUR_TAGS.items()}
    png, tags = encode_png(pixels), b"".join(chunks[kind](data) for kind, data in metadata.items())
    return png[:_AFTER_PNG_HEADER] + tags + png[_AFTER_PNG_HEADER:]


def _by_tifffile(pixels: np.ndarray, metadata: Mapping[str, bytes], bands: bytes | None) -> bytes:
    """For what Pillow cannot write: 16-bit colour, and further channels that are not alpha."""
    import tifffile

    file, channels = io.BytesIO(), pixels.shape[2]
    colours = 3 if channels > 2 and bands != b"grey" else 1
    tifffile.imwrite(
        file,
        pixels[..., 0] if channels == 1 else pixels,
        photometric="rgb" if colours == 3 else "minisblack",
        planarconfig="contig" if channels > 1 else None,
        extrasamples=["unspecified" if bands else "unassalpha"] * (channels - colours) or None,
        iccprofile=metadata.get("icc"),
        extratags=[(700, "B", len(metadata["xmp"]), metadata["xmp"], True)] if "xmp" in metadata else [],
        metadata=None,
    )
    return file.getvalue()


def _by_pillow(pixels: np.ndarray, form: _FileFormat, metadata: Mapping[str, bytes]) -> bytes:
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


def _as_profile(metadata: Mapping[str, bytes], is_colour: bool) -> dict[str, bytes]:
    """For a format without PNG's colour tags: a profile in place of those that one can say, if any is needed."""
    tags, cicp = dict(metadata), tuple(metadata.get("cicp", b"")[:2])
    if cicp in ((BT709_PRIMARIES, SRGB_TRANSFER), (BT709_PRIMARIES, LINEAR)):
        del tags["cicp"]
        tags |= gamma_tag(1) if cicp[1] == LINEAR else srgb_tag()
    older: dict[str, bytes] = {kind: tags.pop(kind) for kind in ("gamma", "primaries") if kind in tags}
    is_overruled = tags.pop("srgb", None) or "icc" in tags  # and an image with no tag is taken for sRGB
    if not older or is_overruled:
        return tags
    return tags | ({"icc": profile} if (profile := profile_of(older, is_colour)) else older)


def encode(path: Path, pixels: np.ndarray, metadata: Mapping[str, bytes]) -> tuple[bytes, list[str]]:
    """The file in the format of the path's extension, and notes on what that format cannot hold."""
    form, bands = _FORMATS[path.suffix.lower()], metadata.get(BANDS)
    by_tifffile = form.name == "TIFF" and (pixels.itemsize > 1 or bool(bands))
    if form.name != "PNG" and "icc" in form.metadata:
        metadata = _as_profile(metadata, form.name == "WEBP" or pixels.shape[2] > 2)
    possible = ("icc", "xmp") if by_tifffile else form.metadata
    kept = {kind: data for kind, data in metadata.items() if kind in possible}
    notes = [f"its {_NAMES[kind]} is left out; .png keeps it" for kind in metadata if kind in _NAMES.keys() - kept]
    if bands and form.name != "TIFF" and pixels.shape[2] % 2 == 0:
        notes.append(f"its last band is data, which {form.name} can only hold as alpha; .tif tells them apart")
    if form.name == "JPEG":
        notes.append("JPEG is lossy, so the file differs a little from the reconstruction")
    try:
        if form.name == "PNG":
            return _png(pixels, kept), notes
        return _by_tifffile(pixels, kept, bands) if by_tifffile else _by_pillow(pixels, form, kept), notes
    except MemoryError:
        raise
    except Exception as error:  # sizes and metadata that the format cannot take fail in many ways
        raise OutputError(f"{path}: cannot write it as {form.name}: {cause(error)}") from error
