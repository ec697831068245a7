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
from ...errors import InputError
from ...factoring.model import Atlas, Contents, Placed
from ...factoring.transforms import transforms_of
from ...images.meaning import as_stored
from ...images.picture import Picture
from ..export import add_batches, for_renderers, has_shared_page
from ..runtime import runtime
from ..shaders import shader
from ..uniforms import has_entries

_SCRIPTS = ("data", "gpu", "analysis", "taps", "painter", "panes", "overlay", "panel", "floor", "main")
_SHADERS = ("common", "image", "pages", "pixels")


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
    """What the pointer and the pictures need of each block; data.js names the columns."""
    blocks = transforms_of(atlas, image)[: None if _draws_entries(atlas, image) else 0]
    gain = np.take_along_axis(blocks["gain"], np.abs(blocks["gain"]).argmax(axis=1)[:, None], axis=1)[:, 0]
    whole = [blocks[name] for name in ("x", "y", "side", "page", "verbatim")]
    return np.array([*whole, gain, *blocks["affine"].reshape(-1, 6).T], np.float32)


def _level(contents: Contents, blobs: _Blobs) -> dict[str, Any]:
    level = for_renderers(contents)
    for atlas, record in zip(contents.atlases, level["atlases"]):
        record["texels"], record["map"] = blobs.add(atlas.pages), blobs.add(atlas.map)
        record["page_bytes"], record["map_bytes"] = atlas.page_bytes, atlas.memory_bytes - atlas.page_bytes
        if atlas.blocks is not None:
            record["blocks"] = blobs.add(atlas.blocks)
    for image, record in zip(contents.images, level["images"]):
        record["blocks"] = blobs.add(_block_columns(contents.atlases[image.atlas], image))
        if image.compact:
            record["compact"] = {"taps": image.compact.taps, "entries": has_entries(contents.atlases[image.atlas])}
        record["partly_read"] = LOST in image.metadata
    baked = add_batches(contents, level, ["glsl"])
    return {key: level[key] for key in ("atlases", "images", "batches")} | {
        "source_bytes": contents.source_bytes,
        "baked": baked,
    }


def _runtime() -> str:
    """The export's module as the object `runtime`, since a page that is one file can import nothing."""
    exported = r"(?m)^export ((?:async )?\w+ (\w+))"
    names = ", ".join(found[2] for found in re.finditer(exported, runtime()))
    body = re.sub(exported, r"\1", runtime())
    return f"const runtime = (() => {{\n{body}\nreturn {{ {names} }};\n}})();"


def _matched(images: Sequence[Placed], originals: Sequence[Picture]) -> dict[int, Picture]:
    """By name; or in order, if there is one for each image and the names do not settle it."""
    indices = {image.info.name: index for index, image in enumerate(images)}
    strangers = [picture for picture in originals if picture.name not in indices]
    if strangers and len(originals) != len(images):
        raise InputError(f"{strangers[0].label}: the factoring has no image called {strangers[0].name!r}")
    unnamed = iter(sorted(set(indices.values()) - {indices.get(picture.name) for picture in originals}))
    matched = {indices[picture.name] if picture.name in indices else next(unnamed): picture for picture in originals}
    for index, picture in matched.items():
        info, (height, width, _) = images[index].info, picture.pixels.shape
        if (width, height) != (info.width, info.height):
            raise InputError(f"{picture.label}: it is {width}x{height}, but {info.name} is {info.width}x{info.height}")
        matched[index] = as_stored(picture, info.channels, info.kind)
    return matched


def viewer_page(title: str, levels: Sequence[Contents], originals: Sequence[Picture] = ()) -> bytes:
    blobs, version = _Blobs(), max(contents.version for contents in levels)  # one shader draws every level
    shown = {
        index: {"channels": picture.pixels.shape[2], "texels": blobs.add(_top_bytes(picture.pixels))}
        for index, picture in _matched(levels[-1].images, originals).items()
    }
    data = {
        "title": title,
        "levels": [_level(replace(contents, version=version), blobs) for contents in levels],
        "originals": shown,
        "shaders": {"epitome": shader("glsl", version, any(map(has_shared_page, levels)))}
        | {name: _web(f"{name}.glsl") for name in _SHADERS},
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
