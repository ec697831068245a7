"""The general sampling function, which reads its layout from uniforms, in three languages from one source.

baked.py makes the shaders that have a layout written into them. Both kinds take in the same decoder.
"""

from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

from ...factoring.model import Atlas, Contents, Placed
from .tables import residual_values
from .template import filled
from .translate import translated

LANGUAGES = ("glsl", "hlsl", "wgsl")
IMAGE_ROWS = {1: 4, 3: 7}  # by the format's version
ATLAS_ROWS = 5  # before its fields
_TIER_ROWS = 12
_FIELD_ROWS = 4 * _TIER_ROWS  # of the deepest quadtree


class Needs(NamedTuple):
    """What the general shader must draw. The residual's parser is slow to compile, and a shared page takes a second."""

    version: int
    shared: bool
    residual: bool


def needs_residual(image: Placed, atlas: Atlas) -> bool:
    own = image.compact
    return bool(atlas.shared or (own and (own.base is not None or own.residual is not None)))


def needs(levels: Iterable[Contents]) -> Needs:
    drawn = [(level.version, image, level.atlases[image.atlas]) for level in levels for image in level.images]
    return Needs(
        max(version for version, _, _ in drawn),
        any(atlas.shared for _, _, atlas in drawn),
        any(needs_residual(image, atlas) for _, image, atlas in drawn),
    )


def slot_rows(version: int, shared: bool = False) -> int:
    return IMAGE_ROWS[version] + ATLAS_ROWS + _FIELD_ROWS + shared


@cache
def shader(language: str, version: int = 1, shared: bool = False, residual: bool = True) -> str:
    def rows(name: str, count: int, first: int = 0) -> dict[str, str]:
        return {f"{name}{n}": f"epitomeUniforms[row + {first + n}]".replace(" + 0", "") for n in range(count)}

    own, is_compact = IMAGE_ROWS[version], version > 1
    values = {
        "ROWS": slot_rows(version, shared),
        "COMPACT": is_compact,
        "HOLES": is_compact,
        "RESIDUAL": is_compact and residual,
        "SHARED": shared,
        "FIELDS": f"row + {own + ATLAS_ROWS}",
        "SHARED_PAGE": f"epitomeUniforms[image.fields + {_TIER_ROWS} * (image.splits + 1)]",
        **rows("IMAGE", own),
        **rows("ATLAS", ATLAS_ROWS, own),
        **residual_values(language),
    }
    return filled(f"head.{language}", values) + "\n" + translated(filled("sampling.glsl", values), language)
