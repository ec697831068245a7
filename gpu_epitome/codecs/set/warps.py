"""Our predictor: an affine factoring whose entries are chosen for their bits on disk (set/map_search.c)."""

import math
from dataclasses import dataclass

import numpy as np

from ...device import WIDEST_LANES, Buffer, Device
from ...factoring.layout import MATRIX_ONE, TEXEL
from ...search.descriptors import GEOMETRY, Patches
from ...search.grids import corners_covering
from ...search.group import Group
from ...search.node_list import NodeList
from ...search.refine import NEVER, align
from ...search.tiles import Tiles
from ..collage import GAIN, OFFSET, Collage, in_rgb, keep_cheapest, widened
from ..entropy import Reader, Writer
from ..quadtree import SIDE, Quadtree, at_blocks, doubled, grid_shape, nodes_of

_TILE, _SPLITS = 64, 3
_BEND, _BRIGHTEN, _TINT, _CODES = 2, 6, 7, 10  # see map_entry.h
_SEEDED = 16  # slots before the seeds
_IDENTITY = np.array([1, 0, 0, 1])
_MOST_PATCHES = 1 << 19
_CELL = 16  # of the page, which holds each probe once
_SEEDS = (8, 8, 6, 0)  # for each level
_ROUNDS = 3
_SPLIT_BITS = 4.0


@dataclass(frozen=True)
class WarpMap:
    tree: Quadtree
    codes: np.ndarray  # int32[block][_CODES]

    @classmethod
    def read(cls, reader: Reader, size: tuple[int, int]) -> "WarpMap":
        tree = Quadtree.read(reader, size, _TILE, _SPLITS)
        codes = np.zeros((len(blocks := tree.blocks()), _CODES), np.int32)
        reader.run("set/map_host", "code_shifts", "map", blocks, len(blocks), codes)
        return cls(tree, codes)

    def write(self, writer: Writer) -> None:
        self.tree.write(writer)
        writer.run("set/map_host", "code_shifts", "map", self.tree.blocks(), len(self.codes), self.codes.copy())

    def draw(self, device: Device, page: Buffer) -> Buffer:
        blocks, colours = self.tree.blocks(), page.shape[2]
        terms = np.zeros((len(blocks), colours, 4), np.int32)
        terms[:, 0, GAIN] = 256 + 8 * self.codes[:, _BRIGHTEN]
        terms[..., OFFSET] = 512 * self.codes[:, _TINT : _TINT + colours]
        collage = Collage(device, widened(blocks, np.minimum(blocks[:, SIDE] // 2, 8)), self.tree.size)
        return collage.pixels(page, collage.pieces(_geometry(blocks, self.codes), in_rgb(terms)))


def _geometry(blocks: np.ndarray, codes: np.ndarray) -> np.ndarray:
    centres = TEXEL * blocks[:, :2] + TEXEL // 2 * (blocks[:, 2:3] - 1) + TEXEL // 4 * codes[:, :_BEND]
    return np.column_stack([centres, MATRIX_ONE * _IDENTITY + MATRIX_ONE // 128 * codes[:, _BEND:_BRIGHTEN]])


def _probes(cell: int) -> np.ndarray:
    """Plain copies on a fine lattice, and other scales and turns on a coarse one."""
    plain = [(x * cell / 4, y * cell / 4, 1, 0, 0, 1) for x, y in np.ndindex(4, 4)]
    views = [(scale, turn) for scale in (0.8, 1, 1.25) for turn in (0, 0.4, -0.4) if (scale, turn) != (1, 0)]
    matrices = [(s * math.cos(t), -s * math.sin(t), s * math.sin(t), s * math.cos(t)) for s, t in views]
    return np.array(plain + [(x * cell / 2, y * cell / 2, *m) for x, y in np.ndindex(2, 2) for m in matrices])


def _tiles(device: Device, image: Buffer) -> Tiles:
    tiles = Tiles(Group.of_image(device, image), _TILE, _SPLITS)
    tiles.project(image.shape[2])
    return tiles


class Matcher:
    """Maps images onto one page, for a residual that will leave a squared error of `noise` per sample."""

    def __init__(self, device: Device, page: Buffer, noise: float) -> None:
        self._device, self._pixels, self._noise = device, page, noise
        height, width, colours = page.shape
        self._page = _tiles(device, page).page(page, width, height)
        self._program = device.program("codecs/set/map_search", DEPTH=8, COLOURS=colours, PAGE_COLOURS=colours)
        cell = max(_CELL, math.ceil(math.sqrt(width * height * len(_probes(1)) / _MOST_PATCHES)))
        corners = corners_covering(width, height, cell)
        self._banks = [
            Patches.of_page(device, self._page, _TILE >> level, corners, _probes(cell)) if seeds else None
            for level, seeds in enumerate(_SEEDS)
        ]

    def find(self, image: Buffer) -> WarpMap:
        size, tiles = (image.shape[1], image.shape[0]), _tiles(self._device, image)
        grids, costs = list[np.ndarray](), []
        for level in range(_SPLITS + 1):
            grid, cost = self._search(image, tiles, level, grids[-1] if level else None)
            grids.append(grid)
            costs.append(cost)
        tree = Quadtree.pruned(size, _TILE, costs, _SPLIT_BITS)
        return WarpMap(tree, at_blocks(grids, tree.blocks()))

    def _seeds(self, tiles: Tiles, level: int, listed: np.ndarray, grid: np.ndarray, afar: bool) -> Buffer:
        """Each block's own entry and, if `afar`, its own place and the bank's best; all moved by KLT."""
        device, side, bank = self._device, _TILE >> level, self._banks[level]
        row, column = np.divmod(listed, grid.shape[1])
        blocks, codes = np.stack([column * side, row * side, np.full_like(row, side)], axis=1), grid[row, column]
        seeds = np.empty((len(listed), GEOMETRY, WIDEST_LANES), np.float32)
        for slots, own in ((slice(None), codes), (slice(1, 2), 0 * codes)):
            seeds[..., slots] = (_geometry(blocks, own) / np.repeat([TEXEL, MATRIX_ONE], [2, 4]))[..., None]
        tile, node = nodes_of(grid.shape[:2], level)
        nodes, candidates = NodeList(tiles, (tile * tiles.per_tile + node)[row, column]), device.upload(seeds)
        if afar and bank:
            bank.search(bank.describe(tiles, nodes), candidates, 2, _SEEDS[level] - 2)
        align(tiles, self._page, nodes, candidates, 8 if afar else 4, affine=side > 16)
        return candidates

    def _search(
        self, image: Buffer, tiles: Tiles, level: int, parents: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """One level's entries and their costs. Blocks move in a chequered order, so that neighbours can agree."""
        device, side, (height, width, _) = self._device, _TILE >> level, image.shape
        shape = grid_shape((width, height), _TILE, level)
        row, column = np.indices(shape)
        inside = (row * side < height) & (column * side < width)
        grid = device.upload(np.zeros((*shape, _CODES)) if parents is None else doubled(parents), np.int32)
        known = device.upload(np.stack([inside * NEVER, 0 * inside], axis=2), np.float32)
        sizes = device.upload([width, height, self._page.width, self._page.height], np.int32)
        above = (grid, 0) if parents is None else (device.upload(parents), 1)
        for turn, colour in np.ndindex(_ROUNDS, 2):
            listed = np.flatnonzero(inside & ((row + column) % 2 == colour))
            if not len(listed):
                continue
            count = (_SEEDS[level] or 1, 1, 0)[min(turn, 2)]
            seeds = self._seeds(tiles, level, listed, device.download(grid), not turn) if count else known
            slots, rows = _SEEDED + count, device.upload(listed, np.int32)
            candidates = device.empty((len(listed), slots, _CODES), np.int32)
            costs = device.empty((len(listed), slots, 2), np.float32)
            self._program.try_warps(
                len(listed) * slots,
                *(image, self._pixels, sizes, side, *shape, grid, known, *above, rows, seeds, count, self._noise),
                *(candidates, costs),
                cost=300 * side**2,
            )
            keep_cheapest(device, costs, candidates, 1, rows, grid, known)
        return device.download(grid), device.download(known).sum(axis=2)
