"""What a factoring and a compressed set have in common: named images, levels, and a device to decode on."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence

from .basics.files import Outputs, PathLike
from .device import Device, open_device
from .errors import OptionError
from .factoring.decode import Region
from .factoring.model import ImageInfo
from .options import Compute, listed, whole


def checked_region(region: Sequence[int] | None, name: str, across: int, down: int) -> Region:
    if region is None:
        return 0, 0, across, down
    region = listed(region)
    if not isinstance(region, Sequence) or len(region) != 4:
        raise OptionError(f"region must be (x, y, width, height), not {region!r}")
    x, y = whole("the region's x", region[0], 0), whole("the region's y", region[1], 0)
    width, height = whole("the region's w", region[2], 1), whole("the region's h", region[3], 1)
    if x + width > across or y + height > down:
        raise OptionError(f"the region {x},{y},{width},{height} leaves {name}, which is {across}x{down}")
    return x, y, width, height


class Stored(ABC):
    """Immutable. Wherever `image` is taken it is a name or an index, and only a collection needs it."""

    def __init__(self, images: Sequence[ImageInfo], levels: int, compute: Compute, notes: Sequence[str]) -> None:
        self._images, self._level_count, self._compute, self._notes = tuple(images), levels, compute, tuple(notes)
        self._indices = {image.name: index for index, image in enumerate(images)}
        self._per_thread = threading.local()

    @property
    def images(self) -> tuple[ImageInfo, ...]:
        """Each image's name, size, depth, PSNR and RMS error."""
        return self._images

    @property
    def psnr(self) -> float:
        """The worst image's, in dB; infinite if all are exact."""
        return min(image.psnr for image in self._images)

    @property
    def levels(self) -> int:
        """How many there are; level 0 is the coarsest, and the last is the default."""
        return self._level_count

    @property
    def notes(self) -> tuple[str, ...]:
        """What the call that made it has to say about its inputs and result. They are not saved."""
        return self._notes

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the file, atomically. Without `overwrite`, it replaces only a file of its own kind."""
        if not overwrite:
            self._check_place(path)
        with Outputs() as outputs:
            outputs.write(path, self._pieces())

    @staticmethod
    @abstractmethod
    def _check_place(path: PathLike) -> None:
        """Refuse to replace a file of another kind."""

    @abstractmethod
    def to_bytes(self) -> bytes:
        """What `save` writes."""

    def _pieces(self) -> Iterable[bytes]:
        """The same, to be written as they come."""
        return [self.to_bytes()]

    @abstractmethod
    def _metadata(self, index: int) -> Mapping[str, bytes]: ...

    @property
    def _device(self) -> Device:
        if not hasattr(self._per_thread, "device"):
            self._per_thread.device = open_device(self._compute)
        return self._per_thread.device

    def _index(self, image: str | int | None) -> int:
        count = len(self._images)
        if image is None and count > 1:
            raise OptionError(f"there are {count} images, so name one, such as {self._images[0].name!r}")
        if not isinstance(image, str):
            return whole("image", 0 if image is None else image, 0, count - 1)
        if image not in self._indices:
            names = ", ".join(map(repr, list(self._indices)[:5]))
            raise OptionError(f"there is no image {image!r}; the names begin {names}")
        return self._indices[image]

    def _level(self, level: int | None) -> int:
        return self.levels - 1 if level is None else whole("level", level, 0, self.levels - 1)
