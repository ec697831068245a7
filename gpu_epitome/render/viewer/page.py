"""A factoring as one HTML page, which draws from the pages and the map. It holds no metadata of the images."""

import base64
import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...container.metadata import LOST
from ...factoring.costs import Costs, is_own_page
from ...factoring.mips import build_chain
from ...factoring.model import Atlas, Contents, Placed, shared_image, stored_channels, under_shared_page
from ...factoring.transforms import transforms_of
from ...images.meaning import to_8_bits
from ...images.picture import Picture
from ..export import add_batches, for_renderers
from ..runtime import runtime
from ..shaders.general import general_shader, needs_of
from ..templates import rendered, source_text
from ..uniforms import atlas_uniforms, has_entries, image_uniforms

_SCRIPTS = (
    *("data", "blocks", "bits", "picking", "analysis"),  # the factoring
    *("gpu", "floor", "scene", "city", "lit", "sampling", "painter", "drawing", "overlay"),  # the canvases
    *("text", "pictures", "figures", "inspector", "panel", "gestures", "panes", "main"),  # the page
)
_SHADERS = ("common", "surface", "image", "pages", "sampled", "feedback", "lit", "pixels", "floor")


class _Blobs:
    """Deflated arrays, each in an element of its own, since a browser limits the length of one string."""

    def __init__(self) -> None:
        self._numbers: dict[bytes, int] = {}

    def add(self, array: np.ndarray) -> int:
        data = zlib.compress(array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes())
        return self._numbers.setdefault(data, len(self._numbers))

    def texts(self) -> list[str]:
        return [base64.b64encode(data).decode() for data in self._numbers]


def _draws_entries(atlas: Atlas, image: Placed) -> bool:
    return not image.compact or has_entries(atlas)


def _block_columns(atlas: Atlas, image: Placed) -> np.ndarray:
    """What the pointer and the pictures need of each block; blocks.js names the columns."""
    blocks: np.ndarray = transforms_of(atlas, image)
    if not _draws_entries(atlas, image):
        blocks = blocks[:0]
    gain = np.take_along_axis(blocks["gain"], np.abs(blocks["gain"]).argmax(axis=1)[:, None], axis=1)[:, 0]
    whole = [blocks[name] for name in ("x", "y", "side", "page", "verbatim")]
    return np.array([*whole, gain, *blocks["affine"].reshape(-1, 6).T], np.float32)


def _memory(contents: Contents, costs: Costs) -> dict[str, int]:
    return {
        "source_bytes": contents.source_bytes,
        "memory_bytes": contents.memory_bytes,
        "page_bytes": sum(atlas.page_bytes for atlas in contents.atlases),
        "shared_bytes": costs.shared_bytes,
        "residual_bytes": costs.residual_bytes,
    }


def _epitome(contents: Contents, readers: list[int]) -> dict[str, Any]:
    """What these images' entries read: stored pages, or a shared page, with the `numbers` that draw it as an image."""
    reader = contents.images[readers[0]]
    atlas = contents.atlases[reader.atlas]
    page = atlas.shared
    if not page:
        count, height, width, _ = atlas.pages.shape
        return {"pages": count, "height": height, "width": width, "images": readers}
    image = shared_image(page, reader, stored_channels(reader, atlas.planes, atlas.page_colours))
    image = replace(image, atlas=0, coverage=reader.coverage)
    under = replace(under_shared_page(atlas), premultiplied=atlas.premultiplied)  # to be shown, its colour is restored
    alone = Contents((image,), (under,), {}, contents.version)
    return {
        "pages": 1,
        "height": page.height,
        "width": page.width,
        "images": readers,
        "shared": True,
        "own": is_own_page(contents, reader),
        "atlas": reader.atlas,
        "numbers": image_uniforms(alone, image) + atlas_uniforms(under),
    }


def _has_mips_of_light(image: Placed) -> bool:
    return image.compact is not None and image.info.kind == "color"


def _original(picture: Picture, image: Placed, blobs: _Blobs) -> dict[str, int]:
    """Its samples in 8 bits, followed by those of its mips if the image has mips."""
    pixels = to_8_bits(picture.pixels)
    samples = [pixels.ravel()]
    if image.mips is not None:
        samples.append(build_chain(pixels, 0, image.coverage, _has_mips_of_light(image), None).view(np.uint8))
    return {"channels": pixels.shape[2], "texels": blobs.add(np.concatenate(samples))}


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
        record["light"] = _has_mips_of_light(image)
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


def viewer_page(title: str, levels: Sequence[Contents], originals: Sequence[Picture] = ()) -> bytes:
    """Each original has the name and the size of its image."""
    blobs, version = _Blobs(), max(contents.version for contents in levels)  # one shader draws every level
    pictures = {picture.name: picture for picture in originals}
    shaders = {name: source_text(f"viewer/web/{name}.glsl") for name in _SHADERS}
    data = {
        "title": title,
        "is_material": bool(levels[-1].settings.get("material")),
        "levels": [_level(replace(contents, version=version), blobs) for contents in levels],
        "originals": {
            number: _original(pictures[image.info.name], image, blobs)
            for number, image in enumerate(levels[-1].images)
            if image.info.name in pictures
        },
        "shaders": shaders | {"epitome": general_shader(needs_of(levels), "glsl")},
    }
    # A page that is one file can import nothing, so the runtime and the viewer's scripts are one module.
    script = "\n".join([runtime(), *(source_text(f"viewer/web/{name}.js") for name in _SCRIPTS)])
    return rendered("page.html", data=data, blobs=blobs.texts(), script=script).encode()
