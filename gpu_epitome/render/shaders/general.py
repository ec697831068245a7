"""The general shader, which draws any image, since it reads the layout from uniforms."""

from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

from ...factoring.layout import MOST_SPLITS
from ...factoring.model import Contents
from ..uniforms import ATLAS_ROWS, IMAGE_ROWS, TIER_ROWS
from . import UniformRows, needs_residual, shader_text


class Needs(NamedTuple):
    """What the general shader must draw. The residual's parser is long, and a shared page takes a second copy of it."""

    version: int
    shared: bool
    residual: bool

    @property
    def slot_rows(self) -> int:
        """The uniform vectors of one image."""
        rows = IMAGE_ROWS[self.version] + ATLAS_ROWS + TIER_ROWS * (MOST_SPLITS + 1)
        return rows + 1 if self.shared else rows


def needs_of(levels: Iterable[Contents]) -> Needs:
    drawn = [(level.version, image, level.atlases[image.atlas]) for level in levels for image in level.images]
    return Needs(
        version=max(version for version, _, _ in drawn),
        shared=any(atlas.shared for _, _, atlas in drawn),
        residual=any(needs_residual(image, atlas) for _, image, atlas in drawn),
    )


@cache
def general_shader(needs: Needs, language: str) -> str:
    image_rows = IMAGE_ROWS[needs.version]
    rows = [f"epitomeUniforms[row + {number}]" for number in range(image_rows + ATLAS_ROWS)]
    shared_page = f"epitomeUniforms[image.fields + {TIER_ROWS} * (image.splits + 1)]"
    return shader_text(
        "general",
        language,
        slot_rows=needs.slot_rows,
        rows=UniformRows(rows[:image_rows], rows[image_rows:], f"row + {len(rows)}", shared_page),
        compact=needs.version > 1,
        holes=needs.version > 1,
        residual=needs.residual,
        shared=needs.shared,
        most_splits=MOST_SPLITS,
        entry_words=[],  # which those are depends on the uniforms, so epitomeFindBlock fetches them
    )
