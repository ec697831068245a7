"""A factoring's description as JSON, the same in an `.epi` file and in a manifest. Reading trusts none of it."""

import json
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, fields, replace
from itertools import repeat
from typing import Any

import numpy as np

from ..basics.files import is_safe_name
from ..basics.limits import MAX_BUFFER_BYTES, MAX_FRAMES, MAX_SIDE, check_size
from ..errors import InputError
from ..options import FILTERS, KINDS, WRAPS
from ..textures.codecs import decode
from ..textures.formats import FORMATS, Format
from .compact import (
    CELL,
    MAPPED_MIPS,
    SHARED_MATRIX,
    VERSION,
    Compact,
    SharedPage,
    index_words,
    last_word,
    record_starts,
)
from .layout import FIELDS, MOST_SPLITS, XX, YY, Field, Layout, all_fields, first_node, mask_words, read_blocks
from .model import Atlas, Contents, ImageInfo, Placed, Worst, stored_channels, stored_pages

# How large a field's values may be, so that the decoder's 32-bit arithmetic cannot overflow.
_FIELD_BOUNDS = dict(zip(FIELDS, [1 << 24] + [1 << 29] * 2 + [1 << 15] * 4 + [1 << 12] * 4 + [1 << 18] * 4))
_SPARE_TEXELS = 1 << 20  # what the pages of a tiny image may come to
_MOST_INFLATION = 16  # texels and words for each byte of a long video's file, once it is past what `max_pixels` allows
RUNS = "runs"  # the setting that counts a video's runs, if it has several


def is_in_runs(settings: Mapping[str, Any]) -> bool:
    """Such a video was never held whole, and is read a frame at a time. So `max_pixels` bounds each frame."""
    return RUNS in settings


def distinct(images: Iterable[Placed]) -> list[Placed]:
    """One of each set of twins."""
    return list({(one.atlas, one.start, one.compact, one.info.width, one.info.height): one for one in images}.values())


def _describe_layout(layout: Layout) -> dict[str, Any]:
    tiers = [{name: list(field) for name, field in zip(FIELDS, tier) if field != Field()} for tier in layout.tiers]
    # The format's name for tiers is `levels`.
    members = {member.name: getattr(layout, member.name) for member in fields(layout)} | {"tiers": tiers}
    if not layout.holes:  # version 1 does not know of them
        del members["holes"]
    return {"levels" if key == "tiers" else key: value for key, value in members.items()}


def describe(contents: Contents) -> dict[str, Any]:
    atlases = [
        dict(zip(("pages", "height", "width", "planes"), atlas.pages.shape))
        | dict(zip(("map_height", "map_width"), atlas.map_shape))
        | {
            key: getattr(atlas, key)
            for key in ("depth", "page_colours", "texture", "premultiplied", "shares_map", "shares_pages")
        }
        | {"layout": atlas.layout and _describe_layout(atlas.layout)}
        | ({"shared": asdict(atlas.shared)} if atlas.shared else {})
        for atlas in contents.atlases
    ]
    images = [
        vars(image.info)
        | {"worst": dict(vars(image.info.worst))}
        | {key: getattr(image, key) for key in ("atlas", "start", "coverage", "mips", "wrap", "filter")}
        | ({"compact": dict(vars(image.compact))} if image.compact else {})
        for image in contents.images
    ]
    return {"atlases": atlases, "images": images, "settings": dict(contents.settings)}


def to_json(description: dict[str, Any]) -> bytes:
    return json.dumps(description, separators=(",", ":"), allow_nan=False).encode()


def _finite(text: str) -> float:
    if not math.isfinite(float(text)):
        raise ValueError(text)
    return float(text)


class Record:
    """A JSON object whose members are taken by type and range."""

    def __init__(self, value: Any, what: str = "the description") -> None:
        if not isinstance(value, dict):
            raise InputError(f"{what} is not an object")
        self.members: dict[str, Any] = value

    @classmethod
    def parse(cls, data: bytes) -> "Record":
        try:
            return cls(json.loads(data, parse_float=_finite, parse_constant=_finite))
        except json.JSONDecodeError as error:
            raise InputError(f"the description is not valid JSON: {error}") from None
        except (ValueError, RecursionError):
            raise InputError("the description is not valid JSON") from None

    def take(self, key: str, kind: Any, valid: Callable[[Any], bool] = lambda _: True) -> Any:
        value = self.members.get(key)
        if not isinstance(value, kind) or (isinstance(value, bool) and kind is not bool) or not valid(value):
            raise InputError(f"the description has a missing or impossible {key!r}")
        return value

    def whole(self, key: str, least: int, most: int) -> int:
        return int(self.take(key, int, lambda value: least <= value <= most))

    def start_or_none(self, key: str) -> int | None:
        """A word of a map."""
        return None if self.members.get(key) is None else self.whole(key, 0, 1 << 29)

    def records(self, key: str, most: int) -> list["Record"]:
        return [
            Record(item, f"one of the {key}") for item in self.take(key, list, lambda items: 1 <= len(items) <= most)
        ]


def _field(tier: Record, name: str) -> Field:
    def valid(parts: list[Any]) -> bool:
        if len(parts) != 3 or any(type(part) is not int for part in parts) or name not in _FIELD_BOUNDS:
            return False
        field, bound = Field(*parts), _FIELD_BOUNDS[name]
        return 0 <= field.bits <= 24 and 1 <= field.step <= bound and -bound <= field.base <= field.largest <= bound

    return Field(*tier.take(name, list, valid))


def read_layout(record: Record, version: int) -> Layout:
    tiers = tuple(
        all_fields({name: _field(tier, name) for name in tier.members})
        for tier in record.records("levels", MOST_SPLITS + 1)
    )
    skips = record.take("skips", list, lambda skips: all(type(skip) is int and skip >= 0 for skip in skips))
    layout = Layout(
        record.whole("tile", 1, 256),
        record.whole("words", 1, 8),
        tiers,
        record.whole("pivot", 0, 65535),
        record.take("luma_chroma", bool),
        record.take("copies", bool),
        tuple(skips),
        version >= VERSION and "holes" in record.members and record.take("holes", bool),
    )
    bits = max(sum(field.bits for field in tier) + skip for tier, skip in zip(tiers, skips or repeat(0)))
    fits = layout.copies + bits <= layout.entry_bits and layout.words > layout.copies
    fits &= not layout.holes or (layout.splits > 0 and not layout.copies)
    if not fits or layout.tile % (1 << layout.splits) or len(skips) not in (0, len(tiers)):
        raise InputError("the description has an impossible layout")
    return layout


def _shared_page(record: Record) -> SharedPage:
    size = record.whole("width", 1, MAX_SIDE), record.whole("height", 1, MAX_SIDE)
    return SharedPage(*size, record.start_or_none("base"), record.start_or_none("residual"))


def _can_read_shared_page(layout: Layout | None) -> bool:
    if not layout or layout.copies or (layout.tile >> layout.splits) % CELL:
        return False
    matrices = [field for tier in layout.tiers for field in tier[XX : YY + 1]]
    return all(field.base >= -SHARED_MATRIX and field.largest <= SHARED_MATRIX for field in matrices)


@dataclass(frozen=True)
class AtlasShape:
    """What a description says of an atlas, before its pages and map are read."""

    pages: int
    width: int
    height: int
    planes: int
    page_colours: int
    depth: int
    texture: str
    map_width: int
    map_height: int
    layout: Layout | None
    premultiplied: bool
    shares_map: bool
    shares_pages: bool
    shared: SharedPage | None = None

    @classmethod
    def of(cls, record: Record, version: int) -> "AtlasShape":
        layout, planes = record.members.get("layout"), record.whole("planes", 1, 4)
        shape = cls(
            record.whole("pages", 1, MAX_FRAMES),
            record.whole("width", 1, MAX_SIDE),
            record.whole("height", 1, MAX_SIDE),
            planes,
            record.whole("page_colours", max(planes - 1, 1), min(planes, 3)),
            record.take("depth", int, lambda depth: depth in (8, 16)),
            record.take("texture", str, lambda name: name == "raw" or name in FORMATS),
            record.whole("map_width", 0, MAX_SIDE),
            record.whole("map_height", 0, MAX_SIDE),
            None if layout is None else read_layout(Record(layout, "a layout"), version),
            record.take("premultiplied", bool),
            record.take("shares_map", bool),
            record.take("shares_pages", bool),
        )
        if version >= VERSION and (shared := record.members.get("shared")) is not None:
            shape = replace(shape, shared=_shared_page(Record(shared, "'shared'")))
        if max(shape.texels * shape.planes * shape.depth // 8, 4 * shape.map_words) > MAX_BUFFER_BYTES:
            raise InputError(f"an atlas is over the limit of {MAX_BUFFER_BYTES:,} bytes")
        if not shape._is_possible():
            raise InputError("the description has an impossible atlas")
        return shape

    def _is_possible(self) -> bool:
        if self.shared and not _can_read_shared_page(self.layout):
            return False
        if form := self.form:
            whole_blocks = self.width % form.block[0] == self.height % form.block[1] == 0
            if (
                not whole_blocks
                or self.depth != 8
                or self.planes > form.channels
                or (self.layout and self.layout.copies)
            ):
                return False
        elif self.page_colours == 2:
            return False
        return not self.premultiplied or self.planes > self.page_colours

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
    def map_words(self) -> int:
        return self.map_width * self.map_height

    def has_room_for(self, image: Placed) -> bool:
        """In the map."""
        roots = self.layout.root_words(image.info.width, image.info.height) if self.layout else 0
        chain_end = 0 if image.mips is None else image.mips + image.chain_words(self.layout)
        texel_bytes, ends = stored_channels(image, self.planes, self.page_colours) * self.depth // 8, []
        if image.compact:
            ends.append(last_word(image.compact, image.info.width, image.info.height, texel_bytes))
        if page := self.shared:
            ends.append(last_word(page.compact, page.width, page.height, texel_bytes))
        return max(image.start + roots, chain_end, *ends) <= self.map_words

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


def read_compact(record: Record, depth: int) -> Compact:
    def is_curve(values: list[Any]) -> bool:
        return len(values) in (0, 1 + MAPPED_MIPS) and all(
            type(value) is int and 0 < value < 1 << depth for value in values
        )

    return Compact(
        record.start_or_none("base"),
        record.start_or_none("residual"),
        tuple(record.take("alpha_curve", list, is_curve)),
        "rebuilds_z" in record.members and record.take("rebuilds_z", bool),
    )


def _image(record: Record, atlases: int, version: int) -> Placed:
    compact = record.members.get("compact") if version >= VERSION else None
    worst = Record(record.members.get("worst"), "'worst'")
    info = ImageInfo(
        record.take("name", str, is_safe_name),
        record.whole("width", 1, 1 << 31),
        record.whole("height", 1, 1 << 31),
        record.whole("channels", 1, 4),
        record.whole("depth", 8, 16),
        float(record.take("rms", int | float, lambda rms: rms == 0 or 1e-30 <= rms <= 65536)),
        Worst(*(worst.whole(key, 0, MAX_SIDE) for key in ("error", "x", "y", "channel"))),
        record.take("kind", str, KINDS.__contains__),
    )
    return Placed(
        info,
        record.whole("atlas", 0, atlases - 1),
        record.whole("start", 0, 1 << 29),
        record.take("coverage", bool),
        mips=record.start_or_none("mips"),
        wrap=record.take("wrap", str, WRAPS.__contains__),
        filter=record.take("filter", str, FILTERS.__contains__),
        compact=None if compact is None else read_compact(Record(compact, "'compact'"), info.depth),
    )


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
        is_possible = (read_blocks(layout, words, image.start, tiles)[2] + layout.words <= len(words)).all()
    if not is_possible:
        raise InputError("the map is damaged: a tile's header is impossible")


def _check_map(atlas: Atlas, image: Placed) -> None:
    check_headers(atlas.layout, atlas.map, image)
    if image.compact and image.compact.residual is not None:
        record_starts(atlas.map, image.compact.residual, image.info.width, image.info.height)


class Description:
    """Checked, and within the limits, before any page or map is read."""

    def __init__(self, record: Record, version: int, max_pixels: int, file_bytes: int = 0) -> None:
        self.version = version
        self.atlases = [AtlasShape.of(atlas, version) for atlas in record.records("atlases", MAX_FRAMES)]
        self.images = [_image(image, len(self.atlases), version) for image in record.records("images", MAX_FRAMES)]
        self.settings = record.take("settings", dict)
        self.is_in_runs, pixels = is_in_runs(self.settings), 0
        for image in self.images:
            check_size(image.info.width, image.info.height, max_pixels, 0 if self.is_in_runs else pixels)
            pixels += image.info.width * image.info.height
            if not self.atlases[image.atlas].holds(image):
                raise InputError(f"the image {image.info.name!r} does not fit its atlas")
        for before, atlas in zip([None, *self.atlases], self.atlases):
            if atlas.shares_pages and (not before or before.page_kind != atlas.page_kind):
                raise InputError("the description has an atlas that shares pages of another kind")
        if len({image.info.name for image in self.images}) < len(self.images):
            raise InputError("two images have the same name")
        self._check_shared_pages(pixels, max_pixels)
        held = sum(atlas.texels * (not atlas.shares_pages) + atlas.map_words for atlas in self.atlases)
        if held > 8 * pixels + _SPARE_TEXELS:
            raise InputError("the pages and maps are far larger than the images could need")
        if held > 8 * max_pixels + _SPARE_TEXELS + _MOST_INFLATION * file_bytes:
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
            if page.width * page.height > 2 * max_pixels + _SPARE_TEXELS:
                raise InputError("the shared pages are far larger than the images could need")
            if index not in used:
                raise InputError("the description has a shared page that no image reads")
            if not (before and atlas.shares_map and before.shared == page):
                texels += page.width * page.height
        if texels > 2 * pixels + _SPARE_TEXELS:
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
