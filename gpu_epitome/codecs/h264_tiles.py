"""What the H.264 codecs share: an image as independent tiles of luma and chroma, and streams made of parts."""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import TypeVar

import numpy as np

from ..basics.progress import Report
from ..device import padded
from ..errors import InputError
from .base import Shape

DEFAULT_QP = 30
TILE = 1024  # bounds the searches, and keeps a frame within what H.264 allows
_UNIT = 32  # so that half a tile is whole macroblocks too

Area = tuple[slice, slice]
T = TypeVar("T")


def tile_areas(shape: Shape) -> list[Area]:
    """In reading order; as few as will do, and about equal."""

    def cuts(side: int) -> list[slice]:
        pitch = padded(-(-side // -(-side // TILE)), _UNIT)
        return [slice(at, min(at + pitch, side)) for at in range(0, side, pitch)]

    return [(rows, columns) for rows, columns in product(cuts(shape[0]), cuts(shape[1]))]


def coded_tiles(images: Sequence[np.ndarray], code: Callable[[np.ndarray], T], report: Report) -> Iterator[list[T]]:
    """For each image, what `code` makes of each tile's planes."""
    for done, image in enumerate(images):
        areas, results = tile_areas(image.shape), []
        for area in areas:
            results.append(code(to_planes(image[area])))
            report((done + len(results) / len(areas)) / len(images))
        yield results


def decoded_tiles(
    streams: Sequence[bytes], shape: Shape, decode: Callable[[Sequence[bytes], Shape], np.ndarray]
) -> np.ndarray:
    """The image, from what `decode` makes of each tile's part of every stream."""
    areas, rows = tile_areas(shape), dict[int, list[np.ndarray]]()
    levels = [_tiles(stream, len(areas)) for stream in streams]
    for index, (down, across) in enumerate(areas):
        parts = [tiles[index] for tiles in levels]
        planes = decode(parts, (down.stop - down.start, across.stop - across.start, shape[2]))
        rows.setdefault(down.start, []).append(from_planes(planes))
    return np.vstack([np.hstack(row) for row in rows.values()])


def join_tiles(tiles: Sequence[bytes]) -> bytes:
    """Every tile has its length, so that the first can be read without the image's size."""
    return join_parts([*tiles, b""])


def _tiles(stream: bytes, count: int) -> list[bytes]:
    *tiles, rest = split_parts(stream, count + 1)
    if rest:
        raise InputError("the file is damaged: a stream goes on after its last tile")
    return tiles


def first_tile(stream: bytes) -> bytes:
    return split_parts(stream, 2)[0]


def to_planes(image: np.ndarray) -> np.ndarray:
    """YCoCg, in which an error in any plane weighs about the same in red, green and blue."""
    if image.shape[2] == 1:
        return image
    red, green, blue = np.moveaxis(image.astype(np.int16), 2, 0)
    planes = red + 2 * green + blue + 2, 2 * (red - blue) + 514, 2 * green - red - blue + 514
    return np.asarray((np.stack(planes, axis=2) >> 2).clip(0, 255), np.uint8)


def from_planes(planes: np.ndarray) -> np.ndarray:
    if planes.shape[2] == 1:
        return planes
    luma, orange, green = np.moveaxis(planes.astype(np.int16) - np.array([0, 128, 128], np.int16), 2, 0)
    return np.stack([luma + orange - green, luma + green, luma - orange - green], axis=2).clip(0, 255).astype(np.uint8)


def join_parts(parts: Sequence[bytes]) -> bytes:
    """Each but the last follows its length, in groups of 7 bits from the lowest."""
    joined = bytearray()
    for part in parts[:-1]:
        groups = [len(part) >> shift & 127 for shift in range(0, max(len(part).bit_length(), 1), 7)]
        joined += bytes(group | 128 for group in groups[:-1]) + bytes(groups[-1:]) + part
    return bytes(joined + parts[-1])


def split_parts(data: bytes, count: int) -> list[bytes]:
    parts, at = [], 0
    for _ in range(count - 1):
        groups = next((n + 1 for n, byte in enumerate(data[at : at + 4]) if byte < 128), 0)
        size = sum((byte & 127) << 7 * n for n, byte in enumerate(data[at : at + groups]))
        at += groups + size
        if not groups or at > len(data):
            raise InputError("the file is damaged: a stream is shorter than its parts")
        parts.append(data[at - size : at])
    return [*parts, data[at:]]
