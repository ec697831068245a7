"""Candidate search: a bank of described patches, and each block's best few among them (kernels/search.c)."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ..device import WIDEST_LANES, Buffer, Device, Program, padded
from .tiles import Page, Tiles

CORRELATION, RATIO, DISTANCE = range(3)
GEOMETRY = 6
_TERMS = ((0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (0, 2))
_LARGEST_GRID = 12
_FAINT = 1.5  # levels of contrast


def terms_for(size: int) -> int:
    return 4 if size <= 4 else 6


@cache
def dct_basis(grid: int, terms: int) -> np.ndarray:
    """float32[grid][grid][4 * terms]: orthonormal low frequencies, sorted by their parity in x and y."""
    frequency = np.arange(6)[:, None]
    waves = np.cos(np.pi * frequency * (np.arange(grid) + 0.5) / grid) * np.sqrt((1 + (frequency > 0)) / grid)
    waves[grid:] = 0
    planes = [
        np.outer(waves[2 * j + (parity >> 1)], waves[2 * i + (parity & 1)])
        for parity in range(4)
        for i, j in _TERMS[:terms]
    ]
    return np.stack(planes, axis=2).astype(np.float32)


@dataclass(frozen=True)
class Bank:
    """Every probe in every cell, described."""

    device: Device
    program: Program
    terms: int
    cells: Buffer
    probes: Buffer
    descriptors: Buffer

    @classmethod
    def blank(
        cls, device: Device, metric: int, upright: bool, terms: int, cells: np.ndarray, probes: np.ndarray
    ) -> "Bank":
        """`cells` is (n, 2) corners; `probes` is (m, GEOMETRY), and is repeated up to whole lanes."""
        probes = np.resize(probes, (padded(len(probes)), GEOMETRY))
        descriptors = device.empty((len(cells) * len(probes) // WIDEST_LANES, 4 * terms, WIDEST_LANES), np.float32)
        program = device.program("search", TERMS=terms, METRIC=metric, UPRIGHT=upright)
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
        sharp: bool = False,
    ) -> "Bank":
        """Patches for blocks of `size`; with `kept`, only those within its cells of `kept_cell` texels count.

        Large patches are sampled coarsely, unless they must be `sharp`.
        """
        bank = cls.blank(device, metric, upright, terms_for(size), cells, probes)
        grid = size if sharp else min(size, _LARGEST_GRID)
        bank.program.describe_patches(
            bank.patches // device.lanes,
            *(page.quads, page.width, page.height, bank.cells, bank.probes, bank.probes.shape[1], size, grid),
            *(device.upload(dct_basis(grid, bank.terms)), _FAINT),
            *(page.quads if kept is None else device.upload(kept, np.int32), kept_cell, bank.descriptors),
            cost=100 * grid**2,
        )
        return bank

    @property
    def patches(self) -> int:
        return self.descriptors.shape[0] * WIDEST_LANES

    def describe(self, tiles: Tiles, nodes: Buffer, size: int, means: Buffer | None = None) -> Buffer:
        """The descriptors of blocks of one size. All but CORRELATION need every node's mean grey."""
        count, stride = nodes.shape[0], padded(nodes.shape[0])
        queries = self.device.empty((4 * self.terms, stride), np.float32)
        self.program.describe_blocks(
            stride // self.device.lanes,
            *(tiles.guides, means or tiles.guides, nodes, count, stride, tiles.side, tiles.splits, tiles.count),
            *(self.device.upload(dct_basis(size, self.terms)), queries),
            cost=80 * size**2,
        )
        return queries

    def search(self, queries: Buffer, candidates: Buffer, first_slot: int, wanted: int) -> None:
        """Fill `wanted` slots of each block's candidates with its best patches, from different parts of the bank.

        A bank with fewer patches than that repeats some.
        """
        count, _, slots = candidates.shape
        stride, slices = queries.shape[1], max(32, 3 * wanted)
        scores, winners = (self.device.empty((slices, stride), dtype) for dtype in (np.float32, np.int32))
        self.program.search(
            slices * stride // self.device.lanes,
            *(queries, stride, self.descriptors, self.patches, slices, scores, winners),
            cost=14 * self.terms * self.patches / slices,
        )
        self.program.keep_best(
            slices * count,
            *(queries, count, stride, self.descriptors, scores, winners, slices, self.cells, self.probes),
            *(self.probes.shape[1], first_slot, wanted, slots, candidates),
            cost=100 + 4 * slices,
        )
