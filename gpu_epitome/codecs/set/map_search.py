"""The search for a quadtree map, whose entries are chosen for their bits on disk (kernels/codecs/set/map_search.c).

An entry's cost is its own bits, given its neighbours', plus an estimate of the bits of the residual that it leaves. The
tiers are searched from the coarsest, and each block starts with its parent's entry. In each round it tries those of its
neighbours, small changes to its own, and seeds from the shared search and KLT. The costs then decide the splits.
"""

import math
from itertools import product

import numpy as np

from ...device import WIDEST_LANES, Buffer, Device
from ...factoring.layout import MATRIX_ONE, TEXEL
from ...search.candidates import NEVER, Candidates
from ...search.descriptors import Patches
from ...search.grids import corners_covering
from ...search.group import Group
from ...search.probes import similarity
from ...search.tiles import Tiles
from ..collage import keep_cheapest
from ..quadtree import Quadtree, at_blocks, doubled, grid_shape, nodes_of
from .quadtree_map import CODES, SPLITS, TILE, QuadtreeMap, geometry_of

_SEEDED = 16  # slots before the seeds, as in map_search.c
_UNITS = np.repeat([TEXEL, MATRIX_ONE], [2, 4])  # of a piece's geometry
_MOST_PATCHES = 1 << 19  # of a page; a larger one gets larger cells
_CELL = 16  # of the page, which holds each probe once
_SEEDS = (8, 8, 6, 0)  # for each tier, in its first round; the finest only refines what it inherits
_FIRST_KLT_STEPS, _LATER_KLT_STEPS = 8, 4
_SMALLEST_AFFINE = 32  # pixels; KLT only shifts a smaller block
_ROUNDS = 3  # for each tier; entries spread by one block in each half of one
_SPLIT_BITS = 4.0  # for its flag and those of its quarters


def _probes(cell: int) -> np.ndarray:
    """Plain copies on a fine lattice, and other scales and turns on a coarse one."""
    plain = [(x * cell / 4, y * cell / 4, 1, 0, 0, 1) for x, y in np.ndindex(4, 4)]
    matrices = [similarity(*view) for view in product((0.8, 1, 1.25), (0, 0.4, -0.4)) if view != (1, 0)]
    coarse = [(x * cell / 2, y * cell / 2, *matrix) for x, y, matrix in product(range(2), range(2), matrices)]
    return np.array(plain + coarse)


def _tiles(device: Device, image: Buffer) -> Tiles:
    tiles = Tiles(Group.of_image(device, image), TILE, SPLITS)
    tiles.project(image.shape[2])
    return tiles


class MapSearch:
    """Maps images onto one page, for a residual that will leave a squared error of `noise` per sample."""

    def __init__(self, device: Device, page: Buffer, noise: float) -> None:
        self._device, self._pixels, self._noise = device, page, noise
        height, width, colours = page.shape
        self._page = _tiles(device, page).page(page, width, height)
        self._program = device.program("codecs/set/map_search", DEPTH=8, COLOURS=colours, PAGE_COLOURS=colours)
        cell = max(_CELL, math.ceil(math.sqrt(width * height * len(_probes(1)) / _MOST_PATCHES)))
        corners = corners_covering(width, height, cell)
        self._patches = [
            Patches.of_page(device, self._page, TILE >> tier, corners, _probes(cell)) if seeds else None
            for tier, seeds in enumerate(_SEEDS)
        ]

    def find(self, image: Buffer) -> QuadtreeMap:
        size, tiles = (image.shape[1], image.shape[0]), _tiles(self._device, image)
        grids, costs = list[np.ndarray](), []
        for tier in range(SPLITS + 1):
            grid, cost = self._search(image, tiles, tier, grids[-1] if tier else None)
            grids.append(grid)
            costs.append(cost)
        tree = Quadtree.pruned(size, TILE, costs, _SPLIT_BITS)
        return QuadtreeMap(tree, at_blocks(grids, tree.blocks()))

    def _seeds(self, tiles: Tiles, tier: int, listed: np.ndarray, grid: np.ndarray, afar: bool) -> Buffer:
        """Each block's own entry, its own place and, if `afar`, the page's best patches; all moved by KLT."""
        side, patches = TILE >> tier, self._patches[tier]
        row, column = np.divmod(listed, grid.shape[1])
        blocks, codes = np.stack([column * side, row * side, np.full_like(row, side)], axis=1), grid[row, column]
        geometry = np.repeat(geometry_of(blocks, codes)[:, None], WIDEST_LANES, axis=1)
        geometry[:, 1] = geometry_of(blocks, np.zeros_like(codes))
        tile, node = nodes_of(grid.shape[:2], tier)
        nodes = (tile * tiles.per_tile + node)[row, column]
        seeds = Candidates.upload(tiles, self._page, nodes, geometry / _UNITS)
        if afar and patches:
            seeds.search(patches, range(2, _SEEDS[tier]))
        seeds.align(_FIRST_KLT_STEPS if afar else _LATER_KLT_STEPS, affine=side >= _SMALLEST_AFFINE)
        return seeds.buffer

    def _search(
        self, image: Buffer, tiles: Tiles, tier: int, parents: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """One tier's entries and their costs. Blocks move in a chequered order, so that neighbours can agree."""
        device, side, (height, width, _) = self._device, TILE >> tier, image.shape
        shape = grid_shape((width, height), TILE, tier)
        row, column = np.indices(shape)
        inside = (row * side < height) & (column * side < width)
        grid = device.upload(np.zeros((*shape, CODES)) if parents is None else doubled(parents), np.int32)
        known = device.upload(np.stack([np.where(inside, NEVER, 0), np.zeros(shape)], axis=2), np.float32)
        sizes = device.upload([width, height, self._page.width, self._page.height], np.int32)
        above = None if parents is None else device.upload(parents)
        for done, parity in np.ndindex(_ROUNDS, 2):
            listed = np.flatnonzero(inside & ((row + column) % 2 == parity))
            if not len(listed):
                continue
            count = (_SEEDS[tier] or 1, 1, 0)[min(done, 2)]  # all the seeds, then the block's own entry, then none
            seeds = self._seeds(tiles, tier, listed, device.download(grid), afar=not done) if count else None
            slots, rows = _SEEDED + count, device.upload(listed, np.int32)
            candidates = device.empty((len(listed), slots, CODES), np.int32)
            costs = device.empty((len(listed), slots, 2), np.float32)
            self._program.try_entries(
                len(listed) * slots,
                image=image,
                page=self._pixels,
                sizes=sizes,
                side=side,
                columns=shape[1],
                grid=grid,
                known=known,
                parents=above,
                listed=rows,
                seeds=seeds,
                seed_count=count,
                noise=self._noise,
                candidates=candidates,
                costs=costs,
                cost=300 * side**2,
            )
            keep_cheapest(device, costs, candidates, 1, rows, grid, known)
        return device.download(grid), device.download(known).sum(axis=2)
