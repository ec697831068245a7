"""Keeps many frames in a temporary file, which is then mapped, so that the system can drop each from memory again."""

import tempfile
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..errors import OutputError, cause
from .picture import Picture

_ALIGNMENT = 64  # bytes; kernels read whole, aligned words, and a little past the last


def spooled(pictures: Iterable[Picture]) -> list[Picture]:
    places = []
    with tempfile.TemporaryFile(buffering=0) as spool:
        for picture in pictures:
            pixels, start = np.ascontiguousarray(picture.pixels), spool.tell()
            try:
                pixels.tofile(spool)
                spool.write(bytes(-spool.tell() % _ALIGNMENT + _ALIGNMENT))
            except OSError as error:
                folder = tempfile.gettempdir()
                raise OutputError(f"{folder}: a video's frames cannot be kept there: {cause(error)}") from None
            places.append((replace(picture, pixels=pixels[:0].copy()), start, pixels.shape, pixels.nbytes))
        mapped = np.asarray(np.memmap(spool, np.uint8, "c")) if places else np.zeros(0, np.uint8)
    return [
        replace(picture, pixels=mapped[start : start + size].view(picture.pixels.dtype).reshape(shape))
        for picture, start, shape, size in places
    ]
