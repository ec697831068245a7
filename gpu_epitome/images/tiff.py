"""TIFF pages through tifffile, which keeps 16-bit colour; Pillow takes the rarer colour spaces."""

import json
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, UnidentifiedImageError

from ..errors import InputError
from .colour import primaries_tag, profile_of
from .decoding import CUT_SHORT, importing, overlooked_damage, take
from .metadata import picture_of
from .picture import Admit, Findings, Picture
from .samples import FLOAT_ADVICE, from_array, from_pillow, straightened, stretched, unsigned
from .tiff_pages import image_pages

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _CMYK, _YCBCR = 0, 1, 2, 3, 5, 6
_PREMULTIPLIED, _STRAIGHT = 1, 2  # the extra samples that are alpha
_JPEG, _INTERLEAVED = 7, 1
_XMP, _ICC, _ORIENTATION = 700, 34675, 274
_TRANSFER, _WHITE, _PRIMARIES = 301, 318, 319
_EXIF_TAGS = (270, 271, 272, 305, 306, 315, 33432)  # those that speak of the picture, not of the file's layout
_EXIF_DIRECTORIES = (34665, 34853)
_MOST_CURVE_POINTS = 4096  # of a profile's curve


def _from_palette(indices: np.ndarray, table: np.ndarray) -> np.ndarray:
    """A palette has 16 bits, but most hold 8: in the high byte, in both, or against the standard in the low one."""
    high, low = table >> 8, table & 255
    if not high.any():
        table = low.astype(np.uint8)
    elif ((low == 0) | (low == high)).all():
        table = high.astype(np.uint8)
    return table.T[indices.astype(np.uint16)]


def _plain_pixels(page: Any, samples: np.ndarray, found: Findings) -> np.ndarray:
    """From one slice of a page, as [y][x][sample]."""
    keeps_values = samples.dtype.kind == "i" or samples.itemsize > 2
    pixels = unsigned(samples) if keeps_values else stretched(samples, (1 << page.bitspersample) - 1)
    found.has_palette = page.photometric == _PALETTE
    is_rescaled = not keeps_values and (page.bitspersample % 8 or page.photometric == _WHITE_IS_ZERO)
    if found.has_palette or (is_rescaled and samples.shape[2] == 1):
        found.numbers = samples[..., 0].astype(np.uint16 if page.bitspersample > 8 else np.uint8)
    if found.has_palette:
        colour = _from_palette(samples[..., 0], page.colormap)
        deep = colour.itemsize > 1 or (pixels.shape[2] > 1 and pixels.itemsize > 1)
        pixels = np.dstack([stretched(part, np.iinfo(part.dtype).max, deep) for part in (colour, pixels[..., 1:])])
    pixels = from_array(pixels)
    if page.photometric == _WHITE_IS_ZERO:
        pixels[..., 0] = ~pixels[..., 0]
    colours = 1 if page.photometric in (_WHITE_IS_ZERO, _BLACK_IS_ZERO) else 3
    last = page.extrasamples[-1] if page.extrasamples else None
    if pixels.shape[2] == colours + 1 and last in (_PREMULTIPLIED, _STRAIGHT):
        return straightened(pixels, found) if last == _PREMULTIPLIED else pixels
    found.bands(pixels.shape[2], is_rgb=colours == 3)
    return pixels


def _is_plain(page: Any, decompressors: Any) -> bool:
    if page.compression not in decompressors or not isinstance(page.bitspersample, int):
        return False
    if page.photometric == _YCBCR:  # libjpeg gives RGB
        return bool(page.compression == _JPEG and page.planarconfig == _INTERLEAVED and page.samplesperpixel == 3)
    return page.photometric in (_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE)


def _by_pillow(page: Any, opened: Callable[[], Image.Image], found: Findings) -> np.ndarray:
    try:
        if page.is_subifd or page.imagedepth > 1:
            raise UnidentifiedImageError
        image = opened()
        image.seek(page.index)
    except (UnidentifiedImageError, SyntaxError, KeyError):
        space, packing = (getattr(code, "name", code) for code in (page.photometric, page.compression))
        form = f"{page.samplesperpixel} samples of {page.bitspersample} bits, {space}, compression {packing}"
        raise InputError(f"this form of TIFF is not supported ({form}); convert it to RGB or grey") from None
    pixels = from_pillow(image, found)
    if page.dtype.itemsize > pixels.itemsize:
        found.losses.append("it was reduced to 8 bits")
    if page.samplesperpixel > len(image.getbands()):
        found.losses.append(f"only {len(image.getbands())} of its {page.samplesperpixel} channels are read")
    return pixels


def _exif(file: BinaryIO, tiff: Any, page: Any) -> bytes:
    if not any(tag in page.tags for tag in (*_EXIF_TAGS, *_EXIF_DIRECTORIES)):
        return b""
    with suppress(OSError, ValueError, EOFError, SyntaxError):  # Pillow does not make sense of every directory
        found, kept = Image.Exif(), Image.Exif()
        found.endian, found.bigtiff = tiff.byteorder, tiff.is_bigtiff
        found.load_from_fp(file, page.offset)
        kept.update({tag: found[tag] for tag in _EXIF_TAGS if tag in found})
        kept.update({tag: found.get_ifd(tag) for tag in _EXIF_DIRECTORIES if tag in found})
        return kept.tobytes() if kept else b""
    return b""


def _colour_tags(page: Any, is_colour: bool, found: Findings) -> None:
    """A transfer function is a table, which only a profile can hold."""
    tag = page.tags.valueof
    if _PRIMARIES in page.tags or _WHITE in page.tags:
        white = tag(_WHITE, (3127, 10000, 329, 1000))  # sRGB's stand in for what is missing
        fractions = np.append(white, tag(_PRIMARIES, (64, 100, 33, 100, 30, 100, 60, 100, 15, 100, 6, 100)))
        found.tags |= primaries_tag([above / max(below, 1) for above, below in zip(fractions[::2], fractions[1::2])])
    if _TRANSFER in page.tags and _ICC not in page.tags:
        table, profile = np.asarray(tag(_TRANSFER), np.uint16).ravel(), None
        entries = 1 << int(np.max(page.bitspersample))
        if len(table) in (entries, 3 * entries):
            points = np.linspace(0, entries - 1, min(entries, _MOST_CURVE_POINTS)).round().astype(int)
            curves = table.reshape(-1, entries)[:, points]
            profile = profile_of(found.tags, is_colour, curves if is_colour and len(curves) > 1 else curves[0])
        found.tags["icc"] = profile or b""
        if not profile:
            found.losses.append("its transfer function is left out")


def _check(page: Any, size: int) -> None:
    if page.dtype is None or page.dtype.kind not in "uib":
        is_float = page.sampleformat > 2
        raise InputError(FLOAT_ADVICE if is_float else "its type of samples is not supported; convert them to uint16")
    channels = page.samplesperpixel + (2 if page.photometric == _PALETTE else 0)  # an index gives three
    if channels > 4 and page.photometric != _CMYK:
        raise InputError(f"it has {channels} channels, and at most 4 fit one image; save its bands as separate pages")
    if any(start + count > size for start, count in zip(page.dataoffsets, page.databytecounts)):
        raise InputError(CUT_SHORT)


def _stacked(tiff: Any, size: int) -> int:
    """ImageJ and tifffile can write a stack as one page, with the other slices right after its samples. How many?"""
    page, count = tiff.pages.first, 1
    if len(tiff.pages) > 1 or not page.is_final:
        return 1
    with overlooked_damage():
        if page.is_imagej:
            count = int(tiff.imagej_metadata["images"])
        elif page.is_shaped and (described := json.loads(page.shaped_description))["truncated"]:
            count = math.prod(described["shape"]) // page.size
    # A page that was cut from a stack often keeps the description.
    return count if count > 1 and page.dataoffsets[0] + count * page.nbytes <= size else 1


def _slices(file: BinaryIO, page: Any, stacked: int) -> np.ndarray:
    """As [slice][y][x][sample]."""
    if stacked > 1:
        data = take(file, page.dataoffsets[0], stacked * page.nbytes)
        samples = np.frombuffer(data, page.dtype.newbyteorder(page.parent.byteorder)).astype(page.dtype)
    else:
        samples = page.asarray()
    planes_last = samples.reshape(-1, *page.shaped).transpose(0, 2, 3, 4, 1, 5)
    return planes_last.reshape(-1, page.imagelength, page.imagewidth, page.samplesperpixel)


def frames(file: BinaryIO, admit: Admit) -> Iterator[Picture]:
    with importing:
        import tifffile

    size = file.seek(0, 2)
    file.seek(0)
    in_pillow = cache(lambda: Image.open(file, formats=["TIFF"]))  # once: it finds a page by walking from the first
    with tifffile.TiffFile(file, name="", is_ome=False, is_lsm=False, is_ndpi=False, is_scanimage=False) as tiff:
        pages, losses = image_pages(tiff)
        stacked = _stacked(tiff, size) if len(pages) == 1 and pages[0] is tiff.pages.first else 1
        for page in pages:
            for _ in range(page.imagedepth * stacked):
                admit(page.imagewidth, page.imagelength)
            _check(page, size)
            tag = page.tags.valueof
            info = {"icc_profile": tag(_ICC), "xmp": tag(_XMP), "exif": _exif(file, tiff, page)}
            if not _is_plain(page, tifffile.TIFF.DECOMPRESSORS):
                found = Findings(losses=list(losses))
                pixels = _by_pillow(page, in_pillow, found)
                if page.photometric == _YCBCR:
                    _colour_tags(page, True, found)
                yield picture_of(pixels, info, None, found)  # Pillow has turned it
                continue
            for samples in _slices(file, page, stacked):
                found = Findings(losses=list(losses))
                pixels = _plain_pixels(page, samples, found)
                _colour_tags(page, pixels.shape[2] > 2, found)
                yield picture_of(pixels, info, tag(_ORIENTATION), found)
