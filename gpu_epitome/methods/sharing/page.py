"""The shared page: the cells of the key views that blocks read, packed as charts, and then refitted to all its readers.

A key view has its own noise and blur, which no other view shares. The refit is least squares by Jacobi's steps: every
pixel pulls on the texel that it mostly reads. So the page moves towards the mean of the views.
"""

from collections.abc import Mapping

import numpy as np

from ...charts.pack import LARGEST_CHART, pack
from ...device import Buffer
from ...factoring.compact import CELL, grid_of
from ...factoring.layout import FIELDS, ORIENTATIONS, TEXEL, X, Y
from ...search.group import Group
from .align import Aligner, Fitted
from .keys import NO_KEY, Reading
from .views import BLOCK, ViewBlocks, applied, copy_cells, entries_program

_LARGEST_SIDE = 1 << 15
_WIDTHS = 1.0, 0.8, 1.25, 1.6  # of the strip, relative to a square's
_SLACK = 0.25  # texels of a footprint that may lie beyond its cells; they have little weight


def _footprints(reading: Reading, size: tuple[int, int], grids: np.ndarray) -> np.ndarray:
    """int[block][left, top, right, bottom]: the cells of its key that each block reads. `grids` are the keys' sizes."""
    affines, (width, height) = reading.affines, size
    y, x = np.indices(reading.key.shape) * BLOCK
    xs, ys = (x, np.minimum(x + BLOCK, width) - 1), (y, np.minimum(y + BLOCK, height) - 1)
    corners = np.array([applied(affines, i, j) for i in xs for j in ys])
    last = grids[reading.key].transpose(2, 0, 1) - 1
    low = np.clip((corners.min(axis=0) + _SLACK) // BLOCK, 0, last)
    high = np.clip((corners.max(axis=0) + 1 - _SLACK) // BLOCK, low, last) + 1
    return np.concatenate([low, high]).reshape(4, -1).T.astype(int)


def _links(boxes: np.ndarray, canvas: tuple[int, int], tops: np.ndarray) -> np.ndarray:
    """A footprint over each two cells of a key that touch, so that they stay together for the larger blocks."""
    is_read = np.zeros(canvas, bool)
    is_read[boxes[:, 1], boxes[:, 0]] = True
    beside, below = is_read[:, 1:] & is_read[:, :-1], is_read[1:] & is_read[:-1]
    below[np.isin(np.arange(1, len(is_read)), tops)] = False
    corners = [np.argwhere(links)[:, ::-1] for links in (beside, below)]
    return np.vstack([np.hstack([own, own + size]) for own, size in zip(corners, ((2, 1), (1, 2)))])


class ChartedPage:
    """`affines` has each reader's grid of them, into the page."""

    def __init__(self, group: Group, readers: Mapping[int, Reading]) -> None:
        self._group = group
        grids = -(-np.array([member.size for member in group.members]) // BLOCK)
        keys = np.concatenate([reading.key.ravel() for reading in readers.values()])
        boxes = np.concatenate([_footprints(own, group.members[n].size, grids) for n, own in readers.items()])
        has_key = keys != NO_KEY
        keys, boxes = keys[has_key], boxes[has_key]
        # The keys lie one below another on a canvas that is never made.
        heights = grids[:, 1] * np.isin(np.arange(len(grids)), keys)
        tops, across = heights.cumsum() - heights, int(grids[keys, 0].max())
        boxes[:, 1::2] += tops[keys, None]
        canvas = int(heights.sum()), across
        distinct, owners = np.unique(np.vstack([boxes, _links(boxes, canvas, tops)]), axis=0, return_inverse=True)
        rectangles = np.column_stack([distinct[:, :2], distinct[:, 2:] - distinct[:, :2], np.arange(len(distinct))])
        packing = pack(rectangles, canvas, BLOCK, [LARGEST_CHART], _WIDTHS, turns=False, page_side=_LARGEST_SIDE)
        origins = packing.origins[0]
        origins = origins[:, : np.flatnonzero((origins >= 0).any(axis=0)).max() + 1]
        self._cut(origins, across, tops, heights)

        moves = np.zeros((len(keys), len(FIELDS)), np.int64)
        moves[:, Y] = tops[keys] * BLOCK * TEXEL
        packing.move(moves, owners.ravel()[: len(boxes)])
        shifts = np.zeros((len(has_key), 2), np.int64)
        shifts[has_key] = moves[:, X : Y + 1] // TEXEL
        ends = np.cumsum([reading.key.size for reading in readers.values()])
        self.affines = {}
        for (index, reading), own in zip(readers.items(), np.split(shifts, ends[:-1])):
            self.affines[index] = reading.affines.copy()
            self.affines[index][4:] += own.T.reshape(2, *reading.key.shape)

    def _cut(self, origins: np.ndarray, across: int, tops: np.ndarray, heights: np.ndarray) -> None:
        group, device = self._group, self._group.device
        self.height, self.width = (BLOCK * side for side in origins.shape)
        self.pixels = device.zeros((self.height, self.width, group.channels), group.dtype)
        rows, columns = np.nonzero(origins >= 0)
        from_rows, from_columns = np.divmod(origins[rows, columns] // len(ORIENTATIONS), across)
        keys = np.searchsorted(tops + heights, from_rows, "right")
        cells = np.column_stack([from_columns, from_rows - tops[keys], columns, rows]) * BLOCK
        self.keys = np.unique(keys).tolist()
        for key in self.keys:
            copy_cells(group, group.members[key].pixels, cells[keys == key], self.pixels)


class Refit:
    """One step. Every reader's blocks `pull`, and then the page moves."""

    def __init__(self, page: Buffer, aligner: Aligner, water_levels: np.ndarray) -> None:
        self._page, self._reference, self._lowest_level = page, aligner.reference, float(water_levels.min())
        self._group = group = aligner.reference.group
        # A sum has 32 bits, and a texel has a few pixels of each reader.
        self._unit = (1 << 20) / max(len(water_levels), 16)
        self._pulls = group.device.zeros((*page.shape[:2], group.colours + 1), np.uint32)

    def pull(self, blocks: ViewBlocks, fitted: Fitted, water_levels: np.ndarray) -> None:
        entries_program(self._group).pull_page(
            blocks.count * (blocks.side // CELL) ** 2,
            samples=blocks.views.samples,
            **blocks.arguments,
            **self._reference.as_page(),
            entries=fitted.entries_on_device,
            cells=fitted.cells,
            water_levels=self._group.device.upload(water_levels, np.float32),
            lowest_level=self._lowest_level,
            unit=self._unit,
            pulls=self._pulls,
            cost=6000 / self._group.device.lanes**0.5,
        )

    def move(self, step: float, damping: float) -> np.ndarray:
        """Gives how much each cell of the page is read, with 1 for one reader that needs no residual.

        `damping`, in the same unit, is how much a texel holds to the value that it has.
        """
        (height, width, _), device = self._page.shape, self._group.device
        weights = device.empty(grid_of(width, height, CELL), np.float32)
        entries_program(self._group).move_page(
            weights.nbytes // 4,
            pulls=self._pulls,
            width=width,
            height=height,
            step=step,
            damping=damping * self._unit,
            page=self._page,
            weights=weights,
            cost=600,
        )
        return device.download(weights) / self._unit
