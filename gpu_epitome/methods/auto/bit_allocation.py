"""Shares an entry's bits among its fields, for one input and one block size.

Rounding a field to steps of q adds about `stiffness * q^2 / 12` to a block's squared error. Bits go one by one to
the field where they remove the most.
"""

import heapq
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np

from ...factoring.layout import MATRIX_ONE, TEXEL, Field, Layout, all_fields
from ...search.tiles import AXIS, ENERGY, MEAN, Tiles
from . import tuning

_CODE_VALUE = 256  # one 8-bit code value in an offset
_SAMPLED_BLOCKS = 50_000  # enough for the ends of a range
_GEOMETRY = -1
_Key = tuple[int, str]  # a layer, or _GEOMETRY, and a field


class _Need(NamedTuple):
    """How one field's error falls with its bits."""

    stiffness: float  # squared error per squared unit of the field
    fewest_bits: int
    field: Callable[[int], Field]
    fixed_width: float = 0  # the spread of what a field of no bits cannot follow

    def error(self, bits: int) -> float:
        return self.stiffness * (self.field(bits).step if bits else self.fixed_width) ** 2 / 12


@cache
def _position_field(whole_bits: int, size: int, bits: int) -> Field:
    """Whole texels are always on the grid: a copy is sharpest there."""
    step = max(1, TEXEL >> (bits - whole_bits))
    return Field(bits, (size - 1) * TEXEL // 2 % step, step)


def _position(extent: int, size: int, stiffness: float) -> _Need:
    whole_bits = max(1, (extent - 1).bit_length())
    return _Need(stiffness / TEXEL**2, whole_bits, partial(_position_field, whole_bits, size))


@cache
def _matrix_field(bits: int) -> Field:
    """Zero and one are on the grid, and it reaches about as far as the largest scale."""
    steps_to_one = max(1, round((2 ** (bits - 1) - 0.5) / tuning.LARGEST_SCALE - 0.2))
    step = max(1, round(MATRIX_ONE / steps_to_one))
    return Field(bits, -(2 ** (bits - 1)) * step, step)


@lru_cache(4096)
def _range_field(low: float, high: float, bits: int) -> Field:
    """Zero is on the grid, so that grey stays grey and flat stays flat."""
    if not bits:
        return Field(0, 0 if low <= 0 <= high else round((low + high) / 2))
    step = max(1, math.ceil((high - low) / 2**bits))
    return Field(bits, step * round(((low + high) / step - 2**bits + 1) / 2), step)


def _range(low: float, high: float, unit: int, stiffness: float, fewest_bits: int = 0) -> _Need:
    low, high = float(low * unit), float(high * unit)
    return _Need(stiffness / unit**2, fewest_bits, partial(_range_field, low, high), high - low)


def _percentiles(rows: np.ndarray, low: float) -> tuple[np.ndarray, np.ndarray]:
    """Of each column, `low` percent from either end. A sort is several times as fast as NumPy's own function."""
    ordered, rank = np.sort(rows.T.astype(np.float32, "C")), round(low / 100 * (len(rows) - 1))
    return ordered[:, rank].astype(float), ordered[:, -1 - rank].astype(float)


def _luma_chroma(rgb: np.ndarray) -> np.ndarray:
    return rgb @ (np.array([[1, 2, -1], [2, 0, 2], [1, -2, -1]], np.float32) / 4)


@dataclass(frozen=True)
class Spread:
    """The ranges that the colour terms of one input must cover, as (luma, orange, green)."""

    low_means: np.ndarray
    high_means: np.ndarray
    low_slopes: np.ndarray
    high_slopes: np.ndarray

    @classmethod
    def of(cls, tiles: Tiles, statistics: np.ndarray) -> "Spread":
        known = statistics[:, -(4**tiles.splits) :].reshape(-1, statistics.shape[2])
        known = known[:: 1 + len(known) // _SAMPLED_BLOCKS]
        channels = [0, 1, 2] if tiles.group.colours == 3 else [0, 0, 0]
        means = _luma_chroma(known[:, MEAN:][:, channels])
        slopes = _luma_chroma(known[:, AXIS:][:, channels]) * np.sqrt(3)
        # Only the slopes of blocks with some contrast matter.
        busy = slopes[known[:, ENERGY] >= np.sort(known[:, ENERGY])[len(known) // 2]] * tiles.group.coloured
        return cls(*_percentiles(means, tuning.RARE_MEANS), *_percentiles(busy, tuning.RARE_SLOPES))

    def with_means_of(self, others: Sequence["Spread"]) -> "Spread":
        low = np.min([spread.low_means for spread in (self, *others)], axis=0)
        high = np.max([spread.high_means for spread in (self, *others)], axis=0)
        return replace(self, low_means=low, high_means=high)


class LayerNeeds(NamedTuple):
    """What one layer asks of an entry."""

    tiles: Tiles
    spread: Spread
    weight: float
    energies: np.ndarray  # for each tier, the typical weighted squared contrast of a block in the map


def _geometry_needs(size: int, energy: float, page: tuple[int, int]) -> dict[str, _Need]:
    slope = energy * tuning.SHARPNESS / size
    needs = {"x": _position(page[0], size, slope), "y": _position(page[1], size, slope)}
    return needs | {
        name: _Need(slope * size**2 / 12 / MATRIX_ONE**2, 2, _matrix_field) for name in ("xx", "xy", "yx", "yy")
    }


def _colour_needs(layer: LayerNeeds, tier: int) -> dict[str, _Need]:
    tiles, spread, weight, _ = layer
    size, energy = tiles.side >> tier, float(layer.energies[tier])
    colours, pixels, needs = tiles.group.colours, weight * size * size, {}
    patch = max(energy / colours, pixels * tuning.FAINTEST_PATCH / tiles.contrast**2)
    area = pixels * max(1, size / 8)  # large blocks are the smooth ones, where a step in colour shows
    margin = tuning.OFFSET_MARGIN * (spread.high_means - spread.low_means)
    low, high = spread.low_means - margin, spread.high_means + margin
    needs["gain0"] = _range(-tuning.LARGEST_GAIN, tuning.LARGEST_GAIN, TEXEL, colours * patch, fewest_bits=2)
    needs["offset0"] = _range(low[0], high[0], _CODE_VALUE, colours * area, fewest_bits=2)
    if colours == 3 and tiles.group.coloured:
        for term, share in ((1, 2), (2, 3)):  # how much of the term reaches red, green and blue, squared
            reach = max(-spread.low_slopes[term], spread.high_slopes[term]) * (1 if tiles.page_colours == 1 else 0.5)
            reach = max(reach, tiles.group.normals)  # a mirror changes the sign of one channel alone
            needs[f"gain{term}"] = _range(-reach, reach, TEXEL, share * patch)
            needs[f"offset{term}"] = _range(low[term], high[term], _CODE_VALUE, share * area)
    if tiles.group.alpha:
        needs["gain3"] = _range(*tuning.ALPHA_GAINS, TEXEL, patch, fewest_bits=3)
        needs["offset3"] = _range(*tuning.ALPHA_OFFSETS, _CODE_VALUE, pixels, fewest_bits=4)
    return needs


def _share(needs: dict[_Key, _Need], total: int) -> tuple[dict[_Key, int], float]:
    """Each field's bits, and the error that rounding then adds."""
    bits = {name: need.fewest_bits for name, need in needs.items()}
    spare = total - sum(bits.values())

    def offer(name: _Key, error: float) -> tuple[float, _Key, float]:
        """What one more bit would change, and the error then left."""
        left = needs[name].error(bits[name] + 1)
        return left - error, name, left

    errors = {name: need.error(need.fewest_bits) for name, need in needs.items()}
    offers = sorted(map(offer, needs, errors.values()))
    for _ in range(spare):
        change, name, left = offers[0]
        if change >= 0:
            break
        bits[name], errors[name] = bits[name] + 1, left
        heapq.heapreplace(offers, offer(name, left))
    return bits, sum(errors.values()) if spare >= 0 else math.inf


def _tier_needs(layers: Sequence[LayerNeeds], tier: int, page: tuple[int, int]) -> dict[_Key, _Need]:
    energy = float(sum(layer.energies[tier] for layer in layers))
    parts = {_GEOMETRY: _geometry_needs(layers[0].tiles.side >> tier, energy, page)}
    parts |= {n: _colour_needs(layer, tier) for n, layer in enumerate(layers)}
    return {(owner, name): need for owner, part in parts.items() for name, need in part.items()}


def _entry_words(needs: dict[_Key, _Need], rd_lambda: float, copies: bool) -> int:
    """For as long as one more pays."""
    words, cost = tuning.ENTRY_WORDS[0], math.inf
    for more in tuning.ENTRY_WORDS:
        more_cost = _share(needs, 32 * more - copies)[1] + tuning.WORD_SURCHARGE * rd_lambda * 32 * more
        if more_cost > cost:
            break
        words, cost = more, more_cost
    return words


def plan_layouts(
    layers: Sequence[LayerNeeds], first_tier: int, page: tuple[int, int], rd_lambda: float, copies: bool
) -> list[Layout]:
    """Each layer's view of one entry: the shared geometry, then the layers' colour terms in turn."""
    side, splits = layers[0].tiles.side, layers[0].tiles.splits
    needs = [_tier_needs(layers, tier, page) for tier in range(first_tier, splits + 1)]
    words = _entry_words(needs[max(0, len(needs) - 2)], rd_lambda, copies)  # the second finest tier is the typical one
    planned = []
    for own in needs:
        bits, _ = _share(own, 32 * words - copies)
        planned.append({key: own[key].field(count) for key, count in bits.items()})
    layouts = []
    for n, layer in enumerate(layers):
        tiers, skips = [], []
        for fields in planned:
            tiers.append(all_fields({name: f for (owner, name), f in fields.items() if owner in (_GEOMETRY, n)}))
            skips.append(sum(f.bits for (owner, _), f in fields.items() if 0 <= owner < n))
        mid_grey = layer.tiles.black + 128 / layer.tiles.contrast
        layouts.append(
            Layout(
                tile=side >> first_tier,
                words=words,
                tiers=tuple(tiers),
                pivot=min(round(mid_grey * _CODE_VALUE), 65535),
                luma_chroma=True,
                copies=copies,
                skips=tuple(skips) if n else (),
            )
        )
    return layouts
