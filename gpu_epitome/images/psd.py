"""The merged image of a Photoshop file, PSD or PSB. Pillow takes only 8 bits, and any fourth channel for alpha."""

import struct
from collections.abc import Iterator
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import Image

from ..container.payloads import inflate_exactly
from ..errors import InputError
from .decoding import CUT_SHORT, peek, take
from .foreign import TONE_MAP
from .metadata import picture_of
from .picture import Admit, Findings, Picture
from .samples import from_array, from_pillow, straightened

SIGNATURE = b"8BPS"
_GREY, _RGB, _MULTICHANNEL, _DUOTONE = 1, 3, 7, 8
_BY_PILLOW = {0: "bitmap", 2: "indexed", 4: "CMYK", 9: "Lab"}
_RAW, _RUNS, _ZIP, _ZIP_OF_DIFFERENCES = range(4)
_RESOURCES = {1039: "icc_profile", 1058: "exif", 1060: "xmp"}
_VERSION_INFO = 1057
_MOST_CHANNELS = 56
_DEEP_LAYERS, _MERGED_ALPHA = (b"Lr16", b"Layr"), (b"Mt16", b"Mtrn")
_WIDE_BLOCKS = (*_DEEP_LAYERS, *_MERGED_ALPHA, b"LMsk", b"Alph", b"FMsk", b"lnk2", b"FEid", b"FXid", b"PxSD")


def _section(file: BinaryIO, at: int, length_bytes: int = 4) -> tuple[int, int]:
    """Where the contents of a section that begins with its length start and end."""
    return at + length_bytes, at + length_bytes + int.from_bytes(take(file, at, length_bytes), "big")


def _resources(file: BinaryIO, at: int, end: int) -> dict[int, bytes]:
    resources = {}
    while at + 12 <= end:
        number, name_bytes = struct.unpack(">4xHB", take(file, at, 7))
        start, stop = _section(file, at + 6 + (name_bytes + 2) // 2 * 2)
        if number in (*_RESOURCES, _VERSION_INFO):
            resources[number] = take(file, start, stop - start)
        at = stop + (stop - start) % 2
    return resources


def _layers(file: BinaryIO, at: int, end: int, length_bytes: int) -> tuple[int, bool]:
    """How many there are, and whether the first extra channel is the merged image's alpha."""
    if at == end:
        return 0, False
    start, at = _section(file, at, length_bytes)
    count = int.from_bytes(peek(file, start, min(2, at - start)), "big", signed=True)
    has_alpha = False
    at = _section(file, at)[1] if at + 4 <= end else end  # past the global mask
    while at + 12 <= end and (head := take(file, at, 8))[:4] in (b"8BIM", b"8B64"):
        start, stop = _section(file, at + 8, length_bytes if head[4:] in _WIDE_BLOCKS else 4)
        if head[4:] in _DEEP_LAYERS and stop > start:
            count = int.from_bytes(take(file, start, 2), "big", signed=True)
        has_alpha |= head[4:] in _MERGED_ALPHA
        at = stop + -(stop - start) % 4
    return abs(count), has_alpha or count < 0


def _planes(file: BinaryIO, at: int, shape: tuple[int, int, int], stored: int, dtype: str, is_big: bool) -> np.ndarray:
    """The first of the `stored` channels, as [channel][y][x]."""
    channels, height, width = shape
    compression, plane_bytes = int.from_bytes(take(file, at, 2), "big"), height * width * np.dtype(dtype).itemsize
    if compression == _RAW:
        data = take(file, at + 2, channels * plane_bytes)
    elif compression == _RUNS:
        count_bytes = 4 if is_big else 2
        table = take(file, at + 2, stored * height * count_bytes)
        packed = int(np.frombuffer(table, f">u{count_bytes}", channels * height).sum(dtype=np.int64))
        data = imagecodecs.packbits_decode(take(file, at + 2 + len(table), packed), out=channels * plane_bytes)
    elif compression in (_ZIP, _ZIP_OF_DIFFERENCES):
        data = inflate_exactly(peek(file, at + 2), stored * plane_bytes, "its merged image")
    else:
        raise InputError(f"the file is damaged: {compression} is none of Photoshop's compressions")
    if len(data) < channels * plane_bytes:
        raise InputError(CUT_SHORT)
    planes = np.frombuffer(data, dtype, channels * height * width).reshape(shape)
    return planes.cumsum(axis=2, dtype=planes.dtype.newbyteorder("=")) if compression == _ZIP_OF_DIFFERENCES else planes


def _without_white(pixels: np.ndarray) -> np.ndarray:
    """Photoshop blends the merged colour onto white, which premultiplies its negative. Not all other writers do."""
    negative, doubts = np.dstack([~pixels[..., :-1], pixels[..., -1]]), Findings()
    straight = straightened(negative, doubts)
    return pixels if doubts.losses else np.dstack([~straight[..., :-1], pixels[..., -1]])


def frames(file: BinaryIO, admit: Admit) -> Iterator[Picture]:
    version, stored, height, width, depth, mode = struct.unpack(">4xH6xHIIHH", take(file, 0, 26))
    if version not in (1, 2) or not 1 <= stored <= _MOST_CHANNELS or depth not in (1, 8, 16, 32):
        raise InputError("the file is damaged: its Photoshop header is impossible")
    admit(width, height)
    if depth == 32:
        raise InputError(f"it is a 32-bit Photoshop (PSD) file; {TONE_MAP}")
    start, end = _section(file, _section(file, 26)[1])
    resources, length_bytes = _resources(file, start, end), 4 * version
    if resources.get(_VERSION_INFO, b"")[4:5] == b"\0":
        raise InputError("this Photoshop (PSD) file holds no merged image; save it with Maximize Compatibility")
    start, end = _section(file, end, length_bytes)
    layers, has_alpha = _layers(file, start, end, length_bytes)
    found = Findings(losses=[f"its merged image is read, and its {layers} layers are left out"] if layers > 1 else [])
    if mode in (_GREY, _RGB, _MULTICHANNEL, _DUOTONE) and depth > 1:
        colours = 3 if mode == _RGB else 1
        if stored < colours:
            raise InputError("the file is damaged: its Photoshop header is impossible")
        channels = min(stored, colours + 1 if has_alpha else 4)
        planes = _planes(file, end, (channels, height, width), stored, f">u{depth // 8}", version == 2)
        pixels = from_array(planes.transpose(1, 2, 0))
        if has_alpha and channels > colours:
            pixels = _without_white(pixels)
        else:
            found.bands(channels, is_rgb=mode == _RGB)
        if mode == _DUOTONE:
            found.losses.append("its duotone inks are left out")
    elif version == 1 and depth <= 8 and mode in _BY_PILLOW:
        image = Image.open(file, formats=["PSD"])
        pixels, channels = from_pillow(image, found), len(image.getbands())
    else:
        form = f"{depth}-bit {_BY_PILLOW.get(mode, mode)} {'PSD' if version == 1 else 'PSB'}"
        raise InputError(f"this form of Photoshop file is not supported ({form}); convert it to RGB or grey")
    if channels < stored:
        found.losses.append(f"only {channels} of its {stored} channels are read")
    yield picture_of(pixels, {key: resources.get(number) for number, key in _RESOURCES.items()}, None, found)
