"""From rough candidates to measured map entries (kernels/search/klt.c and score.c).

A search leaves a candidate within a texel or two of a good match. `align` closes that gap by KLT: a few Gauss-Newton
steps on its position and matrix, in grey. `score` then rounds it to the fields of a map entry, fits the entry's colour
terms, and measures the error of the pixels that a decoder would draw. `candidates.py` describes the buffers.
"""

import numpy as np

from ..basics.limits import NO_LIMIT
from ..device import Buffer
from ..factoring.layout import FIELDS, Layout
from .node_list import NodeList
from .tiles import Page, Tiles

NEVER = 1e30  # the error of what may not be used, as in the kernels
_LEAST_SQUARES, _MEAN_RATIO = range(2)


def align(
    tiles: Tiles, page: Page, nodes: NodeList, candidates: Buffer, steps: int, first_slot: int = 0, affine: bool = True
) -> None:
    """Move each candidate from `first_slot` on by KLT."""
    slots = candidates.shape[2]
    items, cost = nodes.in_teams(slots, lambda size: steps * (500 + 80 * (size / (1 + size // 24)) ** 2))
    tiles.device.program("search/klt").klt(
        items,
        guides=tiles.guides,
        nodes=nodes.buffer,
        side=tiles.side,
        splits=tiles.splits,
        tiles=tiles.count,
        quads=page.quads,
        width=page.width,
        height=page.height,
        slots=slots,
        first_slot=first_slot,
        steps=steps,
        affine=affine,
        candidates=candidates,
        cost=cost,
    )


def score(
    tiles: Tiles, page: Page, nodes: NodeList, candidates: Buffer, layout: Layout, largest_gain: float | None = None
) -> tuple[Buffer, Buffer]:
    """Entries, int[block][FIELDS][slot], and their plain and weighted errors, float[block][2][slot].

    With `largest_gain`, gains are the ratios of means, up to that.
    """
    device, group, (count, _, slots) = tiles.device, tiles.group, candidates.shape
    entries, errors = device.empty((count, len(FIELDS), slots), np.int32), device.empty((count, 2, slots), np.float32)
    items, cost = nodes.in_teams(slots, lambda size: 500 + (100 + 70 * tiles.planes) * size**2)
    device.program("search/score", **group.constants(tiles.page_colours)).score(
        items,
        pixels=tiles.pixels,
        weights=tiles.weights,
        rim=tiles.rim,
        nodes=nodes.buffer,
        side=tiles.side,
        splits=tiles.splits,
        page=page.texels,
        quads=page.quads,
        width=page.width,
        height=page.height,
        layout=tiles.table_of(layout),
        first_tier=tiles.splits - layout.splits,
        pivot=layout.pivot,
        luma_chroma=layout.luma_chroma,
        fit=_LEAST_SQUARES if largest_gain is None else _MEAN_RATIO,
        largest_gain=largest_gain or 0,
        max_error=NO_LIMIT if group.max_error is None else group.max_error,
        # A hair under, for the rounding of sums.
        tolerance=NO_LIMIT if group.tolerance is None else group.tolerance * (1 - 1e-5),
        coverage=group.coverage_rule,
        premultiplied=group.premultiplied,
        slots=slots,
        candidates=candidates,
        entries=entries,
        errors=errors,
        cost=cost,
    )
    return entries, errors
