"""Small files of each input format, written from the formats' own descriptions."""

import io
import struct
import zlib

import imagecodecs
import numpy as np
import tifffile
from PIL import Image

from gpu_epitome.container.payloads import PNG_SIGNATURE, png_chunk


def saved(image, form, **options):
    file = io.BytesIO()
    (Image.fromarray(image) if isinstance(image, np.ndarray) else image).save(file, form, **options)
    return file.getvalue()


def tiff(pixels, **options):
    file = io.BytesIO()
    tifffile.imwrite(file, pixels, **options)
    return file.getvalue()


def png(width, height, depth, colour_type, rows, *chunks):
    header = png_chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, depth, colour_type, 0, 0, 0))
    return PNG_SIGNATURE + header + b"".join(chunks) + png_chunk(b"IDAT", zlib.compress(rows)) + png_chunk(b"IEND", b"")


def tiff_pages(*pages):
    """Each is an array, and tifffile's options for it."""
    file = io.BytesIO()
    with tifffile.TiffWriter(file) as writer:
        for pixels, options in pages:
            writer.write(pixels, metadata=None, **options)
    return file.getvalue()


def dds(size, body, form, *, levels=0, depth=0, caps=0, pitch=0, cube=False, layers=1, alpha_mode=0):
    """`form` is a DXGI number, a FourCC, or the pixel format's flags, bits and four masks."""
    header = bytearray(128)
    struct.pack_into("<4s7I", header, 0, b"DDS ", 124, 0x1007 | 8 * bool(pitch), *size[::-1], pitch, depth, levels)
    if isinstance(form, tuple):
        struct.pack_into("<2I4x5I", header, 76, 32, *form)
    else:
        struct.pack_into("<2I4s", header, 76, 32, 4, form if isinstance(form, bytes) else b"DX10")
    struct.pack_into("<2I", header, 108, 0x1000, caps)
    if isinstance(form, int):
        header += struct.pack("<5I", form, 4 if depth else 3, 4 * cube, layers, alpha_mode)
    return bytes(header) + body


def ktx2(size, body, form, *, depth=0, layers=0, faces=1, levels=1, scheme=0, colour=(1, 0, 0, 0), keys=None):
    """`colour` is the descriptor's model, primaries, transfer and flags."""
    packed = {2: imagecodecs.zstd_encode, 3: zlib.compress}.get(scheme, bytes)(body)
    descriptor, pairs = struct.pack("<2I2H4B12x", 28, 0, 2, 24, *colour), b""
    for key, value in (keys or {}).items():
        pair = f"{key}\0{value}\0".encode()
        pairs += struct.pack("<I", len(pair)) + pair + bytes(-len(pair) % 4)
    at = 80 + 24 * levels
    smaller = bytes(16 * (levels - 1))  # the smallest level comes first
    header = b"\xabKTX 20\xbb\r\n\x1a\n" + struct.pack("<9I", form, 1, *size, depth, layers, faces, levels, scheme)
    header += struct.pack(
        "<4I16x3Q", at, 28, at + 28, len(pairs), at + 28 + len(pairs + smaller), len(packed), len(body)
    )
    return header.ljust(at, b"\0") + descriptor + pairs + smaller + packed


def tga(rgba, alpha_bits=0, role=None, gamma=(0, 0)):
    """With a `role`, it has an extension area which gives its last channel that."""
    data = struct.pack("<2xB9x2H2B", 2, *rgba.shape[1::-1], 32, 32 | alpha_bits) + rgba[..., [2, 1, 0, 3]].tobytes()
    if role is None:
        return data
    return data + struct.pack("<H476x2H12xBI4x", 495, *gamma, role, len(data)) + b"TRUEVISION-XFILE.\0"


def psd(pixels, mode=3, *, compression=0, version=1, layers=0, resources=()):
    """The merged image alone. A negative count of `layers` says that it has alpha."""
    planes, length = np.moveaxis(pixels, 2, 0), ">I" if version == 1 else ">Q"
    rows = planes.reshape(-1, planes.shape[2])
    rows = (np.diff(rows, prepend=rows.dtype.type(0)) if compression == 3 else rows).astype(
        rows.dtype.newbyteorder(">")
    )
    body = rows.tobytes()
    if compression == 1:
        runs = [imagecodecs.packbits_encode(row.tobytes()) for row in rows]
        body = np.array(list(map(len, runs)), f">u{2 * version}").tobytes() + b"".join(runs)
    elif compression:
        body = zlib.compress(body)
    blocks = b"".join(
        struct.pack(">4sH2xI", b"8BIM", n, len(data)) + data + bytes(len(data) % 2) for n, data in resources
    )
    section = struct.pack(length, 2) + struct.pack(">hI", layers, 0) if layers else b""
    header = struct.pack(">4sH6xH2I2H2I", b"8BPS", version, *planes.shape, 8 * pixels.itemsize, mode, 0, len(blocks))
    return header + blocks + struct.pack(length, len(section)) + section + struct.pack(">H", compression) + body


def bmp(pixels, space=b"sRGB", ends=(0,) * 9, gamma=0, profile=b""):
    """Version 5, of 32 bits with no masks, from the bottom up."""
    body = pixels[::-1, :, [2, 1, 0, 3]].tobytes()
    header = struct.pack("<3I2H40x", 124, *pixels.shape[1::-1], 1, 32) + space[::-1]
    header += struct.pack("<12I4x2I4x", *ends, *[round(65536 * gamma)] * 3, 124 + len(body), len(profile))
    return struct.pack("<2sI4xI", b"BM", 138 + len(body + profile), 138) + header + body + profile


def png_chunks(data):
    chunks, at = {}, len(PNG_SIGNATURE)
    while at < len(data):
        end = at + 8 + int.from_bytes(data[at : at + 4], "big")
        chunks[data[at + 4 : at + 8]], at = data[at + 8 : end], end + 4
    return chunks
