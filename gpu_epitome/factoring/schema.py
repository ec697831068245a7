"""The records of a description as they are read: each member's type and range, and what must hold within a record.

msgspec checks them. It adds the record's place to a `ValueError` from `__post_init__`.
"""

from functools import cached_property
from itertools import repeat
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import Meta, Struct

from ..basics.files import is_safe_name
from ..basics.limits import MAX_BUFFER_BYTES, MAX_FRAMES, MAX_SIDE
from ..basics.records import checked
from ..errors import InputError
from ..options import FILTERS, KINDS, WRAPS
from ..textures.codecs import decode
from ..textures.formats import FORMATS, Format
from .compact import CELL, MAPPED_MIPS, SHARED_MATRIX, Compact, SharedPage, Side, Word, last_word
from .layout import FIELDS, MOST_SPLITS, XX, YY, Field, Layout, all_fields
from .model import Atlas, ImageInfo, Placed, Worst, stored_channels

# How large a field's values may be, so that the decoder's 32-bit arithmetic cannot overflow.
_FIELD_BOUNDS = dict(zip(FIELDS, [1 << 24] + [1 << 29] * 2 + [1 << 15] * 4 + [1 << 12] * 4 + [1 << 18] * 4))
_MOST_FIELD_BITS = 24
_LEAST_RMS = 1e-30  # but for 0, so that the PSNR is finite

_Count = Annotated[int, Meta(ge=0, le=MAX_SIDE)]
_Channels = Annotated[int, Meta(ge=1, le=4)]
_SOME = Meta(min_length=1, max_length=MAX_FRAMES)


def _is_possible(name: str, field: Field) -> bool:
    if name not in _FIELD_BOUNDS or not 0 <= field.bits <= _MOST_FIELD_BITS:
        return False
    bound = _FIELD_BOUNDS[name]
    return 1 <= field.step <= bound and -bound <= field.base <= field.largest <= bound


class LayoutRecord(Struct):
    tile: Annotated[int, Meta(ge=1, le=256)]
    words: Annotated[int, Meta(ge=1, le=8)]
    levels: Annotated[list[dict[str, tuple[int, int, int]]], Meta(min_length=1, max_length=MOST_SPLITS + 1)]  # tiers
    pivot: Annotated[int, Meta(ge=0, le=65535)]
    luma_chroma: bool
    copies: bool
    skips: tuple[Annotated[int, Meta(ge=0)], ...]
    holes: bool = False

    def __post_init__(self) -> None:
        for tier in self.levels:
            for name, numbers in tier.items():
                if not _is_possible(name, Field(*numbers)):
                    raise ValueError(f"the field {name!a} cannot be {numbers}")

    def layout(self) -> Layout:
        tiers = tuple(all_fields({name: Field(*numbers) for name, numbers in tier.items()}) for tier in self.levels)
        layout = Layout(self.tile, self.words, tiers, self.pivot, self.luma_chroma, self.copies, self.skips, self.holes)
        bits = max(sum(field.bits for field in tier) + skip for tier, skip in zip(tiers, self.skips or repeat(0)))
        fits = layout.copies + bits <= layout.entry_bits and layout.words > layout.copies
        holes_fit = not layout.holes or (layout.splits > 0 and not layout.copies)
        if not (fits and holes_fit) or layout.tile % (1 << layout.splits) or len(self.skips) not in (0, len(tiers)):
            raise InputError("the description has an impossible layout")
        return layout


def _can_read_shared_page(layout: Layout | None) -> bool:
    if not layout or layout.copies or (layout.tile >> layout.splits) % CELL:
        return False
    matrices = [field for tier in layout.tiers for field in tier[XX : YY + 1]]
    return all(field.base >= -SHARED_MATRIX and field.largest <= SHARED_MATRIX for field in matrices)


class AtlasRecord(Struct, dict=True):
    """What a description says of an atlas, before its pages and map are read."""

    pages: Annotated[int, Meta(ge=1, le=MAX_FRAMES)]
    width: Side
    height: Side
    planes: _Channels
    page_colours: Literal[1, 2, 3]
    depth: Literal[8, 16]
    texture: str
    map_width: _Count
    map_height: _Count
    premultiplied: bool
    shares_map: bool
    shares_pages: bool
    layout_record: LayoutRecord | None = msgspec.field(default=None, name="layout")
    shared: SharedPage | None = None

    def check(self) -> None:
        layout = self.layout  # which checks it
        if max(self.page_bytes, 4 * self.map_words) > MAX_BUFFER_BYTES:
            raise InputError(f"an atlas is over the limit of {MAX_BUFFER_BYTES:,} bytes")
        reads_its_page = not self.shared or _can_read_shared_page(layout)
        alpha_planes = self.planes - self.page_colours
        has_its_alpha = alpha_planes == 1 or (alpha_planes == 0 and not self.premultiplied)
        if not (reads_its_page and has_its_alpha and self._suits_its_texture()):
            raise InputError("the description has an impossible atlas")

    def _suits_its_texture(self) -> bool:
        if not self.form:
            return self.texture == "raw" and self.page_colours != 2
        has_whole_blocks = self.width % self.form.block[0] == self.height % self.form.block[1] == 0
        has_copies = self.layout and self.layout.copies
        return has_whole_blocks and self.depth == 8 and self.planes <= self.form.channels and not has_copies

    @cached_property
    def layout(self) -> Layout | None:
        return self.layout_record.layout() if self.layout_record else None

    @property
    def page_kind(self) -> tuple[int | str, ...]:
        return self.pages, self.width, self.height, self.planes, self.page_colours, self.depth, self.texture

    @property
    def form(self) -> Format | None:
        return FORMATS.get(self.texture)

    @property
    def texels(self) -> int:
        return self.pages * self.width * self.height

    @property
    def page_bytes(self) -> int:
        """Once they are decoded."""
        return self.texels * self.planes * self.depth // 8

    @property
    def map_words(self) -> int:
        return self.map_width * self.map_height

    def has_room_for(self, image: Placed) -> bool:
        """In the map."""
        size = image.info.width, image.info.height
        texel_bytes = stored_channels(image, self.planes, self.page_colours) * self.depth // 8
        ends = [image.start + (self.layout.root_words(*size) if self.layout else 0)]
        if image.mips is not None:
            ends.append(image.mips + image.chain_words(self.layout))
        if image.compact:
            ends.append(last_word(image.compact, *size, texel_bytes))
        if page := self.shared:
            ends.append(last_word(page.compact, page.width, page.height, texel_bytes))
        return max(ends) <= self.map_words

    def holds(self, image: Placed) -> bool:
        info = image.info
        if not image.compact and (self.shared or (self.layout and self.layout.holes)):
            return False
        if image.compact and image.compact.rebuilds_z and (info.channels < 3 or self.premultiplied):
            return False
        if not self.layout and (self.pages > 1 or image.start or info.width > self.width or info.height > self.height):
            return False
        has_colours, has_alpha = self.page_colours == 1 or info.channels > 2, info.channels % 2 == 0
        has_channels = has_colours and (has_alpha or self.planes == self.page_colours)
        return self.has_room_for(image) and has_channels and self.depth == info.depth

    def blocks_from(self, data: bytes) -> np.ndarray:
        """One compressed page, as [row][column][byte]."""
        assert self.form
        if len(data) != self.form.size(self.width, self.height):
            raise InputError("a page is not of the size that is described")
        return np.frombuffer(data, np.uint8).reshape(*self.form.grid(self.width, self.height), -1)

    def atlas(self, stored: np.ndarray, words: np.ndarray, pages: np.ndarray | None = None) -> Atlas:
        """`stored` is the pages' texels, or their blocks if they are compressed; `pages`, those decoded already."""
        if len(words) != self.map_words:
            raise InputError("a map is not of the size that is described")
        if pages is None:
            pages = np.stack([decode(self.form, page, self.planes) for page in stored]) if self.form else stored
        return Atlas(
            pages=pages,
            map=words,
            layout=self.layout,
            premultiplied=self.premultiplied,
            page_colours=self.page_colours,
            texture=self.texture,
            blocks=stored if self.form else None,
            map_side=max(self.map_width, 1),
            shares_map=self.shares_map,
            shares_pages=self.shares_pages,
            shared=self.shared,
        )


class _WorstRecord(Struct):
    error: _Count
    x: _Count
    y: _Count
    channel: _Count


class ImageRecord(Struct):
    name: str
    width: Annotated[int, Meta(ge=1)]  # `max_pixels` bounds it, with a message of its own
    height: Annotated[int, Meta(ge=1)]
    channels: _Channels
    depth: Literal[8, 16]
    rms: Annotated[float, Meta(ge=0, le=65536)]
    worst: _WorstRecord
    kind: Literal[KINDS]  # type: ignore[valid-type]
    atlas: _Count
    start: Word
    coverage: bool
    wrap: Literal[WRAPS]  # type: ignore[valid-type]
    filter: Literal[FILTERS]  # type: ignore[valid-type]
    mips: Word | None = None
    compact: Compact | None = None

    def __post_init__(self) -> None:
        if not is_safe_name(self.name):
            raise ValueError("its 'name' is no path below a folder")
        if 0 < self.rms < _LEAST_RMS:
            raise ValueError("its 'rms' is too small")
        curve = self.compact.alpha_curve if self.compact else ()
        if len(curve) not in (0, 1 + MAPPED_MIPS) or not all(0 < alpha < 1 << self.depth for alpha in curve):
            raise ValueError(f"its 'alpha_curve' is not {1 + MAPPED_MIPS} values of alpha")

    def placed(self) -> Placed:
        worst = Worst(*msgspec.structs.astuple(self.worst))
        info = ImageInfo(self.name, self.width, self.height, self.channels, self.depth, self.rms, worst, self.kind)
        return Placed(info, self.atlas, self.start, self.coverage, {}, self.mips, self.wrap, self.filter, self.compact)


class DescriptionRecord(Struct):
    atlases: Annotated[list[AtlasRecord], _SOME]
    images: Annotated[list[ImageRecord], _SOME]
    settings: dict[str, Any]


class _Outline(Struct):
    atlases: Annotated[list[dict[str, Any]], _SOME]
    images: Annotated[list[dict[str, Any]], _SOME]


def atlases_and_images(description: dict[str, Any]) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """Their JSON objects themselves, for a reader that must change them before they are checked."""
    checked(description, _Outline)
    return description["atlases"], description["images"]
