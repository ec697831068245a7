"""Opens files and exports of format version 2 (docs/format/version-2.md).

All that only that version has is first taken out of the description. The rest is read as any other, and then each image
with a base, taps or a shared page is decoded, and held as it is.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from msgspec import Struct

from ...basics.records import checked
from ...errors import InputError
from ..compact import Compact, Side, Word
from ..decode import KernelAtlas, shape_numbers
from ..description import SPARE_TEXELS, check_headers
from ..layout import Layout
from ..model import Atlas, Contents, Placed, stored_pages
from ..schema import LayoutRecord, atlases_and_images
from .taps import NOTE, Tapped

VERSION = 2
IMAGE_NUMBERS = 28  # an image's uniforms in an export
_TIERS = 3
_NO_PARTS = (-1, -1, 0, 0, 0)


class _PartsRecord(Struct):
    tables: list[Word]
    base: Word | None = None
    taps: Word | None = None

    def __post_init__(self) -> None:
        if len(self.tables) != (0 if self.taps is None else _TIERS):
            raise ValueError("its taps need one of the 'tables' for each tier")

    def starts(self) -> tuple[int, ...]:
        """Of the base, the taps and the tables, as the kernel takes them."""
        base, taps = (-1 if start is None else start for start in (self.base, self.taps))
        return base, taps, *(self.tables or [0] * _TIERS)


class _SharedRecord(Struct):
    width: Side
    height: Side
    layout: LayoutRecord
    start: Word
    compact: _PartsRecord


@dataclass(frozen=True)
class _TappedPage:
    """A shared page, which in this version has entries and taps of its own."""

    width: int
    height: int
    layout: Layout
    start: int
    parts: tuple[int, ...]

    @classmethod
    def of(cls, record: _SharedRecord) -> "_TappedPage":
        layout = replace(record.layout.layout(), holes=False)
        return cls(record.width, record.height, layout, record.start, record.compact.starts())


def compact_of_uniforms(numbers: list[int]) -> dict[str, Any] | None:
    """An export gives `compact` only as the last 12 of an image's uniforms."""
    is_compact, _, base, taps, *tables, flags = numbers[-12:-4]
    starts = {key: None if start == -1 else start for key, start in (("base", base), ("taps", taps))}
    curve = numbers[-4:] if any(numbers[-4:]) else []
    others = {"tables": [] if taps == -1 else tables, "alpha_curve": curve, "rebuilds_z": flags >= 2}
    return starts | others if is_compact else None


class Taps:
    """Takes them, with bases and shared pages, out of a description, which then reads as one of the newest version."""

    def __init__(self, description: dict[str, Any]) -> None:
        self._parts, self._pages = dict[int, tuple[int, ...]](), dict[int, _TappedPage]()
        atlases, images = atlases_and_images(description)
        for index, atlas in enumerate(atlases):
            if (shared := atlas.pop("shared", None)) is not None:
                self._pages[index] = _TappedPage.of(checked(shared, _SharedRecord, "'shared'"))
            if isinstance(atlas.get("layout"), dict):
                atlas["layout"].pop("holes", None)
        for index, image in enumerate(images):
            if (compact := image.get("compact")) is not None:
                self._parts[index] = checked(compact, _PartsRecord, "'compact'").starts()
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
        if sum(page.width * page.height for page in set(self._pages.values())) > 2 * pixels + SPARE_TEXELS:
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
            place = image.atlas, image.start, image.mips
            twins = place, image.compact, self._parts.get(index), replace(image.info, name="")
            if twins not in made:
                old, made[twins] = contents.atlases[image.atlas], len(atlases)
                chain = old.map[:0] if image.mips is None else old.map[image.mips :][: image.chain_words(None)]
                atlases.append(Atlas(self._pixels(contents, index, reads[image.atlas])[None], chain, None))
            compact = Compact(alpha_curve=image.compact.alpha_curve if image.compact else ())
            mips = None if image.mips is None else 0
            images[index] = replace(image, atlas=made[twins], start=0, mips=mips, compact=compact)
        facts = contents.settings.get("atlases")
        if not isinstance(facts, list) or len(facts) != len(contents.atlases):  # settings may hold anything
            facts = [{} for _ in contents.atlases]
        facts = [facts[index] for index in kept] + [{"method": "stored"} for _ in made]
        settings = {**contents.settings, "atlases": facts}
        return Contents(tuple(images), tuple(atlases), settings, contents.version, (NOTE,) if made else ())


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
