"""The general sampling function, which reads its layout from uniforms, in three languages from one source.

baked.py makes the shaders that have a layout written into them. Both kinds take in the same decoder.
"""

from functools import cache

from .template import filled
from .translate import translated

LANGUAGES = ("glsl", "hlsl", "wgsl")
IMAGE_ROWS = {1: 4, 2: 7}  # by the format's version
ATLAS_ROWS = 5  # before its fields
PAGE_ROWS = 5  # of a shared page, before its fields
_FIELD_ROWS = 48  # of the deepest quadtree


def slot_rows(version: int, shared: bool = False) -> int:
    return IMAGE_ROWS[version] + ATLAS_ROWS + _FIELD_ROWS + shared * (PAGE_ROWS + _FIELD_ROWS)


@cache
def shader(language: str, version: int = 1, shared: bool = False) -> str:
    """Reading a shared page takes a second copy of the decoder, so it is left out unless `shared`."""

    def rows(name: str, count: int, first: int = 0) -> dict[str, str]:
        return {f"{name}{n}": f"epitomeUniforms[row + {first + n}]".replace(" + 0", "") for n in range(count)}

    own = IMAGE_ROWS[version]
    values = {
        "ROWS": slot_rows(version, shared),
        "COMPACT": version > 1,
        "SHARED": shared,
        "FIELDS": f"row + {own + ATLAS_ROWS}",
        **rows("IMAGE", own),
        **rows("ATLAS", ATLAS_ROWS, own),
        **rows("PAGE", PAGE_ROWS),
    }
    return filled(f"head.{language}", values) + "\n" + translated(filled("sampling.glsl", values), language)
