"""The JavaScript module that every export carries. It needs no framework."""

from functools import cache
from importlib.resources import files

RUNTIME = "epitome.js"
_PARTS = ("files", "texels", "cache", "webgl")  # only the last calls a graphics API


@cache
def runtime() -> str:
    return "\n".join(files(__name__).joinpath(f"{part}.js").read_text("utf-8") for part in _PARTS)
