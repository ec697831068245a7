"""The JavaScript modules that every export carries: one that needs no framework, and one for three.js."""

import json
from functools import cache
from importlib.resources import files

from ..shaders.template import filled
from ..shaders.translate import translated

RUNTIME = "epitome.js"
THREE_RUNTIME = "three-epitome.js"
_PARTS = ("files", "texels", "cache", "atlas", "surfaces", "tiles")  # these call no graphics API
_WEBGL_PARTS = ("webgl", "webgl_tiles")
_THREE_PARTS = (
    *("export", "texture", "fit", "gltf", "sprites", "demand"),
    *("merging", "look_ups", "chunks", "nodes", "feedback", "device", "webgpu", "webgpu_tiles"),
)


def _joined(*parts: str) -> str:
    return "\n".join(files(__name__).joinpath(f"{part}.js").read_text("utf-8") for part in parts)


def _tile_shaders() -> str:
    """The cache's own shaders, which are the same for every export."""
    shaders = {}
    for language in ("glsl", "wgsl"):
        body = translated(filled("tiles.glsl", {}), language)
        if language == "wgsl":  # where a texture's filter is an object of its own
            body = body.replace("(atlas: texture_2d<f32>,", "(atlas: texture_2d<f32>, atlasFilter: sampler,")
            body = body.replace("epitomeAtlasSample(atlas,", "epitomeAtlasSample(atlas, atlasFilter,")
        shaders[language] = filled(f"tiles_head.{language}", {}) + body
        shaders[f"{language} texels"] = translated(filled("tile_texels.glsl", {}), language)
    return f"const TILE_SHADERS = {json.dumps(shaders, indent=2)};\n"


@cache
def runtime() -> str:
    return "\n".join([_joined(*_PARTS), _tile_shaders(), _joined(*_WEBGL_PARTS)])


@cache
def three_runtime() -> str:
    """It holds the other module too, so that a project copies one file."""
    return "\n".join([_joined("three/loader"), runtime(), _joined(*(f"three/{part}" for part in _THREE_PARTS))])
