"""Lossless factoring: every block is drawn from the first, or the cheapest, of the places where it occurs.

Small blocks decide which cells are kept. Larger ones then take over wherever the entries that they save outweigh
the cells that they add. Several block sizes are planned, with and without shifts, and the best are packed.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from ...charts.pack import LARGEST_CHART, pack
from ...device import host_device
from ...factoring import layout as fields
from ...factoring.layout import (
    FIELDS,
    MATRIX_ONE,
    MOST_SPLITS,
    ORIENTATIONS,
    TEXEL,
    Field,
    Layout,
    build_map,
    first_node,
)
from ...progress import Report
from ...search.canvas import Canvas
from ...search.group import Group
from ..result import Built
from .repeats import Repeats, find_repeats

_BLOCKS = (8, 4, 16, 32)
_LARGEST_TILE = 128
_ENTRY_BYTES = 4
_SHIFTED_FILL = 0.93  # of ragged charts; aligned squares pack without loss
_HOPELESS = 3  # the first block size's bytes over those to beat


@dataclass(frozen=True)
class _Level:
    repeats: Repeats
    whole: np.ndarray  # [block]: it needs no split
    options: np.ndarray  # [kind]: where it is drawn from
    parents: np.ndarray | None = None  # [block of the level below]


@dataclass(frozen=True)
class _Plan:
    levels: tuple[_Level, ...]  # the finest first
    cell: int
    shifts: bool
    estimate: float


def _in_cells(footprints: np.ndarray, cell: int) -> np.ndarray:
    low = footprints[..., :2] // cell
    return np.concatenate([low, -(-(footprints[..., :2] + footprints[..., 2:]) // cell) - low], axis=-1)


def _share(rectangles: np.ndarray, grid: tuple[int, int], start: int, sweeps: int) -> tuple[np.ndarray, np.ndarray]:
    """Each owner's option among `rectangles`, [owner][option], and the cells in use."""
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


def _options_in_cells(repeats: Repeats, cell: int, shifts: bool) -> np.ndarray:
    kinds = np.arange(len(repeats.first))
    options = range(repeats.windows.shape[1] if shifts else 1)
    return _in_cells(np.stack([repeats.footprints(kinds, np.full_like(kinds, o)) for o in options], axis=1), cell)


def _leaves(levels: tuple[_Level, ...]) -> list[np.ndarray]:
    """For each level, the blocks that go in the map."""
    reached, found = np.ones(len(levels[-1].whole), bool), []
    for level in reversed(levels):
        found.append(np.flatnonzero(reached & level.whole))
        if level.parents is not None:
            reached = (reached & ~level.whole)[level.parents]
    return found[::-1]


def _footprints(levels: tuple[_Level, ...], leaves: list[np.ndarray], cell: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """The rectangles of cells in use, and for each level's leaves the rectangle that they read."""
    rectangles: list[np.ndarray] = []
    owners = []
    for level, blocks in zip(levels, leaves):
        kinds, owner = np.unique(level.repeats.kind[blocks], return_inverse=True)
        owners.append(owner + sum(map(len, rectangles)))
        rectangles.append(_in_cells(level.repeats.footprints(kinds, level.options[kinds]), cell))
    return np.concatenate(rectangles), owners


class _Planner:
    def __init__(self, canvas: Canvas) -> None:
        self._canvas = canvas
        self._repeats = cache(partial(find_repeats, canvas))

    def unrepeated_bytes(self, block: int) -> int:
        """Of the blocks that occur nowhere else. It is quick, and rules most photographs out."""
        repeats = self._repeats(block)
        alone = (repeats.windows[:, 1:] == repeats.windows[:, :1]).all(axis=(1, 2)) & ~repeats.flat
        pixels = repeats.visible[repeats.first[alone]].prod(axis=1).sum()
        return int(pixels) * self._canvas.planes * self._canvas.group.dtype.itemsize

    def plans(self, block: int, shifts: bool, most_splits: int) -> Iterator[_Plan]:
        """With no splits, then one, and so on."""
        canvas, repeats = self._canvas, self._repeats(block)
        smallest = max(2, -(-block // 4))
        cell = next(size for size in range(smallest, block + 1) if block % size == 0)
        grid = canvas.height // cell, canvas.width // cell
        cell_bytes = cell * cell * canvas.planes * canvas.group.dtype.itemsize
        rectangles = _options_in_cells(repeats, cell, shifts)
        starts = (0, rectangles.shape[1] - 1)[: 1 + shifts]
        options, kept = min((_share(rectangles, grid, s, 3 * shifts) for s in starts), key=lambda found: found[1].sum())
        levels: tuple[_Level, ...] = (_Level(repeats, np.ones(len(repeats.kind), bool), options),)
        entries: np.ndarray = np.ones(len(repeats.kind))  # of each block of the top level, with its descendants
        while True:
            map_bytes = _ENTRY_BYTES * (entries.sum() + fields.HEADER_WORDS * len(entries) * (len(levels) > 1))
            yield _Plan(levels, cell, shifts, kept.sum() * cell_bytes / (_SHIFTED_FILL if shifts else 1) + map_bytes)
            below = levels[-1].repeats
            if len(levels) > most_splits or 2 * below.size > _LARGEST_TILE:
                return
            repeats = self._repeats(2 * below.size)
            first = np.searchsorted(repeats.image, below.image)
            across = -(-np.array([member.size[0] for member in canvas.group.members]) // repeats.size)
            parents = first + below.cell[:, 1] // 2 * across[below.image] + below.cell[:, 0] // 2
            # A split block always has four children, even where some lie outside the image.
            entries = 4 + np.bincount(parents, entries - 1)
            x, y, width, height = _options_in_cells(repeats, cell, shifts).transpose(2, 0, 1)
            table = np.zeros((grid[0] + 1, grid[1] + 1), np.int32)
            kept.cumsum(axis=0, dtype=np.int32).cumsum(axis=1, out=table[1:, 1:])
            had = table[y + height, x + width] - table[y + height, x] - table[y, x + width] + table[y, x]
            missing = width * height - had
            pays = _ENTRY_BYTES * np.bincount(repeats.kind, entries - 1) > missing.min(axis=1) * cell_bytes
            levels += (_Level(repeats, pays[repeats.kind], missing.argmin(axis=1), parents),)
            entries = np.where(levels[-1].whole, 1, entries)
            kept = _share(_footprints(levels, _leaves(levels), cell)[0][:, None], grid, 0, 0)[1]


def _entries(level: _Level, blocks: np.ndarray) -> np.ndarray:
    """Field values that draw these blocks from the canvas."""
    repeats = level.repeats
    kinds = repeats.kind[blocks]
    options, flat = level.options[kinds], repeats.flat[kinds, None]
    turn = ORIENTATIONS[repeats.orientations(blocks, options)]
    moved = (turn @ repeats.skipped[blocks, :, None])[..., 0]
    centre = (repeats.windows[kinds, options] + moved) * TEXEL + (repeats.size - 1) * TEXEL // 2
    spot = (repeats.windows[kinds, 0] + repeats.skipped[repeats.first[kinds]]) * TEXEL + (
        1 - repeats.size % 2
    ) * TEXEL // 2
    values = np.zeros((len(blocks), len(FIELDS)), np.int64)
    values[:, fields.X : fields.Y + 1] = np.where(flat, spot, centre)
    values[:, fields.XX : fields.YY + 1] = turn.reshape(-1, 4) * MATRIX_ONE * ~flat
    values[:, [fields.GAIN, fields.GAIN + 3]] = TEXEL
    return values


def _tightest(values: np.ndarray) -> Field:
    if not len(values):
        return Field()
    base = int(values.min())
    step = int(np.gcd.reduce(values - base)) or 1
    return Field(((int(values.max()) - base) // step).bit_length(), base, step)


def _build(canvas: Canvas, plan: _Plan) -> Built:
    leaves, cell = _leaves(plan.levels), plan.cell
    rectangles, owners = _footprints(plan.levels, leaves, cell)
    top, splits = plan.levels[-1].repeats, len(plan.levels) - 1
    packing = pack(
        np.column_stack([rectangles, np.arange(len(rectangles))]),
        (canvas.height // cell, canvas.width // cell),
        cell,
        limits=(LARGEST_CHART,),
        widths=(1.0, 0.8, 1.25, 0.6, 0.4)[: 5 if len(rectangles) < 5000 else 1],
        unit=plan.levels[0].repeats.size // cell,
        page_side=canvas.group.page_side,
    )
    # Every node that is not split is a leaf; those outside the image keep the entry of all zero bits.
    split = np.zeros((len(top.kind), first_node(splits + 1)), bool)
    drawn, tiles = [], np.arange(len(top.kind))
    for tier, (level, blocks, owner) in enumerate(zip(plan.levels[::-1], leaves[::-1], owners[::-1])):
        nodes = fields.node_at(tier, *(level.repeats.cell % (1 << tier)).T)
        split[tiles, nodes] = ~level.whole
        values = _entries(level, blocks)
        packing.move(values, owner)
        drawn.append((tiles[blocks] * split.shape[1] + nodes[blocks], values))
        tiles = tiles[level.parents] if level.parents is not None else tiles
    levels = tuple(tuple(map(_tightest, values.T)) for _, values in drawn)
    words = max(1, *(-(-sum(field.bits for field in level) // 32) for level in levels))
    layout = Layout(top.size, words, levels, luma_chroma=True)
    in_map = fields.leaves_of(split)
    order, entries = np.flatnonzero(in_map), np.zeros((in_map.sum(), words), np.uint32)
    for tier, (nodes, values) in enumerate(drawn):
        entries[np.searchsorted(order, nodes)] = layout.pack(np.full(len(nodes), tier), values)
    atlas = canvas.cut(packing.origins, cell, build_map(layout, in_map, entries), layout)
    return Built.of([atlas], canvas.group, {"method": "exact"})


def factor_exactly(group: Group, block: int | None, drop_hidden: bool, to_beat: float, report: Report) -> Built | None:
    """None unless it takes fewer bytes than `to_beat`."""
    canvas = Canvas(group, block or 8, group.colours if group.coloured else 1, False, drop_hidden)
    planner, plans = _Planner(canvas), list[_Plan]()
    blocks = (block,) if block else _BLOCKS
    if planner.unrepeated_bytes(blocks[0]) > _HOPELESS * to_beat:
        return None
    for done, size in enumerate(blocks):
        for shifts in (True, False):
            for plan in planner.plans(size, shifts, 0 if block else MOST_SPLITS):
                if not plans and plan.estimate - _ENTRY_BYTES * len(plan.levels[0].whole) > _HOPELESS * to_beat:
                    return None
                plans.append(plan)
        report((done + 1) / (len(blocks) + 1))
    best = None
    for shifts in (False, True):
        plan = min((plan for plan in plans if plan.shifts == shifts), key=lambda plan: plan.estimate)
        if plan.estimate * _SHIFTED_FILL < to_beat and (built := _build(canvas, plan)).memory_bytes < to_beat:
            best, to_beat = built, built.memory_bytes
    return best
