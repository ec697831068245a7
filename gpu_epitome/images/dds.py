"""DDS files, with the old header or DirectX 10's."""

import struct
from collections.abc import Iterator
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from ..errors import InputError
from .colour import srgb_tag
from .decoding import take
from .picture import Admit, Picture
from .surfaces import FACES, Texture
from .texels import BlockFormat, PackedFormat, TexelFormat, floating_point, unsupported

SIGNATURE = b"DDS "
_HEADER_BYTES, _DX10_BYTES, _PALETTE_BYTES = 128, 20, 1024
_HAS_PITCH = 0x8
_ALPHA_TOO, _ALPHA_ONLY, _FOUR_CC, _PALETTE, _RGB, _LUMINANCE, _BUMPS = 0x1, 0x2, 0x4, 0x20, 0x40, 0x20000, 0x80000
_CUBE, _FIRST_FACE, _VOLUME = 0x200, 0x400, 0x200000
_DX10_ROW, _DX10_VOLUME, _DX10_CUBE = 2, 4, 0x4
_ALPHA_MODES = {2: "premultiplied", 3: "unused", 4: "data"}
_MOST_MIPS = 32

# DXGI's formats come in runs. Each run's first number, its channels from the lowest bit up, and its members.
_DXGI_RUNS = (
    (1, "R32G32B32A32", "FLOAT FLOAT UINT SINT"),
    (5, "R32G32B32", "FLOAT FLOAT UINT SINT"),
    (9, "R16G16B16A16", "UNORM FLOAT UNORM UINT SNORM SINT"),
    (15, "R32G32", "FLOAT FLOAT UINT SINT"),
    (23, "R10G10B10A2", "UNORM UNORM UINT"),
    (26, "R11G11B10", "FLOAT"),
    (27, "R8G8B8A8", "UNORM UNORM SRGB UINT SNORM SINT"),
    (33, "R16G16", "UNORM FLOAT UNORM UINT SNORM SINT"),
    (39, "R32", "FLOAT FLOAT FLOAT UINT SINT"),
    (48, "R8G8", "UNORM UNORM UINT SNORM SINT"),
    (53, "R16", "UNORM FLOAT UNORM UNORM UINT SNORM SINT"),
    (60, "R8", "UNORM UNORM UINT SNORM SINT"),
    (65, "A8", "UNORM"),
    (67, "R9G9B9E5", "FLOAT"),
    (70, "BC1", "UNORM UNORM SRGB"),
    (73, "BC2", "UNORM UNORM SRGB"),
    (76, "BC3", "UNORM UNORM SRGB"),
    (79, "BC4", "UNORM UNORM SNORM"),
    (82, "BC5", "UNORM UNORM SNORM"),
    (85, "B5G6R5", "UNORM"),
    (86, "B5G5R5A1", "UNORM"),
    (87, "B8G8R8A8", "UNORM"),
    (88, "B8G8R8X8", "UNORM"),
    (90, "B8G8R8A8", "UNORM SRGB"),
    (92, "B8G8R8X8", "UNORM SRGB"),
    (94, "BC6H", "FLOAT FLOAT FLOAT"),
    (97, "BC7", "UNORM UNORM SRGB"),
    (115, "B4G4R4A4", "UNORM"),
    (191, "A4B4G4R4", "UNORM"),
)
_DXGI = {
    number: (name, numeric) for first, name, run in _DXGI_RUNS for number, numeric in enumerate(run.split(), first)
}
# The old header's codes as DXGI's. Some are not letters, but the numbers of Direct3D 9's formats.
_FOUR_CCS = {b"DXT1": 71, b"DXT2": 74, b"DXT3": 74, b"DXT4": 77, b"DXT5": 77, b"RXGB": 77, b"BC4S": 81, b"BC5S": 84}
_FOUR_CCS |= {b"ATI1": 80, b"BC4U": 80, b"ATI2": 83, b"BC5U": 83, b"A2XY": 83}
_D3D9 = {36: 11, 110: 13, 111: 54, 112: 34, 113: 10, 114: 41, 115: 16, 116: 2}
_FOUR_CCS |= {code.to_bytes(4, "little"): number for code, number in _D3D9.items()}


def _dxgi(number: int) -> TexelFormat:
    if number not in _DXGI:
        raise unsupported("DDS", f"DXGI format {number}")
    name, numeric = _DXGI[number]
    if numeric == "FLOAT":
        raise floating_point("DDS", name)
    return BlockFormat(name, numeric) if name.startswith("BC") else PackedFormat.named(name, numeric)


def _masked(flags: int, bits: int, masks: list[int]) -> PackedFormat:
    has_alpha = bool(flags & (_ALPHA_TOO | _ALPHA_ONLY | _BUMPS))
    if flags & (_LUMINANCE | _PALETTE):
        grey, alpha = masks[0], masks[-1] if has_alpha else 0
        masks = [grey, 0, 0, alpha]
        if flags & _PALETTE or not grey or (grey | alpha) >> bits:
            # Some writers, Pillow among them, give masks for a texel of 32 bits.
            masks = [0xFF, 0, 0, 0xFF00] if has_alpha and bits == 16 else [(1 << bits) - 1, 0, 0, 0]
    elif not flags & (_RGB | _ALPHA_ONLY | _BUMPS):
        raise unsupported("DDS", f"pixel format flags {flags:#x}")
    fields = {}
    for channel, mask in zip("RGBA" if has_alpha else "RGB", masks):
        if mask:
            low = (mask & -mask).bit_length() - 1
            fields[channel] = low, mask.bit_length() - low
    if bits not in (8, 16, 24, 32) or not fields or any(low + width > bits for low, width in fields.values()):
        raise unsupported("DDS", f"texels of {bits} bits with the masks {', '.join(map(hex, masks))}")
    return PackedFormat(bits // 8, fields, "SNORM" if flags & _BUMPS else "UNORM")


def _from_palette(pixels: np.ndarray, palette: np.ndarray) -> np.ndarray:
    colours = palette[pixels[..., 0]]
    if pixels.shape[2] == 2:
        return np.dstack([colours[..., :3], pixels[..., 1]])
    has_alpha = palette[:, 3].any() and (palette[:, 3] < 255).any()  # some writers leave it all 0
    return colours if has_alpha else colours[..., :3]


def _with_dx10(file: BinaryIO, texture: Texture, slices: int) -> Texture:
    number, dimensions, misc, layers, mode = struct.unpack("<5I", take(file, _HEADER_BYTES, _DX10_BYTES))
    texels = _dxgi(number)
    return replace(
        texture,
        texels=texels,
        height=max(texture.height, 1) if dimensions == _DX10_ROW else texture.height,
        layers=max(layers, 1),
        faces=FACES if misc & _DX10_CUBE else texture.faces,
        slices=max(slices, 1) if dimensions == _DX10_VOLUME else texture.slices,
        alpha=_ALPHA_MODES.get(mode & 7, "straight"),
        tags=srgb_tag() if texels.numeric == "SRGB" else {},
    )


def _with_four_cc(texture: Texture, code: bytes) -> Texture:
    if code not in _FOUR_CCS:
        raise unsupported("DDS", f"FourCC {code.decode('latin-1')!a}")
    texture = replace(texture, texels=_dxgi(_FOUR_CCS[code]))
    if code == b"RXGB":  # red is stored in alpha
        return replace(texture, arrange=lambda pixels, _: pixels[..., [3, 1, 2]])
    return replace(texture, alpha="premultiplied") if code in (b"DXT2", b"DXT4") else texture


def _described(file: BinaryIO) -> tuple[Texture, int]:
    """And where the surfaces start."""
    header = take(file, 0, _HEADER_BYTES)
    size, has, height, width, pitch, slices, mips = struct.unpack_from("<7I", header, 4)
    flags, code, bits, *masks, _, shape = struct.unpack_from("<I4s7I", header, 80)
    if size != _HEADER_BYTES - len(SIGNATURE):
        raise InputError("the file is damaged: its DDS header is impossible")
    faces = tuple(face for n, face in enumerate(FACES) if shape & _FIRST_FACE << n) or FACES
    texture = Texture(
        PackedFormat(1, {}),
        width,
        height,
        faces=faces if shape & _CUBE else (),
        slices=max(slices, 1) if shape & _VOLUME else 1,
        mips=min(max(mips, 1), _MOST_MIPS),
    )
    if flags & _FOUR_CC and code == b"DX10":
        return _with_dx10(file, texture, slices), _HEADER_BYTES + _DX10_BYTES
    if flags & _FOUR_CC and (code in _FOUR_CCS or not flags & _RGB):
        return _with_four_cc(texture, code), _HEADER_BYTES
    if flags & _RGB and all(masks) and not flags & _ALPHA_TOO and not masks[-1] >> bits:  # a mask, but no flag for it
        texture, flags = replace(texture, alpha="unused"), flags | _ALPHA_TOO
    texels = _masked(flags, bits, masks)
    if flags & _PALETTE:
        palette = np.frombuffer(take(file, _HEADER_BYTES, _PALETTE_BYTES), np.uint8).reshape(-1, 4)
        texture = replace(texture, alpha="straight", arrange=lambda pixels, _: _from_palette(pixels, palette))
        return replace(texture, texels=texels), _HEADER_BYTES + _PALETTE_BYTES
    # Old writers pad rows to 4 bytes; some others only say that they do.
    padded = replace(texels, row_unit=4)
    claims_padding = has & _HAS_PITCH and pitch == padded.size(width, 1)
    if claims_padding and file.seek(0, 2) == _HEADER_BYTES + _file_bytes(replace(texture, texels=padded)):
        texels = padded
    return replace(texture, texels=texels, alpha="data" if flags & _BUMPS else texture.alpha), _HEADER_BYTES


def _chain_bytes(texture: Texture) -> int:
    """Of one face or layer, with all its slices and mips."""
    largest = texture.width, texture.height, texture.slices
    sizes = ([max(side >> mip, 1) for side in largest] for mip in range(texture.mips))
    return sum(texture.texels.size(width, height) * slices for width, height, slices in sizes)


def _file_bytes(texture: Texture) -> int:
    return texture.surfaces // texture.slices * _chain_bytes(texture)


def frames(file: BinaryIO, admit: Admit) -> Iterator[Picture]:
    texture, start = _described(file)
    if texture.faces and texture.layers % 6 == 0 and 6 * (file.seek(0, 2) - start) == _file_bytes(texture):
        texture = replace(texture, layers=texture.layers // 6)  # its writer has counted faces instead of cubes
    texture.admit_all(admit)
    chain, size = _chain_bytes(texture), texture.surface_bytes
    places = (divmod(surface, texture.slices) for surface in range(texture.surfaces))
    yield from texture.pictures(take(file, start + chain * face + size * z, size) for face, z in places)
