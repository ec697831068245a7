"""The shared part of a file: pages one after another, each of which decodes by itself."""

import io
import struct
import zlib
from dataclasses import dataclass

import numpy as np
from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile

from ...basics.limits import MAX_SIDE
from ...container.payloads import decode_page, encode_png
from ...device import Buffer, Device
from ...errors import InputError, cause
from ..base import Shape
from ..entropy import EntropyReader, EntropyWriter
from .residual import Quantiser, Residual

STORES = ("wavelet", "png", "jpeg")
LARGEST_LEARNED = 1024  # a side
MOST_GROWTH = 4  # a page has at most this many times the pixels of an image that uses it, unless it is small
_HEADER = struct.Struct("<BBIII")  # store, colours, width, height, the bytes that follow
_CHECKSUM = struct.Struct("<I")


@dataclass(frozen=True)
class StoredPage:
    """An epitome as it is stored, in one of STORES."""

    store: str
    shape: Shape
    data: bytes

    @classmethod
    def of_image(cls, device: Device, image: Buffer, psnr: float) -> tuple["StoredPage", Buffer]:
        """With what it decodes to."""
        (height, width, colours), writer = image.shape, EntropyWriter()
        decoded = Residual(device, (height, width, colours)).write(writer, image, psnr, Quantiser())
        return cls("wavelet", (height, width, colours), writer.finish()), decoded

    @classmethod
    def of_texels(cls, texels: np.ndarray, store: str, quality: int) -> "StoredPage":
        height, width, colours = texels.shape
        if store == "png":
            return cls(store, (height, width, colours), encode_png(texels))
        file = io.BytesIO()
        Image.fromarray(texels.squeeze()).save(file, "JPEG", quality=quality, subsampling=0, optimize=True)
        checksum = zlib.crc32(_from_jpeg(file.getvalue(), (height, width, colours)).tobytes())
        return cls(store, (height, width, colours), _CHECKSUM.pack(checksum) + file.getvalue())

    @classmethod
    def at(cls, shared: bytes, index: int, user: Shape | None = None) -> "StoredPage":
        """Checked, if `user` is given, against the shape of an image that is drawn from it."""
        start = 0
        while start + _HEADER.size <= len(shared):
            store, colours, width, height, size = _HEADER.unpack_from(shared, start)
            start += _HEADER.size + size
            if index:
                index -= 1
                continue
            is_whole = store < len(STORES) and start <= len(shared)
            is_possible = 0 < min(width, height) <= max(width, height) <= MAX_SIDE
            if not (is_whole and is_possible) or (user and not _can_serve((height, width, colours), user)):
                break
            return cls(STORES[store], (height, width, colours), shared[start - size : start])
        raise InputError("the file is damaged: an image's epitome is missing or impossible")

    def to_bytes(self) -> bytes:
        height, width, colours = self.shape
        return _HEADER.pack(STORES.index(self.store), colours, width, height, len(self.data)) + self.data

    def decode(self, device: Device) -> Buffer:
        height, width, colours = self.shape
        if self.store == "png":
            return device.upload(decode_page(self.data, width, height, colours, 8))
        if self.store == "jpeg":
            texels = _from_jpeg(self.data[_CHECKSUM.size :], self.shape)
            if _CHECKSUM.pack(zlib.crc32(texels.tobytes())) != self.data[: _CHECKSUM.size]:
                raise InputError("its JPEG epitome is damaged, or this Pillow's JPEG library decodes it differently")
            return device.upload(texels)
        reader = EntropyReader(self.data)
        pixels = Residual(device, self.shape).read(reader)
        reader.finish()
        return pixels


def _can_serve(page: Shape, image: Shape) -> bool:
    most_texels = max(MOST_GROWTH * image[0] * image[1], LARGEST_LEARNED**2)
    return page[2] == image[2] and page[0] * page[1] <= most_texels


def _from_jpeg(data: bytes, shape: Shape) -> np.ndarray:
    try:
        with JpegImageFile(io.BytesIO(data)) as image:
            if (*image.size[::-1], len(image.getbands())) != shape or image.info.get("progressive"):
                raise InputError("its epitome is not the baseline JPEG that is described")
            return np.asarray(image).reshape(shape)
    except (OSError, SyntaxError, ValueError) as error:
        raise InputError(f"its JPEG epitome is damaged: {cause(error)}") from None
