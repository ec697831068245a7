"""From factorings, files and batches' folders to one pack. All are weighed before any is loaded."""

import io
import os
import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..api import load_factoring
from ..batches.index import INDEX, Entry, read_index
from ..container.chunks import Reader, first_tag
from ..container.payloads import inflate
from ..errors import InputError
from ..factored import Factoring
from ..factoring.description import Description, Record
from ..files import open_input, reading
from ..limits import MAX_METADATA_BYTES
from ..options import Compute, Progress
from . import cache
from .pack import Pack, Packer, joined

CACHED_FILES = 256  # a batch of fewer opens in a moment anyway
_DESCRIPTION = b"DESC"


def _described_bytes(file: BinaryIO, max_pixels: int) -> int:
    """The decoded pages and the maps of an `.epi`'s finest level, without inflating either."""
    if first_tag(file) != _DESCRIPTION:
        return 0  # loading says what is wrong with it
    reader, text = Reader(file), b""
    for tag, data in reader:
        if tag == _DESCRIPTION:
            text = inflate(data, MAX_METADATA_BYTES, "the description", text)
    atlases = Description(Record.parse(text), reader.header.version, max_pixels).atlases
    pages = sum(atlas.texels * atlas.planes * atlas.depth // 8 for atlas in atlases if not atlas.shares_pages)
    return pages + sum(4 * atlas.map_words for atlas in atlases if not atlas.shares_map)


def _least_bytes(source: Any, max_pixels: int) -> int:
    if isinstance(source, Factoring):
        return source.memory_bytes
    if isinstance(source, str | os.PathLike) and not os.path.isdir(source):
        with reading(source), open_input(source) as file:
            return _described_bytes(file, max_pixels)
    return 0


def _in_memory(fill: Callable[[Packer], None], notes: Sequence[str] = ()) -> Pack:
    file = io.BytesIO()
    fill(packer := Packer(file))
    return packer.pack([np.frombuffer(file.getbuffer(), np.uint8)], notes)


class _Factorings:
    def __init__(self, sources: Sequence[Any], compute: Compute) -> None:
        self._sources, self._max_pixels, self.files = sources, compute.max_pixels, len(sources)
        self.least_bytes = sum(_least_bytes(source, compute.max_pixels) for source in sources)

    def pack(self, count_file: Callable[[], None]) -> Pack:
        def fill(packer: Packer) -> None:
            for source in self._sources:
                count_file()
                packer.add(load_factoring(source, max_pixels=self._max_pixels)._contents)

        return _in_memory(fill)


class _Batch:
    def __init__(self, folder: Path, compute: Compute) -> None:
        self._folder, self._max_pixels, self._place = folder, compute.max_pixels, cache.place_for(folder)
        self._cached = cache.read(self._place, folder) if self._place else None
        if self._cached:
            self.files, self.least_bytes = 0, self._cached.memory_bytes
            return
        with reading(folder):
            self._index_state = cache.state_of(folder, [])
        entries = read_index(folder).values()
        self._entries = [entry for entry in entries if entry.held]
        if not self._entries:
            raise InputError(f"{folder}: the batch has no outputs")
        failures = [line for entry in entries for line in entry.failures]
        self._notes = [f"{folder} lacks {len(failures):,} input(s) that failed: {line}" for line in failures[:1]]
        self.files = len(self._entries)
        self.least_bytes = sum(entry.memory_bytes for entry in self._entries if not entry.replaced)

    def _add(self, packer: Packer, entry: Entry) -> None:
        contents = load_factoring(self._folder / entry.output, max_pixels=self._max_pixels)._contents
        packer.add(contents, lambda image: not entry.replaced or entry.shows(image.info.name))

    def _through_cache(self, fill: Callable[[Packer], None], place: Path) -> Pack | None:
        outputs = [entry.output for entry in self._entries]
        state = cache.state_of(self._folder, outputs)
        if cache.state_of(self._folder, []) != self._index_state:  # a batch is writing to it
            return None
        if shutil.disk_usage(place.parent).free < 2 * self.least_bytes:
            return None
        with cache.writing(place) as file:
            fill(packer := Packer(file))
            cache.finish(file, packer.pack([], self._notes).by_name(), outputs, state)
        return cache.read(place, self._folder)

    def pack(self, count_file: Callable[[], None]) -> Pack:
        def fill(packer: Packer) -> None:
            for entry in self._entries:
                count_file()
                self._add(packer, entry)

        if not self._cached and self.files >= CACHED_FILES:
            with suppress(OSError):  # any trouble with the cache only costs time
                self._cached = self._through_cache(fill, self._place) if self._place else None
            if not self._cached:
                self._notes.append(f"{self._folder} could not be kept in the cache, so it will open as slowly again")
        return self._cached or _in_memory(fill, self._notes).by_name()


def _is_batch(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and os.path.isfile(os.path.join(source, INDEX))


def read_sources(sources: Any, compute: Compute, admit: Callable[[int], None], progress: Progress) -> Pack:
    """`admit` hears the least that they will take, and may refuse."""
    readers: list[_Batch | _Factorings] = []
    for is_batch, run in groupby(sources if isinstance(sources, list | tuple) else [sources], _is_batch):
        if is_batch:
            readers += [_Batch(Path(folder), compute) for folder in run]
        else:
            readers.append(_Factorings(list(run), compute))
    if not readers:
        raise InputError("there is no input")
    admit(sum(reader.least_bytes for reader in readers))
    files, done = sum(reader.files for reader in readers), 0

    def count_file() -> None:
        nonlocal done
        progress("reading", min(done / files, 1))
        done += 1

    return joined([reader.pack(count_file) for reader in readers])
