"""The files whose samples Pillow would change without a word: mostly colour of more than 8 bits."""

import io
import re
from typing import BinaryIO

import imagecodecs
import numpy as np
import simplejpeg
from PIL import Image, ImageFile

from ..errors import InputError
from .decoding import CUT_SHORT, peek, take
from .picture import Findings
from .samples import FLOAT_ADVICE, from_array, stretched, unsigned

_FITS_CARD, _FITS_BLOCK = 80, 2880
_AV1_DEEP, _AV1_TWELVE_BITS = 0x40, 0x20
_JPEG_DATA_IS_LOST = re.compile(r"premature end of data segment|instead of RST|bad (Huffman|arithmetic) code")
_JPEG_END = re.compile(rb"\xff\xda.*?(?=\xff\xd9)", re.DOTALL)


def _png(image: ImageFile.ImageFile, file: BinaryIO, found: Findings) -> np.ndarray | None:
    """Through libpng, which also keeps a transparent grey at every depth, and checks the checksums."""
    if not getattr(image, "is_animated", False):
        return imagecodecs.png_decode(peek(file))
    if peek(file, 24, 1) == b"\x10" and not image.mode.startswith("I"):
        raise InputError("an animated PNG with 16-bit colour cannot be read whole; save its frames as separate files")
    return None


def _runs_out(image: ImageFile.ImageFile, data: bytes) -> bool:
    """Whether a JPEG's data ends before its last block. If so, bytes put before its end marker change the picture."""
    for _, payload in getattr(image, "applist", ()):  # a thumbnail has markers too
        data = data.replace(payload, bytes(len(payload)), 1) if b"\xff\xd9" in payload else data
    if not (scans := _JPEG_END.search(data)):
        return False
    whole = Image.open(io.BytesIO(data[: scans.end()] + b"\xff\xd9"))
    padded = Image.open(io.BytesIO(data[: scans.end()] + b"\x55" * 4096 + b"\xff\xd9"))
    return whole.tobytes() != padded.tobytes()


def _jpeg(image: ImageFile.ImageFile, file: BinaryIO, found: Findings) -> np.ndarray | None:
    """Through simplejpeg, which passes on libjpeg's warnings. Pillow would fill what is missing with grey."""
    data = peek(file, image.tile[0][2])
    try:
        pixels = simplejpeg.decode_jpeg(data, {"L": "GRAY", "CMYK": "CMYK"}.get(image.mode, "RGB"), strict=True)
    except ValueError as error:
        # It stops at the first warning, which may be of harmless stray bytes, and hide a worse one.
        if _JPEG_DATA_IS_LOST.search(str(error)) or _runs_out(image, data):
            raise InputError(f"{CUT_SHORT} or damaged ({error})") from None
        return None
    return None if image.mode == "CMYK" else pixels


def _pnm(image: ImageFile.ImageFile, file: BinaryIO, found: Findings) -> np.ndarray | None:
    codec, _, start, arguments = image.tile[0]
    largest = arguments[-1] if isinstance(arguments, tuple) and codec != "raw" else 255
    deep = image.mode == "I" or (isinstance(largest, int) and largest > 255)
    sample_bytes = 2 if deep else 1
    row = -(-image.width // 8) if image.mode == "1" else image.width * len(image.getbands()) * sample_bytes
    if codec != "ppm_plain" and re.match(rb"\s*P[1-6]\s", peek(file, start + row * image.height, 8)):
        found.losses.append("only the first of its images is read; `pnmsplit` parts them")
    if image.mode != "RGB" or not isinstance(largest, int) or not deep:
        return None
    count = image.width * image.height * 3
    if codec == "ppm_plain":
        samples = np.array(re.sub(rb"#.*", b"", peek(file, start)).split()[:count]).astype(np.uint32)
    else:
        samples = np.frombuffer(take(file, start, 2 * count), ">u2")
    if len(samples) < count:
        raise InputError(CUT_SHORT)
    return stretched(samples.reshape(image.height, image.width, 3), largest)


def _jpeg2000(image: ImageFile.ImageFile, file: BinaryIO, found: Findings) -> np.ndarray | None:
    data = peek(file)
    depth = data[data.index(b"\xff\x4f\xff\x51") + 42]  # the first component's, in the SIZ marker
    bits, signed = (depth & 127) + 1, depth & 128
    if image.mode == "CMYK" or (bits <= 8 and not signed):
        if bits > 8:
            found.losses.append("it was reduced to 8 bits")
        return None
    samples = imagecodecs.jpeg2k_decode(data)
    return unsigned(samples) if signed or bits > 16 else stretched(samples, (1 << bits) - 1)


def _avif(image: ImageFile.ImageFile, file: BinaryIO, found: Findings) -> np.ndarray | None:
    box = re.search(rb"av1C\x81.(.)", peek(file, 0, 1 << 20), re.DOTALL)
    flags = ord(box[1]) if box else 0
    if not flags & _AV1_DEEP:
        return None
    index = image.tell() if getattr(image, "is_animated", False) else None
    return stretched(imagecodecs.avif_decode(peek(file), index=index), 4095 if flags & _AV1_TWELVE_BITS else 1023)


def _sgi(image: ImageFile.ImageFile, file: BinaryIO, found: Findings) -> None:
    if peek(file, 3, 1) == b"\2":
        raise InputError("a 16-bit SGI file cannot be read whole; convert it to PNG or TIFF")


def _tga(image: ImageFile.ImageFile, file: BinaryIO, found: Findings) -> np.ndarray | None:
    """With a blank footer. Some versions of Pillow heed it, and overwrite a channel that is declared unused."""
    if image.mode != "RGBA":
        return None
    return np.asarray(Image.open(io.BytesIO(peek(file) + bytes(26)), formats=["TGA"]))


def _fits_header(file: BinaryIO, at: int) -> tuple[dict[bytes, bytes], int]:
    """Its cards, and where its data starts."""
    cards = {}
    while (card := take(file, at, _FITS_CARD))[:8].strip() != b"END":
        cards[card[:8].strip()] = card[9:].split(b"/")[0].strip()
        at += _FITS_CARD
    return cards, (at // _FITS_BLOCK + 1) * _FITS_BLOCK


def _fits(image: ImageFile.ImageFile, file: BinaryIO, found: Findings) -> np.ndarray | None:
    """Pillow knows neither that the samples are signed nor that the header shifts them."""
    cards, start = _fits_header(file, 0)
    while int(cards[b"NAXIS"]) == 0:
        cards, start = _fits_header(file, start)
    bits = int(cards[b"BITPIX"])
    zero = float(cards.get(b"BZERO", b"0").replace(b"D", b"E"))  # Fortran's exponent
    scale = float(cards.get(b"BSCALE", b"1").replace(b"D", b"E"))
    if bits < 0:
        raise InputError(FLOAT_ADVICE)
    is_compressed = b"ZIMAGE" in cards
    if scale != 1 or zero % 1 or (zero and is_compressed):
        found.losses.append("its stored numbers are read, and their BZERO and BSCALE are left out")
        zero = 0
    if is_compressed:
        return None
    size = image.width * image.height * bits // 8
    stored = np.frombuffer(take(file, start, size), "u1" if bits == 8 else f">i{bits // 8}")
    if int(cards.get(b"NAXIS3", 1)) > 1 or peek(file, start + size + -size % _FITS_BLOCK, 1):
        found.losses.append("only its first plane is read, and the other planes and extensions are left out")
    samples = unsigned(stored.astype(np.int64) + int(zero) if zero else stored)
    return samples.reshape(image.height, image.width)[::-1]


_READERS = {
    "JPEG": _jpeg,
    "MPO": _jpeg,
    "PNG": _png,
    "PPM": _pnm,
    "JPEG2000": _jpeg2000,
    "AVIF": _avif,
    "SGI": _sgi,
    "TGA": _tga,
    "FITS": _fits,
}


def whole_samples(image: ImageFile.ImageFile, file: BinaryIO, found: Findings) -> np.ndarray | None:
    """The current frame, not yet loaded, or None where Pillow's own reading is right."""
    reader = _READERS.get(image.format or "")
    samples = reader(image, file, found) if reader else None
    return None if samples is None else from_array(samples)
