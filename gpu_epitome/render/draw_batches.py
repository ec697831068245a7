"""Which images one baked shader draws: those of one atlas, or the layers of a material that one look-up serves."""

import math
from dataclasses import dataclass

from ..factoring.layout import GAIN
from ..factoring.model import Contents, Placed
from ..options import MOST_LAYERS
from .uniforms import PAGE_SIZES, atlas_uniforms

TABLE_COLUMNS = 64  # images in a row of the table


@dataclass(frozen=True)
class DrawBatch:
    images: tuple[int, ...]  # many images of one layer, or the layers of one
    layers: int
    map_width: int  # a power of two, so that a word's place needs no division
    shader: int  # batches that differ only in what the table holds have the same one


def _look_up(contents: Contents, image: Placed) -> object:
    """All that decides which words a pixel's entry is in, and which pixels a sample reads."""
    atlas, info = contents.atlases[image.atlas], image.info
    layout = atlas.layout
    if not layout or atlas.shared:
        return object()  # which equals no other
    geometry = layout.tile, layout.words, layout.copies, layout.holes, [tier[:GAIN] for tier in layout.tiers]
    sampling = info.width, info.height, image.wrap, image.filter, image.mips is None, not image.compact
    return contents.map_owner(image.atlas), image.start if layout.has_entries else None, geometry, sampling


def _materials(contents: Contents) -> list[list[int]]:
    """Runs of images that have one look-up, and an atlas each."""
    runs: list[list[int]] = []
    for index, image in enumerate(contents.images):
        before = contents.images[index - 1]
        is_layer = image.atlas != before.atlas and _look_up(contents, image) == _look_up(contents, before)
        if runs and is_layer and len(runs[-1]) < MOST_LAYERS:
            runs[-1].append(index)
        else:
            runs.append([index])
    return runs


def draw_batches(contents: Contents) -> list[DrawBatch]:
    groups: dict[tuple[object, int], list[int]] = {}
    for run in _materials(contents):
        image = contents.images[run[0]]
        key = run[0] if len(run) > 1 else (image.atlas, image.wrap, not image.compact)
        groups.setdefault((key, len(run)), []).extend(run)

    batches, shaders = [], dict[object, int]()
    for (_, layers), images in groups.items():
        image = contents.images[images[0]]
        atlas = contents.atlases[image.atlas]
        map_width = 1 << math.isqrt(len(atlas.map)).bit_length()
        baked = atlas_uniforms(atlas)
        del baked[PAGE_SIZES]  # those are in the table
        shader_key = images[0] if layers > 1 else (*baked, map_width, not image.compact)
        batches.append(DrawBatch(tuple(images), layers, map_width, shaders.setdefault(shader_key, len(shaders))))
    return batches
