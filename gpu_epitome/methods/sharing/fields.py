"""Shares an entry's bits among its fields, for the blocks that read a shared page.

Close views differ little, so most fields need only a narrow range, but which ones depends on the collection. For each
field and each number of bits, this finds the step and the range at which rounding costs least. Steps are powers of two
and ranges start on a step, so whole texels, a mirror and a gain of 1 stay exact. The bits then go where they save most.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from ...factoring.compact import CELL, SHARED_MATRIX
from ...factoring.layout import FIELDS, GAIN, MATRIX_ONE, OFFSET, TEXEL, XX, Field, Layout, X, Y, all_fields
from . import tuning
from .align import ALPHA_FIELDS, PIVOT, Fitted
from .quadtree import TILE

_WORDS = 1, 2, 3, 4
_MOST_BITS = 12  # of a field but a position
_FINER_STEPS = 5  # halvings: of the step that spans all values, and of a texel
_CONSTANT_POWERS = 0, 4, 6  # of two, to which a field of no bits may be rounded, so that it can land on a round value
_COLOUR_WEIGHTS = 1, 2 / 3, 1  # of luma, orange and green: the mean square of what each adds to a colour
_BOUNDS = {XX: SHARED_MATRIX, GAIN: 1 << 11, OFFSET: 1 << 18}  # from this field on


@dataclass(frozen=True)
class Sample:
    """Some blocks of one tier, each of which stands for `times` as many."""

    entries: np.ndarray
    steepness: np.ndarray  # [field][block]: the bits that its error costs, for each squared unit
    times: np.ndarray

    @classmethod
    def of(cls, fitted: Fitted, side: int, colours: int, times: float) -> "Sample":
        steepness = np.zeros(fitted.entries.shape)
        steepness[X : Y + 1] = fitted.detail / TEXEL**2
        steepness[XX:GAIN] = fitted.detail * side**2 / 12 / MATRIX_ONE**2
        for n, weight in enumerate(_COLOUR_WEIGHTS[:colours]):
            steepness[GAIN + n] = weight * fitted.contrast / TEXEL**2
            steepness[OFFSET + n] = weight * colours * side**2 / TEXEL**2
        return cls(fitted.entries, steepness * fitted.slope, np.full(len(fitted.slope), times))


def _costs(sample: Sample, field: int, side: int, options: Sequence[Field]) -> np.ndarray:
    """The bits that rounding costs with each. As with any error, the residual bounds what a large one does."""
    bits, base, step = np.array(options).T[..., None]
    values = sample.entries[field]
    misses = values - base - step * np.clip(np.rint((values - base) / step), 0, 2**bits - 1)
    cell_bits = tuning.RATE_SLOPE * (side // CELL) ** 2
    return cell_bits * np.log1p(sample.steepness[field] * misses**2 / cell_bits) @ sample.times


def _positions(sample: Sample, field: int, page_side: int) -> list[Field]:
    """They reach the whole page, and the centres of blocks that overhang it. A centre lies at half a texel."""
    low = min(int(sample.entries[field].min(initial=0)) // TEXEL, 0) - 1
    high = max(int(sample.entries[field].max(initial=0)) // TEXEL, page_side) + 1
    whole = (high - low).bit_length()
    return [Field(whole + finer, low * TEXEL + TEXEL // 2, TEXEL >> finer) for finer in range(_FINER_STEPS + 1)]


def _ranges(sample: Sample, field: int, bits: int) -> list[Field]:
    """Those worth trying: at steps from one that spans all the values to far finer ones, about three middles."""
    bound = _BOUNDS[max(first for first in _BOUNDS if first <= field)]
    order = np.argsort(sample.entries[field])
    values, weights = sample.entries[field][order], np.cumsum(np.sqrt(sample.steepness[field][order]) + 1e-12)
    low, median, high = values[np.searchsorted(weights, weights[-1] * np.array([0.01, 0.5, 0.99]))].tolist()
    widest = max(int(values[-1] - values[0]), 1).bit_length()
    powers = range(max(widest - bits - _FINER_STEPS, 0), max(widest - bits, 0) + 2) if bits else _CONSTANT_POWERS
    found = set()
    for power, middle in product(powers, (median, (low + high) / 2, (values[0] + values[-1]) / 2)):
        step, span = 1 << power, (2**bits - 1) << power
        base = max(min(round((middle - span / 2) / step), (bound - span) // step), -bound // step) * step
        if -bound <= base <= bound - span:
            found.add(Field(bits, int(base), step))
    return sorted(found) or [Field(bits)]


def _tier(sample: Sample, side: int, page_size: tuple[int, int]) -> list[tuple[float, tuple[Field, ...]]]:
    """The cost and the fields for each number of words, as a knapsack: by dynamic programming over the fields."""
    best: dict[int, tuple[float, dict[str, Field]]] = {0: (0.0, ALPHA_FIELDS)}  # by the bits so far
    for field in range(X, len(FIELDS)):
        if FIELDS[field] in ALPHA_FIELDS:
            continue
        if field <= Y:
            options = [[one] for one in _positions(sample, field, page_size[field - X])]
        else:
            options = [_ranges(sample, field, bits) for bits in range(_MOST_BITS + 1)]
        own = [min(zip(_costs(sample, field, side, some).tolist(), some)) for some in options]
        before, best = best, {}
        for bits, (cost, fields) in before.items():
            for more, one in own:
                if cost + more < best.get(bits + one.bits, (np.inf,))[0]:
                    best[bits + one.bits] = cost + more, fields | {FIELDS[field]: one}
    found = []
    for words in _WORDS:
        fitting = [best[bits] for bits in sorted(best) if bits <= 32 * words] or [(np.inf, {})]
        cost, fields = min(fitting, key=lambda pair: pair[0])
        found.append((cost, all_fields(fields)))
    return found


def layout_for(samples: Sequence[Sample], page_size: tuple[int, int]) -> Layout:
    """From a sample of each tier, none of them empty."""
    tiers = [_tier(sample, TILE >> tier, page_size) for tier, sample in enumerate(samples)]
    blocks = sum(sample.times.sum() for sample in samples)
    cost_of_word = tuning.WORD_SURCHARGE * 32 * blocks
    best = min(range(len(_WORDS)), key=lambda n: sum(tier[n][0] for tier in tiers) + cost_of_word * _WORDS[n])
    return Layout(TILE, _WORDS[best], tuple(tier[best][1] for tier in tiers), PIVOT, luma_chroma=True)


def with_matrices_of(fields: Sequence[Field], affines: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The affines with their matrices rounded to these fields, about the centres of their blocks."""
    bits, base, step = np.array(fields[XX:GAIN]).T[..., None]
    matrices = (base + step * np.rint((affines[:4] * MATRIX_ONE - base) / step).clip(0, 2**bits - 1)) / MATRIX_ONE
    shifts = ((affines[:4] - matrices).reshape(2, 2, -1) * centres).sum(axis=1)
    return np.vstack([matrices, affines[4:] + shifts]).astype(np.float32)
