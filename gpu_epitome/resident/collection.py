"""The public face of a resident collection."""

import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from functools import cached_property
from multiprocessing.reduction import ForkingPickler
from typing import Any

import numpy as np

from ..device import Device, open_device
from ..errors import DeviceMemoryError, InputError, OptionError
from ..factored import Factoring
from ..factoring.model import ImageInfo
from ..files import PathLike
from ..limits import MAX_SIDE
from ..options import Compute, Progress, listed, one_of, whole
from .cache import MappedPack
from .pack import VERSION, Pack, info_of
from .reads import Resident
from .sources import read_sources

Origin = Factoring | PathLike | bytes


class _NoSuchImage(OptionError, IndexError):
    """As users of a sequence expect."""


class Collection:
    """Many images, resident on one device in their factored form, and read in one launch. It is immutable.

    `sources` is a `Factoring`, an `.epi`, a batch's folder, or a list of them. `memory` is the most that it may hold.
    Arguments are any arrays with DLPack or `__cuda_array_interface__`, and results are CuPy's on `cuda` and NumPy's
    elsewhere. A bad index from the host is an error; from the device it is clamped. docs/resident.md has the rules.
    """

    def __init__(
        self,
        sources: Origin | Sequence[Origin],
        *,
        backend: str = "auto",
        device: int | Sequence[int] | None = None,
        threads: int | None = None,
        memory: int | str | None = None,
        max_pixels: int | None = None,
        progress: Progress | None = None,
    ) -> None:
        self._compute, self._per_thread = Compute.of(backend, device, threads, memory, max_pixels), threading.local()
        room, report = self._room(), progress or (lambda *_: None)
        self._load(read_sources(sources, self._compute, lambda size: self._admit(size, room), report), room)

    @property
    def _device(self) -> Device:
        if not hasattr(self._per_thread, "device"):
            self._per_thread.device = open_device(self._compute)
        return self._per_thread.device

    def _room(self) -> int:
        room = self._device.room()
        return min(room, self._compute.memory or room)

    def _admit(self, size: int, room: int) -> None:
        if size > room:
            limit = "the option memory allows" if room == self._compute.memory else f"{self._device.name} has room for"
            raise DeviceMemoryError(f"the collection needs at least {size:,} bytes, and {limit} {room:,}")

    def _load(self, pack: Pack, room: int) -> None:
        self._admit(pack.memory_bytes, room)
        self._resident, self._records, self._notes = Resident(self._device, pack), pack.records, list(pack.notes)
        self._compute = replace(self._compute, backend=self._device.backend)
        self._mapping = MappedPack.of(pack.parts)
        if pack.unpacked_bytes:
            self._notes.append(f"block-compressed pages are unpacked here, which adds {pack.unpacked_bytes:,} bytes")
        if len({(record[3], record[4]) for record in pack.records}) > 1:
            form = f"{self._resident.channels} channel(s) of {self._resident.dtype}"
            self._notes.append(f"the images differ in channels or depth, so all are given as {form}")

    def __reduce__(self) -> tuple[Any, ...]:
        return self._reduced(None)

    def _reduced(self, mapping: MappedPack | None) -> tuple[Any, ...]:
        pack = self._resident.pack(self._device, with_parts=not mapping)
        parts = [mapping] if mapping else [np.asarray(part) for part in pack.parts]
        return _unpickle, (VERSION, vars(pack) | {"parts": parts}, asdict(self._compute))

    def __repr__(self) -> str:
        return f"<Collection of {len(self):,} image(s): {self.memory_bytes:,} bytes on {self._compute.backend}>"

    def __len__(self) -> int:
        return len(self._records)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, image: str | int) -> Any:
        """A whole image, as (height, width) or (height, width, channels)."""
        index = self._index(image)
        pixels = self.crops([index], [[0, 0]], self._records[index][1:3])[0]
        return pixels[..., 0] if self._resident.channels == 1 else pixels

    @cached_property
    def _indices(self) -> dict[str, int | None]:
        uses = Counter(record[0] for record in self._records)
        return {record[0]: index if uses[record[0]] == 1 else None for index, record in enumerate(self._records)}

    def _index(self, image: str | int) -> int:
        if not isinstance(image, str):
            try:
                return whole("image", image, 0, len(self) - 1)
            except OptionError as error:
                raise _NoSuchImage(str(error)) from None
        if image not in self._indices:
            names = ", ".join(repr(record[0]) for record in self._records[:5])
            raise OptionError(f"there is no image {image!r}; the names begin {names}")
        if (index := self._indices[image]) is None:
            raise OptionError(f"several files have an image {image!r}, so give its index")
        return index

    @cached_property
    def images(self) -> tuple[ImageInfo, ...]:
        """Each image's name, size, depth, PSNR and RMS error. A batch's are in order of name."""
        return tuple(map(info_of, self._records))

    @property
    def memory_bytes(self) -> int:
        """All that the device holds: maps, pages as they are decoded, and the table of images."""
        return self._resident.memory_bytes

    @property
    def notes(self) -> tuple[str, ...]:
        """What was unpacked, widened or left out."""
        return tuple(self._notes)

    def pixels(self, ids: Any, xy: Any, *, out: Any = None, stream: Any = None) -> Any:
        """For (n,) images and (n, 2) whole positions, the pixels as (n, channels)."""
        return self._resident.points(self._device, ids, xy, False, out, stream)

    def sample(self, ids: Any, xy: Any, *, out: Any = None, stream: Any = None) -> Any:
        """Filtered samples as float32 (n, channels), as `Factoring.sample` gives them. Pixel centres lie at +0.5."""
        return self._resident.points(self._device, ids, xy, True, out, stream)

    def crops(
        self,
        ids: Any,
        xy: Any,
        size: Sequence[int],
        *,
        dtype: Any = None,
        layout: str = "nhwc",
        out: Any = None,
        stream: Any = None,
    ) -> Any:
        """Rectangles of `size`, which is (width, height), with their top left corners at `xy`.

        `dtype` is the images' own, or float16 or float32 for values from 0 to 1. `layout` is nhwc or nchw.
        """
        sides = listed(size)
        if not isinstance(sides, list | tuple) or len(sides) != 2:
            raise OptionError(f"size must be (width, height), not {size!r}")
        width, height = (whole("each side of size", side, 1, MAX_SIDE) for side in sides)
        is_planar = one_of("layout", layout, ("nhwc", "nchw")) == "nchw"
        return self._resident.crops(self._device, ids, xy, (width, height), dtype, is_planar, out, stream)


def _for_worker(collection: Collection) -> tuple[Any, ...]:
    mapping = collection._mapping
    return collection._reduced(mapping if mapping and mapping.is_current() else None)


ForkingPickler.register(Collection, _for_worker)


def _unpickle(version: int, pack: dict[str, Any], compute: dict[str, Any]) -> Collection:
    """Stored pickles name this function, so it must stay here."""
    if version != VERSION:
        raise InputError("the collection was pickled by a release that lays it out otherwise; open its files again")
    parts = [part.mapped() if isinstance(part, MappedPack) else part for part in pack["parts"]]
    collection = Collection.__new__(Collection)
    collection._compute, collection._per_thread = Compute(**compute), threading.local()
    collection._load(replace(Pack(**pack), parts=parts), collection._room())
    return collection
