"""What a file's header says and Pillow does not: colour tags, unused channels, and the parts that it leaves out."""

import re
import struct
from collections.abc import Callable
from typing import Any, BinaryIO

import numpy as np

from ..container.metadata import COLOUR_TAGS
from .boxes import Heif, describe_jp2
from .colour import gamma_tag, primaries_tag, srgb_tag
from .decoding import peek
from .picture import Findings
from .samples import straightened

_TGA_FOOTER_BYTES = 26
_TGA_EXTENSION_BYTES = 495
_TGA_RETAINED, _TGA_STRAIGHT, _TGA_PREMULTIPLIED = 2, 3, 4  # what an extension area calls the last channel
_BMP_V4_BYTES, _BMP_V5_BYTES = 108, 124
_MPO_ENTRIES = 0xB002
_HEIF_HEAD_BYTES = 1 << 16  # holds the boxes of an animation, which is not to be read whole for every frame


def _png(image: Any, file: BinaryIO, pixels: np.ndarray, found: Findings) -> np.ndarray:
    kinds, at = {chunk: kind for kind, chunk in COLOUR_TAGS.items()}, 8
    while len(head := peek(file, at, 8)) == 8 and head[4:] != b"IDAT":
        size, chunk = struct.unpack(">I4s", head)
        # Two of them had a small last letter until the third edition of the standard.
        if kind := kinds.get((chunk[:1] + chunk[1:].upper(), size)):
            found.tags[kind] = peek(file, at + 8, size)
        at += 12 + size
    return pixels


def mpo_kinds(image: Any) -> list[str]:
    """What each of the images in a JPEG file is for, if it lists them."""
    return [entry["Attribute"]["MPType"] for entry in getattr(image, "mpinfo", {}).get(_MPO_ENTRIES, [])]


def _jpeg(image: Any, file: BinaryIO, pixels: np.ndarray, found: Findings) -> np.ndarray:
    kinds = mpo_kinds(image)[1:]
    is_ultra_hdr = "mp" in image.info and b"hdrgm:" in image.info.get("xmp", b"")
    if is_ultra_hdr or any(not kind.startswith(("Large Thumbnail", "Multi-Frame")) for kind in kinds):
        found.losses.append("a further image in it, such as an HDR gain map, is left out")
    return pixels


def _avif(image: Any, file: BinaryIO, pixels: np.ndarray, found: Findings) -> np.ndarray:
    items = Heif(peek(file, 0, _HEIF_HEAD_BYTES if image.is_animated else -1))
    found.tags |= items.colour_tags("icc_profile" in image.info)
    found.losses += items.losses(pictures_read=1)
    return pixels


def _jpeg2000(image: Any, file: BinaryIO, pixels: np.ndarray, found: Findings) -> np.ndarray:
    describe_jp2(peek(file), pixels.shape[2], found)
    return pixels


def _gif(image: Any, file: BinaryIO, pixels: np.ndarray, found: Findings) -> np.ndarray:
    data = peek(file) if image.tell() == 0 else b""
    if extension := re.search(rb"!\xff\x0bICCRGBG1012", data):
        at, parts = extension.end(), []
        while at < len(data) and data[at]:
            parts.append(data[at + 1 : at + 1 + data[at]])
            at += 1 + data[at]
        image.info["icc_profile"] = b"".join(parts)  # where the later frames find it too
    return pixels


def _qoi(image: Any, file: BinaryIO, pixels: np.ndarray, found: Findings) -> np.ndarray:
    found.tags |= gamma_tag(1) if peek(file, 13, 1) == b"\1" else {}
    return pixels


def _bmp_colour(file: BinaryIO, start: int, header: bytes, found: Findings) -> None:
    space = header[56:60][::-1]
    if space == b"sRGB":
        found.tags |= srgb_tag()
    elif space == b"MBED" and len(header) >= _BMP_V5_BYTES:
        offset, size = struct.unpack_from("<2I", header, 112)
        found.tags["icc"] = peek(file, start + offset, size)
    elif space == b"LINK":
        found.losses.append("the colour profile that it links to is left out")
    elif space == bytes(4):  # calibrated: X, Y and Z of red, green and blue, then a gamma for each
        ends, gammas = np.frombuffer(header, "<i4", 9, 60).reshape(3, 3), struct.unpack_from("<3I", header, 96)
        _, green, _ = gammas
        if (sums := ends.sum(axis=1, keepdims=True)).min() > 0:
            # Many writers give x, y and z instead, which say nothing of white.
            are_chromaticities = np.allclose(sums, 1 << 30, rtol=0.01)
            white = (0.3127, 0.329) if are_chromaticities else ends.sum(axis=0)[:2] / sums.sum()
            found.tags |= primaries_tag([*white, *(ends / sums)[:, :2].ravel()])
        found.tags |= gamma_tag(65536 / green) if green else {}
        if len(set(gammas)) > 1:
            found.losses.append("its channels have a gamma each, and only green's is kept")


def _bmp(image: Any, file: BinaryIO, pixels: np.ndarray, found: Findings) -> np.ndarray:
    start = 14 if image.format == "BMP" else 0
    size = int.from_bytes(peek(file, start, 4), "little")
    header = peek(file, start, min(size, _BMP_V5_BYTES))
    if size >= _BMP_V4_BYTES:
        _bmp_colour(file, start, header, found)
    is_padded = start and size >= 40 and struct.unpack_from("<HI", header, 14) == (32, 0) and pixels.shape[2] == 3
    if is_padded and (offset := int.from_bytes(peek(file, 10, 4), "little")):
        rows = np.frombuffer(peek(file, offset, 4 * image.width * image.height), np.uint8)
        is_top_down = header[11] & 0x80
        found.without_unused(rows.reshape(image.height, image.width, 4)[:: 1 if is_top_down else -1])
    return pixels


def _tga_extension(file: BinaryIO) -> bytes:
    """The extension area of a version 2 file, or nothing."""
    footer = peek(file)[-_TGA_FOOTER_BYTES:]
    offset = int.from_bytes(footer[:4], "little") if footer.endswith(b"TRUEVISION-XFILE.\0") else 0
    area = peek(file, offset, _TGA_EXTENSION_BYTES) if offset else b""
    return area if len(area) == _TGA_EXTENSION_BYTES else b""


def _tga(image: Any, file: BinaryIO, pixels: np.ndarray, found: Findings) -> np.ndarray:
    role = _TGA_STRAIGHT if peek(file, 17, 1)[0] & 15 else 0  # the header counts the bits of alpha
    if image.mode == "P" and pixels[..., -1].any():  # few writers count those of a palette
        role = _TGA_STRAIGHT
    if area := _tga_extension(file):
        above, below, table = struct.unpack_from("<2HI", area, 478)
        found.tags |= gamma_tag(below / above) if above and below else {}
        if table:
            found.losses.append("its table of colour corrections is left out")
        role = area[-1]
    if pixels.shape[2] % 2:
        return pixels
    if role == _TGA_RETAINED:
        found.bands(pixels.shape[2], is_rgb=pixels.shape[2] == 4)
    if role < _TGA_RETAINED:
        return found.without_unused(pixels)
    return straightened(pixels, found) if role == _TGA_PREMULTIPLIED else pixels


def _icon(image: Any, file: BinaryIO, pixels: np.ndarray, found: Findings) -> np.ndarray:
    count = len(image.info["sizes"]) if image.format == "ICNS" else int.from_bytes(peek(file, 4, 2), "little")
    if count > 1:
        found.losses.append(f"only the largest of its {count} icons is read")
    return pixels


def _photo_cd(image: Any, file: BinaryIO, pixels: np.ndarray, found: Findings) -> np.ndarray:
    found.losses.append("only its base image is read, and the larger ones are left out")
    return pixels


_DESCRIBERS: dict[str, Callable[[Any, BinaryIO, np.ndarray, Findings], np.ndarray]] = {
    "PNG": _png,
    "AVIF": _avif,
    "JPEG2000": _jpeg2000,
    "GIF": _gif,
    "QOI": _qoi,
    "TGA": _tga,
    "PCD": _photo_cd,
    **dict.fromkeys(("JPEG", "MPO"), _jpeg),
    **dict.fromkeys(("BMP", "DIB"), _bmp),
    **dict.fromkeys(("ICO", "CUR", "ICNS"), _icon),
}


def as_declared(image: Any, file: BinaryIO, pixels: np.ndarray, found: Findings) -> np.ndarray:
    """The decoded frame, with the channels that its file declares. All else goes to `found`."""
    describe = _DESCRIBERS.get(image.format)
    return describe(image, file, pixels, found) if describe else pixels
