"""An epitome of means and variances, and the steps of EM on it (kernels/methods/em/mixture.c)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...device import padded
from ...search.group import Group

MID_GREY = 128
_ACROSS = 16  # cells in a window's row
_CELLS = 256  # in the largest window
_TABLE_ENTRIES = 1 << 24  # that a window aims for; it is fixed, so that the memory budget cannot change a sum


@dataclass(frozen=True)
class Window:
    """Some patches of one image: `across` by `down` of them, from the one in `column` and `row`."""

    image: int
    column: int
    row: int
    across: int
    down: int


class Mixture:
    """One Gaussian for each position of a patch in the epitome. Values count in 8-bit code values."""

    def __init__(self, group: Group, patch: int, means: np.ndarray, variances: np.ndarray) -> None:
        device = self._device = group.device
        self._group, self._patch, self._side = group, patch, len(means)
        side, cell, lanes = self._side, patch // 2, device.lanes
        rows = min(max(_TABLE_ENTRIES // side**2 // _ACROSS // 2 * 2, 2), _CELLS // _ACROSS)
        self._samples, self._spare = cell * cell * group.channels, cell * (side + 1) + 16
        vectors = min(-(-(2 * self._samples + 1) // lanes), 7 if lanes == 16 else 4)
        self._moments, self._lane_moments = padded(2 * self._samples + 1, vectors * lanes), vectors * lanes
        constants = {"DEPTH": group.depth, "COLOURS": group.colours, "ALPHA": group.alpha, "SIZE": patch}
        self._program = device.program("methods/em/mixture", **constants, VECTORS=vectors)
        self._means = device.upload(means - MID_GREY, np.float32)
        self._variances = device.upload(variances.astype(np.float32))
        self._plane = _ACROSS * (side * side + 17)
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
        device, program, side, plane = self._device, self._program, self._side, self._plane
        reach, texels, parts = side - self._patch + 1, side * side, _ACROSS // device.lanes
        run = 8 if device.lanes in (1, 16) else 4
        terms, floors = (device.zeros(n * (texels + self._spare), np.float32) for n in (2 * self._group.channels, 1))
        samples, moments = (device.empty((_CELLS + _ACROSS) * n, np.float32) for n in (self._samples, self._moments))
        rows = device.empty((reach, 2, _CELLS), np.float32), device.empty((reach, _CELLS), np.int32)
        totals, places = (device.zeros((len(windows), _CELLS), dtype) for dtype in (np.float32, np.int32))
        sums = device.zeros((1 if least_variance is None else texels + 2, self._moments), np.float32)
        program.tabulate_epitome(
            texels,
            means=self._means,
            variances=self._variances,
            side=side,
            terms=terms,
            floors=floors,
            cost=30 * self._samples,
        )
        for index, window in enumerate(windows):
            member, corner = self._group.members[window.image], np.array([window.column, window.row])
            down, runs, pairs = window.down, -(-texels // run), window.down // 2 + 1
            image = member.pixels, *member.size, member.pixels.shape[2], *corner * (self._patch // 2)
            program.cut_cells(2 * pairs * _ACROSS * self._moments, *image, samples, moments, cost=20)
            program.cost_cells(
                pairs * runs * parts,
                samples=samples,
                terms=terms,
                floors=floors,
                side=side,
                runs=runs,
                plane=plane,
                costs=self._costs,
                cost=32 * self._samples,
            )
            program.sum_rows(down * reach * parts, self._costs, side, plane, *rows, cost=30 * reach)
            program.sum_patches(down * parts, *rows, side, window.across, index, totals, places, cost=30 * reach)
            if least_variance is not None:
                program.weigh_patches(
                    (down + 1) * reach * parts,
                    costs=self._costs,
                    totals=totals,
                    window=index,
                    down=down,
                    side=side,
                    plane=plane,
                    margin=self._margin,
                    posterior=self._posterior,
                    cost=30 * reach,
                )
                program.add_moments(
                    -(-texels // 3) * self._moments // self._lane_moments,
                    posterior=self._posterior,
                    margin=self._margin,
                    moments=moments,
                    cells=(down + 1) * _ACROSS,
                    side=side,
                    plane=plane,
                    sums=sums,
                    cost=25 * (down + 1) * _ACROSS,
                )
            report((index + 1) / len(windows))
        if least_variance is not None:
            program.update_epitome(
                texels * self._group.channels,
                sums=sums,
                side=side,
                least_variance=least_variance,
                means=self._means,
                variances=self._variances,
            )
        likelihoods = -device.download(totals).astype(np.float64) - 2 * math.log(reach)
        positions = [
            np.stack(np.divmod(own, side)[::-1], 2) for own in self._by_image(windows, device.download(places))
        ]
        return self._by_image(windows, likelihoods), positions

    def _by_image(self, windows: Sequence[Window], values: np.ndarray) -> list[np.ndarray]:
        grids = [np.zeros(grid, values.dtype) for grid in self.grids]
        for w, own in zip(windows, values.reshape(len(windows), -1, _ACROSS)):
            grids[w.image][w.row : w.row + w.down, w.column : w.column + w.across] = own[: w.down, : w.across]
        return grids
