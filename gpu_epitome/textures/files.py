"""The headers of KTX2 and DDS files with one page each, and KTX2 files with mips."""

import struct
from collections.abc import Sequence

from .formats import Format

KTX2_SIGNATURE = b"\xabKTX 20\xbb\r\n\x1a\n"
_KTX2_LEVEL_INDEX = 80
_ALPHA, _LINEAR = 15, 16  # a sample's channel, and the flag that exempts it from the transfer curve
# Each format's colour model in the Khronos data format descriptor, and the channel of each half or whole block.
_MODELS = {
    "bc1": (128, [0]),
    "bc3": (130, [15, 0]),
    "bc4": (131, [0]),
    "bc5": (132, [0, 1]),
    "bc7": (134, [0]),
    "etc2": (161, [2]),
    "etc2a": (161, [15, 2]),
}
_ASTC_MODEL = 162, [0]


def _descriptor(form: Format, is_srgb: bool) -> bytes:
    model, channels = _MODELS.get(form.name, _ASTC_MODEL)
    bits, block = 8 * form.block_bytes // len(channels), (form.block[0] - 1, form.block[1] - 1)
    descriptor = struct.pack("<IIHH", 28 + 16 * len(channels), 0, 2, 24 + 16 * len(channels))
    descriptor += struct.pack("<4B2B2xB7x", model, 1, 1 + is_srgb, 0, *block, form.block_bytes)
    for n, channel in enumerate(channels):
        flags = _LINEAR if is_srgb and channel == _ALPHA else 0
        descriptor += struct.pack("<HBB8xI", n * bits, bits - 1, channel | flags, 0xFFFFFFFF)
    return descriptor


def _ktx2_start(form: Format, width: int, height: int, sizes: Sequence[int], is_srgb: bool) -> bytes:
    """All that comes before the levels, which have these sizes and are stored smallest first."""
    descriptor, index_end = _descriptor(form, is_srgb), _KTX2_LEVEL_INDEX + 24 * len(sizes)
    start = -(-(index_end + len(descriptor)) // form.block_bytes) * form.block_bytes
    vulkan = form.vulkan + is_srgb  # a format's sRGB twin has the next number
    header = KTX2_SIGNATURE + struct.pack("<9I", vulkan, 1, width, height, 0, 0, 1, len(sizes), 0)
    header += struct.pack("<4I2Q", index_end, len(descriptor), 0, 0, 0, 0)
    for level, size in enumerate(sizes):
        header += struct.pack("<3Q", start + sum(sizes[level + 1 :]), size, size)
    return (header + descriptor).ljust(start, b"\0")


def ktx2_header(form: Format, width: int, height: int) -> bytes:
    """Of a page. Its transfer is linear, since a GPU must not convert the stored values."""
    return _ktx2_start(form, width, height, [form.size(width, height)], is_srgb=False)


def ktx2_file(form: Format, width: int, height: int, levels: Sequence[bytes], is_colour: bool) -> bytes:
    """An ordinary texture, from its largest level on. BC4 and BC5 cannot say that they are sRGB."""
    start = _ktx2_start(form, width, height, list(map(len, levels)), is_colour and form.channels > 2)
    return start + b"".join(reversed(levels))


def dds_header(form: Format, width: int, height: int) -> bytes:
    flags, by_four_cc, is_texture, two_dimensions = 0x81007, 4, 0x1000, 3
    header = struct.pack("<4s7I44x", b"DDS ", 124, flags, height, width, form.size(width, height), 0, 1)
    header += struct.pack("<II4s20xI16x", 32, by_four_cc, b"DX10", is_texture)
    return header + struct.pack("<5I", form.dxgi, two_dimensions, 0, 1, 0)


HEADERS = {"ktx2": ktx2_header, "dds": dds_header}
