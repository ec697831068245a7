"""A factoring's description as JSON, the same in an `.epi` file and in a manifest. Reading trusts none of it."""

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from ..basics.limits import check_size
from ..basics.records import checked
from ..errors import InputError
from .compact import VERSION, index_words, record_starts
from .layout import FIELDS, Field, Layout, first_node, mask_words, read_blocks
from .model import Atlas, Contents, Placed, stored_pages
from .schema import DescriptionRecord, atlases_and_images

SPARE_TEXELS = 1 << 20  # what the pages of a tiny image may come to
_MOST_INFLATION = 16  # texels and words for each byte of a long video's file, once it is past what `max_pixels` allows
RUNS = "runs"  # the setting that counts a video's runs, if it has several


def is_in_runs(settings: Mapping[str, Any]) -> bool:
    """Such a video was never held whole, and is read a frame at a time. So `max_pixels` bounds each frame."""
    return RUNS in settings


def distinct(images: Iterable[Placed]) -> list[Placed]:
    """One of each set of twins."""
    return list({(one.atlas, one.start, one.compact, one.info.width, one.info.height): one for one in images}.values())


def _members(record: object, *names: str) -> dict[str, Any]:
    return {name: getattr(record, name) for name in names}


def _describe_layout(layout: Layout) -> dict[str, Any]:
    tiers = [{name: list(field) for name, field in zip(FIELDS, tier) if field != Field()} for tier in layout.tiers]
    record: dict[str, Any] = {"tile": layout.tile, "words": layout.words, "levels": tiers}  # the format's word for them
    record |= _members(layout, "pivot", "luma_chroma", "copies", "skips")
    if layout.holes:  # version 1 does not know of them
        record["holes"] = layout.holes
    return record


def _describe_atlas(atlas: Atlas) -> dict[str, Any]:
    record: dict[str, Any] = dict(zip(("pages", "height", "width", "planes"), atlas.pages.shape))
    record["map_height"], record["map_width"] = atlas.map_shape
    record |= _members(atlas, "depth", "page_colours", "texture", "premultiplied", "shares_map", "shares_pages")
    record["layout"] = atlas.layout and _describe_layout(atlas.layout)
    if atlas.shared:
        record["shared"] = asdict(atlas.shared)
    return record


def _describe_image(image: Placed) -> dict[str, Any]:
    record = vars(image.info) | {"worst": dict(vars(image.info.worst))}
    record |= _members(image, "atlas", "start", "coverage", "mips", "wrap", "filter")
    if image.compact:
        record["compact"] = dict(vars(image.compact))
    return record


def describe(contents: Contents) -> dict[str, Any]:
    atlases, images = map(_describe_atlas, contents.atlases), map(_describe_image, contents.images)
    return {"atlases": list(atlases), "images": list(images), "settings": dict(contents.settings)}


def to_json(description: dict[str, Any]) -> bytes:
    return json.dumps(description, separators=(",", ":"), allow_nan=False).encode()


def check_headers(layout: Layout | None, words: np.ndarray, image: Placed) -> None:
    if not layout or not layout.splits:
        return
    tiles = layout.tile_count(image.info.width, image.info.height)
    masks, starts = layout.headers(words, image.start, tiles)
    reachable = np.ones(tiles, np.int64)
    for node in range(first_node(layout.splits - 1)):
        reachable |= (masks >> node & 1) * (15 << 4 * node + 1)
    blocks = 1 + 3 * np.bitwise_count(masks).astype(np.int64)
    ends = starts + (mask_words(blocks) if layout.holes else layout.words * blocks)
    is_possible = not (masks & ~reachable).any() and ends.max() <= len(words)
    if is_possible and layout.holes:
        *_, entries = read_blocks(layout, words, image.start, tiles)
        is_possible = (entries + layout.words <= len(words)).all()
    if not is_possible:
        raise InputError("the map is damaged: a tile's header is impossible")


def _check_map(atlas: Atlas, image: Placed) -> None:
    check_headers(atlas.layout, atlas.map, image)
    if image.compact and image.compact.residual is not None:
        record_starts(atlas.map, image.compact.residual, image.info.width, image.info.height)


def _drop_newer_members(description: dict[str, Any]) -> None:
    """Version 1 ignores them, as it does any that it does not know."""
    atlases, images = atlases_and_images(description)
    for atlas in atlases:
        atlas.pop("shared", None)
        if isinstance(atlas.get("layout"), dict):
            atlas["layout"].pop("holes", None)
    for image in images:
        image.pop("compact", None)


class Description:
    """Checked, and within the limits, before any page or map is read."""

    def __init__(self, description: dict[str, Any], version: int, max_pixels: int, file_bytes: int = 0) -> None:
        if version < VERSION:
            _drop_newer_members(description)
        record = checked(description, DescriptionRecord)
        self.version, self.atlases, self.settings = version, record.atlases, record.settings
        self.images, self.is_in_runs = [image.placed() for image in record.images], is_in_runs(record.settings)
        for before, atlas in zip([None, *self.atlases], self.atlases):
            atlas.check()
            if atlas.shares_pages and (not before or before.page_kind != atlas.page_kind):
                raise InputError("the description has an atlas that shares pages of another kind")
        pixels = 0
        for image in self.images:
            check_size(image.info.width, image.info.height, max_pixels, 0 if self.is_in_runs else pixels)
            pixels += image.info.width * image.info.height
            if image.atlas >= len(self.atlases) or not self.atlases[image.atlas].holds(image):
                raise InputError(f"the image {image.info.name!r} does not fit its atlas")
        if len({image.info.name for image in self.images}) < len(self.images):
            raise InputError("two images have the same name")
        self._check_shared_pages(pixels, max_pixels)
        held = sum(atlas.texels for atlas in self.atlases if not atlas.shares_pages)
        held += sum(atlas.map_words for atlas in self.atlases)
        if held > 8 * pixels + SPARE_TEXELS:
            raise InputError("the pages and maps are far larger than the images could need")
        if held > 8 * max_pixels + SPARE_TEXELS + _MOST_INFLATION * file_bytes:
            raise InputError("the pages and maps are far larger than the file, and the limit; --max-pixels raises it")
        if pixels > max_pixels:
            self._check_maps_are_their_own()

    def _check_maps_are_their_own(self) -> None:
        """Frames that claimed the same words again and again would make a small file take hours to check."""
        claimed = 0
        for image in distinct(self.images):
            size, layout = (image.info.width, image.info.height), self.atlases[image.atlas].layout
            claimed += layout.root_words(*size) if layout else 0
            claimed += index_words(*size) if image.compact and image.compact.residual is not None else 0
        if claimed > sum(atlas.map_words for atlas in self.atlases if not atlas.shares_map):
            raise InputError("the maps are far smaller than the frames need")

    def _check_shared_pages(self, pixels: int, max_pixels: int) -> None:
        used, texels = {image.atlas for image in self.images}, 0
        for index, (before, atlas) in enumerate(zip([None, *self.atlases], self.atlases)):
            if not (page := atlas.shared):
                continue
            if page.width * page.height > 2 * max_pixels + SPARE_TEXELS:
                raise InputError("the shared pages are far larger than the images could need")
            if index not in used:
                raise InputError("the description has a shared page that no image reads")
            if not (before and atlas.shares_map and before.shared == page):
                texels += page.width * page.height
        if texels > 2 * pixels + SPARE_TEXELS:
            raise InputError("the shared pages are far larger than the images could need")

    def contents(self, read_pages: Callable[[int], np.ndarray], read_map: Callable[[int], np.ndarray]) -> Contents:
        """Asks, by an atlas's index, for its stored pages and then the words of its map, where it has its own."""
        atlases: list[Atlas] = []
        for index, shape in enumerate(self.atlases):
            stored = stored_pages(atlases[-1]) if shape.shares_pages else read_pages(index)
            if shape.shares_map:
                words = atlases[-1].map if atlases else np.zeros(0, np.uint32)
            else:
                words = read_map(index) if shape.map_words else np.zeros(0, np.uint32)
            atlases.append(shape.atlas(stored, words, atlases[-1].pages if shape.shares_pages else None))
        for image in distinct(self.images):
            _check_map(atlases[image.atlas], image)
        for atlas in atlases:
            if (page := atlas.shared) and page.residual is not None:
                record_starts(atlas.map, page.residual, page.width, page.height)
        return Contents(tuple(self.images), tuple(atlases), self.settings, self.version)
