"""The JavaScript modules that every export carries: one that needs no framework, and one for three.js."""

import json
from functools import cache

from ..shaders import shader_text
from ..shaders.translate import translated
from ..templates import source_text

RUNTIME = "epitome.js"
THREE_RUNTIME = "three-epitome.js"
_PARTS = ("files", "texels", "resident", "cache", "atlas", "surfaces", "tiles")  # these call no graphics API
_WEBGL_PARTS = ("webgl_device", "webgl_feedback", "webgl")
_THREE_PARTS = (
    *("export", "texture", "fit", "gltf", "sprites", "demand"),
    *("merging", "look_ups", "chunks", "nodes", "feedback", "hooks"),
)


def _joined(*parts: str) -> str:
    return "\n".join(source_text(f"runtime/{part}.js") for part in parts)


def _tile_shaders() -> str:
    """The cache's own shaders, which are the same for every export."""
    filling = source_text("shaders/tile_texels.glsl")
    shaders = {
        language: {"sampling": shader_text("tiles", language), "filling": translated(filling, language)}
        for language in ("glsl", "wgsl")
    }
    return f"const TILE_SHADERS = {json.dumps(shaders, indent=2)};\n"


@cache
def runtime() -> str:
    return "\n".join([_joined(*_PARTS), _tile_shaders(), _joined(*_WEBGL_PARTS)])


@cache
def three_runtime() -> str:
    """It holds the other module too, so that a project copies one file."""
    three_parts = (f"three/{part}" for part in _THREE_PARTS)
    return "\n".join([_joined("three/loader"), runtime(), _joined("webgpu_device", *three_parts)])
