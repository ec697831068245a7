"""The source as tiles of blocks, and a page, as the kernels of tiles.h and quads.h see them."""

from dataclasses import dataclass

import numpy as np

from ..device import Buffer
from ..factoring.layout import Layout, first_node
from ..factoring.model import SPARE_BYTES
from .group import Group

MEAN, AXIS, LOWEST, HIGHEST, ENERGY, OFF_AXIS, HALVING_LOSS, STATISTICS = 0, 4, 8, 9, 10, 11, 12, 13
_CALM_VARIANCE = 40.0  # in squared code values; see cut_tiles
_RIM = 0.25  # see weight_in_block


@dataclass(frozen=True)
class Page:
    """On a device: the texels that a decoder reads, and the grey that the search does."""

    texels: Buffer  # [y][x][plane], flat, with spare samples at the end
    quads: Buffer
    width: int
    height: int


class Tiles:
    """Every image cut into tiles of `side` pixels, each split `splits` times into nodes."""

    pixels: Buffer  # [tile][y][x][channel], after `cut`
    weights: Buffer
    guides: Buffer  # [tier][tile][y][x], after `project`
    statistics: Buffer

    def __init__(self, group: Group, side: int, splits: int, emphasis: float = 0) -> None:
        self.group, self.device, self.side, self.splits = group, group.device, side, splits
        self.per_tile = first_node(splits + 1)
        self.rim = _RIM
        self.grids = [(-(-height // side), -(-width // side)) for width, height in (m.size for m in group.members)]
        self.first_tiles = np.cumsum([0] + [rows * columns for rows, columns in self.grids])
        self.count = int(self.first_tiles[-1])
        self.images = np.repeat(np.arange(len(self.grids)), np.diff(self.first_tiles))
        self.rows, self.columns = np.concatenate([np.indices(grid).reshape(2, -1) for grid in self.grids], axis=1)
        # The search's grey has 8 bits, which a dim 16-bit image must be stretched to fill.
        darkest, brightest = group.value_range if group.depth == 16 and not group.alpha else (0, 255)
        self.black, self.contrast = float(darkest), 255 / max(brightest - darkest, 1.0)

        self._emphasis = emphasis
        self._table: tuple[Layout, Buffer] | None = None
        self.hold_pages_of(1)

    def cut(self) -> None:
        """Fill `pixels` and `weights`. Until then, a large input's tiles can be counted without being held."""
        group, side = self.group, self.side
        self.pixels = self.device.empty((self.count, side, side, group.channels), group.dtype)
        self.weights = self.device.empty((self.count, side, side), np.uint8)
        for member, first, stop in zip(group.members, self.first_tiles, self.first_tiles[1:]):
            height, width, channels = member.pixels.shape
            self.program.cut_tiles(
                int(stop - first) * side * side,
                image=member.pixels,
                width=width,
                height=height,
                channels=channels,
                protect=member.protect,
                premultiply=group.premultiplied,
                emphasis=self._emphasis,
                calm=_CALM_VARIANCE / self.contrast**2,
                side=side,
                first_tile=first,
                pixels=self.pixels,
                weights=self.weights,
                cost=250,
            )

    def hold_pages_of(self, page_colours: int) -> None:
        self.page_colours = page_colours
        self.program = self.device.program("search/tiles", **self.group.constants(page_colours))

    @property
    def planes(self) -> int:
        return self.page_colours + self.group.alpha

    def project(self, page_colours: int) -> None:
        """For pages of this kind: cuts the tiles, and fills the guides and the statistics (tiles.c)."""
        self.hold_pages_of(page_colours)
        if not hasattr(self, "guides"):
            self.cut()
            self.guides = self.device.empty((self.splits + 1, self.count, self.side, self.side), np.float32)
            self.statistics = self.device.empty((self.count, self.per_tile, STATISTICS), np.float32)
        self.program.project_blocks(
            self.count * self.per_tile,
            pixels=self.pixels,
            side=self.side,
            splits=self.splits,
            tiles=self.count,
            principal=page_colours == 1 and self.group.colours == 3,
            contrast=self.contrast,
            guides=self.guides,
            statistics=self.statistics,
            cost=60 * self.side**2 * (self.splits + 1) / self.per_tile,
        )

    def table_of(self, layout: Layout) -> Buffer:
        """A layout's table on the device, where the last one is kept."""
        if not self._table or self._table[0] is not layout:
            self._table = layout, self.device.upload(layout.table)
        return self._table[1]

    def neighbours(self) -> np.ndarray:
        """int[tile][4]: the tiles to the left, to the right, above and below; the tile itself at an edge."""
        found = []
        for grid, first in zip(self.grids, self.first_tiles):
            ids = np.pad(first + np.arange(grid[0] * grid[1]).reshape(grid), 1, "edge")
            found.append(np.stack([ids[1:-1, :-2], ids[1:-1, 2:], ids[:-2, 1:-1], ids[2:, 1:-1]], 2).reshape(-1, 4))
        return np.concatenate(found)

    def blank_texels(self, width: int, height: int) -> Buffer:
        return self.device.zeros(width * height * self.planes + SPARE_BYTES, self.group.dtype)

    def texels_of(self, page: Page) -> np.ndarray:
        """[y][x][plane]."""
        return self.device.download(page.texels)[:-SPARE_BYTES].reshape(page.height, page.width, self.planes)

    def page_of(self, texels: np.ndarray) -> Page:
        """From [y][x][plane]."""
        return self.page(self.device.upload(np.pad(texels.ravel(), (0, SPARE_BYTES))), texels.shape[1], texels.shape[0])

    def page(self, texels: Buffer, width: int, height: int) -> Page:
        quads = self.device.empty((height, width), np.int32)
        self.program.make_quads(
            width * height,
            page=texels,
            width=width,
            height=height,
            black=self.black,
            contrast=self.contrast,
            quads=quads,
            cost=60,
        )
        return Page(texels, quads, width, height)
