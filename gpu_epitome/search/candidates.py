"""Candidates: for each of some blocks, several places in a page that it might be drawn from.

Every search takes the same path. Rough candidates come from the caller's guesses or from a search of described patches,
KLT (the alignment of Kanade, Lucas and Tomasi) moves each to the nearest good fit, and they are then scored or read
back.

A candidate's geometry is GEOMETRY numbers: the centre of its patch in the page, x and y, then the matrix from pixels to
texels, by rows. The host sees float[block][slot][GEOMETRY]. Kernels work on several slots at once, so the device holds
float32[block][GEOMETRY][slot], with the slots padded to whole lanes.
"""

from dataclasses import dataclass

import numpy as np

from ..device import Buffer, padded
from ..factoring.layout import Layout
from .descriptors import GEOMETRY, Patches
from .node_list import NodeList
from .refine import NEVER, align, score
from .tiles import Page, Tiles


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

    def search(self, patches: Patches, slots: range, means: Buffer | None = None) -> None:
        """Fill these slots with each block's best patches. The blocks are of one size; `means` is for `describe`."""
        patches.search(patches.describe(self.tiles, self.nodes, means), self.buffer, slots.start, len(slots))

    def align(self, steps: int, first_slot: int = 0, affine: bool = True) -> None:
        """Move each from `first_slot` on by KLT; without `affine`, its matrix stays."""
        align(self.tiles, self.page, self.nodes, self.buffer, steps, first_slot=first_slot, affine=affine)

    def score(self, layout: Layout, largest_gain: float | None = None) -> tuple[Buffer, Buffer]:
        """Their map entries and errors, on the device; see `refine.score`."""
        return score(self.tiles, self.page, self.nodes, self.buffer, layout, largest_gain=largest_gain)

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
