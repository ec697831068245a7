"""TIFF pages through tifffile, which keeps 16-bit colour; Pillow takes the rarer colour spaces."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from ..errors import InputError
from .metadata import picture_of
from .picture import Picture
from .samples import FLOAT_ADVICE, from_array, from_pillow, straightened, stretched

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB = range(3)
_PREMULTIPLIED = 1
_FLOAT = 3
_XMP, _ICC, _ORIENTATION = 700, 34675, 274
_EXIF_TAGS = (270, 271, 272, 305, 306, 315, 33432)  # those that speak of the picture, not of the file's layout
_EXIF_DIRECTORIES = (34665, 34853)


def _plain_samples(page: Any) -> np.ndarray:
    colours = 3 if page.photometric == _RGB else 1
    if page.samplesperpixel > colours + 1 or page.imagedepth > 1:
        raise InputError(f"it has {page.samplesperpixel * page.imagedepth} channels, and at most colour and alpha fit")
    samples = (
        page.asarray().reshape(page.shaped).transpose(1, 2, 3, 0, 4).reshape(page.imagelength, page.imagewidth, -1)
    )
    pixels = from_array(stretched(samples, (1 << page.bitspersample) - 1))
    if page.photometric == _WHITE_IS_ZERO:
        pixels[..., 0] = ~pixels[..., 0]
    return straightened(pixels) if tuple(page.extrasamples) == (_PREMULTIPLIED,) else pixels


def _in_pillow(file: BinaryIO, index: int) -> Image.Image:
    image = Image.open(file, formats=["TIFF"])
    image.seek(index)
    return image


def _exif(file: BinaryIO, index: int) -> bytes:
    with suppress(OSError, ValueError, EOFError, SyntaxError):  # Pillow does not open every TIFF
        found, kept = _in_pillow(file, index).getexif(), Image.Exif()
        kept.update({tag: found[tag] for tag in _EXIF_TAGS if tag in found})
        kept.update({tag: found.get_ifd(tag) for tag in _EXIF_DIRECTORIES if tag in found})
        return kept.tobytes() if kept else b""
    return b""


def tiff_frames(file: BinaryIO, admit: Callable[[int, int], None]) -> Iterator[Picture]:
    import tifffile

    size = file.seek(0, 2)
    file.seek(0)
    with tifffile.TiffFile(file, name="", is_ome=False, is_lsm=False, is_ndpi=False, is_scanimage=False) as tiff:
        for index, page in enumerate(tiff.pages):
            if index and (page.is_reduced or page.is_mask):  # a preview is not a frame
                continue
            admit(page.imagewidth, page.imagelength)
            if page.sampleformat == _FLOAT:
                raise InputError(FLOAT_ADVICE)
            if page.dtype is None or page.dtype.kind not in "ub" or page.dtype.itemsize > 2:
                raise InputError("its samples need more than 16 bits, or a sign; convert them to uint16")
            if any(start + count > size for start, count in zip(page.dataoffsets, page.databytecounts)):
                raise InputError("the file is cut short")
            notes: list[str] = []
            tag = page.tags.valueof
            orientation, info = (
                tag(_ORIENTATION),
                {"icc_profile": tag(_ICC), "xmp": tag(_XMP), "exif": _exif(file, index)},
            )
            readable = page.compression in tifffile.TIFF.DECOMPRESSORS and isinstance(page.bitspersample, int)
            if readable and page.photometric in (_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB):
                pixels = _plain_samples(page)
            else:
                pixels, orientation = from_pillow(_in_pillow(file, index), notes), None  # Pillow has turned it
                notes += ["it was reduced to 8 bits"] * (page.dtype.itemsize > pixels.itemsize)
            yield picture_of(pixels, info, orientation, notes)
