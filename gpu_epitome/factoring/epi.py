"""A factoring's levels, the coarsest first, as an `.epi` file (docs/format/README.md)."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import BinaryIO

import msgspec
import numpy as np

from ..basics.limits import MAX_METADATA_BYTES
from ..basics.records import parse_object
from ..container.chunks import NEXT_LEVEL, Header, Level, Reader, first_tag, pieces_of
from ..container.metadata import metadata_chunks, read_metadata
from ..container.payloads import decode_page, deflate, deflate_if_it_pays, encode_png, inflate, inflate_exactly
from ..errors import InputError
from .description import Description, describe, to_json
from .difference import CELL, NEW, cells_of, header_words, pages_of, predicted_map, remap
from .legacy import version_2
from .model import Atlas, Contents, Placed, stored_pages
from .schema import AtlasRecord

NEWEST_VERSION = 3  # the container's own, which its reader checks
_DESCRIPTION, _PAGE, _MAP, _REMAP, _CHANGES = b"DESC", b"PAGE", b"MAPS", b"CELL", b"DIFF"
PARTS = {_DESCRIPTION: "description", _PAGE: "pages", _REMAP: "pages", _MAP: "map", _CHANGES: "map"}
_CELLS_ACROSS = 64  # new cells are stored as one page this wide
Chunk = tuple[bytes, bytes]


def _images_of_map(images: Sequence[Placed], shapes: Sequence[Atlas | AtlasRecord], index: int) -> dict[int, Placed]:
    stop = next((n for n in range(index + 1, len(shapes)) if not shapes[n].shares_map), len(shapes))
    return {n: image for n, image in enumerate(images) if index <= image.atlas < stop}


def _old_cells(before: Contents | None, index: int, new: Atlas | AtlasRecord) -> np.ndarray | None:
    """The cells that an atlas may reuse: those of the same atlas one level down, if it is of the same kind."""
    old = before.atlases[index] if before and index < len(before.atlases) else None
    if not old or (old.planes, old.depth, old.texture) != (new.planes, new.depth, new.texture):
        return None
    return cells_of(stored_pages(old), CELL if old.blocks is None else 1)


def _as_one_page(cells: np.ndarray) -> np.ndarray:
    rows, side = -(-len(cells) // _CELLS_ACROSS), cells.shape[1]
    padding = np.zeros((rows * _CELLS_ACROSS - len(cells), *cells.shape[1:]), cells.dtype)
    return pages_of(np.concatenate([cells, padding]), 1, rows * side, _CELLS_ACROSS * side)


def _page_chunks(atlas: Atlas, old: np.ndarray | None) -> Iterator[Chunk]:
    stored = stored_pages(atlas)
    if old is not None:
        cells = cells_of(stored, old.shape[1])
        places = remap(old, cells)
        yield _REMAP, deflate(np.diff(places, prepend=0).astype("<i4").tobytes())
        if not (places == NEW).any():
            return
        stored = _as_one_page(cells[places == NEW])
    for page in stored:
        yield _PAGE, encode_png(page) if atlas.blocks is None else deflate(page.tobytes())


def _map_chunks(level: Contents, index: int, before: Contents | None) -> Iterator[Chunk]:
    atlas, words = level.atlases[index], level.atlases[index].map
    if before:
        images = _images_of_map(level.images, level.atlases, index)
        changed = words != predicted_map(before, atlas.layout, images, words)
        changed |= header_words(atlas.layout, list(images.values()), len(words))
        yield _CHANGES, deflate(np.packbits(changed, bitorder="little").tobytes())
        words = words[changed]
    data = words.astype("<u4", copy=False).tobytes()
    yield _MAP, deflate(data) if level.version == 1 else deflate_if_it_pays(data)


def _chunks(levels: Sequence[Contents]) -> Iterator[Chunk]:
    text = b""
    for before, level in zip([None, *levels], levels):
        if before:
            yield NEXT_LEVEL, b""
        dictionary, text = text, to_json(describe(level))
        yield _DESCRIPTION, deflate(text, dictionary)
        for index, atlas in enumerate(level.atlases):
            if not atlas.shares_pages:
                yield from _page_chunks(atlas, _old_cells(before, index, atlas))
            if len(atlas.map) and not atlas.shares_map:
                yield from _map_chunks(level, index, before)
        if not before:
            yield from metadata_chunks([image.metadata for image in level.images])


def to_pieces(*levels: Contents) -> Iterator[bytes]:
    header = Header(len(levels[0].images), len(levels), max(level.version for level in levels))
    return pieces_of(header, _chunks(levels))


def to_bytes(*levels: Contents) -> bytes:
    return b"".join(to_pieces(*levels))


class _LevelReader:
    """Takes one level's chunks from the file."""

    def __init__(self, chunks: Level, before: "_LevelReader | None", reader: Reader, max_pixels: int) -> None:
        self._take, version = chunks.take, reader.header.version
        self._before: Contents | None = before.contents if before else None
        self._text: bytes = inflate(
            self._take(_DESCRIPTION), MAX_METADATA_BYTES, "the description", before._text if before else b""
        )
        record = parse_object(self._text)
        self._taps = version_2.Taps(record) if version == version_2.VERSION else None
        read_as = NEWEST_VERSION if self._taps else version
        self._description = description = Description(record, read_as, max_pixels, reader.size)
        if description.is_in_runs and (self._taps or reader.header.levels > 1):
            raise InputError("the description has runs, which a file of its kind cannot have")
        names = [image.info.name for image in description.images]
        if before and names != [image.info.name for image in before.contents.images]:
            raise InputError("the levels hold different images")
        contents = description.contents(self._pages, self._map)
        self._metadata: list[dict[str, bytes]] = before._metadata if before else read_metadata(chunks, len(names))
        images = tuple(replace(image, metadata=own) for image, own in zip(contents.images, self._metadata))
        self.contents: Contents = replace(contents, images=images)

    def drawable(self) -> Contents:
        return self._taps.decoded(self.contents) if self._taps else self.contents

    def _page(self, shape: AtlasRecord) -> np.ndarray:
        if shape.form:
            return shape.blocks_from(inflate(self._take(_PAGE), shape.form.size(shape.width, shape.height), "a page"))
        return decode_page(self._take(_PAGE), shape.width, shape.height, shape.planes, shape.depth)

    def _pages(self, index: int) -> np.ndarray:
        shape = self._description.atlases[index]
        old = _old_cells(self._before, index, shape)
        if old is None:
            return np.stack([self._page(shape) for _ in range(shape.pages)])
        across, down = shape.form.block if shape.form else (CELL, CELL)
        count = shape.pages * -(-shape.width // across) * -(-shape.height // down)
        places = np.frombuffer(inflate_exactly(self._take(_REMAP), 4 * count, "a remap"), "<i4").cumsum()
        if places.min() < NEW or places.max() >= len(old):
            raise InputError("a remap is damaged")
        if new := int((places == NEW).sum()):
            width, height = _CELLS_ACROSS * across, -(-new // _CELLS_ACROSS) * down
            strip = self._page(msgspec.structs.replace(shape, width=width, height=height))
            places[places == NEW] = len(old) + np.arange(new)
            old = np.concatenate([old, cells_of(strip[None], old.shape[1])])
        size = shape.form.grid(shape.width, shape.height) if shape.form else (shape.height, shape.width)
        return pages_of(old[places], shape.pages, *size)

    def _map(self, index: int) -> np.ndarray:
        shape = self._description.atlases[index]
        if not self._before:
            return np.frombuffer(inflate_exactly(self._take(_MAP), 4 * shape.map_words, "a map"), "<u4")
        mask = np.frombuffer(inflate_exactly(self._take(_CHANGES), math.ceil(shape.map_words / 8), "a map"), np.uint8)
        changed = np.unpackbits(mask, count=shape.map_words, bitorder="little").astype(bool)
        words = np.zeros(shape.map_words, np.uint32)
        words[changed] = np.frombuffer(inflate_exactly(self._take(_MAP), 4 * int(changed.sum()), "a map"), "<u4")
        images = _images_of_map(self._description.images, self._description.atlases, index)
        if not all(map(shape.has_room_for, images.values())):
            raise InputError("a material's layers disagree about their map")
        return np.where(changed, words, predicted_map(self._before, shape.layout, images, words))


def from_file(file: BinaryIO, max_pixels: int, last: int | None = None) -> tuple[Contents, ...]:
    """Every level, or those up to `last`."""
    reader, level, levels = Reader(file), None, []
    for chunks in reader.levels(PARTS, last):
        level = _LevelReader(chunks, level, reader, max_pixels)
        levels.append(level.drawable())
        if len(level.contents.images) != reader.header.images:
            raise InputError("the file is damaged: its header and its chunks disagree")
    return tuple(levels)


def least_bytes(file: BinaryIO, max_pixels: int) -> int:
    """The decoded pages and the maps of the finest level, without inflating either; 0 where only loading can tell."""
    if first_tag(file) != _DESCRIPTION:
        return 0
    reader, text = Reader(file), b""
    for tag, data in reader:
        if tag == _DESCRIPTION:
            text = inflate(data, MAX_METADATA_BYTES, "the description", text)
    if reader.header.version == version_2.VERSION:  # it is decoded as it is loaded
        return 0
    atlases = Description(parse_object(text), reader.header.version, max_pixels, reader.size).atlases
    pages = sum(atlas.page_bytes for atlas in atlases if not atlas.shares_pages)
    return pages + sum(4 * atlas.map_words for atlas in atlases if not atlas.shares_map)
