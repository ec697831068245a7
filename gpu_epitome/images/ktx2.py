"""KTX2 files: plain or block-compressed, with or without Zstandard or zlib over that."""

import struct
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import BinaryIO

import imagecodecs
import numpy as np

from ..container.payloads import inflate_exactly
from ..errors import InputError
from ..options import ASTC_BLOCKS
from ..textures.files import KTX2_SIGNATURE, ktx2_header
from ..textures.formats import FORMATS
from .colour import HLG, LINEAR, PQ, SRGB_TRANSFER, UNSPECIFIED, cicp_tags, gamma_tag, primaries_tag
from .decoding import CUT_SHORT, peek, take
from .picture import Admit, Findings, Picture
from .surfaces import FACES, Texture
from .texels import BlockFormat, PackedFormat, TexelFormat, floating_point, unsupported

SIGNATURE = KTX2_SIGNATURE
_HEADER = struct.Struct("<12x9I4I16x2Q")  # with the place of the largest mip
_PLAIN, _BASIS_LZ, _ZSTANDARD, _ZLIB = range(4)
_ETC1S = 163
_BASIS_MODELS = {_ETC1S: "ETC1S", 166: "UASTC", 167: "UASTC HDR"}
_ORIENTATIONS = {b"l": 2, b"ld": 2, b"lu": 3, b"ru": 4}  # which way columns and rows run, and that in EXIF
_ASTC_HDR = range(1000066000, 1000066014)

_EIGHT_BITS = "UNORM SNORM UINT SINT UINT SINT SRGB"
_TEN_BITS = "UNORM SNORM UNORM SNORM UNORM SNORM"  # whole numbers too, since 2 bits of alpha must be scaled
_SIXTEEN_BITS = "UNORM SNORM UINT SINT UINT SINT FLOAT"
_CHANNELS = ("R{0}", "R{0}G{0}", "R{0}G{0}B{0}", "R{0}G{0}B{0}A{0}")
_SMALL = ("R4G4", "R4G4B4A4", "B4G4R4A4", "R5G6B5", "B5G6R5", "R5G5B5A1", "B5G5R5A1", "A1R5G5B5")
# Vulkan's formats come in runs, from 1 on. Each run's name, and its members. A packed name begins at the highest bit.
_VULKAN_RUNS = (
    *((f"{name}_PACK", "UNORM") for name in _SMALL),
    *((name, _EIGHT_BITS) for name in ("R8", "R8G8", "R8G8B8", "B8G8R8", "R8G8B8A8", "B8G8R8A8", "A8B8G8R8_PACK")),
    *((name, _TEN_BITS) for name in ("A2R10G10B10_PACK", "A2B10G10R10_PACK")),
    *((name.format(16), _SIXTEEN_BITS) for name in _CHANNELS),
    *((name.format(32), "UINT SINT FLOAT") for name in _CHANNELS),
    *((name.format(64), "NONE NONE FLOAT") for name in _CHANNELS),
    ("B10G11R11", "FLOAT"),
    ("E5B9G9R9", "FLOAT"),
    ("R16", "UNORM"),
    ("X8D24", "NONE"),
    ("D32", "FLOAT"),
    ("R8", "UINT"),
    ("depth and stencil", "NONE NONE NONE"),
    *((name, "UNORM SRGB") for name in ("BC1_RGB", "BC1", "BC2", "BC3")),
    ("BC4", "UNORM SNORM"),
    ("BC5", "UNORM SNORM"),
    ("BC6H", "FLOAT FLOAT"),
    *((name, "UNORM SRGB") for name in ("BC7", "ETC2", "ETC2_A1", "ETC2_A8")),
    ("EAC_R11", "UNORM SNORM"),
    ("EAC_RG11", "UNORM SNORM"),
    *((f"ASTC{width}x{height}", "UNORM SRGB") for width, height in ASTC_BLOCKS),
)
_VULKAN = dict(enumerate(((name, numeric) for name, run in _VULKAN_RUNS for numeric in run.split()), 1))
_VULKAN |= {1000340000: ("A4R4G4B4_PACK", "UNORM"), 1000340001: ("A4B4G4R4_PACK", "UNORM")}
_VULKAN |= {1000470000: ("A1B5G5R5_PACK", "UNORM"), 1000470001: ("A8", "UNORM")}

# From the numbers of the Khronos data format descriptor to those of H.273, or to what PNG's older chunks take.
_PRIMARIES = {0: UNSPECIFIED, 1: 1, 2: 5, 3: 6, 4: 9, 5: 10, 8: 4, 10: 12}
_TRANSFERS = {0: UNSPECIFIED, 1: LINEAR, 2: SRGB_TRANSFER, 3: 1, 4: 4, 7: 1, 8: HLG, 9: HLG, 10: PQ, 11: PQ, 12: 17}
_TRANSFERS |= {13: 4, 14: 5, 15: 7}
_ADOBE_PRIMARIES, _ADOBE_TRANSFER = 11, 18


def _texels(number: int, model: int) -> TexelFormat:
    if not number and model in _BASIS_MODELS:
        raise InputError(
            f"it is a KTX2 texture of Basis Universal ({_BASIS_MODELS[model]}); "
            "transcode it first, as `ktx transcode --target rgba8` does"
        )
    name, numeric = ("HDR ASTC", "FLOAT") if number in _ASTC_HDR else _VULKAN.get(number, ("", "NONE"))
    if numeric == "FLOAT":
        raise floating_point("KTX2", name)
    if numeric == "NONE":
        raise unsupported("KTX2", f"Vulkan format {number}")
    if name.startswith(("BC", "ETC", "EAC", "ASTC")):
        return BlockFormat(name, numeric)
    return PackedFormat.named(name, numeric, highest_first=name.endswith("_PACK"))


def _with_colour(texture: Texture, primaries: int, transfer: int) -> Texture:
    if (primaries, transfer) == (_ADOBE_PRIMARIES, _ADOBE_TRANSFER):
        tags = primaries_tag([0.3127, 0.329, 0.64, 0.33, 0.21, 0.71, 0.15, 0.06]) | gamma_tag(256 / 563)
        return replace(texture, tags=tags)
    if primaries not in _PRIMARIES or transfer not in _TRANSFERS:
        return replace(texture, losses=(f"its colour tag (primaries {primaries}, transfer {transfer}) is left out",))
    is_srgb = texture.texels.numeric == "SRGB"
    return replace(texture, tags=cicp_tags(_PRIMARIES[primaries], SRGB_TRANSFER if is_srgb else _TRANSFERS[transfer]))


def _keys(data: bytes) -> dict[bytes, bytes]:
    at, keys = 0, {}
    while at + 4 <= len(data):
        size = int.from_bytes(data[at : at + 4], "little")
        key, _, value = data[at + 4 : at + 4 + size].partition(b"\0")
        keys[key] = value.rstrip(b"\0")
        at += 4 + size + -size % 4
    return keys


def _swizzled(swizzle: str, pixels: np.ndarray, found: Findings) -> np.ndarray:
    stored = dict(zip("rgba", np.moveaxis(pixels, 2, 0)))
    zero = np.zeros_like(pixels[..., 0])
    planes = {"0": zero, "1": ~zero, "g": zero, "b": zero, "a": ~zero} | stored
    if any(channel not in swizzle and np.ptp(plane) for channel, plane in stored.items()):
        found.losses.append(f"a channel that its swizzle, {swizzle}, does not use is left out")
    red, green, blue, alpha = list(swizzle)
    channels = [red] if red == green == blue else [red, green, blue]
    if alpha in stored:
        channels.append(alpha)
    return np.dstack([planes[channel] for channel in channels])


def _with_keys(texture: Texture, keys: dict[bytes, bytes]) -> Texture:
    orientation, swizzle = keys.get(b"KTXorientation", b""), keys.get(b"KTXswizzle", b"rgba").decode("latin-1")
    if len(swizzle) != 4 or set(swizzle) - set("rgba01"):
        raise InputError("the file is damaged: its KTXswizzle is impossible")
    turn = _ORIENTATIONS.get(orientation[:2], 1)
    return replace(texture, orientation=turn, arrange=None if swizzle == "rgba" else partial(_swizzled, swizzle))


def _as_page(file: BinaryIO, texture: Texture) -> Texture | None:
    """If it is a page of our own export. Those say that they are linear only so that a GPU leaves them alone."""
    texels = texture.texels
    if isinstance(texels, BlockFormat) and texels.page_format:
        header = ktx2_header(FORMATS[texels.page_format], texture.width, texture.height)
        if peek(file, 0, len(header)) == header:
            return replace(texture, texels=replace(texels, is_page=True))
    return None


def _largest_mip(data: bytes, scheme: int, size: int) -> bytes:
    if scheme == _ZLIB:
        return inflate_exactly(data, size, "its largest level")
    mip = imagecodecs.zstd_decode(data, out=size) if scheme == _ZSTANDARD else data
    if len(mip) < size:
        raise InputError(CUT_SHORT)
    return mip


def frames(file: BinaryIO, admit: Admit) -> Iterator[Picture]:
    number, _, width, height, slices, layers, faces, mips, scheme, *places = _HEADER.unpack(take(file, 0, _HEADER.size))
    descriptor_at, descriptor_bytes, keys_at, keys_bytes, mip_at, mip_bytes = places
    model, primaries, transfer, flags = take(file, descriptor_at + 12, 4) if descriptor_bytes >= 16 else bytes(4)
    texels = _texels(number, _ETC1S if scheme == _BASIS_LZ else model)
    if scheme not in (_PLAIN, _ZSTANDARD, _ZLIB):
        raise unsupported("KTX2", f"supercompression scheme {scheme}")
    if faces not in (1, 6):
        raise InputError("the file is damaged: its KTX2 header is impossible")
    texture = Texture(
        texels,
        width,
        max(height, 1),
        layers=max(layers, 1),
        faces=FACES if faces == 6 else (),
        slices=max(slices, 1),
        mips=max(mips, 1),
        alpha="premultiplied" if flags & 1 else "straight",
    )
    texture.admit_all(admit)
    texture = _as_page(file, texture) or _with_colour(texture, primaries, transfer)
    texture, size = _with_keys(texture, _keys(take(file, keys_at, keys_bytes))), texture.surface_bytes
    mip = memoryview(_largest_mip(take(file, mip_at, mip_bytes), scheme, size * texture.surfaces))
    yield from texture.pictures(mip[size * n : size * (n + 1)] for n in range(texture.surfaces))
