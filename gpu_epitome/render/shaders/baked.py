"""The shader of one batch: the three ways to sample, with the layout written into them.

A field of an entry becomes a shift and a mask with literal numbers, and so does each of the images' numbers that is the
same throughout the batch. The compiler then drops all that the batch does not use. Numbers that differ come from a
texture, the table, so one draw can use any of its images.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from ...factoring.layout import GAIN, OFFSET, PAGE, XX, Layout, X, Y
from ...factoring.model import Contents, Placed
from ..batches import TABLE_COLUMNS, Batch
from ..uniforms import PAGE_SIZES, atlas_uniforms, drawn_layout, image_numbers, shared_uniforms
from . import ATLAS_ROWS, needs_residual
from .tables import residual_values
from .template import filled
from .translate import translated

# The field that each number of a block takes.
_MEMBERS = {
    f"{member}.{lane}": field
    for member, fields in {
        "place": (X, Y, PAGE),
        "warp": range(XX, GAIN),
        "gain": range(GAIN, OFFSET),
        "offset": range(OFFSET, OFFSET + 4),
    }.items()
    for lane, field in zip("xyzw", fields)
}


def _vector(numbers: Iterable[object]) -> str:
    return f"ivec4({', '.join(map(str, numbers))})"


def _literal_rows(name: str, numbers: Sequence[int], count: int) -> dict[str, str]:
    return {f"{name}{n}": _vector(numbers[4 * n : 4 * n + 4]) for n in range(count)}


def _field_value(shift: int, largest: int, base: int, step: int) -> str:
    if not largest:
        return str(base)
    word, shift = divmod(shift, 32)
    bits = f"(entry.word{word} >> {shift}u)"
    if shift + largest.bit_length() > 32:
        bits = f"({bits} | (entry.word{word + 1} << {32 - shift}u))"
    return f"{base} + {step} * int({bits} & {largest}u)"


def _field_lines(layout: Layout) -> Iterator[str]:
    """Each tier is written as its differences from the one before."""
    before: dict[str, str] = {}
    for tier, fields in enumerate(layout.table.tolist()):
        values = {member: _field_value(*fields[field]) for member, field in _MEMBERS.items()}
        lines = [f"block.{member} = {value};" for member, value in values.items() if value != before.get(member)]
        if tier and lines:
            lines = [f"if (entry.tier >= {tier}) {{", *(f"    {line}" for line in lines), "}"]
        yield from (f"    {line}" for line in lines)
        before = values


def _field_text(layout: Layout) -> str:
    return "\n".join(_field_lines(layout))


def _look_up(layouts: Sequence[Layout]) -> dict[str, Any]:
    """One walk of the quadtree, which fetches the words that any of these layouts reads."""
    layout = layouts[0]
    words = {int(word) for one in layouts for word in re.findall(r"entry\.word(\d+)", _field_text(one))}
    return {
        "TILE": layout.tile,
        "ENTRY_WORDS": layout.words,
        "COPIES": layout.copies,
        "HOLES": layout.holes,
        "SPLITS": [{"TIER": tier, "SIDE": layout.tile >> tier} for tier in range(1, layout.splits + 1)],
        "WORDS": [{"W": word} for word in sorted(words | ({0, 1} if layout.copies else set()))],
    }


def _row_lines(numbers: Sequence[Sequence[int]]) -> Iterator[str]:
    """From each image's numbers. Only a batch of one layer has several images, and so reads the table."""
    rows = len(numbers[0]) // 4
    for row in range(rows):
        columns = [{image[4 * row + lane] for image in numbers} for lane in range(4)]
        if any(len(column) > 1 for column in columns):
            place = f"ivec2((index % {TABLE_COLUMNS}) * {rows} + {row}, index / {TABLE_COLUMNS})"
            yield f"    ivec4 own{row} = texelFetch(table, {place}, 0);"
        lanes = (min(column) if len(column) == 1 else f"own{row}.{lane}" for column, lane in zip(columns, "xyzw"))
        yield f"    ivec4 row{row} = {_vector(lanes)};"


def _layer(contents: Contents, images: Sequence[Placed], layers: int, layer: int) -> dict[str, Any]:
    own = images[layer::layers]
    atlases = {index: atlas_uniforms(contents.atlases[index]) for index in {image.atlas for image in own}}
    numbers = [image_numbers(contents, image) + atlases[image.atlas][PAGE_SIZES] for image in own]
    *rows, sizes = (f"row{row}" for row in range(len(numbers[0]) // 4))
    atlas = contents.atlases[own[0].atlas]
    return {
        "N": layer,
        "FIELD_VALUES": _field_text(drawn_layout(atlas)),
        "SHARED_PAGE": _vector(shared_uniforms(atlas.shared)) if atlas.shared else None,
        "ROW_VALUES": "\n".join(_row_lines(numbers)),
        "FIELDS": 0,
        **{f"IMAGE{n}": row for n, row in enumerate(rows)},
        **_literal_rows("ATLAS", atlases[own[0].atlas], ATLAS_ROWS),
        f"ATLAS{PAGE_SIZES.start // 4}": sizes,
    }


def baked_shader(contents: Contents, batches: Sequence[Batch], language: str) -> str:
    """Of the batches that have one shader. Its number is in all its names, so that one program can hold several."""
    batch, images = batches[0], [contents.images[index] for one in batches for index in one.images]
    atlases = [contents.atlases[image.atlas] for image in images[: batch.layers]]
    samplers = [] if language == "glsl" else ["bilinear", "farFilter"]
    textures = {"map": "sampler2D", "table": "isampler2D", "far": "sampler2DArray"}
    textures |= {f"pages{layer}": "sampler2DArray" for layer in range(batch.layers)}
    textures |= dict.fromkeys(samplers, "sampler")
    values = {
        "COMPACT": bool(images[0].compact),
        "RESIDUAL": any(needs_residual(image, contents.atlases[image.atlas]) for image in images),
        "SHARED": bool(atlases[0].shared),
        "CHAINS": any(image.mips is not None for image in images),
        "LAYER_COUNT": batch.layers,
        "LAYERS": [_layer(contents, images, batch.layers, layer) for layer in range(batch.layers)],
        "MAP_MASK": batch.map_width - 1,
        "MAP_SHIFT": batch.map_width.bit_length() - 1,
        "PARAMETERS": ", ".join(f"{kind} {name}" for name, kind in textures.items()),
        "TEXTURES": ", ".join(textures),
        "FAR": ", ".join(["far", *samplers[1:]]),
        **_look_up([drawn_layout(atlas) for atlas in atlases]),
        **residual_values(language),
    }
    body = filled("baked_ways.glsl", values).replace("sampler2D map", "usampler2D map")
    text = filled(f"baked_head.{language}", values) + "\n" + translated(body, language)
    return re.sub(r"\b([Ee]pitome(?=[A-Z])|EPITOME(?=_))", rf"\g<1>{batch.shader}", text)
