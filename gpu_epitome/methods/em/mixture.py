"""An epitome of means and variances, and the steps of EM on it (kernels/methods/em/mixture.c).

The E step needs a table of every patch against every position, which would not fit in memory. So an image is taken one
window of patches at a time: the window's table is made, normalised, added into the sums that the M step needs, and
dropped. Patches overlap by half, so the table is made for cells of half a patch a side, and a patch's cost is the sum
of its four cells'. A window has one more row and column of cells than of patches.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...device import Buffer, padded
from ...search.group import Group, image_arguments

MID_GREY = 128
_ACROSS = 16  # cells in a window's row
_CELLS = 256  # in the largest window
_TABLE_ENTRIES = 1 << 24  # that a window aims for; it is fixed, so that the memory budget cannot change a sum
_MOMENT_RUN = 3  # positions that one item of `add_moments` takes


@dataclass(frozen=True)
class Window:
    """Some patches of one image: `across` by `down` of them, from the one in `column` and `row`."""

    image: int
    column: int
    row: int
    across: int
    down: int

    def within(self, grids: Sequence[np.ndarray]) -> np.ndarray:
        """Its own part of one array for each image's grid of patches."""
        return grids[self.image][self.row : self.row + self.down, self.column : self.column + self.across]


@dataclass(frozen=True)
class _Scratch:
    """The buffers of one step. The kernels give their layouts."""

    terms: Buffer  # the epitome, in the form that gives costs
    floors: Buffer
    samples: Buffer  # the cells of the window in hand
    moments: Buffer
    rows: Buffer  # its patches' densities, summed along each row of positions, and each row's best
    winners: Buffer
    totals: Buffer  # [window][cell]: each patch's cost over all positions, and its most probable one
    places: Buffer


class Mixture:
    """One Gaussian for each position of a patch in the epitome. Values count in 8-bit code values."""

    def __init__(self, group: Group, patch: int, means: np.ndarray, variances: np.ndarray) -> None:
        device = self._device = group.device
        self._group, self._patch, self._side = group, patch, len(means)
        side, cell, lanes = self._side, patch // 2, device.lanes
        self._positions = side - patch + 1  # along a side of the epitome
        self._parts = _ACROSS // lanes  # items that share a row of cells
        # Of cells in a window. `cost_cells` takes them in pairs.
        rows = min(max(_TABLE_ENTRIES // side**2 // _ACROSS // 2 * 2, 2), _CELLS // _ACROSS)
        self._samples = cell * cell * group.channels
        self._spare = cell * (side + 1) + 16  # positions, for the reads that overhang
        # A cell's moments are its samples, their squares, and 1. One item holds as many vectors as registers allow.
        moments = 2 * self._samples + 1
        vectors = min(-(-moments // lanes), 7 if lanes == 16 else 4)
        self._moments, self._item_moments = padded(moments, vectors * lanes), vectors * lanes
        constants = {"DEPTH": group.depth, "COLOURS": group.colours, "ALPHA": group.alpha, "SIZE": patch}
        self._program = device.program("methods/em/mixture", **constants, VECTORS=vectors)
        self._means = device.upload(means - MID_GREY, np.float32)
        self._variances = device.upload(variances.astype(np.float32))
        self._plane = _ACROSS * (side * side + 17)  # floats for a row of cells, with room for runs that overhang
        self._margin = self._plane + _ACROSS * self._spare
        self._costs = device.zeros(rows * self._plane, np.float32)
        self._posterior = device.zeros(self._margin + rows * self._plane, np.float32)
        # Images are padded to whole patches, so that the blocks of a map are among the patches.
        self.grids = [tuple(2 * -(-length // patch) - 1 for length in member.size[::-1]) for member in group.members]
        self.windows = [
            Window(image, column, row, min(_ACROSS - 1, across - column), min(rows - 1, down - row))
            for image, (down, across) in enumerate(self.grids)
            for row in range(0, down, rows - 1)
            for column in range(0, across, _ACROSS - 1)
        ]

    def parameters(self) -> tuple[np.ndarray, np.ndarray]:
        """The means and the variances, each [y][x][channel]."""
        return self._device.download(self._means) + MID_GREY, self._device.download(self._variances).copy()

    def step(
        self, windows: Sequence[Window], least_variance: float | None, report: Callable[[float], None]
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The E step on these windows; then, given a least variance, the M step.

        Gives, for each image's grid of patches, the log-likelihoods before the M step and the most probable (x, y).
        """
        device, texels, scratch = self._device, self._side**2, self._scratch(len(windows))
        sums = None if least_variance is None else device.zeros((texels + _MOMENT_RUN - 1, self._moments), np.float32)
        epitome = {"means": self._means, "variances": self._variances, "side": self._side}
        self._program.tabulate_epitome(
            texels, **epitome, terms=scratch.terms, floors=scratch.floors, cost=30 * self._samples
        )
        for index, window in enumerate(windows):
            self._cost_cells(window, scratch)
            self._total_costs(index, window, scratch)
            if sums is not None:
                self._add_moments(index, window, scratch, sums)
            report((index + 1) / len(windows))
        if sums is not None:
            self._program.update_epitome(
                texels * self._group.channels, **epitome, sums=sums, least_variance=least_variance
            )
        log_prior = -2 * math.log(self._positions)  # uniform
        likelihoods = log_prior - device.download(scratch.totals).astype(np.float64)
        places = self._by_image(windows, device.download(scratch.places))
        positions = [np.stack([own % self._side, own // self._side], axis=2) for own in places]
        return self._by_image(windows, likelihoods), positions

    def _scratch(self, windows: int) -> _Scratch:
        device, texels = self._device, self._side**2 + self._spare
        return _Scratch(
            terms=device.zeros(texels * self._group.channels * 2, np.float32),
            floors=device.zeros(texels, np.float32),
            samples=device.empty((_CELLS + _ACROSS) * self._samples, np.float32),
            moments=device.empty((_CELLS + _ACROSS) * self._moments, np.float32),
            rows=device.empty((self._positions, 2, _CELLS), np.float32),
            winners=device.empty((self._positions, _CELLS), np.int32),
            totals=device.zeros((windows, _CELLS), np.float32),
            places=device.zeros((windows, _CELLS), np.int32),
        )

    def _cost_cells(self, window: Window, scratch: _Scratch) -> None:
        """Fill the table of each cell's cost at each position."""
        member, cell, row_pairs = self._group.members[window.image], self._patch // 2, window.down // 2 + 1
        self._program.cut_cells(
            2 * row_pairs * _ACROSS * self._moments,
            **image_arguments(member.pixels),
            left=window.column * cell,
            top=window.row * cell,
            samples=scratch.samples,
            moments=scratch.moments,
            cost=20,
        )
        run = 8 if self._device.lanes in (1, 16) else 4  # RUN in the kernel
        runs = -(-(self._side**2) // run)
        self._program.cost_cells(
            row_pairs * runs * self._parts,
            samples=scratch.samples,
            terms=scratch.terms,
            floors=scratch.floors,
            side=self._side,
            runs=runs,
            plane=self._plane,
            costs=self._costs,
            cost=32 * self._samples,
        )

    def _total_costs(self, index: int, window: Window, scratch: _Scratch) -> None:
        """Sum each patch's densities along each row of positions, and then over the rows."""
        shared = {"rows": scratch.rows, "winners": scratch.winners, "side": self._side}
        items, cost = window.down * self._parts, 30 * self._positions
        self._program.sum_rows(items * self._positions, **shared, costs=self._costs, plane=self._plane, cost=cost)
        self._program.sum_patches(
            items, **shared, across=window.across, window=index, totals=scratch.totals, places=scratch.places, cost=cost
        )

    def _add_moments(self, index: int, window: Window, scratch: _Scratch, sums: Buffer) -> None:
        """Turn costs into each patch's posterior, and add its pixels to `sums` with those weights."""
        table = {"posterior": self._posterior, "side": self._side, "plane": self._plane, "margin": self._margin}
        rows = window.down + 1
        self._program.weigh_patches(
            rows * self._positions * self._parts,
            **table,
            costs=self._costs,
            totals=scratch.totals,
            window=index,
            down=window.down,
            cost=30 * self._positions,
        )
        self._program.add_moments(
            -(-(self._side**2) // _MOMENT_RUN) * self._moments // self._item_moments,
            **table,
            moments=scratch.moments,
            cells=rows * _ACROSS,
            sums=sums,
            cost=25 * rows * _ACROSS,
        )

    def _by_image(self, windows: Sequence[Window], values: np.ndarray) -> list[np.ndarray]:
        """From [window][cell] to a grid of patches for each image."""
        grids = [np.zeros(grid, values.dtype) for grid in self.grids]
        for window, own in zip(windows, values.reshape(len(windows), -1, _ACROSS)):
            window.within(grids)[:] = own[: window.down, : window.across]
        return grids
