"""A header, then length-prefixed chunks with checksums (docs/format/README.md)."""

import struct
import zlib
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import BinaryIO

from ..errors import InputError
from ..options import MOST_LEVELS
from .metadata import METADATA_TAGS

SIGNATURE = b"\x89EPI\r\n\x1a\n"
NEWEST_VERSION = 3  # of any kind of file in this container; each kind has its own, and checks it
END, NEXT_LEVEL = b"DONE", b"NEXT"
_HEADER = struct.Struct("<8sHHI")
_CHUNK = struct.Struct("<I4s")
_CHECKSUM = struct.Struct("<I")
CHUNK_OVERHEAD = _CHUNK.size + _CHECKSUM.size


@dataclass(frozen=True)
class Header:
    """What a file starts with."""

    images: int
    levels: int = 1
    version: int = 1


def _sealed(data: bytes) -> bytes:
    return data + _CHECKSUM.pack(zlib.crc32(data))


def pieces_of(header: Header, chunks: Iterable[tuple[bytes, bytes]]) -> Iterator[bytes]:
    """A file, in order. Each chunk is asked for as it is needed, and is not copied."""
    yield _sealed(_HEADER.pack(SIGNATURE, header.version, header.levels, header.images))
    for tag, data in chain(chunks, [(END, b"")]):
        head = _CHUNK.pack(len(data), tag)
        yield from (head, data, _CHECKSUM.pack(zlib.crc32(data, zlib.crc32(head))))


def write_chunks(header: Header, chunks: Iterable[tuple[bytes, bytes]]) -> bytes:
    return b"".join(pieces_of(header, chunks))


def check_version(version: int, newest: int) -> None:
    if version > newest:
        raise InputError(f"it has format version {version} and this release reads {newest}; upgrade gpu-epitome")


def is_required(tag: bytes) -> bool:
    return not tag[:1].islower()


def _named(tag: bytes) -> str:
    return f"the chunk {tag.decode('latin-1')!a}"


class Reader:
    """Gives a file's chunks in turn, each with its checksum verified."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._left = file, file.seek(0, 2)
        self.size = self._left
        file.seek(0)
        if not SIGNATURE.startswith(file.read(len(SIGNATURE))):
            raise InputError("it is not a gpu-epitome file")
        file.seek(0)
        head = self._take(_HEADER.size)
        _, version, levels, images = _HEADER.unpack(head)
        check_version(version, NEWEST_VERSION)
        self._check(zlib.crc32(head), "its header")
        if version < 1:
            raise InputError("the file is damaged: there is no format version 0")
        if not 1 <= levels <= MOST_LEVELS:
            raise InputError(f"it claims {levels} levels")
        self.header = Header(images, levels, version)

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
            self._check(zlib.crc32(data, zlib.crc32(head)), _named(tag))
            if tag == END:
                break
            yield tag, data
        if self._left:
            raise InputError("the file is damaged: it goes on after its end")

    def levels(self, tags: Iterable[bytes], last: int | None) -> Iterator["Level"]:
        """Every level; or those up to `last`, for which the start of the file is enough."""
        chunks, count = iter(self), self.header.levels
        for number in range(count if last is None else min(count, last + 1)):
            level, goes_on = Level((tag, deque()) for tag in (*tags, *METADATA_TAGS.values())), False
            for tag, data in chunks:
                if goes_on := tag == NEXT_LEVEL:
                    break
                if tag in level:
                    level[tag].append(data)
                elif is_required(tag):
                    raise InputError(f"it needs {_named(tag)}, which is unknown; upgrade gpu-epitome")
            if goes_on != (number < count - 1):
                raise InputError("the file is damaged: its header and its chunks disagree")
            yield level
            if any(left and is_required(tag) for tag, left in level.items()):
                raise InputError("the file is damaged: its chunks disagree with its description")


class Level(dict[bytes, deque[bytes]]):
    """One level's chunks by tag. All the required ones must be taken."""

    def take(self, tag: bytes) -> bytes:
        if not self[tag]:
            raise InputError(f"the file is damaged: a {tag.decode()} chunk is missing")
        return self[tag].popleft()


def first_tag(file: BinaryIO) -> bytes:
    """Which tells an `.epz` from an `.epi`."""
    return next((tag for tag, _ in Reader(file) if is_required(tag)), END)


def part_sizes(file: BinaryIO, parts: Mapping[bytes, str]) -> tuple[dict[str, int], list[int]]:
    """The bytes on disk of each part of a file, and where each of its levels ends."""
    sizes: Counter[str] = Counter()
    ends = []
    for tag, data in Reader(file):
        if tag == NEXT_LEVEL:
            ends.append(file.tell())
        else:
            sizes[parts.get(tag, "metadata")] += len(data) + CHUNK_OVERHEAD
    return {**sizes, "header": file.tell() - sizes.total()}, [*ends, file.tell()]
