"""Affine matches for macroblocks, from the shared search and KLT; and what intra prediction would cost instead.

Two searches complement each other: descriptors find matches at any scale and angle, and an exhaustive search of plain
copies finds fine texture. This module converts between their geometry and the codec's entries.
"""

import numpy as np

from ...device import Device
from ...search.candidates import Candidates
from ...search.descriptors import Patches
from ...search.exhaustive import best_matches
from ...search.grids import corners_of
from ...search.group import Group
from ...search.probes import scattered_probes
from ...search.tiles import Tiles
from ..h264_syntax import MACROBLOCK
from .entries import GAIN, OFFSET, PIXEL, PLAIN, UNIT_GAIN, UNIT_SCALE, XX, XY, YX, YY, X, Y, copies_at
from .reference import CostModel, Reference

_CENTRE = (MACROBLOCK - 1) / 2
_UNITS = np.array([PIXEL] * 2 + [UNIT_SCALE] * 4)
_PROBES = 256  # in each macroblock
_SCALE = 1.3  # of the scattered probes, which only magnify
_KLT_STEPS = 5
_INTRA_BLOCK = 8
_TRANSPOSED = [Y, X, YY, YX, XY, XX, GAIN, OFFSET]  # an entry's fields, with the axes swapped


class MacroblockSearch:
    """Finds entries for the macroblocks of `luma`, in the plane that it was last told to look at."""

    def __init__(self, device: Device, luma: np.ndarray) -> None:
        self._device, self._luma = device, luma
        self._tiles = Tiles(Group.of_image(device, device.upload(luma[..., None])), MACROBLOCK, 0)
        self._tiles.project(1)
        self.corners = corners_of(self._tiles.grids[0], MACROBLOCK)

    def look_at(self, plane: np.ndarray) -> None:
        self._plane = plane
        self._page = self._tiles.page_of(plane[..., None])

    def aligned(self, blocks: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """Entries, int[block][slot][FIELDS], moved by KLT."""
        geometry = entries[..., :GAIN] / _UNITS
        geometry[..., : Y + 1] += _CENTRE
        candidates = Candidates.upload(self._tiles, self._page, blocks, geometry)
        candidates.align(_KLT_STEPS)
        return _entries(candidates.download())

    def described(self, blocks: np.ndarray, known: np.ndarray, count: int, draw: int) -> np.ndarray:
        """The best places, at any scale and angle, within the `known` macroblocks. Each `draw` probes others."""
        device, probes = self._device, scattered_probes(_PROBES, MACROBLOCK, MACROBLOCK, draw)
        probes[(probes[:, XX : YY + 1] != (1, 0, 0, 1)).any(axis=1), XX:] *= _SCALE
        cells = self.corners[known.ravel()]
        patches = Patches.of_page(device, self._page, MACROBLOCK, cells, probes, kept=known, kept_cell=MACROBLOCK)
        candidates = Candidates.blank(self._tiles, self._page, blocks, count)
        candidates.search(patches, range(count))
        return _entries(candidates.download())

    def shifted(self, count: int) -> np.ndarray:
        """Every block's best plain copies: descriptors do not see fine texture."""
        count = min(count, int(np.prod(np.array(self._plane.shape) - MACROBLOCK + 1)))
        xy, _ = best_matches(self._device, self._luma[..., None], self._plane[..., None], MACROBLOCK, count)
        return copies_at(xy * PIXEL)


def _entries(geometry: np.ndarray) -> np.ndarray:
    """The nearest entries, with a gain of one. What KLT has lost is clipped, so that the kernel's sums hold."""
    values = np.nan_to_num(geometry - [_CENTRE, _CENTRE, 0, 0, 0, 0]).clip(-2048, 2048)
    values[..., XX:] = values[..., XX:].clip(-3, 3)
    terms = np.broadcast_to([UNIT_GAIN, 0], (*values.shape[:2], 2))
    return np.concatenate([np.rint(values * _UNITS).astype(int), terms], axis=2)


def macroblocks_read(entries: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
    """int[...][4]: the first column and row of macroblocks that entries read, and the last."""
    matrices = abs(entries[..., XX : YY + 1]).reshape(*entries.shape[:-1], 2, 2)
    centres, reach = entries[..., X : Y + 1] / PIXEL + _CENTRE + 0.5, matrices.sum(axis=-1) * _CENTRE / UNIT_SCALE
    ends = np.concatenate([centres - reach, centres + reach], axis=-1) // MACROBLOCK
    return np.asarray(ends.clip(0, np.tile(grid[::-1], 2) - 1), np.int32)


def intra_costs(reference: Reference, luma: np.ndarray, rd_lambda: float) -> np.ndarray:
    """Of each macroblock. A direction of intra prediction is an affine map onto the row above, or the left column."""
    rows, columns = (side // _INTRA_BLOCK for side in luma.shape)
    corners, slopes = corners_of((rows, columns), _INTRA_BLOCK), np.array([-32, -20, -10, 0, 10, 20, 32])
    reach = PIXEL * (_INTRA_BLOCK + 1) // 2
    downward = np.tile(PLAIN, (len(slopes), 1))
    downward[:, X], downward[:, XY] = slopes * reach // UNIT_SCALE, slopes
    downward[:, Y], downward[:, YY] = -reach, 0
    modes = np.vstack([downward, downward[:, _TRANSPOSED]])
    entries = modes - PLAIN + copies_at(corners * PIXEL)[:, None]
    costs = CostModel(reference, luma, _INTRA_BLOCK, rd_lambda).fit(corners, entries)[1].min(axis=1)
    return np.asarray(costs.reshape(rows // 2, 2, columns // 2, 2).sum(axis=(1, 3)).ravel())
