"""Chooses the key views, from which the page's charts are cut, greedily as in Wang et al.'s growth of charts.

Every block has a cost in bits: at first that of factoring it alone. A view is tried as a key by aligning its neighbours
with it, then theirs, for as long as they gain. Each of its cells is credited with what the blocks that fall on it would
save. Where that is more than the cell costs, it becomes part of a chart, and those blocks move to it. The next view to
try is the one around which most cost is left. No image is aligned more than a few times, so the time is linear.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...basics.progress import Report
from ...search.group import Group
from . import tuning
from .align import Aligner, coarsest_octave
from .features import Features, features_of, octaves_for, seeds_of
from .neighbours import neighbours_of
from .views import BLOCK, ViewGrid, Views, applied, identities, strips

NO_KEY = -1


@dataclass
class Reading:
    """How one image's blocks would be drawn, each as [row][column]."""

    alone: np.ndarray  # bits
    cost: np.ndarray
    key: np.ndarray
    affines: np.ndarray  # into the key

    @property
    def cost_as_chart(self) -> np.ndarray:
        """Of a chart that nothing else reads."""
        return tuning.CHART_COST * self.alone + tuning.CELL_BITS + tuning.ENTRY_BITS

    @property
    def least_cost(self) -> np.ndarray:
        return np.minimum(self.cost, self.alone)


@dataclass(frozen=True)
class Match:
    affines: np.ndarray
    cost: np.ndarray


@dataclass(frozen=True)
class _Offer:
    """What a view would bring as a key."""

    key: int
    matches: dict[int, Match]
    kept: np.ndarray  # bool: its cells that pay
    saving: float  # bits, beyond what those cost


def centres(affines: np.ndarray, side: int = BLOCK) -> np.ndarray:
    """Where the blocks of a grid fall, as [u, v][row][column]."""
    y, x = np.indices(affines.shape[1:]) * side + (side - 1) / 2
    return applied(affines, x, y)


def _cells_under(affines: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
    column, row = (centres(affines) // BLOCK).astype(int)
    return row.clip(0, grid[0] - 1) * grid[1] + column.clip(0, grid[1] - 1)


def _smoothed(grid: np.ndarray) -> np.ndarray:
    """A chart's border costs texels, so what is chosen should not be speckled."""
    for _ in range(2):
        edged = np.concatenate([grid[:1], grid, grid[-1:]])
        grid = (edged[:-2] + 2 * grid + edged[2:]).T / 4
    return grid


def all_features(group: Group) -> list[Features]:
    found = []
    for strip in strips(group.members, range(len(group.members))):
        views = Views.of(group, strip, max(octaves_for(group.members[index].size) for index in strip))
        found += [features_of(views, n) for n in range(len(strip))]
    return found


def matches_with(
    aligner: Aligner, theirs: Features, group: Group, features: Sequence[Features], indices: Sequence[int]
) -> dict[int, Match]:
    found: dict[int, Match] = {}
    for strip in strips(group.members, indices):
        coarsest = max(coarsest_octave(group.members[index].size) for index in strip)
        coarsest = min(coarsest, len(aligner.reference.sizes) - 1)
        seeds = seeds_of(group.device, [features[index] for index in strip], theirs)
        blocks, affines = aligner.align(Views.of(group, strip, coarsest + 1), seeds, coarsest)
        cost = aligner.fit(blocks.everything, affines).cost + tuning.ENTRY_BITS
        found |= dict(zip(strip, map(Match, blocks.by_image(affines), blocks.by_image(cost))))
    return found


def _unshared(alone: np.ndarray) -> Reading:
    return Reading(alone, np.full_like(alone, np.inf), np.full(alone.shape, NO_KEY), identities(*alone.shape))


def _cost_of_copy(view: Views, water_level: float) -> np.ndarray:
    """What each block would cost if it read a copy of itself."""
    blocks = ViewGrid(view, BLOCK)
    affines = identities(blocks.count)
    return blocks.by_image(Aligner(view, water_level, tuning.PAGE_NOISE).fit(blocks.everything, affines).cost)[0]


class KeySearch:
    """`alone` has the costs of each image's blocks without a page."""

    def __init__(
        self, group: Group, alone: Sequence[np.ndarray], water_level: float, preset: tuning.SharingPreset
    ) -> None:
        self._group, self._water_level, self._preset = group, water_level, preset
        self._features = all_features(group)
        self._neighbours = neighbours_of(group.device, self._features)
        self.readings = list(map(_unshared, alone))
        self._as_key = [_cost_of_copy(Views.of(group, [index]), water_level) for index in range(len(alone))]
        self._visits = np.zeros(len(group.members), int)
        self._is_untried = np.array([bool(own) for own in self._neighbours])
        self._left = np.array([self._cost_left(index) for index in range(len(group.members))])

    def _cost_left(self, index: int) -> float:
        return float((self.readings[index].least_cost - self._as_key[index]).clip(0).sum())

    def _savings(self, index: int, match: Match) -> np.ndarray:
        reading = self.readings[index]
        return (np.minimum(reading.cost - tuning.LEAST_SAVING, reading.alone) - match.cost).clip(0)

    def _gains_much(self, index: int, match: Match) -> bool:
        return bool(self._savings(index, match).sum() > tuning.SPREAD_SAVING * self.readings[index].least_cost.sum())

    def _offer(self, key: int) -> _Offer:
        group, own = self._group, self.readings[key]
        reference = Views.of(group, [key], octaves_for(group.members[key].size))
        aligner = Aligner(reference, self._water_level, tuning.PAGE_NOISE)
        matches, wave = dict[int, Match](), [key]
        while wave:
            near = {other for index in wave for other in self._neighbours[index]} - matches.keys() - {key}
            visited = sorted(index for index in near if self._visits[index] < self._preset.visits)
            self._visits[visited] += 1
            matches |= matches_with(aligner, self._features[key], group, self._features, visited)
            wave = [index for index in visited if self._gains_much(index, matches[index])]
        credit = own.least_cost - own.cost_as_chart
        for index, match in matches.items():
            cells = _cells_under(match.affines, credit.shape).ravel()
            credit += np.bincount(cells, self._savings(index, match).ravel(), credit.size).reshape(credit.shape)
        kept = _smoothed(_smoothed(credit)) > 0
        return _Offer(key, matches, kept, float(credit[kept].sum()))

    def _take(self, offer: _Offer) -> None:
        itself = Match(identities(*offer.kept.shape), self._as_key[offer.key] + tuning.ENTRY_BITS)
        for index, match in (offer.matches | {offer.key: itself}).items():
            reading = self.readings[index]
            is_better = match.cost < reading.cost - (0 if index == offer.key else tuning.LEAST_SAVING)
            moves = is_better & offer.kept.ravel()[_cells_under(match.affines, offer.kept.shape)]
            reading.cost[moves], reading.key[moves] = match.cost[moves], offer.key
            reading.affines[:, moves] = match.affines[:, moves]
            self._left[index] = self._cost_left(index)

    def _appeal(self, index: int) -> float:
        """The cost that is left in it and in its neighbours, by how alike they are."""
        features = max(len(self._features[index].axes), 1) * tuning.HASHES
        return self._left[index] + sum(self._left[n] * votes / features for n, votes in self._neighbours[index].items())

    def run(self, report: Report) -> None:
        appeals = np.array([self._appeal(index) for index in range(len(self.readings))])
        tries = self._preset.first_keys
        while self._is_untried.any():
            untried = np.flatnonzero(self._is_untried)
            likeliest = untried[np.argsort(-appeals[untried], kind="stable")[:tries]]
            offers = [self._offer(key) for key in likeliest.tolist()]
            best, tries = max(offers, key=lambda offer: offer.saving), 1
            self._is_untried[best.key] = False
            if best.saving > tuning.KEY_SAVING * self.readings[best.key].alone.sum():
                self._take(best)
                changed = {best.key, *best.matches}
                for index in changed.union(*(self._neighbours[index] for index in changed)):
                    appeals[index] = self._appeal(index)
            else:
                self._is_untried[[offer.key for offer in offers]] = False
            self._is_untried &= self._visits < self._preset.visits
            report(1 - self._is_untried.mean())

    def gainers(self) -> list[int]:
        """The images that gain by others, and the keys that they read."""
        found = set[int]()
        for index, reading in enumerate(self.readings):
            is_others = (reading.key != index) & (reading.key != NO_KEY)
            saving = (reading.alone - reading.least_cost)[is_others].clip(0).sum()
            if saving > tuning.READER_SAVING * reading.alone.sum():
                found |= {index, *np.unique(reading.key).tolist()}
        return sorted(found - {NO_KEY})

    def settled(self, readers: Sequence[int]) -> dict[int, Reading]:
        """Where an image sees something that no key has, or no key serves well, its blocks have none."""
        for index in readers:
            reading = self.readings[index]
            is_costly = (reading.cost > reading.alone) & (reading.key != index)
            reading.key[is_costly | ~np.isin(reading.key, readers)] = NO_KEY
        return {index: self.readings[index] for index in readers}
