"""A tier's table while it is learned: a page of shapes, and the vectors that give them colour and strength.

The page starts as one that suits most photographs, and the vectors as steps of strength along the residual's principal
colours. After each pass over a sample, both take a step of least squares towards the blocks that used them, as in
k-means. Every array here has a first axis of families, which never affect each other.
"""

from functools import cache
from pathlib import Path

import numpy as np

from ...device import Buffer, Program
from ...factoring.compact import PAGE_SHAPE, TIERS, VECTORS
from ...search.group import Group
from . import tuning
from .sizes import SEARCH_FLOATS, TERM_UNIT, TEXEL_UNIT

FIRST_PAGES = Path(__file__).with_name("first_pages.bin")
_TEXELS = PAGE_SHAPE[0] * PAGE_SHAPE[1]
_TERMS = 4  # of a stored vector, whatever the channels
_STRONGEST = 127.0  # code values, which a term can hold
_TINY = 1e-9  # keeps a length from being 0


@cache
def _first_pages() -> np.ndarray:
    """For cells, and for larger blocks. `python bench/first_pages.py` learns them."""
    return np.fromfile(FIRST_PAGES, np.int8).reshape(2, *PAGE_SHAPE)


def _principal_colours(products: np.ndarray) -> np.ndarray:
    """[family][axis][colour], the strongest first."""
    axes = np.linalg.eigh(products)[1].mT[:, ::-1]
    return axes * np.sign(np.take_along_axis(axes, abs(axes).argmax(axis=2, keepdims=True), axis=2))


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(vectors).sum(axis=-1, keepdims=True))


def _first_vectors(group: Group, products: np.ndarray, least: np.ndarray) -> np.ndarray:
    colours = group.colours
    axes = np.zeros((len(products), colours, group.channels))
    axes[..., :colours] = _principal_colours(products[:, :colours, :colours])

    def steps(axis: np.ndarray, count: int, reach: float) -> np.ndarray:
        """Of strength, from `least` to `reach` times the residual's RMS along the axis."""
        variance = ((products * axis[:, None]).sum(axis=2) * axis).sum(axis=1).clip(0)
        span = np.maximum(tuning.LEAST_STEP ** (count - 1), reach * np.sqrt(variance) / least)
        gains = least[:, None] * span[:, None] ** np.linspace(0, 1, count)
        return axis[:, None] * gains[..., None]

    others = []
    if group.alpha:
        with_alpha = products[:, -1] + _TINY * np.eye(group.channels)[-1]  # colour as it goes with alpha
        others.append(steps(with_alpha / _lengths(with_alpha), tuning.ALPHA_VECTORS, tuning.ALPHA_REACH))
    if colours == 3 and group.coloured:
        others.append(steps(axes[:, 1], tuning.HUE_VECTORS - group.alpha, tuning.HUE_REACH))
        others.append(least[:, None, None] * axes[:, 2:])
    main = steps(axes[:, 0], VECTORS - sum(own.shape[1] for own in others), tuning.MAIN_REACH)
    return np.concatenate([main, *others], axis=1)


class Table:
    """`products` are the means of the residual's channels times each other, in squared code values."""

    def __init__(self, group: Group, tier: int, products: np.ndarray, prices: np.ndarray) -> None:
        self._is_magnified, self._group, families = tier < TIERS - 1, group, len(prices)
        self._pages = np.tile(_first_pages()[int(self._is_magnified)].ravel() / TEXEL_UNIT, (families, 1))
        self._vectors = _first_vectors(group, products, tuning.LEAST_GAINS[tier] * np.sqrt(prices))
        # Most colour taps leave alpha alone, so that they can serve where it has to stay clear or opaque.
        self._is_free = np.ones(self._vectors.shape, bool)
        self._is_free[..., group.colours :] = self._vectors[..., group.colours :] != 0
        self._drift = np.zeros(self._pages.shape)
        self.taps = np.zeros(families, int)  # in the last pass
        self.is_used = np.ones(families, bool)

    def words(self) -> np.ndarray:
        """uint32[family][TABLE_WORDS], as they are stored."""
        colours, terms = self._group.colours, np.zeros((len(self._pages), VECTORS, _TERMS))
        terms[..., : self._group.channels] = self._vectors.clip(-_STRONGEST, _STRONGEST)
        if not self._group.coloured:  # grey stays grey
            terms[..., :colours] = terms[..., :colours].mean(axis=2, keepdims=True)
        texels = np.rint(self._pages * TEXEL_UNIT).clip(-127, 127).astype(np.int8)
        stored_terms = np.rint(terms * TERM_UNIT).astype("<i2").reshape(len(terms), -1)
        return np.concatenate([texels.view("<u4"), stored_terms.view("<u4")], axis=1)

    def for_search(self, search: Program) -> dict[str, Buffer]:
        """What search.c calls `table` and `search`."""
        device, families = self._group.device, len(self._pages)
        both = {"table": device.upload(self.words()), "search": device.empty((families, SEARCH_FLOATS), np.float32)}
        is_used = device.upload(self.is_used, np.uint8)
        search.unpack_tables(families * _TEXELS, **both, is_used=is_used, is_magnified=self._is_magnified, cost=60)
        search.fold_windows(families * _TEXELS // device.lanes, search=both["search"], cost=400)
        return both

    def learn(self, sums: np.ndarray, prices: np.ndarray, page_damping: float) -> None:
        """From what `tally_table` has found at these prices. A family with no taps learns nothing."""
        self.taps = sums[:, -1]
        if not len(own := np.flatnonzero(self.taps)):
            return
        pulls, weights = sums[own, :_TEXELS], sums[own, _TEXELS : 2 * _TEXELS]
        step = pulls / (weights + page_damping * weights.mean(axis=1, keepdims=True) + 1)
        if self._is_magnified:
            pages = self._pages[own] + tuning.LARGE_PAGE_STEP * step
        else:
            self._drift[own] = tuning.PAGE_STEP * step + tuning.MOMENTUM * self._drift[own]
            pages = self._pages[own] + self._drift[own]
        by_vector = sums[own, 2 * _TEXELS : -1].reshape(len(own), VECTORS, _TERMS + 1)
        pulls, weights = by_vector[..., : self._group.channels], by_vector[..., _TERMS:]
        moves = pulls / (weights + tuning.VECTOR_DAMPING * weights.mean(axis=1, keepdims=True) + 1)
        self._vectors[own] += np.sqrt(prices[own, None, None]) * moves * self._is_free[own]
        if not self._is_magnified and not self._group.alpha:
            for index in np.flatnonzero(self.taps[own] >= tuning.ENOUGH_TAPS):
                _reuse_idle_vector(self._vectors[own[index]], weights[index, :, 0] / weights[index].sum())
        scales = np.sqrt(np.square(pages).mean(axis=1, keepdims=True))
        self._pages[own] = pages / scales
        self._vectors[own] *= scales[..., None]

    def rescale(self, factors: np.ndarray) -> None:
        """For prices that have changed by their squares. The weakest vectors follow, and the strongest the image."""
        lengths = _lengths(self._vectors) + _TINY
        self._vectors *= factors[:, None, None] ** ((lengths.min(axis=1, keepdims=True) / lengths) ** tuning.FOLLOWING)


def _reuse_idle_vector(vectors: np.ndarray, shares: np.ndarray) -> None:
    """A family's vector that next to no tap uses becomes a twin of the one that is most worth telling apart."""
    idle, busy = shares.argmin(), (shares * _lengths(vectors)[:, 0]).argmax()
    if shares[idle] <= tuning.IDLE_SHARE:
        vectors[[idle, busy]] = vectors[busy] * np.array([[tuning.TWINS], [1 / tuning.TWINS]])
