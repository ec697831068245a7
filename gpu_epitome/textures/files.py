"""The headers of KTX2 and DDS files with one page each."""

import struct

from .formats import Format

KTX2_SIGNATURE = b"\xabKTX 20\xbb\r\n\x1a\n"
_KTX2_INDEX_END = 104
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


def ktx2_header(form: Format, width: int, height: int) -> bytes:
    """Linear transfer, since a GPU must not convert the stored values."""
    model, channels = _MODELS.get(form.name, _ASTC_MODEL)
    bits, block = 8 * form.block_bytes // len(channels), (form.block[0] - 1, form.block[1] - 1)
    descriptor = struct.pack("<IIHH", 28 + 16 * len(channels), 0, 2, 24 + 16 * len(channels))
    descriptor += struct.pack("<4B2B2xB7x", model, 1, 1, 0, *block, form.block_bytes)
    descriptor += b"".join(struct.pack("<HBB8xI", n * bits, bits - 1, c, 0xFFFFFFFF) for n, c in enumerate(channels))
    start, size = (
        -(-(_KTX2_INDEX_END + len(descriptor)) // form.block_bytes) * form.block_bytes,
        form.size(width, height),
    )
    header = KTX2_SIGNATURE + struct.pack("<9I", form.vulkan, 1, width, height, 0, 0, 1, 1, 0)
    header += struct.pack("<4I5Q", _KTX2_INDEX_END, len(descriptor), 0, 0, 0, 0, start, size, size)
    return (header + descriptor).ljust(start, b"\0")


def dds_header(form: Format, width: int, height: int) -> bytes:
    flags, by_four_cc, is_texture, two_dimensions = 0x81007, 4, 0x1000, 3
    header = struct.pack("<4s7I44x", b"DDS ", 124, flags, height, width, form.size(width, height), 0, 1)
    header += struct.pack("<II4s20xI16x", 32, by_four_cc, b"DX10", is_texture)
    return header + struct.pack("<5I", form.dxgi, two_dimensions, 0, 1, 0)


HEADERS = {"ktx2": ktx2_header, "dds": dds_header}
