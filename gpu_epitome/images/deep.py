"""The files whose samples Pillow would change without a word: mostly colour of more than 8 bits."""

import re
import struct
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import ImageFile

from ..errors import InputError
from .samples import FLOAT_ADVICE, from_array, straightened, stretched


def _contents(file: BinaryIO, start: int = 0, size: int = -1) -> bytes:
    """Pillow goes on reading from where it was."""
    position = file.tell()
    file.seek(start)
    data = file.read(size)
    file.seek(position)
    return data


def _png(image: ImageFile.ImageFile, file: BinaryIO) -> np.ndarray | None:
    """Through libpng, which also keeps a transparent grey at every depth, and checks the checksums."""
    if not getattr(image, "is_animated", False):
        return imagecodecs.png_decode(_contents(file))
    if _contents(file, 24, 1) == b"\x10" and not image.mode.startswith("I"):
        raise InputError("an animated PNG with 16-bit colour cannot be read whole; save its frames as separate files")
    return None


def _pnm(image: ImageFile.ImageFile, file: BinaryIO) -> np.ndarray | None:
    codec, _, start, arguments = image.tile[0]
    largest = arguments[-1] if isinstance(arguments, tuple) and codec != "raw" else 255
    if image.mode != "RGB" or not isinstance(largest, int) or largest < 256:
        return None
    count = image.width * image.height * 3
    if codec == "ppm_plain":
        samples = np.array(re.sub(rb"#.*", b"", _contents(file, start)).split()[:count]).astype(np.uint32)
    else:
        samples = np.frombuffer(data := _contents(file, start, 2 * count), ">u2", len(data) // 2)
    if len(samples) < count:
        raise InputError("the file is cut short")
    return stretched(samples.reshape(image.height, image.width, 3), largest)


def _jpeg2000(image: ImageFile.ImageFile, file: BinaryIO) -> np.ndarray | None:
    data = _contents(file)
    depth = data[data.index(b"\xff\x4f\xff\x51") + 42]  # the first component's, in the SIZ marker
    bits = (depth & 127) + 1
    if bits <= 8 or image.mode == "CMYK":
        return None
    if bits > 16 or depth & 128:
        raise InputError("its samples need more than 16 bits, or a sign; convert them to uint16")
    return stretched(imagecodecs.jpeg2k_decode(data), (1 << bits) - 1)


def _avif(image: ImageFile.ImageFile, file: BinaryIO) -> np.ndarray | None:
    flags = re.search(rb"av1C\x81.(.)", _contents(file, 0, 1 << 20), re.DOTALL)
    if not flags or not flags[1][0] & 0x40:
        return None
    index = image.tell() if getattr(image, "is_animated", False) else None
    return stretched(imagecodecs.avif_decode(_contents(file), index=index), 4095 if flags[1][0] & 0x20 else 1023)


def _sgi(image: ImageFile.ImageFile, file: BinaryIO) -> None:
    if _contents(file, 3, 1) == b"\2":
        raise InputError("a 16-bit SGI file cannot be read whole; convert it to PNG or TIFF")


def _dds(image: ImageFile.ImageFile, file: BinaryIO) -> np.ndarray | None:
    header = _contents(file, 0, 148)
    if header[84:88] != b"DX10":
        return None
    dxgi_format, _, _, _, alpha_mode = struct.unpack_from("<5I", header, 128)
    if dxgi_format in (94, 95, 96):  # BC6H
        raise InputError(FLOAT_ADVICE)
    return straightened(np.asarray(image)) if alpha_mode & 7 == 2 and image.mode == "RGBA" else None


def _tga(image: ImageFile.ImageFile, file: BinaryIO) -> np.ndarray | None:
    size, footer = 26, _contents(file)[-26:]
    if image.mode != "RGBA" or len(footer) < size or not footer.endswith(b"TRUEVISION-XFILE.\0"):
        return None
    extension = int.from_bytes(footer[:4], "little")
    return straightened(np.asarray(image)) if extension and _contents(file, extension + 494, 1) == b"\4" else None


_READERS = {"PNG": _png, "PPM": _pnm, "JPEG2000": _jpeg2000, "AVIF": _avif, "SGI": _sgi, "DDS": _dds, "TGA": _tga}


def whole_samples(image: ImageFile.ImageFile, file: BinaryIO) -> np.ndarray | None:
    """The current frame, not yet loaded, or None where Pillow's own reading is right."""
    reader = _READERS.get(image.format or "")
    samples = reader(image, file) if reader else None
    return None if samples is None else from_array(samples)
