"""Compressed images as an `.epz` file (docs/format/epz.md)."""

import os
import struct
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import BinaryIO

from ..basics.files import is_safe_name
from ..basics.limits import MAX_FRAMES, check_size
from ..container.chunks import NEXT_LEVEL, Header, Reader, check_version, write_chunks
from ..container.metadata import metadata_chunks, read_metadata
from ..errors import InputError
from ..factoring.model import ImageInfo
from ..options import CODECS
from .base import Coded

NEWEST_VERSION = 1
LIST, _SHARED, _STREAM = b"LIST", b"SHAR", b"DATA"
PARTS = {LIST: "description", _SHARED: "shared", _STREAM: "images"}
_IMAGE = struct.Struct("<IIBfH")  # width, height, channels, RMS error, the name's bytes


@dataclass(frozen=True)
class Package:
    """What an `.epz` file holds."""

    codec: str
    images: Sequence[ImageInfo]
    metadata: Sequence[Mapping[str, bytes]]
    coded: Coded
    version: int = 1  # of the format that it was read in, or needs

    @property
    def levels(self) -> int:
        return len(self.coded.streams[0])


def _chunks(package: Package) -> Iterator[tuple[bytes, bytes]]:
    named = [(image, os.fsencode(image.name)) for image in package.images]
    records = (_IMAGE.pack(i.width, i.height, i.channels, i.rms, len(name)) + name for i, name in named)
    yield LIST, bytes([CODECS.index(package.codec)]) + b"".join(records)
    yield from metadata_chunks(package.metadata)
    if package.coded.shared:
        yield _SHARED, package.coded.shared
    for level in range(package.levels):
        if level:
            yield NEXT_LEVEL, b""
        yield from ((_STREAM, streams[level]) for streams in package.coded.streams)


def to_bytes(package: Package) -> bytes:
    return write_chunks(Header(len(package.images), package.levels, package.version), _chunks(package))


def _images(data: bytes, count: int, max_pixels: int) -> list[ImageInfo]:
    images, at, pixels = list[ImageInfo](), 1, 0
    while len(images) < min(count, MAX_FRAMES) and at + _IMAGE.size <= len(data):
        width, height, channels, rms, size = _IMAGE.unpack_from(data, at)
        at += _IMAGE.size + size
        check_size(width, height, max_pixels, pixels)
        pixels, name = pixels + width * height, os.fsdecode(data[at - size : at])
        if not (1 <= channels <= 4 and 0 <= rms <= 255 and is_safe_name(name)):
            raise InputError("its list holds an impossible image")
        images.append(ImageInfo(name, width, height, channels, 8, rms))
    if at != len(data) or not 0 < len({image.name for image in images}) == count:
        raise InputError("the file is damaged: its list of images is impossible")
    return images


def from_file(file: BinaryIO, max_pixels: int, last: int | None = None) -> Package:
    """With every level, or those up to `last`."""
    reader, levels = Reader(file), list[list[bytes]]()
    check_version(reader.header.version, NEWEST_VERSION)
    for chunks in reader.levels(PARTS, last):
        if not levels:
            listed = chunks.take(LIST)
            images = _images(listed, reader.header.images, max_pixels)
            if listed[0] >= len(CODECS):
                raise InputError(f"it needs codec {listed[0]}, which is unknown; upgrade gpu-epitome")
            metadata = read_metadata(chunks, len(images))
            shared = chunks.take(_SHARED) if chunks[_SHARED] else b""
        levels.append([chunks.take(_STREAM) for _ in images])
    return Package(CODECS[listed[0]], images, metadata, Coded(list(zip(*levels)), shared), reader.header.version)
