"""One file or Pillow image to its frames. The format is told by content."""

import re
import struct
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any, BinaryIO

import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError

from ..container.chunks import SIGNATURE
from ..errors import InputError
from . import dds, ktx2, psd, tiff, video
from .boxes import Heif, nclx_tags
from .colour import gamma_tag, primaries_tag, srgb_tag
from .declared import as_declared, mpo_kinds
from .decoding import UnknownFormat, decoding, importing, peek
from .deep import whole_samples
from .foreign import CONVERT, HEAD_BYTES, refuse_foreign
from .metadata import picture_of
from .picture import Admit, Findings, Picture
from .samples import from_array, from_pillow, straightened

_NOT_BY_PILLOW_ITSELF = {"EPS", "WMF", "BUFR", "GRIB", "HDF5", "MPEG", "IPTC", "HEIF"}
_HEIC_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx")
_OUR_EXTENSIONS = (".heic", ".heif", ".hif", ".ktx2", ".psb")
_DEEP_JPEG = re.compile(rb"\xff\xd8\xff.*?\xff[\xc1-\xc3\xf7]\0[\x0b-\x14]([\x09-\x10])", re.DOTALL)
_READERS: dict[bytes, Callable[[BinaryIO, Admit], Iterator[Picture]]] = {
    **dict.fromkeys(tiff.SIGNATURES, tiff.frames),
    dds.SIGNATURE: dds.frames,
    ktx2.SIGNATURE: ktx2.frames,
    psd.SIGNATURE: psd.frames,
}


@cache
def _formats() -> list[str]:
    with importing:
        Image.init()
    return [name for name in Image.ID if name not in _NOT_BY_PILLOW_ITSELF]


def _is_heic(start: bytes) -> bool:
    return start[4:8] == b"ftyp" and any(brand in start[8:32] for brand in _HEIC_BRANDS)


@lru_cache(256)
def has_image_extension(extension: str) -> bool:
    formats = _formats()
    return extension.lower() in _OUR_EXTENSIONS or Image.registered_extensions().get(extension.lower()) in formats


def has_image_signature(file: BinaryIO) -> bool:
    """Short signatures begin many other files too, so Pillow must also make sense of the header."""
    start = file.read(32)
    if _is_heic(start) or start.startswith((*_READERS, b"\x89PNG", b"\xff\xd8\xff", b"GIF8")):
        return True
    try:
        with decoding(None):
            Image.open(file, formats=[name for name in _formats() if Image.OPEN[name][1]])
    except InputError:
        return False
    return True


def _largest(image: Image.Image) -> int | None:
    """The sample from which Pillow will stretch the file's, if it does. It tells only until it has loaded them."""
    if image.mode == "1":
        return 1
    for tile in getattr(image, "tile", ()):
        if tile.codec_name in ("ppm", "ppm_plain"):
            return int(tile.args[-1])
        if tile.args in ("L;2", "L;4"):
            return 2 ** int(tile.args[-1]) - 1
    return None


def _picture(image: Image.Image, pixels: np.ndarray, found: Findings, largest: int | None) -> Picture:
    found.has_palette = image.mode in ("P", "PA") or image.format == "GIF"  # whose later frames come as colours
    if image.mode in ("P", "PA"):
        found.numbers = np.asarray(image.getchannel(0))
    elif largest and pixels.shape[2] == 1:
        found.numbers = np.rint(pixels[..., 0] * (largest / np.iinfo(pixels.dtype).max)).astype(pixels.dtype)
    try:
        orientation = image.getexif().get(ExifTags.Base.Orientation)
    except (SyntaxError, ValueError, TypeError, struct.error):
        orientation = None
        found.notes.append("its EXIF data is damaged, so no orientation was applied")
    return picture_of(pixels, image.info, orientation, found)


def _frame_numbers(image: Any) -> list[int] | range:
    if image.format != "MPO":
        return range(getattr(image, "n_frames", 1))
    # The views of a stereo pair or a panorama are frames. Previews and gain maps are not.
    return [index for index, kind in enumerate(mpo_kinds(image)) if not index or kind.startswith("Multi-Frame")]


def _pillow_frames(file: BinaryIO, admit: Admit) -> Iterator[Picture]:
    try:
        image = Image.open(file, formats=_formats())
    except UnidentifiedImageError:
        if peek(file, 0, 2) == b"\xff\xd8" and (deep := _DEEP_JPEG.match(peek(file, 0, 1 << 20))):
            raise InputError(f"it is a JPEG of {deep[1][0]} bits; {CONVERT} of 16") from None
        raise
    for index in _frame_numbers(image):
        if index:
            image.seek(index)
        admit(*image.size)
        found, largest = Findings(), _largest(image)
        samples = whole_samples(image, file, found)
        pixels = from_pillow(image, found) if samples is None else samples
        yield _picture(image, as_declared(image, file, pixels, found), found, largest)


def _heic_frames(file: BinaryIO, admit: Admit) -> Iterator[Picture]:
    try:
        with importing:
            import pillow_heif
    except ImportError:
        raise InputError("reading HEIC needs the extra gpu-epitome[heic]") from None
    items, frames = Heif(peek(file)), pillow_heif.open_heif(file, convert_hdr_to_8bit=False)
    losses = items.losses(len(frames))
    for frame in frames:
        admit(*frame.size)
        found, has_profile = Findings(losses=list(losses)), bool(frame.info.get("icc_profile"))
        if frame.info.get("primary"):
            found.tags = items.colour_tags(has_profile)
        if nclx := frame.info.get("nclx_profile"):
            found.tags |= nclx_tags(nclx["color_primaries"], nclx["transfer_characteristics"], has_profile)
        pixels = from_array(np.array(frame)[:, : frame.size[0]])
        # libheif has already turned it.
        yield picture_of(straightened(pixels, found) if frame.premultiplied_alpha else pixels, frame.info, None, found)


def read_still(file: BinaryIO, admit: Admit, max_pixels: int) -> list[Picture] | None:
    """All its images, or None if it can only be a video."""
    start = file.read(HEAD_BYTES)
    file.seek(0)
    if start.startswith(SIGNATURE):
        raise InputError("it is a factoring, not an image; `reconstruct` decodes it")
    refuse_foreign(start)
    others = _heic_frames if _is_heic(start) else _pillow_frames
    frames = next((reader for signature, reader in _READERS.items() if start.startswith(signature)), others)
    try:
        with decoding(max_pixels):
            pictures = [replace(picture, from_file=True) for picture in frames(file, admit)]
    except UnknownFormat:
        return None
    if not pictures:
        raise InputError("it holds no image")
    return pictures


def stream_video(file: BinaryIO, admit: Admit, max_pixels: int, every: int) -> Iterator[Picture]:
    is_empty = True
    for picture in video.frames(file, admit, max_pixels, every):
        is_empty = False
        yield replace(picture, from_file=True)
    if is_empty:
        raise InputError("it holds no frame")


def read_pillow(image: Image.Image, admit: Admit, max_pixels: int) -> Picture:
    """Its current frame, as Pillow has it."""
    with decoding(max_pixels):
        admit(*image.size)
        found, info, largest = Findings(), image.info, _largest(image)
        found.tags |= gamma_tag(info.get("gamma", 0)) | primaries_tag(info.get("chromaticity", ()))
        found.tags |= srgb_tag(info["srgb"]) if "srgb" in info else {}
        return _picture(image, from_pillow(image, found), found, largest)
