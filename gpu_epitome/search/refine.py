"""From rough candidates to measured map entries (kernels/klt.c and score.c)."""

import numpy as np

from ..device import Buffer
from ..factoring.layout import FIELDS, Layout
from .tiles import Page, Tiles

NEVER = 1e30
_LEAST_SQUARES, _MEAN_RATIO = range(2)


def align(
    tiles: Tiles, page: Page, nodes: Buffer, size: int, candidates: Buffer, steps: int, first_slot: int, affine: bool
) -> None:
    """Move each candidate from `first_slot` on by KLT."""
    device, (count, _, slots) = tiles.device, candidates.shape
    pitch = 1 + size // 24
    device.program("klt").klt(
        count * slots // device.lanes,
        *(tiles.guides, nodes, tiles.side, tiles.splits, tiles.count, page.quads, page.width, page.height),
        *(slots, first_slot, steps, pitch, int(affine), candidates),
        cost=steps * (500 + 120 * (size / pitch) ** 2),
    )


def score(
    tiles: Tiles,
    page: Page,
    nodes: Buffer,
    size: int,
    candidates: Buffer,
    layout: Layout,
    fields: Buffer,
    largest_gain: float | None = None,
) -> tuple[Buffer, Buffer]:
    """Entries, int[block][FIELDS][slot], and their plain and weighted errors, float[block][2][slot].

    `fields` is one level of the layout's table. With `largest_gain`, gains are the ratios of means, up to that.
    """
    device, group, (count, _, slots) = tiles.device, tiles.group, candidates.shape
    entries, errors = device.empty((count, len(FIELDS), slots), np.int32), device.empty((count, 2, slots), np.float32)
    device.program("score", **group.constants(tiles.page_colours)).score(
        count * slots // device.lanes,
        *(
            tiles.pixels,
            tiles.weights,
            tiles.rim,
            nodes,
            tiles.side,
            tiles.splits,
            page.texels,
            page.width,
            page.height,
        ),
        *(fields, layout.pivot, int(layout.luma_chroma)),
        *(_LEAST_SQUARES if largest_gain is None else _MEAN_RATIO, largest_gain or 0),
        65535 if group.max_error is None else group.max_error,
        65535 if group.tolerance is None else group.tolerance * (1 - 1e-5),  # a hair under, for the rounding of sums
        *(group.coverage_rule, int(group.premultiplied), slots, candidates, entries, errors),
        cost=500 + 250 * tiles.planes * size**2,
    )
    return entries, errors
