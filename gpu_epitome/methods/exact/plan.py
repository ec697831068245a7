"""Which cells of the canvas to keep, and which blocks to draw from them (kernels/methods/exact/share_host.c).

The smallest blocks decide first. Each block's pattern has a few options, the places where it occurs, and takes the one
that adds the fewest cells to those that the other patterns keep. Then the quadtree grows upwards, one tier at a time: a
block of twice the size stays whole wherever the entries that it saves outweigh the cells that it adds.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from ...device import host_device
from ...factoring import layout as fields
from ...search.canvas import Canvas
from ...search.grids import boxes_of, sums_in
from .repeats import FIRST, OWN, Repeats, find_repeats

SHIFTED_FILL = 0.93  # of a page, by ragged charts; aligned squares pack without loss
_LARGEST_TILE = 128
_ENTRY_BYTES = 4
_CELLS_PER_BLOCK = 4  # at most, along a side; finer cells fit a shifted block more tightly, but make more work
_SWEEPS = 3  # over all the patterns, each of which may change its option


@dataclass(frozen=True)
class Tier:
    """The blocks of one size in the quadtree, and what is planned for them."""

    repeats: Repeats
    whole: np.ndarray  # [block]: it needs no split
    options: np.ndarray  # [pattern]: where it is drawn from
    parents: np.ndarray | None = None  # [block of the next tier]: the block of this one that holds it


@dataclass(frozen=True)
class ChartPlan:
    """A factoring that is decided but not packed. Without `shifts`, a block is drawn only from another of its grid."""

    tiers: tuple[Tier, ...]  # whole tiles first
    cell: int  # texels a side
    shifts: bool
    page_bytes: float
    map_bytes: float

    @property
    def estimate(self) -> float:
        return self.page_bytes + self.map_bytes


def leaves_by_tier(tiers: tuple[Tier, ...]) -> list[np.ndarray]:
    """For each tier, the blocks that go in the map."""
    reached, leaves = np.ones(len(tiers[0].whole), bool), []
    for tier in tiers:
        leaves.append(np.flatnonzero(reached & tier.whole))
        if tier.parents is not None:
            reached = (reached & ~tier.whole)[tier.parents]
    return leaves


def parents_of(canvas: Canvas, children: Repeats, larger: Repeats) -> np.ndarray:
    """For each child, the block of twice its size that holds it."""
    first = np.searchsorted(larger.image, children.image)
    widths = np.array([member.size[0] for member in canvas.group.members])
    across = -(-widths // larger.size)
    column, row = children.position.T // 2
    return first + row * across[children.image] + column


def kept_rectangles(tiers: tuple[Tier, ...], cell: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """The rectangles of cells in use, the finest tier's first, and for each tier's leaves the one that they read."""
    rectangles: list[np.ndarray] = []
    owners = []
    for tier, blocks in zip(tiers[::-1], leaves_by_tier(tiers)[::-1]):
        patterns, owner = np.unique(tier.repeats.pattern[blocks], return_inverse=True)
        owners.append(owner + sum(map(len, rectangles)))
        rectangles.append(_in_cells(tier.repeats.footprints(patterns, tier.options[patterns]), cell))
    return np.concatenate(rectangles), owners[::-1]


def _in_cells(footprints: np.ndarray, cell: int) -> np.ndarray:
    """From x, y, width and height in texels to those of the cells that they touch."""
    corner, size = footprints[..., :2], footprints[..., 2:]
    low, high = corner // cell, -(-(corner + size) // cell)
    return np.concatenate([low, high - low], axis=-1)


def _options_in_cells(repeats: Repeats, cell: int, shifts: bool) -> np.ndarray:
    """[pattern][option]: the rectangle that it would read."""
    patterns = np.arange(len(repeats.first))
    options = range(repeats.windows.shape[1] if shifts else 1)
    return _in_cells(np.stack([repeats.footprints(patterns, np.full_like(patterns, o)) for o in options], axis=1), cell)


def _share(rectangles: np.ndarray, grid: tuple[int, int], start: int, sweeps: int) -> tuple[np.ndarray, np.ndarray]:
    """Each owner's option among `rectangles`, [owner][option], and the cells in use. All begin at option `start`."""
    host, (owners, options, _) = host_device(), rectangles.shape
    choices, users = np.full(owners, start, np.int32), np.zeros(grid, np.int32)
    host.program("methods/exact/share_host").share_cells(
        1,
        rectangles=host.upload(rectangles, np.int32),
        owners=owners,
        options=options,
        across=grid[1],
        sweeps=sweeps,
        choices=host.upload(choices),
        users=host.upload(users),
    )
    return choices, users > 0


def _missing_cells(rectangles: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """How many of each rectangle's cells are not kept."""
    return sums_in(~kept, boxes_of(*rectangles.transpose(2, 0, 1)))


class ChartPlanner:
    """Makes the plans for one canvas. They share each block size's `repeats`."""

    def __init__(self, canvas: Canvas) -> None:
        self.canvas, self._texel_bytes = canvas, canvas.planes * canvas.group.dtype.itemsize
        self.repeats = cache(partial(find_repeats, canvas))

    def unrepeated_bytes(self, block: int) -> int:
        """Of the blocks that occur nowhere else. It is quick, and rules most photographs out."""
        repeats = self.repeats(block)
        alone = (repeats.windows == repeats.windows[:, [OWN]]).all(axis=(1, 2)) & ~repeats.flat
        pixels = repeats.visible[repeats.first[alone]].prod(axis=1).sum()
        return int(pixels) * self._texel_bytes

    def plans(self, block: int, shifts: bool, most_splits: int) -> Iterator[ChartPlan]:
        """Those whose smallest blocks have this size: with no splits, then one, and so on."""
        canvas, repeats = self.canvas, self.repeats(block)
        smallest = max(2, -(-block // _CELLS_PER_BLOCK))
        cell = next(size for size in range(smallest, block + 1) if block % size == 0)
        grid, cell_bytes = canvas.grid(cell), cell * cell * self._texel_bytes
        rectangles = _options_in_cells(repeats, cell, shifts)
        # Sharing finds only a local best, so it is given two starts.
        starts, sweeps = ((OWN, FIRST), _SWEEPS) if shifts else ((OWN,), 0)
        shared = (_share(rectangles, grid, start, sweeps) for start in starts)
        options, kept = min(shared, key=lambda found: found[1].sum())
        tiers: tuple[Tier, ...] = (Tier(repeats, np.ones(len(repeats.pattern), bool), options),)
        entries: np.ndarray = np.ones(len(repeats.pattern))  # of each tile, with its descendants
        while True:
            map_bytes = _ENTRY_BYTES * fields.map_words(len(entries), entries.sum(), len(tiers) - 1, entry_words=1)
            yield ChartPlan(tiers, cell, shifts, kept.sum() * cell_bytes / (SHIFTED_FILL if shifts else 1), map_bytes)
            children = tiers[0].repeats
            if len(tiers) > most_splits or 2 * children.size > _LARGEST_TILE:
                return
            repeats = self.repeats(2 * children.size)
            parents = parents_of(canvas, children, repeats)
            # A split block always has four children, even where some lie outside the image.
            entries_if_split = 4 + np.bincount(parents, entries - 1)
            saved_bytes = _ENTRY_BYTES * np.bincount(repeats.pattern, entries_if_split - 1)
            missing = _missing_cells(_options_in_cells(repeats, cell, shifts), kept)
            whole = (saved_bytes > missing.min(axis=1) * cell_bytes)[repeats.pattern]
            tiers = (Tier(repeats, whole, missing.argmin(axis=1), parents), *tiers)
            entries = np.where(whole, 1, entries_if_split)
            rectangles, _ = kept_rectangles(tiers, cell)
            _, kept = _share(rectangles[:, None], grid, start=0, sweeps=0)
