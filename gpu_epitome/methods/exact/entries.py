"""From the leaves of a quadtree to a map.

Each leaf gets an entry that follows its texels. Only then is the layout chosen: every field of every tier takes the
fewest bits that hold the values which occur.
"""

from collections.abc import Sequence

import numpy as np

from ...factoring import layout as fields
from ...factoring.layout import FIELDS, MATRIX_ONE, ORIENTATIONS, TEXEL, Field, Layout, build_map, first_node
from .plan import Tier, leaves_by_tier
from .repeats import OWN

DRAWN = -1  # in place of a first texel, for a block that is not verbatim


def field_values(tier: Tier, blocks: np.ndarray) -> np.ndarray:
    """Of the entries that draw these blocks from the canvas."""
    repeats = tier.repeats
    patterns = repeats.pattern[blocks]
    options, flat = tier.options[patterns], repeats.flat[patterns, None]
    turn = ORIENTATIONS[repeats.orientations(blocks, options)]
    moved = (turn @ repeats.skipped[blocks, :, None])[..., 0]
    centre = (repeats.windows[patterns, options] + moved) * TEXEL + (repeats.size - 1) * TEXEL // 2
    # A flat block's matrix is 0, so that it reads one spot. That lies on the same grid as the other blocks' centres.
    first_texel = repeats.windows[patterns, OWN] + repeats.skipped[repeats.first[patterns]]
    spot = first_texel * TEXEL + (0 if repeats.size % 2 else TEXEL // 2)
    values = np.zeros((len(blocks), len(FIELDS)), np.int64)
    values[:, fields.X : fields.Y + 1] = np.where(flat, spot, centre)
    values[:, fields.XX : fields.YY + 1] = np.where(flat, 0, turn.reshape(-1, 4) * MATRIX_ONE)
    values[:, [fields.GAIN, fields.GAIN + 3]] = TEXEL  # of luma and of alpha
    return values


def _tightest_field(values: np.ndarray) -> Field:
    if not len(values):
        return Field()
    base = int(values.min())
    step = int(np.gcd.reduce(values - base)) or 1
    return Field(((int(values.max()) - base) // step).bit_length(), base, step)


def _tightest_layout(tile: int, values_by_tier: list[np.ndarray], copies: bool) -> Layout:
    tiers = tuple(tuple(map(_tightest_field, values.T)) for values in values_by_tier)
    bits = copies + max(sum(field.bits for field in tier) for tier in tiers)
    return Layout(tile, max(2 if copies else 1, -(-bits // 32)), tiers, luma_chroma=True, copies=copies)


def map_of(
    tiers: tuple[Tier, ...], values_by_tier: list[np.ndarray], first_texels: Sequence[np.ndarray] = ()
) -> tuple[np.ndarray, Layout]:
    """The words and their layout. Each tier's leaves come with their fields, and perhaps a first texel or DRAWN."""
    first_texels = first_texels or [np.full(len(values), DRAWN) for values in values_by_tier]
    top = tiers[0].repeats
    split = np.zeros((len(top.pattern), first_node(len(tiers))), bool)  # [tile][node]
    tiles = np.arange(len(top.pattern))  # of each block of the tier in hand
    nodes_by_tier = []  # of the leaves; nodes count through all the tiles
    for number, (tier, leaves) in enumerate(zip(tiers, leaves_by_tier(tiers))):
        column, row = tier.repeats.position.T % (1 << number)
        nodes = fields.node_at(number, column, row)
        split[tiles, nodes] = ~tier.whole
        nodes_by_tier.append(tiles[leaves] * split.shape[1] + nodes[leaves])
        if tier.parents is not None:
            tiles = tiles[tier.parents]

    drawn_values = [values[texels == DRAWN] for values, texels in zip(values_by_tier, first_texels)]
    layout = _tightest_layout(top.size, drawn_values, copies=any((texels != DRAWN).any() for texels in first_texels))
    # Every node that is not split is a leaf; those outside the image keep the entry of all zero bits.
    in_map = fields.leaves_of(split)
    order, entries = np.flatnonzero(in_map), np.zeros((in_map.sum(), layout.words), np.uint32)
    for number, (nodes, values, texels) in enumerate(zip(nodes_by_tier, drawn_values, first_texels)):
        rows, drawn = np.searchsorted(order, nodes), texels == DRAWN
        entries[rows[drawn]] = layout.pack(np.full(len(values), number), values)
        if layout.copies:
            entries[rows[~drawn], 0] = 1
            entries[rows[~drawn], 1] = texels[~drawn]
    return build_map(layout, in_map, entries), layout
