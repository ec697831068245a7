"""Opens files and exports of format version 2 (docs/format-2.md).

All that only that version has is first taken out of the description. The rest is read as any other, and then each image
with a base, taps or a shared page is decoded, and held as it is.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...basics.limits import MAX_FRAMES, MAX_SIDE
from ...errors import InputError
from ..compact import Compact
from ..decode import KernelAtlas, shape_numbers
from ..description import Record, check_headers, read_layout
from ..layout import Layout
from ..model import Atlas, Contents, Placed, stored_pages
from .taps import NOTE, Tapped

VERSION = 2
IMAGE_NUMBERS = 28  # an image's uniforms in an export
_TIERS = 3
_SPARE_TEXELS = 1 << 20  # what the shared pages of a tiny image may come to
_NO_PARTS = (-1, -1, 0, 0, 0)


def _parts(compact: Record) -> tuple[int, ...]:
    """Where the base, the taps and the tables start."""
    base, taps = compact.start_or_none("base"), compact.start_or_none("taps")

    def are_tables(starts: list[Any]) -> bool:
        are_words = all(type(start) is int and 0 <= start <= 1 << 29 for start in starts)
        return are_words and len(starts) == (0 if taps is None else _TIERS)

    tables = compact.take("tables", list, are_tables) or [0] * _TIERS
    return -1 if base is None else base, -1 if taps is None else taps, *tables


@dataclass(frozen=True)
class _Page:
    width: int
    height: int
    layout: Layout
    start: int
    parts: tuple[int, ...]

    @classmethod
    def of(cls, record: Record) -> "_Page":
        size = record.whole("width", 1, MAX_SIDE), record.whole("height", 1, MAX_SIDE)
        layout = read_layout(Record(record.members.get("layout"), "a layout"), VERSION)
        parts = _parts(Record(record.members.get("compact"), "'compact'"))
        return cls(*size, layout, record.whole("start", 0, 1 << 29), parts)


def compact_of_uniforms(numbers: list[int]) -> dict[str, Any] | None:
    """An export gives `compact` only as the last 12 of an image's uniforms."""
    is_compact, _, base, taps, *tables, flags = numbers[-12:-4]
    starts = {key: None if start == -1 else start for key, start in (("base", base), ("taps", taps))}
    curve = numbers[-4:] if any(numbers[-4:]) else []
    others = {"tables": [] if taps == -1 else tables, "alpha_curve": curve, "rebuilds_z": flags >= 2}
    return starts | others if is_compact else None


class Taps:
    """Takes them, with bases and shared pages, out of a description, which then reads as one of the newest version."""

    def __init__(self, description: Record) -> None:
        self._parts, self._pages = dict[int, tuple[int, ...]](), dict[int, _Page]()
        for index, atlas in enumerate(description.records("atlases", MAX_FRAMES)):
            if (shared := atlas.members.pop("shared", None)) is not None:
                self._pages[index] = _Page.of(Record(shared, "'shared'"))
            if isinstance(layout := atlas.members.get("layout"), dict):
                layout.pop("holes", None)
        for index, image in enumerate(description.records("images", MAX_FRAMES)):
            if (compact := image.members.get("compact")) is not None:
                self._parts[index] = _parts(Record(compact, "'compact'"))
                compact.update(base=None, residual=None)
        self._last_page: tuple[object, np.ndarray] | None = None

    def _page_texels(self, contents: Contents, image: Placed, tapped: Tapped) -> np.ndarray:
        page, atlas = self._pages[image.atlas], contents.atlases[image.atlas]
        key = page, contents.map_owner(image.atlas), tapped.constants
        if not self._last_page or self._last_page[0] != key:
            layout, size = page.layout, (page.width, page.height)
            if page.start + layout.root_words(*size) > len(atlas.map):
                raise InputError("a shared page does not fit its atlas")
            as_image = replace(image, info=replace(image.info, width=page.width, height=page.height), start=page.start)
            check_headers(layout, atlas.map, as_image)
            numbers = [*size, len(atlas.map), layout.has_entries, *page.parts, 0, page.start, layout.grid(*size)[0]]
            count, height, width, _ = atlas.pages.shape
            self._last_page = key, tapped.as_page(shape_numbers(layout, count, width, height), numbers)
        return self._last_page[1]

    def _pixels(self, contents: Contents, index: int, read: KernelAtlas) -> np.ndarray:
        image, parts = contents.images[index], self._parts.get(index, _NO_PARTS)
        numbers = [image.info.width, image.info.height, read.map_size, read.layout.has_entries, *parts]
        numbers += [bool(image.compact and image.compact.rebuilds_z), *read.place(image)]
        tapped = Tapped(read.constants(image), read.shape, read.map, read.pages, numbers)
        if page := self._pages.get(image.atlas):
            tapped = tapped.reading(self._page_texels(contents, image, tapped))
            tapped = replace(tapped, shape=shape_numbers(read.layout, 1, page.width, page.height))
        return tapped.pixels()

    def decoded(self, contents: Contents) -> Contents:
        """From what has been read of that description."""
        pixels = sum(image.info.width * image.info.height for image in contents.images)
        if sum(page.width * page.height for page in set(self._pages.values())) > 2 * pixels + _SPARE_TEXELS:
            raise InputError("the shared pages are far larger than the images could need")
        tapped = {index for index, parts in self._parts.items() if parts != _NO_PARTS}
        tapped |= {index for index, image in enumerate(contents.images) if image.atlas in self._pages}
        kept = sorted({image.atlas for index, image in enumerate(contents.images) if index not in tapped})
        atlases, images, made = _without_gaps(contents, kept), list(contents.images), dict[object, int]()
        reads = {index: KernelAtlas(atlas) for index, atlas in enumerate(contents.atlases)}
        for index, image in enumerate(contents.images):
            if index not in tapped:
                images[index] = replace(image, atlas=kept.index(image.atlas))
                continue
            twins = (
                image.atlas,
                image.start,
                image.mips,
                image.compact,
                self._parts.get(index),
                replace(image.info, name=""),
            )
            if twins not in made:
                old, made[twins] = contents.atlases[image.atlas], len(atlases)
                chain = old.map[:0] if image.mips is None else old.map[image.mips :][: image.chain_words(None)]
                atlases.append(Atlas(self._pixels(contents, index, reads[image.atlas])[None], chain, None))
            compact = Compact(alpha_curve=image.compact.alpha_curve if image.compact else ())
            images[index] = replace(
                image, atlas=made[twins], start=0, mips=None if image.mips is None else 0, compact=compact
            )
        settings = {
            **contents.settings,
            "atlases": [{"method": "stored"} if not atlas.layout else {} for atlas in atlases],
        }
        return replace(
            contents, images=tuple(images), atlases=tuple(atlases), settings=settings, notes=(NOTE,) * bool(made)
        )


def _without_gaps(contents: Contents, kept: list[int]) -> list[Atlas]:
    """Those atlases, which share a map or pages only with one that is still before them."""
    atlases = [contents.atlases[index] for index in kept]
    return [
        replace(
            atlas,
            shares_map=bool(before and contents.map_owner(kept[n - 1]) == contents.map_owner(kept[n])),
            shares_pages=bool(before and stored_pages(before) is stored_pages(atlas)),
        )
        for n, (before, atlas) in enumerate(zip([None, *atlases], atlases))
    ]
