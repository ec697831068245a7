"""The public face of a resident collection."""

import os
import re
import threading
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, replace
from functools import cached_property
from multiprocessing.reduction import ForkingPickler
from typing import Any

import numpy as np

from ..basics.files import PathLike
from ..basics.limits import MAX_SIDE
from ..device import Device, open_device
from ..device.cuda import current_gpu
from ..errors import DeviceMemoryError, InputError, OptionError
from ..factored import Factoring
from ..factoring.legacy import packs
from ..factoring.model import ImageInfo
from ..options import Compute, Progress, listed, one_of, whole
from .cache import MappedPack
from .choice import Catalogue, Choice
from .loading import packed
from .names import Names
from .pack import VERSION, Pack, joined
from .reads import Resident
from .resizing import Resizing
from .sources import read_sources

Origin = Factoring | PathLike | bytes


class _NoSuchImage(OptionError, IndexError):
    """As users of a sequence expect."""


def _located(backend: str, device: Any) -> tuple[str, Any]:
    """The back end and the device's index, from "cuda:1" or a `torch.device` too. By default it is the current GPU."""
    if isinstance(getattr(device, "type", device), str):
        if not (match := re.fullmatch(r"(cpu|cuda|opencl)(?::(\d{1,4}))?", str(device))):
            raise OptionError(f'device must be an index, "cpu", "cuda:N" or "opencl:N", not {str(device)!r}')
        if backend not in ("auto", match[1]):
            raise OptionError(f"device is {device}, but backend is {backend}")
        backend, device = match[1], int(match[2]) if match[2] else None
    if device is None and backend in ("auto", "cuda"):
        device = current_gpu()
    return backend, device


class Collection:
    """Many images, resident on one device in their factored form, and read in one launch. It is immutable.

    `sources` is a `Factoring`, an `.epi`, a batch's folder, or a list of them. `memory` is the most that it may hold.
    It holds only the images in `names`, a list or a pattern, and only one rank's share with `shard=(rank, world_size)`.
    `partial` takes every output of a batch, even if that is unfinished, or their inputs have gone or failed.

    Arguments are any arrays with DLPack or `__cuda_array_interface__`, and results are CuPy's on `cuda` and NumPy's
    elsewhere. A bad index from the host is an error; from the device it is clamped. docs/reference.md has the rules.
    """

    def __init__(
        self,
        sources: Origin | Sequence[Origin],
        *,
        names: str | Iterable[str] | None = None,
        shard: tuple[int, int] | None = None,
        partial: bool = False,
        backend: str = "auto",
        device: Any = None,
        threads: int | None = None,
        memory: int | str | None = None,
        max_pixels: int | None = None,
        progress: Progress | None = None,
    ) -> None:
        choice, self._per_thread = Choice.of(partial, names, shard), threading.local()
        self._compute = Compute.of(*_located(backend, device), threads, memory, max_pixels)
        room, report = self._room(), progress or (lambda *_: None)
        pack, self._catalogue = read_sources(
            sources, self._compute, choice, lambda size: self._admit(size, room), report
        )
        self._load(pack, room)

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
        self._resident = Resident(self._device, pack, self._catalogue.plain_alpha)
        self._records, self._notes = pack.records, list(pack.notes)
        self._compute = replace(self._compute, backend=self._device.backend)
        self._mapping = MappedPack.of(pack.parts)
        if pack.unpacked_bytes:
            self._notes.append(f"block-compressed pages are unpacked here, which adds {pack.unpacked_bytes:,} bytes")
        if len({(record.channels, record.depth) for record in pack.records}) > 1:
            form = f"{self._resident.channels} channel(s) of {self._resident.dtype}"
            self._notes.append(f"the images differ in channels or depth, so all are given as {form}")

    def __reduce__(self) -> tuple[Any, ...]:
        return self._reduced(None)

    def _reduced(self, mapping: MappedPack | None) -> tuple[Any, ...]:
        pack = self._resident.pack(self._device, with_parts=not mapping)
        parts = [mapping] if mapping else [np.asarray(part) for part in pack.parts]
        plain = vars(pack) | {"parts": parts, "records": list(map(list, pack.records))}
        return _unpickle, (VERSION, plain, asdict(self._compute), vars(self._catalogue))

    def __repr__(self) -> str:
        return f"<Collection of {len(self):,} image(s): {self.memory_bytes:,} bytes on {self._compute.backend}>"

    def __len__(self) -> int:
        return len(self._records)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str | os.PathLike) and self._names.find(os.fspath(name)) is not None

    def __getitem__(self, image: PathLike | int | slice) -> Any:
        """A whole image, as (height, width) or (height, width, channels); for a slice, a list of them."""
        if isinstance(image, slice):
            return [self[index] for index in range(len(self))[image]]
        index = self.index(image)
        pixels = self.crops([index], [[0, 0]], self._resident.sizes[index])[0]
        return pixels[..., 0] if self._resident.channels == 1 else pixels

    @cached_property
    def _names(self) -> Names:
        return Names(self.names, self._catalogue.roots)

    def index(self, image: PathLike | int) -> int:
        """An image's index, from its name or its source's path. An index may count from the end."""
        if isinstance(image, str | os.PathLike):
            return self._names.index(os.fspath(image))
        try:
            index = listed(image)
            is_from_end = isinstance(index, int) and -len(self) <= index < 0
            return whole("image", index + len(self) if is_from_end else index, 0, len(self) - 1)
        except OptionError as error:
            raise _NoSuchImage(str(error)) from None

    @cached_property
    def names(self) -> tuple[str, ...]:
        """A batch's are in order."""
        return tuple(record.name for record in self._records)

    @property
    def sizes(self) -> np.ndarray:
        """Each image's width and height, as (n, 2)."""
        return self._resident.sizes.copy()

    @property
    def labels(self) -> np.ndarray:
        """Each image's class: from its archive's `.cls`, or else its top folder's place in `classes`; -1 for none."""
        return self._catalogue.labels.copy()

    @cached_property
    def classes(self) -> tuple[str, ...]:
        """The name of each label. They are the same whatever `names` and `shard` choose."""
        return tuple(map(str, range(self._catalogue.label_count))) or tuple(self._catalogue.folders)

    @property
    def device(self) -> str:
        """Where results lie, as PyTorch names it: "cuda:N" or "cpu"."""
        return f"cuda:{self._compute.device}" if self._compute.backend == "cuda" else "cpu"

    @cached_property
    def images(self) -> tuple[ImageInfo, ...]:
        """Each image's name, size, depth, PSNR and RMS error. A batch's are in order of name."""
        return tuple(record.info for record in self._records)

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
        size: int | Sequence[int],
        *,
        extent: Any = None,
        flip: Any = None,
        mean: float | Sequence[float] | None = None,
        std: float | Sequence[float] | None = None,
        pad: int | Sequence[int] | None = None,
        filter: str = "bilinear",
        dtype: Any = None,
        layout: str = "nhwc",
        out: Any = None,
        stream: Any = None,
    ) -> Any:
        """Crops of `size`, which is a side or (width, height), with their top left corners at `xy`.

        With `extent`, (n, 2) widths and heights, each is a box of that size, resized as Pillow's BILINEAR does. Labels
        are resized by nearest, and with `filter="nearest"` all are. `flip`, (n,) booleans, swaps left and right. With
        `pad` a box may leave its image, and finds that sample there.

        `dtype` is the images' own; or float16, bfloat16 or float32 for values from 0 to 1, less `mean`, over `std`.
        `layout` is nhwc or nchw.
        """
        sides = listed(size)
        sides = sides if isinstance(sides, list | tuple) else [sides] * 2
        if len(sides) != 2:
            raise OptionError(f"size must be (width, height) or one side, not {size!r}")
        width, height = (whole("each side of size", side, 1, MAX_SIDE) for side in sides)
        is_planar = one_of("layout", layout, ("nhwc", "nchw")) == "nchw"
        resizing = Resizing(
            extent, flip, mean, std, pad, one_of("filter", filter, ("bilinear", "nearest")) == "nearest"
        )
        return self._resident.crops(self._device, ids, xy, (width, height), dtype, is_planar, out, stream, resizing)


def _for_worker(collection: Collection) -> tuple[Any, ...]:
    mapping = collection._mapping
    return collection._reduced(mapping if mapping and mapping.is_current() else None)


ForkingPickler.register(Collection, _for_worker)


def _unpickle(
    version: int, pack: dict[str, Any], compute: dict[str, Any], catalogue: dict[str, Any] | None = None
) -> Collection:
    """Stored pickles name this function, so it must stay here."""
    if version == packs.VERSION:
        images = packs.images_of_pack(pack)
        repacked, _ = packed((contents, {contents.images[0].info.name}) for contents in images)
        pack = vars(joined([repacked])) | {"notes": [*pack["notes"], *repacked.notes]}
    elif version != VERSION:
        raise InputError("the collection was pickled by a newer release; open its files again")
    parts = [part.mapped() if isinstance(part, MappedPack) else part for part in pack["parts"]]
    whole_pack = replace(Pack.of_plain(**pack), parts=parts)
    collection = Collection.__new__(Collection)
    collection._compute, collection._per_thread = Compute(**compute), threading.local()
    names = [record.name for record in whole_pack.records]
    collection._catalogue = Catalogue(**catalogue) if catalogue else Catalogue.of_names(names)
    collection._load(whole_pack, collection._room())
    return collection
