"""One file or Pillow image to its frames. The format is told by content."""

import logging
import struct
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import BinaryIO

import numpy as np
from PIL import Image, PngImagePlugin, UnidentifiedImageError

from ..container.chunks import SIGNATURE
from ..errors import InputError, cause
from ..limits import MAX_METADATA_BYTES
from ..textures.files import dds_blocks
from .deep import whole_samples
from .metadata import picture_of
from .picture import Picture
from .samples import from_array, from_pillow, straightened
from .tiff import SIGNATURES, tiff_frames

Admit = Callable[[int, int], None]  # is told each frame's size before it is decoded, and may refuse it

_NOT_BY_PILLOW_ITSELF = {"EPS", "WMF", "BUFR", "GRIB", "HDF5", "MPEG", "IPTC", "HEIF"}
_ONE_FRAME = {"MPO", "PSD"}  # what follows the first is previews, gain maps or layers
_HEIC_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx")
_HEIC_EXTENSIONS = (".heic", ".heif", ".hif")
_ORIENTATION = 0x0112
_settings_in_use = threading.RLock()


@cache
def _formats() -> list[str]:
    Image.init()
    return [name for name in Image.ID if name not in _NOT_BY_PILLOW_ITSELF]


def _is_heic(start: bytes) -> bool:
    return start[4:8] == b"ftyp" and any(brand in start[8:32] for brand in _HEIC_BRANDS)


def has_image_extension(extension: str) -> bool:
    return Image.registered_extensions().get(extension.lower()) in _formats() or extension.lower() in _HEIC_EXTENSIONS


def has_image_signature(file: BinaryIO) -> bool:
    """Short signatures begin many other files too, so Pillow must also make sense of the header."""
    start = file.read(32)
    if _is_heic(start) or start.startswith((*SIGNATURES, b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"DDS ")):
        return True
    try:
        with _decoding(None):
            Image.open(file, formats=[name for name in _formats() if Image.OPEN[name][1]])
    except InputError:
        return False
    return True


@contextmanager
def _decoding(max_pixels: int | None) -> Iterator[None]:
    """Our limits in place of Pillow's, silence, and one kind of error. Those settings are global, hence the lock."""

    def catch(record: logging.LogRecord) -> bool:
        if record.thread == threading.get_ident() and record.levelno >= logging.ERROR:
            complaints.append(record.getMessage())
        return record.thread != threading.get_ident()

    complaints: list[str] = []
    loggers = [logging.getLogger(name) for name in ("tifffile", "imagecodecs", "PIL.TiffImagePlugin")]
    with _settings_in_use, warnings.catch_warnings(action="ignore"):
        before = Image.MAX_IMAGE_PIXELS, PngImagePlugin.MAX_TEXT_CHUNK
        Image.MAX_IMAGE_PIXELS, PngImagePlugin.MAX_TEXT_CHUNK = max_pixels, MAX_METADATA_BYTES
        for logger in loggers:
            logger.addFilter(catch)
        try:
            yield
        except (InputError, MemoryError):
            raise
        except UnidentifiedImageError:
            raise InputError("it is not an image in a known format, or its header is damaged") from None
        except Image.DecompressionBombError:
            raise InputError(f"it is over the limit of {max_pixels:,} pixels; --max-pixels raises it") from None
        except Exception as error:  # decoders fail in every way there is
            raise InputError(f"the file is cut short or damaged ({cause(error)})") from error
        finally:
            Image.MAX_IMAGE_PIXELS, PngImagePlugin.MAX_TEXT_CHUNK = before
            for logger in loggers:
                logger.removeFilter(catch)
    if complaints:  # tifffile only logs a broken chain of pages
        raise InputError(f"the file is cut short or damaged ({cause(ValueError(complaints[0]))})")


def _picture(image: Image.Image, pixels: np.ndarray | None) -> Picture:
    notes: list[str] = []
    pixels = from_pillow(image, notes) if pixels is None else pixels
    try:
        orientation = image.getexif().get(_ORIENTATION)
    except (SyntaxError, ValueError, TypeError, struct.error):
        orientation = None
        notes.append("its EXIF data is damaged, so no orientation was applied")
    return picture_of(pixels, image.info, orientation, notes)


def _pillow_frames(file: BinaryIO, admit: Admit) -> Iterator[Picture]:
    image = Image.open(file, formats=_formats())
    frames = 1 if image.format in _ONE_FRAME else getattr(image, "n_frames", 1)
    for index in range(frames):
        if index:
            image.seek(index)
        admit(*image.size)
        samples = whole_samples(image, file)
        picture = _picture(image, samples)
        if image.format == "DDS" and samples is None:
            file.seek(0)
            picture = replace(picture, blocks=dds_blocks(file.read(), *image.size))
        yield picture


def _heic_frames(file: BinaryIO, admit: Admit) -> Iterator[Picture]:
    try:
        import pillow_heif
    except ImportError:
        raise InputError("reading HEIC needs the extra gpu-epitome[heic]") from None
    for frame in pillow_heif.open_heif(file, convert_hdr_to_8bit=False):
        admit(*frame.size)
        pixels = from_array(np.array(frame)[:, : frame.size[0]])
        # libheif has already turned it.
        yield picture_of(straightened(pixels) if frame.premultiplied_alpha else pixels, frame.info, None, [])


def read_file(file: BinaryIO, admit: Admit, max_pixels: int) -> list[Picture]:
    start = file.read(32)
    file.seek(0)
    if start.startswith(SIGNATURE):
        raise InputError("it is a factoring, not an image; `reconstruct` decodes it")
    frames = _heic_frames if _is_heic(start) else tiff_frames if start.startswith(SIGNATURES) else _pillow_frames
    with _decoding(max_pixels):
        pictures = list(frames(file, admit))
    if not pictures:
        raise InputError("it holds no image")
    return pictures


def read_pillow(image: Image.Image, admit: Admit, max_pixels: int) -> Picture:
    """Its current frame, as Pillow has it."""
    with _decoding(max_pixels):
        admit(*image.size)
        return _picture(image, None)
