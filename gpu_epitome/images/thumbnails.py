"""A crop or an edit must not carry a small copy of what it leaves out."""

import re
import struct
from collections.abc import Mapping

from PIL import ExifTags, Image

from .decoding import decoding

_DIRECTORIES = (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo)
_LONGEST_VALUE = 256  # bytes; a longer one may be a picture
_EMBEDDED = re.compile(rb"Thumbnails|GImg:image|GImage:Data|GDepth:Data|[A-Za-z0-9+/]{256}")


def _plain_tags(tags: Mapping[int, object]) -> dict[int, object]:
    """Makers' notes hold previews, in forms of their own."""
    left_out = (ExifTags.IFD.MakerNote, ExifTags.IFD.Interop, *_DIRECTORIES)
    return {
        tag: value
        for tag, value in tags.items()
        if tag not in left_out and not (isinstance(value, bytes | tuple) and len(value) > _LONGEST_VALUE)
    }


def _rewritten(exif: bytes) -> bytes:
    """Its first directory, with the camera's and the GPS record. The thumbnail is the second."""
    with decoding(None):
        try:
            old, new = Image.Exif(), Image.Exif()
            old.load(exif)
            new.update(_plain_tags(old))
            new.update({tag: _plain_tags(old.get_ifd(tag)) for tag in _DIRECTORIES if tag in old})
            return new.tobytes().removeprefix(b"Exif\0\0")
        except (SyntaxError, ValueError, TypeError, OSError, struct.error):
            return b""


def without_thumbnails(metadata: Mapping[str, bytes]) -> dict[str, bytes]:
    kept = dict(metadata)
    if "exif" in kept:
        kept["exif"] = _rewritten(kept["exif"])
    if _EMBEDDED.search(kept.get("xmp", b"")):
        del kept["xmp"]
    return {kind: data for kind, data in kept.items() if data}
