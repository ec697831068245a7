"""A factoring as an `.epi` file (docs/format.md)."""

import struct
import zlib
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import replace
from typing import BinaryIO

from ..container.chunks import CHUNK_OVERHEAD, Header, Reader, is_required, write_chunks
from ..container.payloads import decode_page, encode_png, inflate
from ..errors import InputError
from ..limits import MAX_METADATA_BYTES
from .description import Description, Record, describe, to_json
from .model import Contents

_DESCRIPTION, _PAGE, _MAP = b"DESC", b"PAGE", b"MAPS"
_METADATA = {"icc": b"iccp", "exif": b"exif", "xmp": b"xmp "}
_PARTS = {_DESCRIPTION: "description", _PAGE: "pages", _MAP: "map"}


def _chunks(contents: Contents) -> Iterator[tuple[bytes, bytes]]:
    yield _DESCRIPTION, zlib.compress(to_json(describe(contents)), 9)
    for atlas in contents.atlases:
        yield from ((_PAGE, encode_png(page)) for page in atlas.pages)
        if atlas.layout:
            yield _MAP, zlib.compress(atlas.map.astype("<u4").tobytes())
    for kind, tag in _METADATA.items():
        owners: dict[bytes, list[int]] = {}  # a camera gives every photograph the same profile
        for index, image in enumerate(contents.images):
            if kind in image.metadata:
                owners.setdefault(image.metadata[kind], []).append(index)
        for data, indices in owners.items():
            yield tag, struct.pack(f"<{1 + len(indices)}I", len(indices), *indices) + data


def to_bytes(contents: Contents) -> bytes:
    return write_chunks(Header(len(contents.images)), _chunks(contents))


def _with_metadata(contents: Contents, chunks: dict[bytes, deque[bytes]]) -> Contents:
    metadata: list[dict[str, bytes]] = [{} for _ in contents.images]
    for kind, tag in _METADATA.items():
        for chunk in chunks[tag]:
            count = int.from_bytes(chunk[:4], "little")
            data = chunk[4 + 4 * count :]
            indices = struct.unpack_from(f"<{count}I", chunk, 4) if data else ()
            if not indices or max(indices) >= len(metadata) or len(data) > MAX_METADATA_BYTES:
                raise InputError(f"its {kind} chunk is impossible")
            for index in indices:
                metadata[index][kind] = data
    return replace(contents, images=tuple(replace(i, metadata=m) for i, m in zip(contents.images, metadata)))


def from_file(file: BinaryIO, max_pixels: int) -> Contents:
    reader = Reader(file)
    chunks: dict[bytes, deque[bytes]] = {tag: deque() for tag in (*_PARTS, *_METADATA.values())}
    for tag, data in reader:
        if tag in chunks:
            chunks[tag].append(data)
        elif is_required(tag):
            raise InputError(f"it needs the chunk {tag.decode('latin-1')!a}, which is unknown; upgrade gpu-epitome")

    def take(tag: bytes) -> bytes:
        if not chunks[tag]:
            raise InputError(f"the file is damaged: a {tag.decode()} chunk is missing")
        return chunks[tag].popleft()

    description = Description(
        Record.parse(inflate(take(_DESCRIPTION), MAX_METADATA_BYTES, "the description")), max_pixels
    )
    contents = description.contents(
        lambda shape: decode_page(take(_PAGE), shape.width, shape.height, shape.planes, shape.depth),
        lambda size: inflate(take(_MAP), size, "a map"),
    )
    if reader.header != Header(len(contents.images)) or any(chunks[tag] for tag in _PARTS):
        raise InputError("the file is damaged: its header and chunks disagree with its description")
    return _with_metadata(contents, chunks)


def part_sizes(file: BinaryIO) -> dict[str, int]:
    """The bytes on disk of each part of a file."""
    sizes: Counter[str] = Counter()
    for tag, data in Reader(file):
        sizes[_PARTS.get(tag, "metadata")] += len(data) + CHUNK_OVERHEAD
    return {**sizes, "header": file.tell() - sizes.total()}
