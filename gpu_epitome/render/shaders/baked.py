"""The shader of one draw batch: the three sampling modes, with the layout written into them.

A field of an entry becomes a shift and a mask with literal numbers, and so does each of the images' numbers that is the
same throughout the batch. The compiler then drops all that the batch does not use. Numbers that differ come from a
texture, the table, so one draw can use any of its images.
"""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ...factoring.layout import GAIN, OFFSET, PAGE, XX, Layout, X, Y
from ...factoring.model import Contents, Placed
from ..draw_batches import TABLE_COLUMNS, DrawBatch
from ..uniforms import ATLAS_ROWS, PAGE_SIZES, atlas_uniforms, drawn_layout, image_uniforms, shared_uniforms
from . import UniformRows, needs_residual, shader_text

_VECTORS = {
    "place": (X, Y, PAGE),
    "warp": range(XX, GAIN),
    "gain": range(GAIN, OFFSET),
    "offset": range(OFFSET, OFFSET + 4),
}
# The field that each number of an EpitomeBlock takes.
_MEMBERS = {f"{vector}.{lane}": field for vector, fields in _VECTORS.items() for lane, field in zip("xyzw", fields)}
_NAME_START = re.compile(r"\b(epitome|Epitome|EPITOME)(?=[A-Z_])")  # of a function, a struct or a constant


class _BakedLayer(NamedTuple):
    """What baked_decode.glsl takes for each layer."""

    rows: UniformRows
    table_places: dict[int, str]  # by row, for those that differ among the images
    fields: list[dict[str, str]]  # for each tier, the expressions of the members that differ from the tier before


def _vector(numbers: Iterable[object]) -> str:
    return f"ivec4({', '.join(map(str, numbers))})"


def _field_value(shift: int, largest: int, base: int, step: int) -> str:
    if not largest:
        return str(base)
    word, shift = divmod(shift, 32)
    bits = f"(entry.word{word} >> {shift}u)"
    if shift + largest.bit_length() > 32:
        bits = f"({bits} | (entry.word{word + 1} << {32 - shift}u))"
    return f"{base} + {step} * int({bits} & {largest}u)"


def _field_changes(layout: Layout) -> list[dict[str, str]]:
    changes, before = [], dict[str, str]()
    for fields in layout.table.tolist():
        values = {member: _field_value(*fields[field]) for member, field in _MEMBERS.items()}
        changes.append({member: value for member, value in values.items() if value != before.get(member)})
        before = values
    return changes


def _entry_words(layouts: Sequence[Layout]) -> list[int]:
    """The words of an entry that any of these layouts reads."""
    words = {0, 1} if layouts[0].copies else set()
    for layout in layouts:
        for shift, largest, _, _ in layout.table.reshape(-1, 4).tolist():
            if largest:
                words |= {shift // 32, (shift + largest.bit_length() - 1) // 32}
    return sorted(words)


def _baked_layer(contents: Contents, images: Sequence[Placed]) -> _BakedLayer:
    """Of one layer's images. Only a batch of one layer has several, and so reads the table."""
    atlases = {index: atlas_uniforms(contents.atlases[index]) for index in {image.atlas for image in images}}
    table = [image_uniforms(contents, image) + atlases[image.atlas][PAGE_SIZES] for image in images]
    row_count = len(table[0]) // 4
    lanes: list[object] = []
    places = {}
    for number, values in enumerate(map(set, zip(*table))):
        row, lane = divmod(number, 4)
        if len(values) == 1:
            lanes += values
        else:
            lanes.append(f"own{row}.{'xyzw'[lane]}")
            places[row] = f"ivec2((index % {TABLE_COLUMNS}) * {row_count} + {row}, index / {TABLE_COLUMNS})"

    atlas, atlas_lanes = contents.atlases[images[0].atlas], list[object](atlases[images[0].atlas])
    atlas_lanes[PAGE_SIZES] = lanes[-4:]
    rows = UniformRows(
        image=[_vector(lanes[4 * row : 4 * row + 4]) for row in range(row_count - 1)],
        atlas=[_vector(atlas_lanes[4 * row : 4 * row + 4]) for row in range(ATLAS_ROWS)],
        fields="0",
        shared_page=_vector(shared_uniforms(atlas.shared)) if atlas.shared else None,
    )
    return _BakedLayer(rows, places, _field_changes(drawn_layout(atlas)))


def baked_shader(contents: Contents, batches: Sequence[DrawBatch], language: str) -> str:
    """Of the batches that have one shader. Its number is in all its names, so that one program can hold several."""
    batch, images = batches[0], [contents.images[index] for one in batches for index in one.images]
    atlases = [contents.atlases[image.atlas] for image in images[: batch.layers]]
    layouts = [drawn_layout(atlas) for atlas in atlases]  # which agree in all but their fields
    textures = {"map": "usampler2D", "table": "isampler2D", "far": "sampler2DArray"}
    textures |= {f"pages{layer}": "sampler2DArray" for layer in range(batch.layers)}
    if language != "glsl":
        textures |= {"bilinear": "sampler", "farFilter": "sampler"}
    text = shader_text(
        "baked",
        language,
        compact=images[0].compact is not None,
        residual=any(needs_residual(image, contents.atlases[image.atlas]) for image in images),
        shared=atlases[0].shared is not None,
        chains=any(image.mips is not None for image in images),
        copies=layouts[0].copies,
        holes=layouts[0].holes,
        most_splits=layouts[0].splits,
        entry_words=_entry_words(layouts),
        layers=[_baked_layer(contents, images[layer :: batch.layers]) for layer in range(batch.layers)],
        layer_numbers=range(batch.layers),
        map_width=batch.map_width,
        parameters=", ".join(f"{kind} {name}" for name, kind in textures.items()),
        textures=", ".join(textures),
        far_textures="far" if language == "glsl" else "far, farFilter",
    )
    return _NAME_START.sub(rf"\g<1>{batch.shader}", text)
