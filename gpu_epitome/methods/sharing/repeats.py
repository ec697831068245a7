"""Where else in its own image each block could be read from (repeats.c).

Exhaustive matching at half size gives a block a few distinct places, and KLT turns each into an affine. A match's
*saving* is what the block costs alone, less what it costs with that entry. A match that suits one block often suits its
neighbours, so matches are also passed on.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ...device import padded
from ...factoring.compact import grid_of
from ...search.records import joined, picked
from . import tuning
from .align import CROSS, Aligner
from .views import BLOCK, ViewBlocks, ViewGrid, Views, applied, composed, identities

_SIDE = BLOCK // 2  # of a block at octave 1
_BEFORE, _AFTER = 1, 2  # texels that a cubic read takes on either side of its position
_SAME_PLACE = 3  # pixels; matches of one block that are nearer than this would end up as one


def footprints(blocks: ViewGrid, which: np.ndarray, affines: np.ndarray, slack: float = 0.0) -> np.ndarray:
    """int[left, top, right, bottom][node]: the image's blocks under what these nodes of it read."""
    size = blocks.views.sizes[0, 0][:, None]
    first = np.stack([blocks.column[which], blocks.row[which]]) * blocks.side
    last = np.minimum(first + blocks.side, size) - 1
    corners = [applied(affines, x, y) for x, y in product(*zip(first, last))]
    low = np.clip(np.floor(np.min(corners, axis=0) - slack) - _BEFORE, 0, size - 1)
    high = np.clip(np.floor(np.max(corners, axis=0) + slack) + _AFTER, 0, size - 1)
    return np.vstack([low // BLOCK, high // BLOCK + 1]).astype(np.int32)


@dataclass(frozen=True)
class SelfMatches:
    """Along the last axis of each."""

    owners: np.ndarray
    affines: np.ndarray
    savings: np.ndarray  # bits
    boxes: np.ndarray  # their footprints

    def __or__(self, other: "SelfMatches") -> "SelfMatches":
        return joined([self, other], axis=-1)

    def some(self, which: np.ndarray) -> "SelfMatches":
        return picked(self, np.s_[..., which])

    def best(self) -> "SelfMatches":
        """Each owner's."""
        order = np.argsort(-self.savings, kind="stable")
        return self.some(order[np.unique(self.owners[order], return_index=True)[1]])


class RepeatSearch:
    """In the one image of `view`, which has two octaves. `alone` is each block's cost without an entry."""

    def __init__(self, view: Views, alone: np.ndarray, water_level: float) -> None:
        self._view, self.blocks, self._alone = view, ViewGrid(view, BLOCK), alone.ravel()
        self._aligner, self._tried = Aligner(view, water_level, tuning.CHART_NOISE), np.zeros(0, np.int64)
        device, self._half = view.device, view.place(0, 1)
        self._program, texels = device.program("methods/sharing/repeats"), int(view.sizes[1, 0].prod())
        self._windows = {"words": device.empty(texels, np.uint32)}
        self._windows |= {name: device.empty(texels, np.float32) for name in ("means", "energies")}
        self._program.describe_windows(texels, **self._half, **self._windows, cost=250)

    def _in_part(
        self, owners: np.ndarray, corner: np.ndarray, size: np.ndarray, count: int, mirrors: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The likeliest matches of these blocks, in a part that has this corner and size at octave 1."""
        device, (width, height) = self._view.device, self._view.sizes[1, 0].tolist()
        ends = np.minimum(corner + size, np.array([width, height]) - _SIDE + 1)
        starts = np.array(list(product(*(range(first, end, tuning.REGION_SIDE) for first, end in zip(corner, ends)))))
        if not len(starts):
            return owners[:0], identities(0)
        is_mirrored = np.repeat(np.arange(1 + mirrors), len(owners))
        column, row = (np.tile(place[owners], 1 + mirrors) for place in (self.blocks.column, self.blocks.row))
        stride = padded(len(row))
        blocks = np.pad([column * _SIDE, row * _SIDE, is_mirrored], ((0, 0), (0, stride - len(row))))
        errors, places = (device.empty((len(starts), stride), dtype) for dtype in (np.float32, np.int32))
        self._program.match_in_regions(
            len(starts) * stride // device.lanes,
            **self._half,
            **self._windows,
            blocks=device.upload(blocks, np.int32),
            stride=stride,
            regions=device.upload(np.hstack([starts, np.minimum(starts + tuning.REGION_SIDE, ends)]), np.int32),
            noise=tuning.MATCH_NOISE,
            errors=errors,
            places=places,
            cost=120 * tuning.REGION_SIDE**2,
        )
        # As [region and mirroring][owner].
        found, at = (device.download(one)[:, : len(row)].reshape(-1, len(owners)) for one in (errors, places))
        slots = np.argsort(found, axis=0, kind="stable")[:count]
        rank, owner = np.nonzero(np.take_along_axis(found, slots, axis=0) < tuning.LOOSEST_MATCH)
        slot = slots[rank, owner]
        (y, x), mirror = np.divmod(at[slot, owner], width), slot % (1 + mirrors)
        left, top, affines = column[owner] * BLOCK, row[owner] * BLOCK, identities(len(owner))
        affines[0] = np.where(mirror, -1, 1)
        affines[4:] = 2 * x + np.where(mirror, left + BLOCK - 1, -left), 2 * y - top
        return owners[owner], affines

    def exhaustively(self, among: np.ndarray, count: int, mirrors: bool) -> SelfMatches:
        """For the blocks that are marked. A large image is cut into parts, which keeps the time linear."""
        size = self._view.sizes[1, 0]
        parts = -(-size // (tuning.PART_SIDE // 2))
        part_size = -(-size // (parts * _SIDE)) * _SIDE
        part_of = self.blocks.row * _SIDE // part_size[1] * parts[0] + self.blocks.column * _SIDE // part_size[0]
        owners = np.flatnonzero(among & (self._alone > tuning.LEAST_ALONE))
        found = [(owners[:0], identities(0))]
        for part in np.unique(part_of[owners]).tolist():
            corner = np.array(divmod(part, parts[0])[::-1]) * part_size
            found.append(self._in_part(owners[part_of[owners] == part], corner, part_size, count, mirrors))
        owners, affines = (np.concatenate(own, axis=-1) for own in zip(*found))
        return self._refined(owners, affines, steps=3)

    def trusted(self, matches: SelfMatches) -> SelfMatches:
        """Each saving counts by the share of its block's cost that it is.

        Texture matches much else loosely. Charts that grew on such matches would lie all over the true copies.
        """
        return replace(matches, savings=matches.savings**2 / self._alone[matches.owners])

    def passed_on(self, matches: SelfMatches) -> SelfMatches:
        """What these matches come to for their owners' neighbours."""
        owners = np.concatenate([self.blocks.beside(*step)[matches.owners] for step in CROSS])
        is_costly = self._alone[owners] > tuning.LEAST_ALONE
        return self._refined(owners[is_costly], np.tile(matches.affines, len(CROSS))[:, is_costly], steps=2)

    def led_on(self, matches: SelfMatches, served: SelfMatches) -> SelfMatches:
        """A match that falls on a reader is led on, through that one's own, to the chart that it reads."""
        (rows, columns), (u, v) = self.grid, self._centres(matches.owners, matches.affines) // BLOCK
        through = np.full(self.blocks.count, -1)
        through[served.owners] = np.arange(len(served.owners))
        through = through[(v.clip(0, rows - 1) * columns + u.clip(0, columns - 1)).astype(int)]
        affines = composed(served.affines[:, through[through >= 0]], matches.affines[:, through >= 0])
        return self._refined(matches.owners[through >= 0], affines, steps=1)

    def _centres(self, owners: np.ndarray, affines: np.ndarray) -> np.ndarray:
        x, y = self.blocks.centres[:, owners]
        return applied(affines, x, y)

    def _keys(self, owners: np.ndarray, affines: np.ndarray) -> np.ndarray:
        """One number for a block and the place of its match, in 20 bits an axis."""
        u, v = np.rint(self._centres(owners, affines) / _SAME_PLACE).astype(np.int64)
        return (owners.astype(np.int64) << 20 | u & 0xFFFFF) << 20 | v & 0xFFFFF

    def _refined(self, owners: np.ndarray, affines: np.ndarray, steps: int) -> SelfMatches:
        """Those that are new, and that save anything."""
        keys, firsts = np.unique(self._keys(owners, affines), return_index=True)
        new = firsts[~np.isin(keys, self._tried)]
        owners, affines, savings = owners[new], affines[:, new], np.zeros(0, np.float32)
        if len(new):
            listed = ViewBlocks(self.blocks, owners)
            fitted = self._aligner.fit(listed, self._aligner.moved(listed, affines, steps), is_cubic=True)
            affines, savings = fitted.affines, self._alone[owners] - fitted.cost - tuning.REPEAT_BITS
            self._tried = np.union1d(self._tried, np.concatenate([keys, self._keys(owners, affines)]))
        left, top, right, bottom = boxes = footprints(self.blocks, owners, affines, tuning.FOOTPRINT_SLACK)
        column, row = self.blocks.column[owners], self.blocks.row[owners]
        reads_itself = (left <= column) & (column < right) & (top <= row) & (row < bottom)
        return SelfMatches(owners, affines, savings, boxes).some((savings > 0) & ~reads_itself)

    @property
    def grid(self) -> tuple[int, int]:
        width, height = self._view.sizes[0, 0].tolist()
        return grid_of(width, height, BLOCK)
