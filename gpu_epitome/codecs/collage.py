"""Images drawn as overlapping pieces of a source (kernels/codecs/pieces.h and collage.c).

A piece is a square of the image. It samples the source through an affine map, and applies a gain, an offset and two
slopes to each colour. Its weight fades over a ramp at its edges, and a pixel is the weighted mean of the pieces over
it, so no block edges show. The set codec draws its predictions this way, and the fractal codec its iterations.
"""

import numpy as np

from ..device import Buffer, Device
from ..search.grids import boxes_by_cell

GAIN, OFFSET, SLOPE_X, SLOPE_Y = range(4)  # the terms of one colour
_TERMS_AT = 10  # in a piece, after its square and its geometry
_CELL = 8  # as in collage.c
_ZOOM_ONE = 1 << 24
TO_RGB = np.array([[1, 1, 1], [1, 0, -1], [-1, 1, -1]])  # from grey, orange and green


def widened(blocks: np.ndarray, margins: np.ndarray | int) -> np.ndarray:
    """Squares (left, top, side, ramp) whose windows cross a half on the edges of these blocks (left, top, side)."""
    left, top, side = blocks[:, :3].T
    return np.stack(np.broadcast_arrays(left - margins, top - margins, side + 2 * margins, 2 * margins), axis=1)


def in_rgb(terms: np.ndarray) -> np.ndarray:
    """From [piece][grey, orange, green][term]; grey alone stays as it is."""
    return terms if terms.shape[1] == 1 else TO_RGB.T @ terms


def _covers(squares: np.ndarray, size: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """For each cell, where its pieces begin in a list; and that list."""
    first = np.maximum(squares[:, :2], 0) // _CELL
    stop = -(-np.minimum(squares[:, :2] + squares[:, 2:3], size) // _CELL)
    return boxes_by_cell((-(-size[1] // _CELL), -(-size[0] // _CELL)), np.hstack([first, stop]).T)


class Collage:
    """Squares (left, top, side, ramp) that between them cover an image of this (width, height), and each meet it."""

    def __init__(self, device: Device, squares: np.ndarray, size: tuple[int, int], scale: float = 1) -> None:
        self._device, self._squares, self._size = device, squares, size
        self.drawn = round(size[0] * scale), round(size[1] * scale)
        self._covers, self._lists = (device.upload(part, np.int32) for part in _covers(squares, size))
        grow = [drawn * _ZOOM_ONE // coded for drawn, coded in zip(self.drawn, size)]
        shrink = [coded * _ZOOM_ONE // drawn for drawn, coded in zip(self.drawn, size)]
        self._ratios = device.upload(grow + shrink, np.int64)

    def pieces(self, geometry: np.ndarray, terms: np.ndarray) -> Buffer:
        """geometry is [piece][x, y, xx, xy, yx, yy], as in a map; terms is [piece][colour][term]."""
        return self._device.upload(np.column_stack([self._squares, geometry, terms.reshape(len(terms), -1)]), np.int32)

    def _launch(
        self, kernel: str, items: int, source: Buffer, pieces: Buffer, centred: bool, **outputs: Buffer
    ) -> None:
        device, (height, width, planes), (count, columns) = self._device, source.shape, pieces.shape
        constants = {"DEPTH": 8 * source.dtype.itemsize, "PAGE_COLOURS": planes, "COLOURS": (columns - _TERMS_AT) // 4}
        program, pivots = device.program("codecs/collage", **constants), device.zeros(count, np.int32)
        sizes = device.upload([*self._size, width, height, *self.drawn], np.int32)
        shared = {"source": source, "sizes": sizes, "ratios": self._ratios, "pieces": pieces, "pivots": pivots}
        if centred:
            program.piece_means(count, **shared, cost=150 * self._size[0] * self._size[1] / count)
        getattr(program, kernel)(items, **shared, covers=self._covers, lists=self._lists, **outputs, cost=1000)

    def pixels(self, source: Buffer, pieces: Buffer, centred: bool = False) -> Buffer:
        """uint8[y][x][colour]. If `centred`, a gain acts on the source less its mean over the piece."""
        image = self._device.empty((*self.drawn[::-1], (pieces.shape[1] - _TERMS_AT) // 4), np.uint8)
        self._launch("draw_pixels", self.drawn[0] * self.drawn[1], source, pieces, centred, image=image)
        return image

    def iterate(self, source: Buffer, pieces: Buffer) -> tuple[Buffer, Buffer]:
        """The next state of a grey source of half the drawn size, and each texel's move in 256ths of a code value."""
        after, moves = self._device.empty(source.shape, np.uint16), self._device.empty(source.shape[:2], np.uint8)
        self._launch(
            "draw_source", source.shape[0] * source.shape[1], source, pieces, centred=True, next=after, moves=moves
        )
        return after, moves


def keep_cheapest(
    device: Device, costs: Buffer, candidates: Buffer, rd_lambda: float, rows: Buffer, best: Buffer, totals: Buffer
) -> None:
    """Of each block's candidates, [block][slot][field], by distortion + lambda * bits (cheapest.c)."""
    count, slots, fields = candidates.shape
    device.program("codecs/cheapest").keep_cheapest(
        count,
        costs=costs,
        candidates=candidates,
        slots=slots,
        fields=fields,
        rd_lambda=rd_lambda,
        rows=rows,
        best=best,
        totals=totals,
        cost=10 * (slots + fields),
    )
