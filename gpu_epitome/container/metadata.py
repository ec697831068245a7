"""What travels with an image beside its pixels, and the chunks and manifest records that hold it."""

import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Annotated, Any

from msgspec import Meta, defstruct

from ..basics.limits import MAX_METADATA_BYTES
from ..basics.records import checked
from ..errors import InputError

# Colour tags are kept in the form of PNG's chunks, whatever format they came from. Each one's chunk, and its size:
COLOUR_TAGS = {
    "gamma": (b"gAMA", 4),
    "primaries": (b"cHRM", 32),
    "srgb": (b"sRGB", 1),
    "cicp": (b"cICP", 4),
    "mastering": (b"mDCV", 24),
    "light": (b"cLLI", 8),
}
BANDS = "bands"  # the channels are bands of data, and none is alpha: b"rgb" if the first three are colour, else b"grey"
LOST = "lost"  # lines of text: what the reader left out of the source
PRIVATE = ("exif", "xmp")  # they hold places, names, serial numbers and thumbnails
KEPT = "kept"  # b"\1": the user asked that what is private travel with this image

METADATA_TAGS = {"icc": b"iccp", "exif": b"exif", "xmp": b"xmp ", BANDS: b"band", LOST: b"lost", KEPT: b"kept"}
METADATA_TAGS |= {kind: chunk.lower() for kind, (chunk, _) in COLOUR_TAGS.items()}


def without_tags(metadata: Mapping[str, bytes]) -> dict[str, bytes]:
    """What `strip` leaves: our own records of how the source was read."""
    return {kind: data for kind, data in metadata.items() if kind in (BANDS, LOST)}


def shareable(metadata: Mapping[str, bytes], strip: bool, keep_metadata: bool) -> dict[str, bytes]:
    """What may travel with an image."""
    if strip:
        return without_tags(metadata)
    if (keep_metadata or KEPT in metadata) and any(kind in metadata for kind in PRIVATE):
        return {**metadata, KEPT: b"\1"}
    return {kind: data for kind, data in metadata.items() if kind not in PRIVATE}


def with_loss(metadata: Mapping[str, bytes], loss: str) -> dict[str, bytes]:
    return {**metadata, LOST: "\n".join([*losses_in(metadata), loss]).encode()}


def losses_in(metadata: Mapping[str, bytes]) -> list[str]:
    return metadata.get(LOST, b"").decode(errors="replace").splitlines()


def _is_possible(kind: str, data: bytes) -> bool:
    return len(data) == COLOUR_TAGS[kind][1] if kind in COLOUR_TAGS else 0 < len(data) <= MAX_METADATA_BYTES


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
            if not indices or max(indices) >= images or not _is_possible(kind, data):
                raise InputError(f"its {kind} chunk is impossible")
            for index in indices:
                metadata[index][kind] = data
    return metadata


def tag_records(images: Sequence[Mapping[str, bytes]]) -> list[dict[str, object]]:
    """For a manifest: each set of tags once, with its images. Colour tags are in hexadecimal, and ours are text."""
    owners: dict[tuple[tuple[str, str], ...], list[int]] = {}
    for index, metadata in enumerate(images):
        tags = {kind: metadata[kind].hex() for kind in COLOUR_TAGS if kind in metadata}
        tags |= {kind: data.decode(errors="replace") for kind, data in sorted(without_tags(metadata).items())}
        if tags:
            owners.setdefault(tuple(tags.items()), []).append(index)
    return [{"images": indices, **dict(tags)} for tags, indices in owners.items()]


def _hex_of(size: int) -> Any:
    return Annotated[str, Meta(pattern=rf"\A[0-9a-fA-F]{{{2 * size}}}\Z")]


_TagRecord: Any = defstruct(
    "_TagRecord",
    [
        ("images", Annotated[list[Annotated[int, Meta(ge=0)]], Meta(min_length=1)]),
        *((kind, _hex_of(size), "") for kind, (_, size) in COLOUR_TAGS.items()),
        *((kind, str, "") for kind in (BANDS, LOST)),
    ],
)


def read_tag_records(records: object, images: int) -> list[dict[str, bytes]]:
    metadata: list[dict[str, bytes]] = [{} for _ in range(images)]
    for record in checked(records, list[_TagRecord], "'tags'"):
        if max(record.images) >= images:
            raise InputError(f"the description has impossible 'tags': there is no image {max(record.images)}")
        tags = {kind: bytes.fromhex(getattr(record, kind)) for kind in COLOUR_TAGS}
        tags |= {kind: getattr(record, kind).encode(errors="replace") for kind in (BANDS, LOST)}
        for index in record.images:
            metadata[index] |= {kind: data for kind, data in tags.items() if data}
    return metadata
