"""Candidates: for each of some blocks, several places in a page that it might be drawn from.

Every search takes the same path. Rough candidates, within a texel or two of a good match, come from the caller's
guesses or from a search of described patches. `align` closes that gap by KLT, the Gauss-Newton steps of Kanade, Lucas
and Tomasi (klt.c). `score` then rounds each to the fields of a map entry, fits the entry's colour terms, and measures
the error of the pixels that a decoder would draw (score.c).

A candidate's geometry is GEOMETRY numbers: the centre of its patch in the page, x and y, then the matrix from pixels to
texels, by rows. The host sees float[block][slot][GEOMETRY]. Kernels work on several slots at once, so the device holds
float32[block][GEOMETRY][slot], with the slots padded to whole lanes.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..basics.limits import NO_LIMIT
from ..device import Buffer, padded
from ..factoring.layout import FIELDS, Layout
from .descriptors import GEOMETRY, Patches
from .node_list import NodeList
from .tiles import Page, Tiles

NEVER = 1e30  # the error of what may not be used, as in the kernels
_LEAST_SQUARES, _MEAN_RATIO = range(2)
_TOLERANCE_MARGIN = 1 - 1e-5  # a hair under, for the rounding of sums
_DENSEST_SIDE = 24  # as in klt.c: of a larger block, only every second or third pixel takes part
_KLT_STEP_COST, _KLT_PIXEL_COST = 500, 80  # instructions, roughly: to solve for a step, and to sum one pixel for it


def _klt_cost(steps: int, side: int) -> float:
    pitch = 1 + side // _DENSEST_SIDE
    return steps * (_KLT_STEP_COST + _KLT_PIXEL_COST * (side / pitch) ** 2)


def plain_copies(centres: np.ndarray) -> np.ndarray:
    """The geometry, [...][GEOMETRY], of patches at these centres, [...][2], that are neither turned nor scaled."""
    identity = np.broadcast_to([1.0, 0.0, 0.0, 1.0], (*centres.shape[:-1], 4))
    return np.concatenate([centres, identity], axis=-1)


@dataclass(frozen=True)
class Candidates:
    """Those of the `nodes` of `tiles`, in `page`. Any buffer in the device's layout will do; it is changed in place."""

    tiles: Tiles
    page: Page
    nodes: NodeList
    buffer: Buffer
    used: int | None = None  # the slots before the padding; None for all

    @classmethod
    def blank(cls, tiles: Tiles, page: Page, nodes: np.ndarray, slots: int) -> "Candidates":
        """All zeros, for a search to fill."""
        buffer = tiles.device.zeros((len(nodes), GEOMETRY, padded(slots)), np.float32)
        return cls(tiles, page, NodeList(tiles, nodes), buffer, slots)

    @classmethod
    def upload(cls, tiles: Tiles, page: Page, nodes: np.ndarray, geometry: np.ndarray) -> "Candidates":
        """A copy of float[block][slot][GEOMETRY]."""
        slots = geometry.shape[1]
        in_lanes = np.zeros((len(nodes), GEOMETRY, padded(slots)), np.float32)
        in_lanes[..., :slots] = geometry.mT
        return cls(tiles, page, NodeList(tiles, nodes), tiles.device.upload(in_lanes), slots)

    @property
    def as_arguments(self) -> dict[str, Buffer | int]:
        return {"nodes": self.nodes.buffer, "slots": self.buffer.shape[2], "candidates": self.buffer}

    def search(self, patches: Patches, slots: range, means: Buffer | None = None) -> None:
        """Fill these slots with each block's best patches. The blocks are of one size; `means` is for `describe`."""
        patches.search(patches.describe(self.tiles, self.nodes, means), self.buffer, slots.start, len(slots))

    def align(self, steps: int, first_slot: int = 0, affine: bool = True) -> None:
        """Move each from `first_slot` on by KLT; without `affine`, its matrix stays."""
        slots = self.buffer.shape[2]
        items, cost = self.nodes.in_teams(slots, partial(_klt_cost, steps))
        self.tiles.device.program("search/klt").klt(
            items,
            **self.tiles.as_guides,
            **self.page.as_quads,
            **self.as_arguments,
            first_slot=first_slot,
            steps=steps,
            affine=affine,
            cost=cost,
        )

    def score(self, layout: Layout, largest_gain: float | None = None) -> tuple[Buffer, Buffer]:
        """Entries, int[block][FIELDS][slot], and their plain and weighted errors, float[block][2][slot].

        With `largest_gain`, gains are the ratios of means, up to that.
        """
        tiles, device, group = self.tiles, self.tiles.device, self.tiles.group
        count, _, slots = self.buffer.shape
        entries = device.empty((count, len(FIELDS), slots), np.int32)
        errors = device.empty((count, 2, slots), np.float32)
        items, cost = self.nodes.in_teams(slots, lambda size: 500 + (100 + 70 * tiles.planes) * size**2)
        device.program("search/score", **group.constants(tiles.page_colours)).score(
            items,
            **tiles.as_pixels,
            **tiles.as_layout(layout),
            **self.page.as_texels,
            **self.as_arguments,
            quads=self.page.quads,
            pivot=layout.pivot,
            luma_chroma=layout.luma_chroma,
            fit=_LEAST_SQUARES if largest_gain is None else _MEAN_RATIO,
            largest_gain=largest_gain or 0,
            max_error=NO_LIMIT if group.max_error is None else group.max_error,
            tolerance=NO_LIMIT if group.tolerance is None else group.tolerance * _TOLERANCE_MARGIN,
            coverage=group.coverage_rule,
            premultiplied=group.premultiplied,
            entries=entries,
            errors=errors,
            cost=cost,
        )
        return entries, errors

    def download(self) -> np.ndarray:
        """float32[block][slot][GEOMETRY], which may share the buffer's memory."""
        return self._by_slot(self.buffer)

    def download_scores(self, entries: Buffer, errors: Buffer) -> tuple[np.ndarray, np.ndarray]:
        """What `score` gave, as int[block][slot][FIELDS] and the plain squared errors, float[block][slot].

        An error is infinite if the patch leaves the page or breaks a guard.
        """
        plain, weighted = np.moveaxis(self._by_slot(errors), 2, 0)
        return self._by_slot(entries), np.where(weighted < NEVER / 2, plain, np.inf)

    def _by_slot(self, buffer: Buffer) -> np.ndarray:
        return self.tiles.device.download(buffer)[..., : self.used].mT
