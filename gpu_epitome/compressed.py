"""The public face of an `.epz` file."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np

from .basics.files import PathLike, reading, refuse_replacing
from .basics.limits import check_size
from .codecs.base import codec_named
from .codecs.epz import LIST, Package, from_file, to_bytes
from .codecs.pipeline import decode
from .container.chunks import first_tag
from .errors import OptionError
from .options import Compute, number
from .stored import Stored, checked_region


class Compressed(Stored):
    """Images coded for disk. `compress` and `load` make one."""

    # The first release's pickles call this with its records, so the arguments stay as they are.
    def __init__(self, package: Package, compute: Compute, label: str, notes: Sequence[str] = ()) -> None:
        super().__init__(package.images, package.levels, compute, notes)
        self._package, self._label = package, label

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (self.to_bytes(), asdict(self._compute), self._label, self._notes)

    def __repr__(self) -> str:
        return f"<Compressed {len(self.images)} image(s): {self.bpp:.3f} bpp at {self.psnr:.2f} dB>"

    @cached_property
    def bpp(self) -> float:
        """The whole file's bits per pixel."""
        return 8 * len(self.to_bytes()) / sum(image.width * image.height for image in self.images)

    @property
    def settings(self) -> dict[str, Any]:
        """The codec, and how it coded the first image."""
        name, coded = self._package.codec, self._package.coded
        with reading(self._label):
            return {"codec": name} | codec_named(name).settings(coded.shared, coded.streams[0])

    def reconstruct(
        self,
        *,
        image: str | int | None = None,
        region: Sequence[int] | None = None,
        level: int | None = None,
        scale: float = 1,
    ) -> np.ndarray:
        """The image, or the region (x, y, width, height) of it. A fractal file decodes at a `scale` of up to 8."""
        index, scale = self._index(image), number("scale", scale, 1, 8)
        info = self.images[index]
        if scale != 1 and self._package.codec != "fractal":
            raise OptionError(f"only the fractal codec decodes at another scale, and this is {self._package.codec}")
        with reading(self._label):
            check_size(round(info.width * scale), round(info.height * scale), self._compute.max_pixels)
            pixels = decode(self._device, self._package, index, self._level(level), scale)
        x, y, width, height = checked_region(region, info.name, pixels.shape[1], pixels.shape[0])
        pixels = pixels[y : y + height, x : x + width]
        return np.ascontiguousarray(pixels[..., 0] if info.channels == 1 else pixels)

    @staticmethod
    def _check_place(path: PathLike) -> None:
        refuse_replacing(path, lambda file: first_tag(file) == LIST, "an .epz file")

    def to_bytes(self) -> bytes:
        return to_bytes(self._package)

    def _metadata(self, index: int) -> Mapping[str, bytes]:
        return self._package.metadata[index]


def _unpickle(data: bytes, compute: dict[str, Any], label: str, notes: Sequence[str]) -> Compressed:
    """Stored pickles name this function, so it must stay here. They name nothing else of ours."""
    own = Compute(**compute)
    return Compressed(from_file(io.BytesIO(data), own.max_pixels), own, label, notes)
