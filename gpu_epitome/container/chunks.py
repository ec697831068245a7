"""A header, then length-prefixed chunks with checksums (docs/format.md)."""

import struct
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import BinaryIO

from ..errors import InputError

SIGNATURE = b"\x89EPI\r\n\x1a\n"
VERSION = 1
END = b"DONE"
_HEADER = struct.Struct("<8sHHI")
_CHUNK = struct.Struct("<I4s")
_CHECKSUM = struct.Struct("<I")
CHUNK_OVERHEAD = _CHUNK.size + _CHECKSUM.size


@dataclass(frozen=True)
class Header:
    images: int
    levels: int = 1


def _sealed(data: bytes) -> bytes:
    return data + _CHECKSUM.pack(zlib.crc32(data))


def write_chunks(header: Header, chunks: Iterable[tuple[bytes, bytes]]) -> bytes:
    parts = [_sealed(_CHUNK.pack(len(data), tag) + data) for tag, data in (*chunks, (END, b""))]
    return _sealed(_HEADER.pack(SIGNATURE, VERSION, header.levels, header.images)) + b"".join(parts)


def is_required(tag: bytes) -> bool:
    return not tag[:1].islower()


class Reader:
    def __init__(self, file: BinaryIO) -> None:
        self._file, self._left = file, file.seek(0, 2)
        file.seek(0)
        if not SIGNATURE.startswith(file.read(len(SIGNATURE))):
            raise InputError("it is not a gpu-epitome file")
        file.seek(0)
        head = self._take(_HEADER.size)
        _, version, levels, images = _HEADER.unpack(head)
        if version > VERSION:
            raise InputError(f"it has format version {version} and this release reads {VERSION}; upgrade gpu-epitome")
        self._check(zlib.crc32(head), "its header")
        if version < 1:
            raise InputError("the file is damaged: there is no format version 0")
        self.header = Header(images, levels)

    def _take(self, size: int) -> bytes:
        data = self._file.read(size) if size <= self._left else b""
        if len(data) < size:
            raise InputError("the file is cut short or damaged")
        self._left -= size
        return data

    def _check(self, checksum: int, part: str) -> None:
        if self._take(_CHECKSUM.size) != _CHECKSUM.pack(checksum):
            raise InputError(f"the file is damaged: {part} has a wrong checksum")

    def __iter__(self) -> Iterator[tuple[bytes, bytes]]:
        while True:
            head = self._take(_CHUNK.size)
            size, tag = _CHUNK.unpack(head)
            data = self._take(size)
            self._check(zlib.crc32(data, zlib.crc32(head)), f"the chunk {tag.decode('latin-1')!a}")
            if tag == END:
                break
            yield tag, data
        if self._left:
            raise InputError("the file is damaged: it goes on after its end")
