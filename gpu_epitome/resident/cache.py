"""A large batch's pack, kept in the user's cache so that a second use reads one file instead of every output.

The file has the maps and pages, which are mapped into memory as they lie; then the table, the shapes and JSON; then a
trailer. Kernels trust the table and the shapes, so those have a checksum, and the folder is this user's alone.
"""

import hashlib
import json
import os
import struct
import tempfile
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..batches.index import INDEX, STAGED
from ..device.compiler import cache_folder
from ..errors import InputError
from ..files import reading
from .pack import ROW, VERSION, Pack

_TRAILER = struct.Struct("<4QI")  # the bytes of the data, the table, the shapes and the JSON; the last three's CRC-32
_UNUSED_SECONDS = 30 * 24 * 3600  # after which a pack is removed
_ABANDONED_SECONDS = 24 * 3600  # and one that a killed process was writing


def place_for(folder: Path) -> Path | None:
    cache = cache_folder("collections")
    return cache and cache / f"{hashlib.sha256(os.fsencode(os.path.realpath(folder))).hexdigest()[:32]}.pack"


def state_of(folder: Path, outputs: Sequence[str]) -> str:
    """Changes whenever the index or one of these outputs may have."""
    staged = sorted(filter(STAGED.fullmatch, os.listdir(folder)))  # each makes a line of the index void
    digest = hashlib.sha256(repr((VERSION, staged)).encode())
    for name in (INDEX, *outputs):
        status = os.stat(f"{folder}/{name}")
        digest.update(b"%d %d %d," % (status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    return digest.hexdigest()


def read(place: Path, folder: Path) -> Pack | None:
    """Nothing if it is missing, damaged or out of date."""
    with suppress(OSError, ValueError, KeyError), open(place, "rb") as file:
        size = file.seek(-_TRAILER.size, os.SEEK_END)
        data_bytes, table_bytes, shape_bytes, text_bytes, checksum = _TRAILER.unpack(file.read())
        if data_bytes + table_bytes + shape_bytes + text_bytes != size:
            return None
        file.seek(data_bytes)
        rest = file.read(size - data_bytes)
        if zlib.crc32(rest) != checksum:
            return None
        facts = json.loads(rest[table_bytes + shape_bytes :])
        if facts.pop("state") != state_of(folder, facts.pop("outputs")):
            return None
        table = np.frombuffer(rest[:table_bytes], ROW)
        shapes = np.frombuffer(rest[table_bytes:][:shape_bytes], np.int32)
        with suppress(OSError):
            os.utime(place)
        return Pack(table, shapes, [np.memmap(file, np.uint8, "r", shape=data_bytes)], **facts)
    return None


def _sweep(cache: Path) -> None:
    for path in cache.iterdir():
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > (_UNUSED_SECONDS if path.suffix == ".pack" else _ABANDONED_SECONDS):
                path.unlink()


@contextmanager
def writing(place: Path) -> Iterator[BinaryIO]:
    """The file takes its place only when it is whole."""
    _sweep(place.parent)
    descriptor, name = tempfile.mkstemp(dir=place.parent)
    try:
        with open(descriptor, "wb") as file:
            yield file
            file.flush()
            os.fsync(descriptor)
        os.replace(name, place)
    finally:
        Path(name).unlink(missing_ok=True)


def finish(file: BinaryIO, pack: Pack, outputs: Sequence[str], state: str) -> None:
    """Write what follows the maps and pages."""
    facts = {"kinds": pack.kinds, "records": pack.records, "unpacked_bytes": pack.unpacked_bytes, "notes": pack.notes}
    text = json.dumps(facts | {"outputs": outputs, "state": state}, separators=(",", ":")).encode()
    parts = pack.table.tobytes(), pack.shapes.tobytes(), text
    rest = b"".join(parts)
    file.write(rest + _TRAILER.pack(file.tell(), *map(len, parts), zlib.crc32(rest)))


class MappedPack:
    """A cached pack's maps and pages. A worker maps the same file, so that all share one copy in memory."""

    def __init__(self, path: str, size: int) -> None:
        self._path, self._size, self._identity = path, size, self._identity_of(path)

    @classmethod
    def of(cls, parts: Sequence[np.ndarray]) -> "MappedPack | None":
        part = parts[0]
        return (
            cls(part.filename, part.size) if len(parts) == 1 and isinstance(part, np.memmap) and part.filename else None
        )

    @staticmethod
    def _identity_of(path: str) -> tuple[int, int] | None:
        try:
            status = os.stat(path)
        except OSError:
            return None
        return status.st_ino, status.st_size

    def is_current(self) -> bool:
        return self._identity is not None and self._identity_of(self._path) == self._identity

    def mapped(self) -> np.ndarray:
        with reading(self._path):
            data = np.memmap(self._path, np.uint8, "r", shape=self._size)
            if not self.is_current():
                raise InputError("it was replaced while a worker started")
        return data
