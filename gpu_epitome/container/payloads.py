"""Deflate and PNG, decoded only after their sizes have been checked."""

import struct
import zlib

import imagecodecs
import numpy as np

from ..errors import InputError, cause

PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_DEFLATE_RATIO = 1032  # the most that deflate can expand by
_EXCERPTS, _EXCERPT_BYTES = 16, 256
_WORTH_DEFLATING = 0.95  # of their size, that the excerpts must shrink to
_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}


def deflate(data: bytes, dictionary: bytes = b"") -> bytes:
    stream = zlib.compressobj(9, zdict=dictionary) if dictionary else zlib.compressobj()
    return stream.compress(data) + stream.flush()


def deflate_if_it_pays(data: bytes) -> bytes:
    """A residual hardly shrinks, and a few excerpts of it find that out far sooner than the whole would."""
    step = max(len(data) // _EXCERPTS, _EXCERPT_BYTES)
    excerpts = b"".join(data[start : start + _EXCERPT_BYTES] for start in range(step // 2, len(data), step))
    if len(imagecodecs.deflate_encode(excerpts)) > _WORTH_DEFLATING * len(excerpts):
        return zlib.compress(data, 0)
    return bytes(imagecodecs.deflate_encode(data))


def inflate_exactly(data: bytes, size: int, part: str) -> bytes:
    if len(result := inflate(data, size, part)) < size:
        raise InputError(f"{part} is not of the size that is described")
    return result


def inflate(data: bytes, most: int, part: str, dictionary: bytes = b"") -> bytes:
    stream = zlib.decompressobj(zdict=dictionary)
    try:
        result = stream.decompress(data, most + 1)
    except zlib.error as error:
        raise InputError(f"{part} is damaged: {cause(error)}") from None
    if len(result) > most or not stream.eof:
        raise InputError(f"{part} is cut short, or over its limit of {most:,} bytes")
    return result


def png_chunk(tag: bytes, data: bytes) -> bytes:
    return struct.pack(">I", len(data)) + tag + data + struct.pack(">I", zlib.crc32(tag + data))


def encode_png(pixels: np.ndarray) -> bytes:
    """(height, width, channels) of uint8 or uint16."""
    return bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)))


def decode_page(data: bytes, width: int, height: int, planes: int, depth: int) -> np.ndarray:
    promised = PNG_SIGNATURE + struct.pack(">I4sIIBB", 13, b"IHDR", width, height, depth, _COLOUR_TYPES[planes])
    if not data.startswith(promised) or width * height * planes * depth // 8 > _DEFLATE_RATIO * len(data):
        raise InputError(f"a page is not the {width}x{height} PNG of {planes} {depth}-bit channels that is described")
    try:
        return np.asarray(imagecodecs.png_decode(data)).reshape(height, width, planes)
    except (RuntimeError, ValueError) as error:
        raise InputError(f"a page is damaged: {cause(error)}") from None
