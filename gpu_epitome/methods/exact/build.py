"""From a plan to pages and a map.

The kept cells are packed as charts, and each leaf of the quadtree gets an entry that follows its texels there. Only
then is the layout chosen: every field of every tier takes the fewest bits that hold the values which occur.
"""

import numpy as np

from ...charts.pack import LARGEST_CHART, Packing, pack
from ...factoring import layout as fields
from ...factoring.layout import FIELDS, MATRIX_ONE, ORIENTATIONS, TEXEL, Field, Layout, build_map, first_node
from ...search.canvas import Canvas
from ..result import Built
from .plan import Plan, Tier, kept_rectangles, leaves_by_tier
from .repeats import OWN

_WIDTHS = (1.0, 0.8, 1.25, 0.6, 0.4)  # of the pages, relative to a square's
_MANY_RECTANGLES = 5000  # from here on only the first width is tried, since each costs a whole packing


def _packed(canvas: Canvas, plan: Plan, rectangles: np.ndarray) -> Packing:
    return pack(
        np.column_stack([rectangles, np.arange(len(rectangles))]),
        (canvas.height // plan.cell, canvas.width // plan.cell),
        plan.cell,
        limits=(LARGEST_CHART,),
        widths=_WIDTHS if len(rectangles) < _MANY_RECTANGLES else _WIDTHS[:1],
        unit=plan.tiers[-1].repeats.size // plan.cell,
        page_side=canvas.group.page_side,
    )


def _field_values(tier: Tier, blocks: np.ndarray) -> np.ndarray:
    """Of the entries that draw these blocks from the canvas."""
    repeats = tier.repeats
    kinds = repeats.kind[blocks]
    options, flat = tier.options[kinds], repeats.flat[kinds, None]
    turn = ORIENTATIONS[repeats.orientations(blocks, options)]
    moved = (turn @ repeats.skipped[blocks, :, None])[..., 0]
    centre = (repeats.windows[kinds, options] + moved) * TEXEL + (repeats.size - 1) * TEXEL // 2
    # A flat block's matrix is 0, so that it reads one spot. That lies on the same grid as the other blocks' centres.
    first_texel = repeats.windows[kinds, OWN] + repeats.skipped[repeats.first[kinds]]
    spot = first_texel * TEXEL + (0 if repeats.size % 2 else TEXEL // 2)
    values = np.zeros((len(blocks), len(FIELDS)), np.int64)
    values[:, fields.X : fields.Y + 1] = np.where(flat, spot, centre)
    values[:, fields.XX : fields.YY + 1] = turn.reshape(-1, 4) * MATRIX_ONE * ~flat
    values[:, [fields.GAIN, fields.GAIN + 3]] = TEXEL  # of luma and of alpha
    return values


def _tightest_field(values: np.ndarray) -> Field:
    if not len(values):
        return Field()
    base = int(values.min())
    step = int(np.gcd.reduce(values - base)) or 1
    return Field(((int(values.max()) - base) // step).bit_length(), base, step)


def _tightest_layout(tile: int, values_by_tier: list[np.ndarray]) -> Layout:
    tiers = tuple(tuple(map(_tightest_field, values.T)) for values in values_by_tier)
    bits = max(sum(field.bits for field in tier) for tier in tiers)
    return Layout(tile, max(1, -(-bits // 32)), tiers, luma_chroma=True)


def build(canvas: Canvas, plan: Plan) -> Built:
    rectangles, owners = kept_rectangles(plan.tiers, plan.cell)
    packing, top = _packed(canvas, plan, rectangles), plan.tiers[0].repeats
    split = np.zeros((len(top.kind), first_node(len(plan.tiers))), bool)  # [tile][node]
    tiles = np.arange(len(top.kind))  # of each block of the tier in hand
    nodes_by_tier, values_by_tier = [], []  # of the leaves; nodes count through all the tiles
    for number, (tier, leaves) in enumerate(zip(plan.tiers, leaves_by_tier(plan.tiers))):
        column, row = tier.repeats.position.T % (1 << number)
        nodes = fields.node_at(number, column, row)
        split[tiles, nodes] = ~tier.whole
        values = _field_values(tier, leaves)
        packing.move(values, owners[number])
        nodes_by_tier.append(tiles[leaves] * split.shape[1] + nodes[leaves])
        values_by_tier.append(values)
        if tier.parents is not None:
            tiles = tiles[tier.parents]
    layout = _tightest_layout(top.size, values_by_tier)
    # Every node that is not split is a leaf; those outside the image keep the entry of all zero bits.
    in_map = fields.leaves_of(split)
    order, entries = np.flatnonzero(in_map), np.zeros((in_map.sum(), layout.words), np.uint32)
    for number, (nodes, values) in enumerate(zip(nodes_by_tier, values_by_tier)):
        entries[np.searchsorted(order, nodes)] = layout.pack(np.full(len(nodes), number), values)
    atlas = canvas.cut(packing.origins, plan.cell, build_map(layout, in_map, entries), layout)
    return Built.of([atlas], canvas.group, {"method": "exact"})
