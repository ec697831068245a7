"""A tier's table while it is learned: a page of shapes, and the vectors that give them colour and strength.

The page starts as one that suits most photographs, and the vectors as steps of strength along the residual's principal
colours. After each pass over a sample, both take a step of least squares towards the blocks that used them, as in
k-means.
"""

from functools import cache
from pathlib import Path

import numpy as np

from ...factoring.compact import PAGE_SHAPE, VECTORS, as_words
from ...search.group import Group
from . import tuning

FIRST_PAGES = Path(__file__).with_name("first_pages.bin")
SUMS = 2 * PAGE_SHAPE[0] * PAGE_SHAPE[1] + 5 * VECTORS + 1  # as in search.c
_TEXEL_UNIT, _TERM_UNIT = 32, 256  # their product is a code value in a total
_SLICES = 16
_STRONGEST = 127.0  # code values, which a term can hold


def _window_texels() -> np.ndarray:
    """int[window][16]: indices into the page."""
    rows, columns = np.indices(PAGE_SHAPE).reshape(2, -1, 1)
    down, across = np.indices((4, 4)).reshape(2, -1)
    return (rows + down) % PAGE_SHAPE[0] * PAGE_SHAPE[1] + (columns + across) % PAGE_SHAPE[1]


def _folding() -> np.ndarray:
    """From a window's 16 texels to its even and odd parts, [mirror][texel of a quarter], as in windows.h."""
    parts = np.array([[[1, 0, 0, 1], [0, 1, 1, 0]], [[1, 0, 0, -1], [0, 1, -1, 0]]])  # [is odd][place][texel]
    return np.einsum("yjr,xic->rcyxji", parts, parts).reshape(16, 16).astype(np.float32)


_WINDOW_TEXELS, _FOLDING = _window_texels(), _folding()


@cache
def _first_pages() -> np.ndarray:
    """For cells, and for larger blocks. `python bench/first_pages.py` learns them."""
    return np.fromfile(FIRST_PAGES, np.int8).reshape(2, *PAGE_SHAPE)


def _blurred(page: np.ndarray, side_weight: float) -> np.ndarray:
    for axis in (0, 1):
        page = (1 - 2 * side_weight) * page + side_weight * (np.roll(page, 1, axis) + np.roll(page, -1, axis))
    return page


def _principal_colours(products: np.ndarray) -> np.ndarray:
    """As rows, the strongest first."""
    axes = np.linalg.eigh(products)[1].T[::-1]
    return axes * np.sign(axes[np.arange(len(axes)), abs(axes).argmax(axis=1)])[:, None]


class Table:
    """`products` are the means of the residual's channels times each other, in squared code values."""

    def __init__(self, group: Group, tier: int, products: np.ndarray, price: float) -> None:
        self._is_magnified, self._group = tier < 2, group
        self.page = _first_pages()[int(self._is_magnified)] / _TEXEL_UNIT
        self._vectors = self._first_vectors(products, tuning.LEAST_GAINS[tier] * np.sqrt(price))
        # Most colour taps leave alpha alone, so that they can serve where it has to stay clear or opaque.
        self._is_free = np.ones(self._vectors.shape, bool)
        self._is_free[:, group.colours :] = self._vectors[:, group.colours :] != 0
        self._drift = np.zeros(PAGE_SHAPE)
        self.taps = 0  # in the last pass

    def _first_vectors(self, products: np.ndarray, least: float) -> np.ndarray:
        group, colours = self._group, self._group.colours
        axes = np.zeros((colours, group.channels))
        axes[:, :colours] = _principal_colours(products[:colours, :colours])

        def steps(axis: np.ndarray, count: int, reach: float) -> list[np.ndarray]:
            most = max(least * 1.5 ** (count - 1), reach * np.sqrt(axis @ products @ axis))
            return [axis * gain for gain in np.geomspace(least, most, count)]

        others = []
        if group.alpha:
            with_alpha = products[-1] + 1e-9 * np.eye(group.channels)[-1]  # colour as it goes with alpha
            others += steps(with_alpha / np.linalg.norm(with_alpha), 3, reach=4)
        if colours == 3 and group.coloured:
            others += [*steps(axes[1], 2 - group.alpha, reach=1), least * axes[2]]
        return np.array([*steps(axes[0], VECTORS - len(others), reach=1.5), *others])

    def _stored(self) -> tuple[np.ndarray, np.ndarray]:
        terms = np.zeros((VECTORS, 4))
        terms[:, : self._group.channels] = self._vectors.clip(-_STRONGEST, _STRONGEST)
        if not self._group.coloured:  # grey stays grey
            terms[:, : self._group.colours] = terms[:, : self._group.colours].mean(axis=1, keepdims=True)
        texels = np.rint(self.page * _TEXEL_UNIT).clip(-127, 127)
        return texels.astype(np.int8), np.rint(terms * _TERM_UNIT).astype(np.int16)

    def words(self) -> np.ndarray:
        return np.concatenate([as_words(part) for part in self._stored()])

    def for_search(self) -> np.ndarray:
        """What windows.h calls `search`."""
        texels, terms = self._stored()
        page, vectors = texels / np.float32(_TEXEL_UNIT), terms / np.float32(_TERM_UNIT)
        seen = _blurred(page, 1 / 8) if self._is_magnified else page
        folded = seen.ravel()[_WINDOW_TEXELS] @ _FOLDING
        folded /= np.linalg.norm(folded, axis=1, keepdims=True) + 1e-6
        directions = vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-6)
        parts = folded.reshape(-1, _SLICES, 16).mT, seen, vectors, directions
        return np.concatenate([part.ravel() for part in parts], dtype=np.float32)

    def learn(self, sums: np.ndarray, price: float) -> None:
        """From what `tally_table` has found at this typical price."""
        self.taps, texels = int(sums[-1]), self.page.size
        if not self.taps:
            return
        pulls, weights = sums[: 2 * texels].reshape(2, *PAGE_SHAPE)
        step = pulls / (weights + tuning.PAGE_DAMPING * weights.mean() + 1)
        if self._is_magnified:
            self.page += tuning.LARGE_PAGE_STEP * step
        else:
            self._drift = tuning.PAGE_STEP * step + tuning.MOMENTUM * self._drift
            self.page += self._drift
        by_vector = sums[2 * texels : -1].reshape(VECTORS, 5)
        pulls, weights = by_vector[:, : self._group.channels], by_vector[:, 4:]
        moves = np.sqrt(price) * pulls / (weights + tuning.VECTOR_DAMPING * weights.mean() + 1)
        self._vectors += moves * self._is_free
        self._reuse_idle_vector(weights[:, 0] / weights.sum())
        scale = np.sqrt(np.square(self.page).mean())
        self.page /= scale
        self._vectors *= scale

    def _reuse_idle_vector(self, shares: np.ndarray) -> None:
        """A vector that next to no tap uses becomes a twin of the one that is most worth telling apart."""
        idle = shares.argmin()
        needs = shares * np.linalg.norm(self._vectors, axis=1)
        if (
            self._is_magnified
            or self._group.alpha
            or shares[idle] > tuning.IDLE_SHARE
            or self.taps < tuning.ENOUGH_TAPS
        ):
            return
        busy = needs.argmax()
        self._vectors[[idle, busy]] = self._vectors[busy] * np.array([[tuning.TWINS], [1 / tuning.TWINS]])

    def rescale(self, factor: float) -> None:
        """For a price that has changed by its square. The weakest vectors follow it, and the strongest the image."""
        lengths = np.linalg.norm(self._vectors, axis=1, keepdims=True) + 1e-9
        self._vectors *= factor ** ((lengths.min() / lengths) ** tuning.FOLLOWING)
