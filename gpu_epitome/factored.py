"""The public face of a factoring."""

import copy
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .device import Device, open_device
from .errors import OptionError
from .factoring.decode import Decoder, Region
from .factoring.epi import to_bytes
from .factoring.model import Contents, ImageInfo, Placed
from .factoring.transforms import transforms_of
from .files import Outputs, PathLike
from .options import Compute, whole
from .render.export import write_export


def checked_region(region: Sequence[int] | None, info: ImageInfo) -> Region:
    if region is None:
        return 0, 0, info.width, info.height
    if not isinstance(region, Sequence | np.ndarray) or len(region) != 4:
        raise OptionError(f"region must be (x, y, width, height), not {region!r}")
    x, y, width, height = (
        whole(f"the region's {name}", value, least) for name, value, least in zip("xywh", region, (0, 0, 1, 1))
    )
    if x + width > info.width or y + height > info.height:
        raise OptionError(
            f"the region {x},{y},{width},{height} leaves {info.name}, which is {info.width}x{info.height}"
        )
    return x, y, width, height


class Factoring:
    """An epitome and its transform maps. It is immutable and never keeps a decoded image.

    `factor` and `load` make one. Wherever `image` is taken it is a name or an index, and only a collection needs it.
    """

    def __init__(self, contents: Contents, compute: Compute, notes: Sequence[str] = ()) -> None:
        self._contents, self._compute, self._notes = contents, compute, tuple(notes)
        self._indices = {image.info.name: index for index, image in enumerate(contents.images)}
        self._decoders: dict[int, Decoder] = {}
        self._per_thread = threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return Factoring, (self._contents, self._compute, self._notes)

    def __repr__(self) -> str:
        return f"<Factoring of {len(self.images)} image(s): {self.saving:.2f}x at {self.psnr:.2f} dB>"

    @property
    def images(self) -> tuple[ImageInfo, ...]:
        """Each image's name, size, depth, PSNR, RMS error and worst sample."""
        return tuple(image.info for image in self._contents.images)

    @property
    def pages(self) -> tuple[np.ndarray, ...]:
        """The epitome: read-only arrays of (height, width, channels)."""
        return tuple(page for atlas in self._contents.atlases for page in atlas.pages)

    @property
    def memory_bytes(self) -> int:
        """All that a shader reads: whole pages and the maps."""
        return self._contents.memory_bytes

    @property
    def saving(self) -> float:
        """The bytes of the source's arrays over `memory_bytes`."""
        return self._contents.source_bytes / self.memory_bytes

    @property
    def psnr(self) -> float:
        """The worst image's, in dB; infinite if all are exact."""
        return min(image.psnr for image in self.images)

    @property
    def settings(self) -> dict[str, Any]:
        """How it was made: the options, the method's parameters and the back end."""
        return copy.deepcopy(dict(self._contents.settings))

    @property
    def notes(self) -> tuple[str, ...]:
        """What `factor` has to say about its inputs and result. They are not saved."""
        return self._notes

    def _placed(self, image: str | int | None) -> Placed:
        images = self._contents.images
        if image is None and len(images) > 1:
            raise OptionError(f"there are {len(images)} images, so name one, such as {images[0].info.name!r}")
        if isinstance(image, str) and image not in self._indices:
            raise OptionError(
                f"there is no image {image!r}; the names begin {', '.join(map(repr, list(self._indices)[:5]))}"
            )
        return images[
            self._indices[image] if isinstance(image, str) else whole("image", image or 0, 0, len(images) - 1)
        ]

    def _decoder(self, placed: Placed) -> tuple[Decoder, Device]:
        if not hasattr(self._per_thread, "device"):
            self._per_thread.device = open_device(self._compute)
        device = self._per_thread.device
        if placed.atlas not in self._decoders:
            self._decoders[placed.atlas] = Decoder(device, self._contents.atlases[placed.atlas])
        return self._decoders[placed.atlas], device

    def reconstruct(self, *, image: str | int | None = None, region: Sequence[int] | None = None) -> np.ndarray:
        """The image, or the region (x, y, width, height) of it, as (height, width) or (height, width, channels)."""
        placed = self._placed(image)
        decoder, device = self._decoder(placed)
        pixels = decoder.pixels(device, placed, checked_region(region, placed.info))
        return pixels[..., 0] if placed.info.channels == 1 else pixels

    def sample(self, xy: Any, *, image: str | int | None = None) -> np.ndarray:
        """Bilinear samples at (n, 2) positions, as float32 (n, channels). Pixel centres lie at +0.5."""
        try:
            positions = np.asarray(xy, np.float64)
        except (TypeError, ValueError):
            positions = np.zeros(0)
        if positions.ndim != 2 or positions.shape[1] != 2 or not np.isfinite(positions).all():
            raise OptionError("xy must be an (n, 2) array of finite numbers")
        placed = self._placed(image)
        decoder, device = self._decoder(placed)
        return decoder.samples(device, placed, positions)

    def transforms(self, *, image: str | int | None = None) -> np.recarray:
        """One record per block: x, y, side, page, affine, gain, offset and verbatim. docs/api.md explains them."""
        placed = self._placed(image)
        blocks = transforms_of(self._contents.atlases[placed.atlas], placed)
        blocks["page"] += sum(len(atlas.pages) for atlas in self._contents.atlases[: placed.atlas])
        return blocks

    def save(self, path: PathLike) -> None:
        """Write an `.epi` file, atomically."""
        with Outputs() as outputs:
            outputs.write(path, to_bytes(self._contents))

    def export(self, folder: PathLike) -> list[Path]:
        """Write what a renderer needs, and give the files."""
        return write_export(self._contents, folder)
