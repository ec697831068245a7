"""A factoring's description as JSON, the same in an `.epi` file and in a manifest. Reading trusts none of it."""

import json
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..files import is_safe_name
from ..limits import MAX_BUFFER_BYTES, MAX_FRAMES, MAX_SIDE, check_size
from .layout import FIELDS, HEADER_WORDS, MOST_SPLITS, Field, Layout, first_node, level_of
from .model import Atlas, Contents, ImageInfo, Placed, Worst, map_shape

# How large a field's values may be, so that the decoder's 32-bit arithmetic cannot overflow.
_FIELD_BOUNDS = dict(zip(FIELDS, [1 << 24] + [1 << 29] * 2 + [1 << 15] * 4 + [1 << 12] * 4 + [1 << 18] * 4))
_SPARE_TEXELS = 1 << 20  # what the pages of a tiny image may come to


def _describe_layout(layout: Layout) -> dict[str, Any]:
    levels = [{name: list(field) for name, field in zip(FIELDS, level) if field != Field()} for level in layout.levels]
    return asdict(layout) | {"levels": levels}


def describe(contents: Contents) -> dict[str, Any]:
    atlases = [
        dict(zip(("pages", "height", "width", "planes"), atlas.pages.shape))
        | dict(zip(("map_height", "map_width"), map_shape(len(atlas.map))))
        | {"depth": atlas.depth, "premultiplied": atlas.premultiplied}
        | {"layout": atlas.layout and _describe_layout(atlas.layout)}
        for atlas in contents.atlases
    ]
    images = [
        asdict(image.info) | {"atlas": image.atlas, "start": image.start, "coverage": image.coverage}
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

    def records(self, key: str, most: int) -> list["Record"]:
        return [
            Record(item, f"one of the {key}") for item in self.take(key, list, lambda items: 1 <= len(items) <= most)
        ]


def _field(level: Record, name: str) -> Field:
    def valid(parts: list[Any]) -> bool:
        if len(parts) != 3 or any(type(part) is not int for part in parts) or name not in _FIELD_BOUNDS:
            return False
        field, bound = Field(*parts), _FIELD_BOUNDS[name]
        return 0 <= field.bits <= 24 and 1 <= field.step <= bound and -bound <= field.base <= field.largest <= bound

    return Field(*level.take(name, list, valid))


def _layout(record: Record) -> Layout:
    levels = tuple(
        level_of({name: _field(level, name) for name in level.members})
        for level in record.records("levels", MOST_SPLITS + 1)
    )
    layout = Layout(
        record.whole("tile", 1, 256),
        record.whole("words", 1, 8),
        levels,
        record.whole("pivot", 0, 65535),
        record.take("luma_chroma", bool),
        record.take("copies", bool),
    )
    bits = layout.copies + max(sum(field.bits for field in level) for level in levels)
    if layout.tile % (1 << layout.splits) or bits > 32 * layout.words or (layout.copies and layout.words < 2):
        raise InputError("the description has an impossible layout")
    return layout


@dataclass(frozen=True)
class AtlasShape:
    pages: int
    width: int
    height: int
    planes: int
    depth: int
    map_words: int
    layout: Layout | None
    premultiplied: bool

    @classmethod
    def of(cls, record: Record) -> "AtlasShape":
        layout = record.members.get("layout")
        shape = cls(
            record.whole("pages", 1, MAX_FRAMES),
            record.whole("width", 1, MAX_SIDE),
            record.whole("height", 1, MAX_SIDE),
            record.whole("planes", 1, 4),
            record.take("depth", int, lambda depth: depth in (8, 16)),
            record.whole("map_width", 0, MAX_SIDE) * record.whole("map_height", 0, MAX_SIDE),
            None if layout is None else _layout(Record(layout, "a layout")),
            record.take("premultiplied", bool),
        )
        if max(shape.texels * shape.planes * shape.depth // 8, 4 * shape.map_words) > MAX_BUFFER_BYTES:
            raise InputError(f"an atlas is over the limit of {MAX_BUFFER_BYTES:,} bytes")
        if shape.premultiplied and (shape.planes % 2 or not shape.layout):
            raise InputError("the description has an impossible 'premultiplied'")
        return shape

    @property
    def texels(self) -> int:
        return self.pages * self.width * self.height

    def holds(self, image: Placed) -> bool:
        info = image.info
        if not self.layout:
            same = (self.width, self.height, self.planes, self.depth) == (
                info.width,
                info.height,
                info.channels,
                info.depth,
            )
            return same and (self.pages, self.map_words, image.start) == (1, 0, 0)
        tiles = math.prod(self.layout.grid(info.width, info.height))
        fits = image.start + tiles * (HEADER_WORDS if self.layout.splits else self.layout.words) <= self.map_words
        has_channels = (self.planes <= 2 or info.channels > 2) and (self.planes % 2 == 1 or info.channels % 2 == 0)
        return fits and has_channels and self.depth == info.depth


def _image(record: Record, atlases: int) -> Placed:
    worst = Record(record.members.get("worst"), "'worst'")
    info = ImageInfo(
        record.take("name", str, is_safe_name),
        record.whole("width", 1, 1 << 31),
        record.whole("height", 1, 1 << 31),
        record.whole("channels", 1, 4),
        record.whole("depth", 8, 16),
        float(record.take("rms", int | float, lambda rms: rms == 0 or 1e-30 <= rms <= 65536)),
        Worst(*(worst.whole(key, 0, MAX_SIDE) for key in ("error", "x", "y", "channel"))),
    )
    return Placed(
        info, record.whole("atlas", 0, atlases - 1), record.whole("start", 0, 1 << 29), record.take("coverage", bool)
    )


def _check_headers(atlas: Atlas, image: Placed) -> None:
    layout = atlas.layout
    if not layout or not layout.splits:
        return
    tiles = math.prod(layout.grid(image.info.width, image.info.height))
    masks, starts = atlas.map[image.start :][: HEADER_WORDS * tiles].reshape(tiles, HEADER_WORDS).T.astype(np.int64)
    reachable = np.ones(tiles, np.int64)
    for node in range(first_node(layout.splits - 1)):
        reachable |= (masks >> node & 1) * (15 << 4 * node + 1)
    ends = starts + layout.words * (1 + 3 * np.bitwise_count(masks).astype(np.int64))
    if (masks & ~reachable).any() or (ends > len(atlas.map)).any():
        raise InputError("the map is damaged: a tile's header is impossible")


class Description:
    """Checked, and within the limits, before any page or map is read."""

    def __init__(self, record: Record, max_pixels: int) -> None:
        self.atlases = [AtlasShape.of(atlas) for atlas in record.records("atlases", MAX_FRAMES)]
        self.images = [_image(image, len(self.atlases)) for image in record.records("images", MAX_FRAMES)]
        self.settings = record.take("settings", dict)
        pixels = 0
        for image in self.images:
            check_size(image.info.width, image.info.height, max_pixels, pixels)
            pixels += image.info.width * image.info.height
            if not self.atlases[image.atlas].holds(image):
                raise InputError(f"the image {image.info.name!r} does not fit its atlas")
        if len({image.info.name for image in self.images}) < len(self.images):
            raise InputError("two images have the same name")
        if sum(atlas.texels + atlas.map_words for atlas in self.atlases) > 8 * pixels + _SPARE_TEXELS:
            raise InputError("the pages and maps are far larger than the images could need")

    def contents(self, read_page: Callable[[AtlasShape], np.ndarray], read_map: Callable[[int], bytes]) -> Contents:
        """Asks for each atlas's pages, then for its map, by its size in bytes, if it has one."""
        atlases = []
        for shape in self.atlases:
            pages = np.stack([read_page(shape) for _ in range(shape.pages)])
            words = read_map(4 * shape.map_words) if shape.layout else b""
            if len(words) != 4 * shape.map_words:
                raise InputError("a map is not of the size that is described")
            atlases.append(Atlas(pages, np.frombuffer(words, "<u4"), shape.layout, shape.premultiplied))
        for image in self.images:
            _check_headers(atlases[image.atlas], image)
        return Contents(tuple(self.images), tuple(atlases), self.settings)
