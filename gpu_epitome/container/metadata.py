"""Chunks for images' colour profiles, EXIF and XMP."""

import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence

from ..errors import InputError
from ..limits import MAX_METADATA_BYTES

METADATA_TAGS = {"icc": b"iccp", "exif": b"exif", "xmp": b"xmp "}


def metadata_chunks(images: Sequence[Mapping[str, bytes]]) -> Iterator[tuple[bytes, bytes]]:
    for kind, tag in METADATA_TAGS.items():
        owners: dict[bytes, list[int]] = {}  # a camera gives every photograph the same profile
        for index, metadata in enumerate(images):
            if kind in metadata:
                owners.setdefault(metadata[kind], []).append(index)
        for data, indices in owners.items():
            yield tag, struct.pack(f"<{1 + len(indices)}I", len(indices), *indices) + data


def read_metadata(chunks: Mapping[bytes, Iterable[bytes]], images: int) -> list[dict[str, bytes]]:
    metadata: list[dict[str, bytes]] = [{} for _ in range(images)]
    for kind, tag in METADATA_TAGS.items():
        for chunk in chunks[tag]:
            count = int.from_bytes(chunk[:4], "little")
            data = chunk[4 + 4 * count :]
            indices = struct.unpack_from(f"<{count}I", chunk, 4) if data else ()
            if not indices or max(indices) >= images or len(data) > MAX_METADATA_BYTES:
                raise InputError(f"its {kind} chunk is impossible")
            for index in indices:
                metadata[index][kind] = data
    return metadata
