"""Candidate search: described patches of a page, and each block's best few among them (search/descriptors.c).

Comparing every block with every patch pixel by pixel would be too slow. So each is reduced to a descriptor of 16 or 24
low DCT coefficients, and a pair is compared by dot products, which cover all eight turns and mirrors at once. The
patches are a set of probes (an offset and a matrix) applied in each of a set of cells. They are cut into slices, each
a compact part of the page, and only a slice's best counts, so that a block's candidates are different places.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ..device import WIDEST_LANES, Buffer, Device, Program, padded
from .node_list import NodeList
from .tiles import Page, Tiles

CORRELATION, RATIO, DISTANCE = range(3)  # metrics that allow a gain and an offset, a gain alone, and neither
GEOMETRY = 6  # numbers that place a patch: its centre's x and y, and its matrix
LARGEST_GRID = 12  # points along a side of a patch; that is enough for the descriptor's six frequencies
_FREQUENCIES = 6
_LEAST_SLICES, _SLICES_PER_CANDIDATE = 32, 3  # with more, fewer good patches hide one another, but more lie close


def terms_for(size: int) -> int:
    """The coefficients in each of a descriptor's four classes; a small block has only four frequencies."""
    return 4 if size <= 4 else 6


@cache
def cosines_up_to(largest_grid: int) -> np.ndarray:
    """float32[point][frequency] for every grid in turn: the orthonormal DCT's low frequencies, or 0 if it has none."""
    frequency, tables = np.arange(_FREQUENCIES), []
    for grid in range(1, largest_grid + 1):
        scale = np.sqrt((1 + (frequency > 0)) / grid) * (frequency < grid)
        tables.append(np.cos(np.pi * frequency * (np.arange(grid)[:, None] + 0.5) / grid) * scale)
    return np.concatenate(tables).astype(np.float32)


@dataclass(frozen=True)
class Patches:
    """Every probe in every cell of a page, with its descriptor, on the device."""

    device: Device
    program: Program
    terms: int
    cells: Buffer
    probes: Buffer
    descriptors: Buffer

    @classmethod
    def blank(
        cls, device: Device, metric: int, upright: bool, terms: int, cells: np.ndarray, probes: np.ndarray
    ) -> "Patches":
        """`cells` is (n, 2) corners; `probes` is (m, GEOMETRY), and is repeated up to whole lanes."""
        probes = np.resize(probes, (padded(len(probes)), GEOMETRY))
        descriptors = device.empty((len(cells) * len(probes) // WIDEST_LANES, 4 * terms, WIDEST_LANES), np.float32)
        program = device.program("search/descriptors", TERMS=terms, METRIC=metric, UPRIGHT=upright)
        return cls(
            device, program, terms, device.upload(cells, np.int32), device.upload(probes.T, np.float32), descriptors
        )

    @classmethod
    def of_page(
        cls,
        device: Device,
        page: Page,
        size: int,
        cells: np.ndarray,
        probes: np.ndarray,
        metric: int = CORRELATION,
        upright: bool = False,
        kept: np.ndarray | None = None,
        kept_cell: int = 0,
    ) -> "Patches":
        """Patches for blocks of `size`; with `kept`, only those within its cells of `kept_cell` texels count."""
        patches = cls.blank(device, metric, upright, terms_for(size), cells, probes)
        grid = min(size, LARGEST_GRID)
        patches.program.describe_patches(
            patches.count // device.lanes,
            **page.as_quads,
            **patches.as_probes,
            size=size,
            grid=grid,
            cosines=device.upload(cosines_up_to(grid)),
            kept=None if kept is None else device.upload(kept, np.int32),
            kept_side=kept_cell,
            described=patches.descriptors,
            cost=300 + 50 * grid**2,
        )
        return patches

    @property
    def count(self) -> int:
        return self.descriptors.shape[0] * WIDEST_LANES

    @property
    def as_probes(self) -> dict[str, Buffer | int]:
        return {"cells": self.cells, "probes": self.probes, "probe_count": self.probes.shape[1]}

    def describe(self, tiles: Tiles, nodes: NodeList, means: Buffer | None = None) -> Buffer:
        """The descriptors of blocks of one size. All but CORRELATION need every node's mean grey."""
        stride = padded(len(nodes))
        queries = self.device.empty((4 * self.terms, stride), np.float32)
        self.program.describe_blocks(
            stride // self.device.lanes,
            **tiles.as_guides,
            means=means,
            nodes=nodes.buffer,
            stride=stride,
            cosines=self.device.upload(cosines_up_to(nodes.largest_size)),
            queries=queries,
            cost=200 + 30 * nodes.largest_size**2,
        )
        return queries

    def search(self, queries: Buffer, candidates: Buffer, first_slot: int, wanted: int) -> None:
        """Fill `wanted` slots of each block's candidates with its best patches, from different parts of the page.

        Where there are fewer patches than that, some repeat.
        """
        count, _, slots = candidates.shape
        stride, slices = queries.shape[1], max(_LEAST_SLICES, _SLICES_PER_CANDIDATE * wanted)
        scores, winners = (self.device.empty((slices, stride), dtype) for dtype in (np.float32, np.int32))
        lists = {"queries": queries, "stride": stride, "slices": slices, "scores": scores, "winners": winners}
        items = slices * stride // self.device.lanes
        per_slice, patch_cost = -(-self.count // slices), 14 * self.terms
        for start, stop in self.device.stretches(items, per_slice, patch_cost):
            self.program.search(
                items,
                **lists,
                described=self.descriptors,
                count=self.count,
                from_patch=start,
                to_patch=stop,
                cost=patch_cost * (stop - start),
            )
        self.program.keep_best(
            slices * count,
            **lists,
            count=count,
            described=self.descriptors,
            **self.as_probes,
            first_slot=first_slot,
            wanted=wanted,
            slots=slots,
            candidates=candidates,
            cost=100 + 4 * slices,
        )
