"""The shaders of an export, in three languages from one source.

general.py makes the shader that reads a layout from uniforms, and baked.py those that have one written into them. Both
take in the same decoder. The .glsl files are translated; each .txt file has what differs by language.
"""

from typing import Any, NamedTuple

from ...factoring.compact import MAPPED_MIPS
from ...factoring.model import Atlas, Placed
from ...factoring.tables import END_OF_LIST, ESCAPE
from ..templates import rendered
from ..uniforms import TIER_ROWS
from .tables import SCANS_START, code_tables
from .translate import translated

LANGUAGES = ("glsl", "hlsl", "wgsl")
_CONSTANTS = {
    "CHANNELS": [("red", "x"), ("green", "y"), ("blue", "z"), ("alpha", "w")],
    "END_OF_LIST": END_OF_LIST,
    "ESCAPE": ESCAPE,
    "MAPPED_MIPS": MAPPED_MIPS,
    "SCANS_START": SCANS_START,
    "TIER_ROWS": TIER_ROWS,
}


class UniformRows(NamedTuple):
    """The expressions from which image.glsl takes an image's numbers. Each row is an ivec4."""

    image: list[str]
    atlas: list[str]  # before its field table
    fields: str  # the number of that table's first row
    shared_page: str | None


def needs_residual(image: Placed, atlas: Atlas) -> bool:
    """Whether drawing it takes the residual's parser, which also reads a base and a shared page."""
    if atlas.shared:
        return True
    return image.compact is not None and (image.compact.base is not None or image.compact.residual is not None)


def shader_text(name: str, language: str, **values: Any) -> str:
    """NAME_head.txt, and then NAME.glsl in this language."""
    values |= _CONSTANTS | {"language": language, "code_tables": code_tables(language)}
    return rendered(f"{name}_head.txt", **values) + "\n" + translated(rendered(f"{name}.glsl", **values), language)
