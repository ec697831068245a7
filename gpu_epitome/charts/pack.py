"""From footprints on a canvas to packed pages of polyomino charts (kernels/charts/pack_host.c).

A footprint is the cells that one owner, a block or a kind of block, reads. Footprints that share a cell join into one
chart, so that the cell is stored once. The charts then go into a strip, the largest first, each in the orientation and
at the place that keeps its lower edge highest. The strip is cut into pages, and no chart crosses a cut. Packing is
greedy, so several limits on a chart's size and several widths are tried, and the smallest result is kept.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..basics.limits import PAGE_SIDE
from ..device import host_device
from ..factoring.layout import ORIENTATIONS, PAGE, TEXEL, XX, YY, X, Y

LARGEST_CHART = 64  # cells a side, so that a chart's row is one word of bits
_OWNER = 4  # in a rectangle, after x, y, width and height
_GROWTH = 1.03  # of the pages' height, when the charts do not fit; less wastes less, and takes more tries


@dataclass(frozen=True)
class Packing:
    """Where the kept cells of a canvas lie in the pages."""

    cell: int  # texels a side
    origins: np.ndarray  # int[page][row][column], for Canvas.cut
    boxes: np.ndarray  # [owner]: its chart's left, top, right and bottom cell on the canvas
    places: np.ndarray  # [owner]: its chart's column, row (through all pages) and orientation

    def move(self, values: np.ndarray, owners: np.ndarray) -> None:
        """Make entries that read the canvas read the same texels in the pages."""
        boxes = self.boxes[owners].astype(np.int64) * self.cell
        low, high = boxes[:, :2], boxes[:, 2:]
        column, row, orientation = self.places[owners].T
        values[:, PAGE], row = np.divmod(row, self.origins.shape[1])
        # A chart turns about its middle, which lies `half` its size from the centre of its first texel.
        turn, middle, half = ORIENTATIONS[orientation], (low + high - 1) * TEXEL // 2, (high - low - 1) * TEXEL // 2
        corner = np.stack([column, row], axis=1).astype(np.int64) * self.cell * TEXEL
        from_corner = turn @ (values[:, X : Y + 1] - middle)[..., None] + abs(turn) @ half[..., None]
        values[:, X : Y + 1] = corner + from_corner[..., 0]
        values[:, XX : YY + 1] = (turn @ values[:, XX : YY + 1].reshape(-1, 2, 2)).reshape(-1, 4)


class _Charts:
    """Footprints joined into charts of at most `limit` cells a side. The host's kernels write into NumPy's arrays."""

    def __init__(self, rectangles: np.ndarray, grid: tuple[int, int], limit: int, turns: bool) -> None:
        host = self._host = host_device()
        self._orientations = len(ORIENTATIONS) if turns else 1
        self._program, self._canvas_across = host.program("charts/pack_host"), grid[1]
        owner = rectangles[:, _OWNER]
        owners = int(owner.max()) + 1
        low, high = np.full((owners, 2), 1 << 30, np.int32), np.zeros((owners, 2), np.int32)
        np.minimum.at(low, owner, rectangles[:, :2])
        np.maximum.at(high, owner, rectangles[:, :2] + rectangles[:, 2:4])
        boxes, parents = np.concatenate([low, high], axis=1), np.arange(owners, dtype=np.int32)
        # In reading order, equal footprints meet before anything comes between them.
        ordered = rectangles[np.lexsort((owner, low[owner, 0], low[owner, 1]))]
        self._program.join(
            1,
            rectangles=host.upload(ordered),
            count=len(ordered),
            owners=owners,
            across=grid[1],
            limit=limit,
            claims=host.upload(np.full(grid, -1, np.int32)),
            boxes=host.upload(boxes),
            parents=host.upload(parents),
        )
        roots, self.of_owner = np.unique(parents, return_inverse=True)
        self.boxes, self.areas = boxes[roots], np.zeros(len(roots), np.int32)
        self.sides = self.boxes[:, 2:] - self.boxes[:, :2]
        widths, heights = self.sides.T
        self._shapes = {
            "boxes": host.upload(self.boxes),
            "starts": host.upload(heights.cumsum() - heights, np.int32),
            "rows": host.zeros(int(heights.sum()), np.uint64),
            "areas": host.upload(self.areas),
        }
        ordered[:, _OWNER] = self.of_owner[ordered[:, _OWNER]]
        self._program.draw(1, rectangles=host.upload(ordered), count=len(ordered), **self._shapes)
        self._order = host.upload(np.lexsort((widths, -self.sides.max(axis=1), -self.areas)), np.int32)

    def _place(self, across: int, down: int, page_rows: int) -> tuple[np.ndarray, np.ndarray] | None:
        """The pages' origins and the charts' places, if they fit in `down` rows."""
        host, used = self._host, np.zeros(1, np.int32)
        places, origins = np.zeros((len(self.areas), 3), np.int32), np.full((down + page_rows, across), -1, np.int32)
        self._program.place(
            1,
            **self._shapes,
            order=self._order,
            count=len(self.areas),
            canvas_across=self._canvas_across,
            across=across,
            down=down,
            page_rows=page_rows,
            orientations=self._orientations,
            taken=host.zeros((down, across // 64 + 2), np.uint64),
            places=host.upload(places),
            origins=host.upload(origins),
            used=host.upload(used),
        )
        if used[0] < 0:
            return None
        pages, rows = -(-int(used[0]) // page_rows), min(int(used[0]), page_rows)
        return origins[: pages * rows].reshape(pages, rows, across), places

    def in_pages(self, across: int, most_rows: int) -> tuple[np.ndarray, np.ndarray]:
        """Origins and places. Pages share one size, so they are made just tall enough that the last is nearly full."""
        area, longest = int(self.areas.sum()), int(self.sides.max())
        stacked = int(self.sides.max(axis=1).sum())  # rows enough for any packing on one page
        pages, room = -(-area * 5 // (4 * across * most_rows)), 1.0  # with a quarter more than the area, for gaps
        while True:
            rows = most_rows if pages == 1 else max(longest, math.ceil(area * room / (across * pages)))
            if rows > most_rows:
                pages, rows = pages + 1, most_rows
            if found := self._place(across, min(pages * rows, stacked + rows * (pages - 1)), rows):
                return found
            if rows == most_rows:
                pages += 1
            room *= _GROWTH


def pack(
    rectangles: np.ndarray,
    grid: tuple[int, int],
    cell: int,
    limits: Sequence[int],
    widths: Sequence[float],
    unit: int = 1,
    turns: bool = True,
    page_side: int = PAGE_SIDE,
) -> Packing:
    """The smallest of the packings with charts of each of `limits` cells a side, in strips of each of `widths`.

    `rectangles` is (n, 5): x, y, width and height in cells of a `grid` (rows, columns), and the owner, whose cells
    stay together. A width is relative to a square's, and is rounded to `unit` cells.
    """
    best, most = None, page_side // cell
    for limit in limits:
        charts = _Charts(rectangles.astype(np.int32), grid, min(limit, most), turns)
        area, longest = int(charts.areas.sum()), int(charts.sides.max())
        for width in widths:
            across = min(max(round(width * math.sqrt(area) / unit) * unit, longest), most)
            if best and area >= best.origins.size:
                break
            origins, places = charts.in_pages(across, most)
            if not best or origins.size < best.origins.size:
                best = Packing(cell, origins, charts.boxes[charts.of_owner], places[charts.of_owner])
    assert best
    return best
