"""The numbers that shaders/sampling.glsl reads, in rows of four: an image's, then its atlas's.

docs/format/exports.md lists them.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..factoring.compact import MAPPED_MIPS, Compact, SharedPage
from ..factoring.layout import FIELDS, GAIN, MATRIX_ONE, OFFSET, PAGE, TEXEL, XX, Field, Layout, X, Y, all_fields
from ..factoring.mips import last_mip, mapped_mips
from ..factoring.model import Atlas, Contents, Placed
from ..textures.formats import FORMATS

_HEAD = 20  # the numbers before the field table, of an atlas
PAGE_SIZES = slice(8, 12)  # of an atlas's numbers, those that give the size of its pages and of its map
_TIER_NUMBERS = 48
_IMAGE_HEAD = 16  # the numbers that an image has in every version
_COMPACT_NUMBERS = 12
IMAGE_NUMBERS = _IMAGE_HEAD + _COMPACT_NUMBERS  # in version 3
_NO_CURVE = (0,) * (1 + MAPPED_MIPS)
# The fields in the shader's order, four to a vector; the first has a spare place.
_LANES = [X, Y, PAGE, len(FIELDS), *range(XX, GAIN), *range(GAIN, OFFSET), *range(OFFSET, OFFSET + 4)]


def _unmapped() -> Layout:
    """Entries of no words, whose blocks the shader leaves where they are."""
    tile = 256
    centre, one = Field(base=(tile - 1) * TEXEL // 2), Field(base=MATRIX_ONE)
    gains = {f"gain{n}": Field(base=TEXEL) for n in range(4)}
    return Layout(tile, 0, (all_fields({"x": centre, "y": centre, "xx": one, "yy": one} | gains),))


def drawn_layout(atlas: Atlas) -> Layout:
    return atlas.layout or _unmapped()


def _swizzle(atlas: Atlas) -> list[int]:
    """Which channel of a page's texel holds red, green, blue and alpha. Loaders put a grey PNG's alpha in alpha."""
    form = FORMATS.get(atlas.texture)
    channels = form.plane_channels(atlas.planes) if form else [*range(atlas.page_colours), 3]
    return [channels[colour % atlas.page_colours] for colour in range(3)] + [channels[-1]]


def _fields(layout: Layout) -> tuple[tuple[int, ...], list[int]]:
    """The row that says which of an entry's words to fetch, and the field table."""
    shift, largest, base, step = layout.table.transpose(2, 0, 1)
    bits = np.bitwise_count(largest)
    last_bit = np.where(bits, shift + bits - 1, 0)
    ends = np.where(bits, last_bit // 32 + 1, 0)
    geometry_end = max(ends[:, :GAIN].max(), 2 * layout.copies)
    end = max(ends.max(), geometry_end)
    colour_start = np.where(bits, shift // 32, end)[:, GAIN:].min()
    table = np.pad([32 * last_bit + bits, base, step], ((0, 0), (0, 0), (0, 1)))[..., _LANES]
    rows = table.reshape(3, -1, 4, 4).transpose(1, 2, 0, 3)  # [tier][vector][bits, base or step][lane]
    return (layout.words, geometry_end, colour_start, end), rows.ravel().tolist()


def _starts(parts: Compact | SharedPage) -> list[int]:
    return [-1 if start is None else int(start) for start in (parts.base, parts.residual)]


def shared_uniforms(page: SharedPage) -> list[int]:
    return [page.width, page.height, *_starts(page)]


def atlas_uniforms(atlas: Atlas) -> list[int]:
    """Those of its shared page, if it has one, follow its own."""
    layout, (count, height, width, planes) = drawn_layout(atlas), atlas.pages.shape
    words, table = _fields(layout)
    head = [
        (layout.tile, layout.splits, layout.pivot, mapped_mips(atlas.layout)),
        words,
        (width, height, count, max(atlas.map_shape[1], 1)),
        _swizzle(atlas),
        (layout.copies + 2 * layout.holes, atlas.premultiplied, planes > atlas.page_colours, atlas.page_colours == 1),
    ]
    return np.ravel(head).tolist() + table + (shared_uniforms(atlas.shared) if atlas.shared else [])


def split_at_shared_page(uniforms: list[int]) -> tuple[list[int], list[int]]:
    """An atlas's own uniforms, and its shared page's."""
    end = _HEAD + _TIER_NUMBERS * (sum(uniforms[1:2]) + 1)
    return uniforms[:end], uniforms[end:]


def described_tiers(uniforms: list[int]) -> list[dict[str, list[int]]]:
    """Back from an atlas's uniforms to the `levels` of its layout's description."""
    table = uniforms[_HEAD:]
    tiers = []
    for start in range(0, len(table) - _TIER_NUMBERS + 1, _TIER_NUMBERS):
        places = {FIELDS[f]: start + n // 4 * 12 + n % 4 for n, f in enumerate(_LANES) if f < len(FIELDS)}
        tiers.append({name: [table[at] % 32, table[at + 4], table[at + 8]] for name, at in places.items()})
    return tiers


def has_entries(atlas: Atlas) -> bool:
    """An image stored whole counts: its page is drawn as by entries."""
    return not atlas.layout or atlas.layout.has_entries


def compact_uniforms(image: Placed, atlas: Atlas) -> list[int]:
    """What follows every image's own in version 3."""
    if not (compact := image.compact):
        return [0] * _COMPACT_NUMBERS
    entries = has_entries(atlas) * (2 if atlas.shared else 1)
    rows = [
        (1, entries, *_starts(compact)),
        (image.info.kind == "color", compact.rebuilds_z, 0, 0),
        compact.alpha_curve or _NO_CURVE,
    ]
    return [int(number) for row in rows for number in row]


def described_compact(uniforms: list[int]) -> dict[str, Any] | None:
    """Back from an image's uniforms to the `compact` of its description."""
    is_compact, _, base, residual, _, rebuilds_z, _, _, *curve = uniforms[_IMAGE_HEAD:]
    starts = {key: None if start == -1 else start for key, start in (("base", base), ("residual", residual))}
    others = {"alpha_curve": curve if any(curve) else [], "rebuilds_z": rebuilds_z != 0}
    return starts | others if is_compact else None


def image_uniforms(image: Placed, atlas: Atlas, settings: Mapping[str, Any]) -> list[int]:
    info, layout = image.info, drawn_layout(atlas)
    # Hardware filters are too coarse for 16 bits, and for a promise about single samples.
    exact = info.depth == 16 or not info.rms or "max_error" in settings or "protect" in settings
    last = 0 if image.mips is None else last_mip(info.width, info.height)
    rows = [
        (False, False, exact, info.kind == "color"),
        (info.width, info.height, info.channels, info.depth),
        (image.start, layout.grid(info.width, 1)[0], image.mips or 0, last),
        (image.wrap == "repeat", image.filter == "nearest", image.coverage, layout.luma_chroma and info.channels > 2),
    ]
    return [int(number) for row in rows for number in row]


def image_numbers(contents: Contents, image: Placed) -> list[int]:
    """All of an image's uniforms, for the version of its file."""
    atlas = contents.atlases[image.atlas]
    numbers = image_uniforms(image, atlas, contents.settings)
    return numbers + compact_uniforms(image, atlas) if contents.version > 1 else numbers
