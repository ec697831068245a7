"""Any number of factorings, laid out as the kernels of kernels/resident read them.

Every map and page lies in one run of bytes. A table has a row for each image, which says where its own are, so a read
costs the same however many images there are. Those addresses have 64 bits, and all within an atlas stay at 32.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ..factoring.decode import KernelAtlas
from ..factoring.model import Contents, ImageInfo, Placed, Worst, stored_pages
from ..factoring.tables import kernel_tables
from ..images.names import in_order

VERSION = 2  # of this layout and the decoder's numbers; caches of any other are not read
ROW = np.dtype([("map", "<i8"), ("pages", "<i8"), ("shape", "<i4"), ("kind", "<i4"), ("image", "<i4", 12)])
KIND = "DEPTH", "COLOURS", "PAGE_COLOURS", "ALPHA", "OUT_ALPHA", "PREMULTIPLIED", "SHARED"
_ALIGNMENT = 16  # bytes


class Record(NamedTuple):
    """An `ImageInfo` as plain values. Caches and pickles hold it as a list."""

    name: str
    width: int
    height: int
    channels: int
    depth: int
    rms: float
    kind: str
    worst_error: int
    worst_x: int
    worst_y: int
    worst_channel: int

    @classmethod
    def of(cls, info: ImageInfo) -> "Record":
        worst = map(int, vars(info.worst).values())
        return cls(info.name, info.width, info.height, info.channels, info.depth, float(info.rms), info.kind, *worst)

    @property
    def info(self) -> ImageInfo:
        worst = Worst(self.worst_error, self.worst_x, self.worst_y, self.worst_channel)
        return ImageInfo(self.name, self.width, self.height, self.channels, self.depth, self.rms, worst, self.kind)


@dataclass(frozen=True)
class Pack:
    table: np.ndarray  # a ROW for each image
    shapes: np.ndarray  # int32: each different `shape` once
    parts: Sequence[np.ndarray]  # bytes, which lie end to end
    kinds: Sequence[Sequence[int]]  # the decoder's constants, as KIND names them
    records: Sequence[Record]
    unpacked_bytes: int = 0  # what block-compressed pages have grown by
    notes: Sequence[str] = ()

    @classmethod
    def of_plain(cls, records: Sequence[Sequence[Any]], **rest: Any) -> "Pack":
        """From what a cache or a pickle holds."""
        return cls(records=list(map(Record._make, records)), **rest)

    @property
    def memory_bytes(self) -> int:
        fixed = self.table.nbytes + self.shapes.nbytes + kernel_tables().nbytes
        return fixed + sum(part.nbytes for part in self.parts)

    @property
    def kernel_shapes(self) -> np.ndarray:
        """What table.h calls `shapes`."""
        return np.concatenate([kernel_tables(), self.shapes])

    def by_name(self) -> "Pack":
        order = sorted(range(len(self.records)), key=lambda index: in_order(self.records[index].name))
        return replace(self, table=self.table[order], records=[self.records[index] for index in order])


@dataclass
class Packer:
    """Writes maps and pages to a file as they come, so that it holds one factoring at a time."""

    file: BinaryIO
    size: int = 0
    _rows: list[tuple[Any, ...]] = field(default_factory=list)
    _records: list[Record] = field(default_factory=list)
    _shapes: dict[bytes, int] = field(default_factory=dict)
    _shape_numbers: int = 0
    _kinds: dict[tuple[int, ...], int] = field(default_factory=dict)
    _unpacked_bytes: int = 0
    _notes: dict[str, None] = field(default_factory=dict)

    def _write(self, data: np.ndarray) -> int:
        start, padding = self.size, -data.nbytes % _ALIGNMENT
        self.file.write(data.data)
        self.file.write(bytes(padding))
        self.size += data.nbytes + padding
        return start

    def _place_of_shape(self, shape: np.ndarray) -> int:
        if (key := shape.tobytes()) not in self._shapes:
            self._shapes[key] = self._shape_numbers
            self._shape_numbers += len(shape)
        return self._shapes[key]

    def add(self, contents: Contents, shows: Callable[[Placed], bool] = lambda _: True) -> None:
        self._notes |= dict.fromkeys(contents.notes)
        images = list(filter(shows, contents.images))
        atlases = {index: KernelAtlas(contents.atlases[index]) for index in sorted({image.atlas for image in images})}
        starts: dict[int, int] = {}  # by the array's identity, since atlases share maps and pages
        places = {}
        for index, read in atlases.items():
            if id(read.map) not in starts:
                starts[id(read.map)] = self._write(read.map)
            if id(read.pages) not in starts:
                starts[id(read.pages)] = self._write(read.pages)
                atlas = contents.atlases[index]
                self._unpacked_bytes += atlas.pages.nbytes - stored_pages(atlas).nbytes
            places[index] = starts[id(read.map)], starts[id(read.pages)], self._place_of_shape(read.shape)
        for image in images:
            read = atlases[image.atlas]
            constants = read.constants(image)
            kind = self._kinds.setdefault(tuple(int(constants.get(name, 0)) for name in KIND), len(self._kinds))
            self._rows.append((*places[image.atlas], kind, read.pixel_numbers(image)))
            self._records.append(Record.of(image.info))

    def pack(self, parts: Sequence[np.ndarray], notes: Sequence[str] = ()) -> Pack:
        """`parts` are what has been written."""
        shapes = np.frombuffer(b"".join(self._shapes), np.int32)
        table = np.array(self._rows, ROW)
        return Pack(
            table, shapes, parts, list(self._kinds), self._records, self._unpacked_bytes, [*notes, *self._notes]
        )


def joined(packs: Sequence[Pack]) -> Pack:
    """Its kinds are in order, so that collections of the same kinds share their compiled kernels."""
    kinds = sorted({tuple(kind) for pack in packs for kind in pack.kinds})
    tables, data_bytes, shape_numbers = [], 0, 0
    for pack in packs:
        table = pack.table.copy()
        table["map"] += data_bytes
        table["pages"] += data_bytes
        table["shape"] += shape_numbers
        table["kind"] = np.array([kinds.index(tuple(kind)) for kind in pack.kinds])[table["kind"]]
        tables.append(table)
        data_bytes += sum(part.nbytes for part in pack.parts)
        shape_numbers += len(pack.shapes)
    return Pack(
        np.concatenate(tables),
        np.concatenate([pack.shapes for pack in packs]),
        [part for pack in packs for part in pack.parts],
        kinds,
        [record for pack in packs for record in pack.records],
        sum(pack.unpacked_bytes for pack in packs),
        [note for pack in packs for note in pack.notes],
    )
