"""Colour profiles and tags, EXIF and XMP: collected, and with the orientation applied once."""

import re
import struct
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from PIL import ExifTags

from ..basics.limits import MAX_METADATA_BYTES
from ..container.metadata import LOST
from ..errors import InputError
from .picture import Findings, Picture

_XMP_ORIENTATION = re.compile(rb"(tiff:Orientation(?:=[\"']|>))(\d)")


def upright(pixels: np.ndarray, orientation: Any) -> np.ndarray:
    if orientation not in range(2, 9):
        return pixels
    turned = pixels.swapaxes(0, 1) if orientation > 4 else pixels
    flip_y, flip_x = orientation in (3, 4, 7, 8), orientation in (2, 3, 6, 7)
    return np.ascontiguousarray(turned[:: -1 if flip_y else 1, :: -1 if flip_x else 1])


def as_in_its_file(picture: Picture) -> np.ndarray:
    """Its pixels before they were turned upright. The quarter turns undo each other, and the rest themselves."""
    return upright(picture.pixels, {6: 8, 8: 6}.get(picture.orientation, picture.orientation))


def _without_orientation(exif: bytes) -> bytes:
    """Changed in place: writing EXIF anew would break makers' notes, which hold absolute offsets."""
    data, order = bytearray(exif), "<" if exif[:2] == b"II" else ">"
    with suppress(struct.error):
        (start,) = struct.unpack_from(order + "I", data, 4)
        for entry in range(start + 2, start + 2 + 12 * struct.unpack_from(order + "H", data, start)[0], 12):
            if struct.unpack_from(order + "H", data, entry)[0] == ExifTags.Base.Orientation:
                struct.pack_into(order + "HIHH", data, entry + 2, 3, 1, 1, 0)
    return bytes(data)


def picture_of(pixels: np.ndarray, info: Mapping[Any, Any], orientation: Any, found: Findings) -> Picture:
    """`info` has Pillow's keys."""
    given = {"icc": info.get("icc_profile"), "exif": info.get("exif"), "xmp": info.get("xmp")} | found.tags
    metadata = {
        kind: data.encode() if isinstance(data, str) else bytes(data)
        for kind, data in given.items()
        if data and isinstance(data, str | bytes | bytearray)
    }
    for kind, data in metadata.items():
        if len(data) > MAX_METADATA_BYTES:
            raise InputError(f"its {kind} data is over the limit of {MAX_METADATA_BYTES:,} bytes")
    if metadata.get("icc", b"")[16:20] in (b"CMYK", b"Lab "):  # the pixels have been converted
        del metadata["icc"]
    if "exif" in metadata:
        metadata["exif"] = _without_orientation(metadata["exif"].removeprefix(b"Exif\0\0"))
    if "xmp" in metadata:
        metadata["xmp"] = _XMP_ORIENTATION.sub(rb"\g<1>1", metadata["xmp"])
    if "icc" in metadata:  # PNG forbids the two together
        metadata.pop("srgb", None)
    losses = list(dict.fromkeys(found.losses))
    metadata[LOST] = "\n".join(losses).encode()
    return Picture(
        upright(pixels, orientation),
        metadata={kind: data for kind, data in metadata.items() if data},
        notes=tuple(dict.fromkeys(losses + found.notes)),
        spare=None if found.spare is None else upright(found.spare, orientation),
        has_palette=found.has_palette,
        numbers=None if found.numbers is None else upright(found.numbers, orientation),
        orientation=int(orientation) if orientation in range(2, 9) else 1,
    )
