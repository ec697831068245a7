"""A factoring as one HTML page, which draws from the pages and the map. It holds no metadata of the images."""

import base64
import json
import re
import zlib
from collections.abc import Sequence
from dataclasses import replace
from importlib.resources import files
from typing import Any

import numpy as np

from ...container.metadata import LOST
from ...factoring.costs import Costs
from ...factoring.model import Atlas, Contents, Placed, shared_image, stored_channels, under_shared_page
from ...factoring.transforms import transforms_of
from ...images.picture import Picture
from ..export import add_batches, for_renderers
from ..runtime import runtime
from ..shaders import needs, shader
from ..uniforms import atlas_uniforms, compact_uniforms, has_entries, image_uniforms

_SCRIPTS = (
    *("data", "blocks", "bits", "picking", "analysis"),  # the factoring
    *("gpu", "originals", "floor", "scene", "city", "lit", "ways", "painter", "drawing", "overlay"),  # the canvases
    *("text", "pictures", "figures", "inspector", "panel", "gestures", "panes", "main"),  # the page
)
_SHADERS = ("common", "surface", "image", "pages", "way", "feedback", "lit", "pixels")


def _web(name: str) -> str:
    return files(__package__).joinpath("web", name).read_text("utf-8")


class _Blobs:
    """Deflated arrays, each in an element of its own, since a browser limits the length of one string."""

    def __init__(self) -> None:
        self._numbers: dict[bytes, int] = {}

    def add(self, array: np.ndarray) -> int:
        data = zlib.compress(array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes())
        return self._numbers.setdefault(data, len(self._numbers))

    def html(self) -> str:
        return "\n".join(
            f'<script type="text/plain" id="blob-{number}">{base64.b64encode(data).decode()}</script>'
            for data, number in self._numbers.items()
        )


def _draws_entries(atlas: Atlas, image: Placed) -> bool:
    return not image.compact or has_entries(atlas)


def _block_columns(atlas: Atlas, image: Placed) -> np.ndarray:
    """What the pointer and the pictures need of each block; blocks.js names the columns."""
    blocks = transforms_of(atlas, image)[: None if _draws_entries(atlas, image) else 0]
    gain = np.take_along_axis(blocks["gain"], np.abs(blocks["gain"]).argmax(axis=1)[:, None], axis=1)[:, 0]
    whole = [blocks[name] for name in ("x", "y", "side", "page", "verbatim")]
    return np.array([*whole, gain, *blocks["affine"].reshape(-1, 6).T], np.float32)


def _is_own_page(contents: Contents, image: Placed) -> bool:
    """Whether its entries read the image itself."""
    page, own = contents.atlases[image.atlas].shared, image.compact
    return bool(page and own and (page.base, page.residual) == (own.base, own.residual))


def _memory(contents: Contents, costs: Costs) -> dict[str, int]:
    """An image that is its own page has one residual, which does not count as an epitome too."""
    own = {contents.page_owner(image.atlas) for image in contents.images if _is_own_page(contents, image)}
    shared = sum(costs.bytes_of(page) for owner, page in costs.shared_pages().items() if owner not in own)
    return {
        "source_bytes": contents.source_bytes,
        "memory_bytes": contents.memory_bytes,
        "page_bytes": sum(atlas.page_bytes for atlas in contents.atlases),
        "shared_bytes": shared,
        "residual_bytes": costs.residual_bytes - shared,
    }


def _epitome(contents: Contents, readers: list[int]) -> dict[str, Any]:
    """What these images' entries read: stored pages, or a shared page, with the `numbers` that draw it as an image."""
    reader = contents.images[readers[0]]
    atlas = contents.atlases[reader.atlas]
    if not (page := atlas.shared):
        return dict(zip(("pages", "height", "width"), atlas.pages.shape), images=readers)
    image = shared_image(page, reader, stored_channels(reader, atlas.planes, atlas.page_colours))
    image = replace(image, coverage=reader.coverage)
    under = replace(under_shared_page(atlas), premultiplied=atlas.premultiplied)  # to be shown, its colour is restored
    return {
        "pages": 1,
        "height": page.height,
        "width": page.width,
        "images": readers,
        "shared": True,
        "own": _is_own_page(contents, reader),
        "atlas": reader.atlas,
        "numbers": image_uniforms(image, under, {}) + compact_uniforms(image, under) + atlas_uniforms(under),
    }


def _level(contents: Contents, blobs: _Blobs) -> dict[str, Any]:
    level, readers, costs = for_renderers(contents), dict[int, list[int]](), Costs(contents)
    for atlas, record in zip(contents.atlases, level["atlases"]):
        record["texels"], record["map"] = blobs.add(atlas.pages), blobs.add(atlas.map)
        if atlas.blocks is not None:
            record["blocks"] = blobs.add(atlas.blocks)
    for number, image in enumerate(contents.images):
        readers.setdefault(contents.page_owner(image.atlas), []).append(number)
    for epitome, numbers in enumerate(readers.values()):
        for number in numbers:
            level["images"][number] |= {"number": number, "epitome": epitome}
    for image, record in zip(contents.images, level["images"]):
        record["blocks"] = blobs.add(_block_columns(contents.atlases[image.atlas], image))
        record["lacks_entries"] = not _draws_entries(contents.atlases[image.atlas], image)
        record["from_entries"] = costs.pixels_from_entries(image) / (image.info.width * image.info.height)
        record["light"] = bool(image.compact) and image.info.kind == "color"
        if image.compact and image.compact.residual is not None:
            record["bits"] = blobs.add(costs.block_bits(image).astype(np.uint32))
        record["partly_read"] = LOST in image.metadata
    baked = add_batches(contents, level, ["glsl"])
    return {
        **{key: level[key] for key in ("atlases", "images", "batches")},
        **_memory(contents, costs),
        "epitomes": [_epitome(contents, numbers) for numbers in readers.values()],
        "baked": baked,
    }


def _runtime() -> str:
    """The export's module as the object `runtime`, since a page that is one file can import nothing."""
    exported = r"(?m)^export ((?:async )?\w+ (\w+))"
    names = ", ".join(found[2] for found in re.finditer(exported, runtime()))
    body = re.sub(exported, r"\1", runtime())
    return f"const runtime = (() => {{\n{body}\nreturn {{ {names} }};\n}})();"


def viewer_page(title: str, levels: Sequence[Contents], originals: Sequence[Picture] = ()) -> bytes:
    """Each original has the name and the size of its image."""
    blobs, version = _Blobs(), max(contents.version for contents in levels)  # one shader draws every level
    numbers = {image.info.name: number for number, image in enumerate(levels[-1].images)}
    shown = {
        numbers[picture.name]: {"channels": picture.pixels.shape[2], "texels": blobs.add(_top_bytes(picture.pixels))}
        for picture in originals
    }
    data = {
        "title": title,
        "is_material": bool(levels[-1].settings.get("material")),
        "levels": [_level(replace(contents, version=version), blobs) for contents in levels],
        "originals": shown,
        "shaders": {"epitome": shader("glsl", *needs(levels))} | {name: _web(f"{name}.glsl") for name in _SHADERS},
    }
    parts = {
        "style": _web("style.css"),
        "data": json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),  # no name can end its element
        "blobs": blobs.html(),
        "script": "\n".join([_runtime(), *(_web(f"{name}.js") for name in _SCRIPTS)]),
    }
    return re.sub(r"\{\{(\w+)\}\}", lambda slot: parts[slot[1]], _web("page.html")).encode()


def _top_bytes(pixels: np.ndarray) -> np.ndarray:
    return pixels if pixels.itemsize == 1 else ((pixels + np.uint32(128)) // 257).astype(np.uint8)
