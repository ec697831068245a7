"""The records that make up a factoring."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..basics.limits import PAGE_SIDE
from .compact import MAPPED_MIPS, Compact, SharedPage
from .layout import NO_ENTRIES, Layout
from .mips import chain_texels, chain_words, mapped_mips

SPARE_BYTES = 64  # kernels read whole words and rows, and so may read a little past the last texel or entry


def with_spare(array: np.ndarray, padding: int = 0) -> np.ndarray:
    """A read-only copy whose `base`, a byte array, goes on for SPARE_BYTES. Its first axis gains `padding` zeros."""
    held = array.base
    if isinstance(held, np.ndarray) and not held.flags.writeable and array.flags.c_contiguous and not padding:
        starts_it = held.dtype == np.uint8 and held.ndim == 1 and held.ctypes.data == array.ctypes.data
        if starts_it and held.nbytes == array.nbytes + SPARE_BYTES:  # it is one already, which atlases can share
            return array
    shape = len(array) + padding, *array.shape[1:]
    storage = np.zeros(math.prod(shape) * array.itemsize + SPARE_BYTES, np.uint8)
    view = storage[:-SPARE_BYTES].view(array.dtype).reshape(shape)
    view[: len(array)] = array
    storage.flags.writeable = view.flags.writeable = False
    return view


def map_shape(words: int, side: int = PAGE_SIDE) -> tuple[int, int]:
    """(rows, columns) of the smallest texture for a map; padding is under one word a row."""
    rows = -(-words // side)
    return rows, -(-words // max(rows, 1))


@dataclass(frozen=True, eq=False)
class Atlas:
    """Pages of one size, and the map of the images drawn from them. With no layout, the one page is the image."""

    pages: np.ndarray  # [page][y][x][plane]; decoded, if they are compressed
    map: np.ndarray  # uint32 words
    layout: Layout | None
    premultiplied: bool = False
    page_colours: int = 0  # the planes that are not alpha; by default 1 or 3
    texture: str = "raw"
    blocks: np.ndarray | None = None  # [page][row][column][byte]: what is stored, if they are compressed
    map_side: int = PAGE_SIDE
    shares_map: bool = False  # it is a further layer of the atlas before it
    shares_pages: bool = False  # it is a further map for the pages of the atlas before it
    shared: SharedPage | None = None  # if it has one, its images' entries read that, and not `pages`

    def __post_init__(self) -> None:
        words, padding = self.map.astype(np.uint32, copy=False), math.prod(self.map_shape) - len(self.map)
        object.__setattr__(self, "pages", with_spare(self.pages))
        object.__setattr__(self, "map", with_spare(words, padding))
        object.__setattr__(self, "page_colours", self.page_colours or (3 if self.planes > 2 else 1))

    def __reduce__(self) -> tuple[Any, ...]:
        return Atlas, tuple(vars(self).values())

    @classmethod
    def verbatim(cls, pixels: np.ndarray) -> "Atlas":
        return cls(pixels[None], np.zeros(0, np.uint32), None)

    @property
    def depth(self) -> int:
        return 8 * self.pages.itemsize

    @property
    def planes(self) -> int:
        return self.pages.shape[3]

    @property
    def map_shape(self) -> tuple[int, int]:
        return map_shape(len(self.map), self.map_side)

    @property
    def pages_size(self) -> int:
        return stored_pages(self).nbytes

    @property
    def page_bytes(self) -> int:
        """Pages that are shared count once."""
        return 0 if self.shares_pages else self.pages_size

    @property
    def memory_bytes(self) -> int:
        return self.page_bytes + (0 if self.shares_map else self.map.nbytes)


def under_shared_page(atlas: Atlas) -> Atlas:
    """The atlas from which a shared page is drawn. The page's texels are stored channels, so nothing is undone."""
    assert atlas.shared
    return replace(atlas, layout=NO_ENTRIES, shared=None, premultiplied=False)


def stored_pages(atlas: Atlas) -> np.ndarray:
    return atlas.pages if atlas.blocks is None else atlas.blocks


@dataclass(frozen=True)
class Worst:
    """The sample that is furthest from its source."""

    error: int = 0
    x: int = 0
    y: int = 0
    channel: int = 0


@dataclass(frozen=True)
class ImageInfo:
    """One image of a factoring. `rms` and `worst` are in the units of its samples."""

    name: str
    width: int
    height: int
    channels: int
    depth: int
    rms: float = 0.0
    worst: Worst = Worst()
    kind: str = "color"

    @property
    def psnr(self) -> float:
        return 20 * math.log10(((1 << self.depth) - 1) / self.rms) if self.rms else math.inf


@dataclass(frozen=True)
class Placed:
    """An image, and where its map is."""

    info: ImageInfo
    atlas: int
    start: int  # its first word in the atlas's map
    coverage: bool = True  # what its alpha means, if it has any
    metadata: Mapping[str, bytes] = field(default_factory=dict)  # icc, exif, xmp
    mips: int | None = None  # the first word of its mip chain in the map
    wrap: str = "clamp"
    filter: str = "linear"
    compact: Compact | None = None  # it needs version 3

    @property
    def source_bytes(self) -> int:
        """With mipmaps, both sides of the saving count their mips."""
        info = self.info
        texels = info.width * info.height if self.mips is None else chain_texels(info.width, info.height, 0)
        return texels * info.channels * info.depth // 8

    def mapped_mips(self, layout: Layout | None) -> int:
        return MAPPED_MIPS if self.compact else mapped_mips(layout)

    def chain_words(self, layout: Layout | None) -> int:
        """What its stored mips take, or would, in a map of this layout."""
        info = self.info
        return chain_words(info.width, info.height, info.channels * info.depth // 8, self.mapped_mips(layout))


def is_direct(atlas: Atlas, image: Placed) -> bool:
    """Whether its pixels are just what version 1 would draw."""
    compact, layout = image.compact or Compact(), atlas.layout
    adds_nothing = compact.base is None and compact.residual is None and not compact.rebuilds_z
    return adds_nothing and not atlas.shared and not (layout and layout.holes)


def stored_channels(image: Placed, planes: int, page_colours: int) -> int:
    return (3 if image.info.channels > 2 else 1) + planes - page_colours


def shared_image(page: SharedPage, reader: Placed, channels: int) -> Placed:
    """A shared page as an image. It has the stored channels of the image that reads it."""
    info = ImageInfo("", page.width, page.height, channels, reader.info.depth)
    return Placed(info, reader.atlas, 0, compact=page.compact)


@dataclass(frozen=True)
class Contents:
    """One level of a factoring."""

    images: tuple[Placed, ...]
    atlases: tuple[Atlas, ...]
    settings: Mapping[str, Any]
    version: int = 1  # of the format in which it is written
    notes: tuple[str, ...] = ()  # on how it was made or read; they are not saved

    @property
    def memory_bytes(self) -> int:
        return sum(atlas.memory_bytes for atlas in self.atlases)

    def map_owner(self, atlas: int) -> int:
        """The first of the run of atlases that have this one's map."""
        while self.atlases[atlas].shares_map:
            atlas -= 1
        return atlas

    def page_owner(self, atlas: int) -> int:
        """The first of the run of atlases that have this one's pages, and its shared page or lack of one."""
        atlases = self.atlases
        while atlases[atlas].shares_pages and atlases[atlas].shared == atlases[atlas - 1].shared:
            atlas -= 1
        return atlas

    @property
    def source_bytes(self) -> int:
        return sum(image.source_bytes for image in self.images)
