"""From footprints on a canvas to packed pages of polyomino charts (kernels/charts/pack_host.c)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..device import host_device
from ..factoring.layout import ORIENTATIONS, PAGE, TEXEL, XX, YY, X, Y
from ..limits import PAGE_SIDE

LARGEST_CHART = 64  # cells a side


@dataclass(frozen=True)
class Packing:
    cell: int
    origins: np.ndarray  # int[page][row][column], for Canvas.cut
    boxes: np.ndarray  # [owner]: its chart's left, top, right and bottom cell on the canvas
    places: np.ndarray  # [owner]: its chart's column, row (through all pages) and orientation

    def move(self, values: np.ndarray, owners: np.ndarray) -> None:
        """Make entries that read the canvas read the same texels in the pages."""
        boxes, (column, row, orientation) = self.boxes[owners].astype(np.int64) * self.cell, self.places[owners].T
        turn = ORIENTATIONS[orientation]
        middle, reach = (boxes[:, :2] + boxes[:, 2:] - 1) * TEXEL // 2, (boxes[:, 2:] - boxes[:, :2] - 1) * TEXEL // 2
        values[:, PAGE], row = np.divmod(row, self.origins.shape[1])
        corner = np.stack([column, row], axis=1).astype(np.int64) * self.cell * TEXEL
        values[:, X : Y + 1] = (
            corner + (turn @ (values[:, X : Y + 1] - middle)[..., None] + abs(turn) @ reach[..., None])[..., 0]
        )
        values[:, XX : YY + 1] = (turn @ values[:, XX : YY + 1].reshape(-1, 2, 2)).reshape(-1, 4)


class _Charts:
    def __init__(self, rectangles: np.ndarray, grid: tuple[int, int], limit: int, turns: bool) -> None:
        host = self._host = host_device()
        self._orientations = 8 if turns else 1
        self._program, self._across = host.program("charts/pack_host"), grid[1]
        owner, owners = rectangles[:, 4], int(rectangles[:, 4].max()) + 1
        low, high = np.full((owners, 2), 1 << 30, np.int32), np.zeros((owners, 2), np.int32)
        np.minimum.at(low, owner, rectangles[:, :2])
        np.maximum.at(high, owner, rectangles[:, :2] + rectangles[:, 2:4])
        boxes, parents = np.concatenate([low, high], axis=1), np.arange(owners, dtype=np.int32)
        # In reading order, equal footprints meet before anything comes between them.
        ordered = rectangles[np.lexsort((owner, low[owner, 0], low[owner, 1]))]
        claims = host.upload(np.full(grid, -1, np.int32))
        self._program.join(
            1, host.upload(ordered), len(ordered), owners, grid[1], limit, claims, *map(host.upload, (boxes, parents))
        )
        roots, self.of_owner = np.unique(parents, return_inverse=True)
        self.boxes = boxes[roots]
        self.sides = self.boxes[:, 2:] - self.boxes[:, :2]
        ordered[:, 4] = self.of_owner[ordered[:, 4]]
        self.areas = np.zeros(len(roots), np.int32)
        starts = host.upload(self.sides[:, 1].cumsum() - self.sides[:, 1], np.int32)
        rows = host.zeros(int(self.sides[:, 1].sum()), np.uint64)
        self._shapes = host.upload(self.boxes), starts, rows, host.upload(self.areas)
        self._program.draw(1, host.upload(ordered), len(ordered), *self._shapes)
        self._order = host.upload(np.lexsort((self.sides[:, 0], -self.sides.max(axis=1), -self.areas)), np.int32)

    def place(self, across: int, down: int, page_rows: int) -> tuple[np.ndarray, np.ndarray] | None:
        """The pages' origins and the charts' places, if they fit in `down` rows."""
        host = self._host
        places, origins = np.zeros((len(self.areas), 3), np.int32), np.full((down + page_rows, across), -1, np.int32)
        used, taken = np.zeros(1, np.int32), host.zeros((down, across // 64 + 2), np.uint64)
        self._program.place(
            1,
            *(self._order, len(self.areas), *self._shapes, self._across, across, down, page_rows),
            *(self._orientations, taken),
            *map(host.upload, (places, origins, used)),
        )
        if used[0] < 0:
            return None
        pages, rows = -(-int(used[0]) // page_rows), min(int(used[0]), page_rows)
        return origins[: pages * rows].reshape(pages, rows, across), places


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
            # Pages share one size, so they are made just tall enough that the last is nearly full.
            pages, found, room = -(-area * 5 // (4 * across * most)), None, 1.0
            while not found:
                rows = most if pages == 1 else max(longest, math.ceil(area * room / (across * pages)))
                pages += rows > most
                rows = min(rows, most)
                found = charts.place(
                    across, min(pages * rows, int(charts.sides.max(axis=1).sum()) + rows * (pages - 1)), rows
                )
                pages, room = pages + (not found and rows == most), room * 1.03
            origins, places = found
            if not best or origins.size < best.origins.size:
                best = Packing(cell, origins, charts.boxes[charts.of_owner], places[charts.of_owner])
    assert best
    return best
