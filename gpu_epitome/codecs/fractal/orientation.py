"""Candidates for the fractal codec from local histograms of orientation (kernels/codecs/fractal/orientation.c).

Every pixel gets a histogram of the gradients' orientations around it, at each scale. Turning a patch only shifts its
histogram, so the magnitudes of the histogram's Fourier transform find matches at any angle in one search, and the
phases then give the angle.
"""

import math

import numpy as np

from ...device import WIDEST_LANES, Buffer, Device, padded
from ...search.descriptors import GEOMETRY, RATIO, Patches
from ...search.grids import corners_covering

SCALES = (1, 2, 2**1.5, 4)  # the blocks' own, then those of their sources
_FIELD, _TURN = 16, 1280  # as in orientation.c
_CELL = 4  # pixels a side; a cell has a probe for each of them at each scale
_SPREAD = 0.2  # a histogram's standard deviation, over the side of a block


def _gaussian(sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """Its taps, and those of its derivative."""
    x = np.arange(-math.ceil(3 * sigma), math.ceil(3 * sigma) + 1)
    bell = np.exp(-(x**2) / (2 * sigma**2))
    return bell / bell.sum(), x / sigma**2 * bell / bell.sum()


class Histograms:
    """Of the part (left, top, width, height) of a grey image, at every pixel and scale, for blocks of one side."""

    def __init__(self, device: Device, grey: Buffer, part: tuple[int, int, int, int], side: int) -> None:
        self._device, self._program = device, device.program("codecs/fractal/orientation")
        left, top, width, height = part
        angles, self._size = 2 * np.pi * np.arange(_TURN) / _TURN, (width, height)
        self._circle = device.upload(np.stack([np.cos(angles), np.sin(angles)], axis=1), np.float32)
        fields = []
        for scale in SCALES:
            field, (bell, slope) = device.empty((height, width, _FIELD), np.float32), _gaussian(scale)
            self._program.spread_grey(
                math.prod(field.shape),
                grey=grey,
                stride=grey.shape[1],
                left=left,
                top=top,
                width=width,
                field=field,
                cost=10,
            )
            self._filter(field, np.column_stack([slope, bell]), np.column_stack([bell, slope]))
            self._program.bin_orientations(width * height, circle=self._circle, field=field, cost=200)
            blur = _gaussian(_SPREAD * side * scale)[0][:, None]
            self._filter(field, blur, blur)
            fields.append(device.download(field))
        self._fields = {"fields": device.upload(fields), "width": width, "height": height}

    def _filter(self, field: Buffer, across: np.ndarray, down: np.ndarray) -> None:
        """In place; each has a column of taps for each value, in turn."""
        device, between = self._device, self._device.empty(field.shape, np.float32)
        for vertical, (source, taps, target) in enumerate(((field, across, between), (between, down, field))):
            wide = device.upload(np.tile(taps, _FIELD // taps.shape[1]), np.float32)
            items = math.prod(field.shape) // device.lanes
            self._program.filter_field(
                items,
                source=source,
                width=self._size[0],
                height=self._size[1],
                vertical=vertical,
                taps=wide,
                reach=len(taps) // 2,
                target=target,
                cost=6 * len(taps),
            )

    def _describe(self, points: np.ndarray, run: int, out: Buffer) -> None:
        """Descriptors of the points (x, y, the scale's number), in runs of this many."""
        self._program.describe_histograms(
            len(points), **self._fields, points=self._device.upload(points, np.int32), run=run, out=out
        )

    def candidates(self, centres: np.ndarray, matches: int) -> np.ndarray:
        """int[block][4 * matches]: x, y, the scale's number, and 2 * the angle, in 256ths of a turn, + the mirror."""
        device, (width, height) = self._device, self._size
        cells = corners_covering(width, height, _CELL)
        probes = np.array([(x, y, scale + 1) for scale, y, x in np.ndindex(len(SCALES) - 1, _CELL, _CELL)])
        # The search passes a probe's matrix on to its matches, so the scale's number rides in the first term.
        patches = Patches.blank(
            device, RATIO, upright=True, terms=4, cells=cells, probes=np.pad(probes, ((0, 0), (0, 3)))
        )
        places = np.pad(cells, ((0, 0), (0, 1)))[:, None] + probes
        self._describe(places.reshape(-1, 3), WIDEST_LANES, patches.descriptors)
        points, stride = np.pad(centres, ((0, 0), (0, 1))), padded(len(centres))
        queries = device.empty((16, stride), np.float32)
        best = device.empty((len(points), GEOMETRY, matches), np.float32)
        self._describe(np.resize(points, (stride, 3)), stride, queries)
        patches.search(queries, best, 0, matches)
        found = device.empty((len(points), 4 * matches, 4), np.int32)
        self._program.align_histograms(
            2 * len(points) * matches,
            **self._fields,
            points=device.upload(points, np.int32),
            matches=best,
            count=matches,
            circle=self._circle,
            found=found,
            cost=1000,
        )
        return device.download(found)
