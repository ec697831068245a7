"""A large batch's pack, kept in the user's cache so that a second use reads one file instead of every output.

The file has the maps and pages, which are mapped into memory as they lie; then the table, the shapes and JSON; then a
trailer. Every use checks all of it against checksums. Kernels trust the table, so the folder is this user's alone.
"""

import hashlib
import json
import os
import struct
import tempfile
import time
import zlib
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import msgspec
import numpy as np

from ..basics.files import reading
from ..batches.index import INDEX, STAGED
from ..device.compiler import cache_folder
from ..device.cpu import usable_cores
from ..errors import InputError
from .choice import Survey
from .pack import ROW, VERSION, Pack

_TRAILER = struct.Struct("<4QI")  # the bytes of the data, the table, the shapes and the JSON; the last three's CRC-32
_PIECE_BYTES = 1 << 26  # of the data, for one checksum and one thread
_UNUSED_SECONDS = 30 * 24 * 3600  # after which a pack is removed
_ABANDONED_SECONDS = 24 * 3600  # and one that a killed process was writing


@dataclass(frozen=True)
class Packed:
    """All that a collection takes from one source."""

    pack: Pack
    labels: Sequence[int | None]  # of its images, where an archive gave one
    survey: Survey


def place_for(folder: Path, chosen: str) -> Path | None:
    """`chosen` tells one choice of the folder's images from another."""
    cache, key = cache_folder("collections"), os.fsencode(f"{os.path.realpath(folder)}\0{chosen}")
    return cache and cache / f"{hashlib.sha256(key).hexdigest()[:32]}.pack"


def _checksums(data: np.ndarray) -> list[int]:
    pieces = (data[first : first + _PIECE_BYTES].data for first in range(0, len(data), _PIECE_BYTES))
    with ThreadPoolExecutor(usable_cores()) as threads:
        return list(threads.map(zlib.crc32, pieces))


def state_of(folder: Path, outputs: Sequence[str]) -> str:
    """Changes whenever the index or one of these outputs may have."""
    staged = sorted(filter(STAGED.fullmatch, os.listdir(folder)))  # each makes a line of the index void
    digest = hashlib.sha256(repr((VERSION, staged)).encode())
    for name in (INDEX, *outputs):
        status = os.stat(f"{folder}/{name}")
        digest.update(b"%d %d %d," % (status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    return digest.hexdigest()


def read(place: Path, folder: Path) -> Packed | None:
    """Nothing if it is missing, damaged or out of date."""
    with suppress(OSError, ValueError, KeyError, msgspec.ValidationError), open(place, "rb") as file:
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
        data = np.memmap(file, np.uint8, "r", shape=data_bytes)
        if facts.pop("checksums") != _checksums(data):
            return None
        labels, survey = facts.pop("labels"), msgspec.convert(facts.pop("survey"), Survey)
        table = np.frombuffer(rest[:table_bytes], ROW)
        shapes = np.frombuffer(rest[table_bytes:][:shape_bytes], np.int32)
        with suppress(OSError):
            os.utime(place)
        return Packed(Pack.of_plain(table=table, shapes=shapes, parts=[data], **facts), labels, survey)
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
        with open(descriptor, "w+b") as file:
            yield file
            file.flush()
            os.fsync(descriptor)
        os.replace(name, place)
    finally:
        Path(name).unlink(missing_ok=True)


def finish(file: BinaryIO, packed: Packed, outputs: Sequence[str], state: str) -> None:
    """Write what follows the maps and pages."""
    pack, data_bytes = packed.pack, file.tell()
    file.flush()
    facts = {name: value for name, value in vars(pack).items() if name not in ("table", "shapes", "parts")}
    facts |= {"labels": packed.labels, "survey": vars(packed.survey), "outputs": outputs, "state": state}
    facts["checksums"] = _checksums(np.memmap(file, np.uint8, "r", shape=data_bytes))
    text = json.dumps(facts, separators=(",", ":"), default=sorted).encode()
    parts = pack.table.tobytes(), pack.shapes.tobytes(), text
    rest = b"".join(parts)
    file.seek(data_bytes)
    file.write(rest + _TRAILER.pack(data_bytes, *map(len, parts), zlib.crc32(rest)))


class MappedPack:
    """A cached pack's maps and pages. A worker maps the same file, so that all share one copy in memory."""

    def __init__(self, path: str, size: int) -> None:
        self._path, self._size, self._identity = path, size, self._identity_of(path)

    @classmethod
    def of(cls, parts: Sequence[np.ndarray]) -> "MappedPack | None":
        part = parts[0]
        if len(parts) > 1 or not isinstance(part, np.memmap) or not part.filename:
            return None
        return cls(part.filename, part.size)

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
