"""The JavaScript modules that every export carries: one that needs no framework, and one for three.js."""

from functools import cache
from importlib.resources import files

RUNTIME = "epitome.js"
THREE_RUNTIME = "three-epitome.js"
_PARTS = ("files", "texels", "cache", "webgl")  # only the last calls a graphics API
_THREE_PARTS = (
    *("export", "texture", "fit", "sprites", "demand"),
    *("merging", "look_ups", "chunks", "nodes", "device", "webgpu"),
)


def _joined(*parts: str) -> str:
    return "\n".join(files(__name__).joinpath(f"{part}.js").read_text("utf-8") for part in parts)


@cache
def runtime() -> str:
    return _joined(*_PARTS)


@cache
def three_runtime() -> str:
    """It holds the other module too, so that a project copies one file."""
    return _joined("three/loader", *_PARTS, *(f"three/{part}" for part in _THREE_PARTS))
