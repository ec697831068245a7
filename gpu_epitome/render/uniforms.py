"""The numbers that shaders/image.glsl reads, in rows of four: an image's, then its atlas's.

docs/format/exports.md lists them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..factoring.compact import MAPPED_MIPS, Compact, SharedPage
from ..factoring.layout import FIELDS, GAIN, MATRIX_ONE, OFFSET, PAGE, TEXEL, XX, Field, Layout, X, Y, all_fields
from ..factoring.mips import last_mip, mapped_mips
from ..factoring.model import Atlas, Contents, Placed
from ..textures.formats import FORMATS

IMAGE_ROWS = {1: 4, 3: 7}  # by the format's version; version 3 adds those of `compact`
ATLAS_ROWS = 5  # before its field table
TIER_ROWS = 12  # in that table
PAGE_SIZES = slice(8, 12)  # of an atlas's numbers, those that give the size of its pages and of its map
_SPLITS = 1  # of an atlas's numbers, the one that says how often a tile may split
_NO_ENTRIES, _READS_PAGES, _READS_SHARED = range(3)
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
    layout = drawn_layout(atlas)
    count, height, width, planes = atlas.pages.shape
    has_alpha, is_grey = planes > atlas.page_colours, atlas.page_colours == 1
    words, table = _fields(layout)
    head = [
        (layout.tile, layout.splits, layout.pivot, mapped_mips(atlas.layout)),
        words,
        (width, height, count, max(atlas.map_shape[1], 1)),
        _swizzle(atlas),
        (layout.copies + 2 * layout.holes, atlas.premultiplied, has_alpha, is_grey),
    ]
    return np.ravel(head).tolist() + table + (shared_uniforms(atlas.shared) if atlas.shared else [])


def split_at_shared_page(uniforms: list[int]) -> tuple[list[int], list[int]]:
    """An atlas's own uniforms, and its shared page's."""
    splits = uniforms[_SPLITS] if len(uniforms) > _SPLITS else 0
    end = 4 * (ATLAS_ROWS + TIER_ROWS * (splits + 1))
    return uniforms[:end], uniforms[end:]


def described_tiers(uniforms: list[int]) -> list[dict[str, list[int]]]:
    """Back from an atlas's uniforms to the `levels` of its layout's description."""
    table, tier_numbers = uniforms[4 * ATLAS_ROWS :], 4 * TIER_ROWS
    tiers = []
    for start in range(0, len(table) - tier_numbers + 1, tier_numbers):
        tier = {}
        for number, field in enumerate(_LANES):
            vector, lane = divmod(number, 4)
            bits, base, step = (table[start + 4 * (3 * vector + row) + lane] for row in range(3))
            if field < len(FIELDS):
                tier[FIELDS[field]] = [bits % 32, base, step]
        tiers.append(tier)
    return tiers


def has_entries(atlas: Atlas) -> bool:
    """An image stored whole counts: its page is drawn as by entries."""
    return not atlas.layout or atlas.layout.has_entries


def _compact_rows(image: Placed, atlas: Atlas) -> list[Sequence[int]]:
    compact = image.compact
    if not compact:
        return [(0, 0, 0, 0)] * (IMAGE_ROWS[3] - IMAGE_ROWS[1])
    entries = _NO_ENTRIES
    if has_entries(atlas):
        entries = _READS_SHARED if atlas.shared else _READS_PAGES
    return [
        (1, entries, *_starts(compact)),
        (image.info.kind == "color", compact.rebuilds_z, 0, 0),
        compact.alpha_curve or _NO_CURVE,
    ]


def described_compact(uniforms: list[int]) -> dict[str, Any] | None:
    """Back from an image's uniforms to the `compact` of its description."""
    is_compact, _, base, residual, _, rebuilds_z, _, _, *curve = uniforms[4 * IMAGE_ROWS[1] :]
    starts = {key: None if start == -1 else start for key, start in (("base", base), ("residual", residual))}
    others = {"alpha_curve": curve if any(curve) else [], "rebuilds_z": rebuilds_z != 0}
    return starts | others if is_compact else None


def image_uniforms(contents: Contents, image: Placed) -> list[int]:
    atlas, info, settings = contents.atlases[image.atlas], image.info, contents.settings
    layout = drawn_layout(atlas)
    # Hardware filters are too coarse for 16 bits, and for a promise about single samples.
    exact = info.depth == 16 or not info.rms or "max_error" in settings or "protect" in settings
    last = 0 if image.mips is None else last_mip(info.width, info.height)
    flip_v = flip_pages = False  # switches for the user
    rows: list[Sequence[int]] = [
        (flip_v, flip_pages, exact, info.kind == "color"),
        (info.width, info.height, info.channels, info.depth),
        (image.start, layout.grid(info.width, 1)[0], image.mips or 0, last),
        (image.wrap == "repeat", image.filter == "nearest", image.coverage, layout.luma_chroma and info.channels > 2),
    ]
    if contents.version > 1:
        rows += _compact_rows(image, atlas)
    return [int(number) for row in rows for number in row]
