"""The source as tiles of blocks, and a page, as the kernels of tiles.h and quads.h see them.

A search works in grey, and only its last step in colour. So each side is held twice: a block as pixels and as a
*guide*, its one grey channel; a page as texels and as *quads*, in which one read brings the four greys of a bilinear
sample. The attributes named `as_...` are the groups of arguments by which kernels take these.
"""

from dataclasses import dataclass

import numpy as np

from ..device import Buffer
from ..factoring.layout import Layout, first_node
from ..factoring.model import SPARE_BYTES
from .group import Group, image_arguments

MEAN, AXIS, ENERGY, OFF_AXIS, HALVING_LOSS, STATISTICS = 0, 4, 10, 11, 12, 13  # of a node's statistics; see tiles.c
_CALM_VARIANCE = 40.0  # in squared code values; see cut_tiles
_RIM = 0.25  # the extra weight of a block's outermost pixels, where seams show; see weight_in_block


@dataclass(frozen=True)
class Page:
    """On a device: the texels that a decoder reads, and the grey that the search does."""

    texels: Buffer  # [y][x][plane], flat, with spare samples at the end
    quads: Buffer
    width: int
    height: int

    @property
    def as_texels(self) -> dict[str, Buffer | int]:
        return {"page": self.texels, "width": self.width, "height": self.height}

    @property
    def as_quads(self) -> dict[str, Buffer | int]:
        return {"quads": self.quads, "width": self.width, "height": self.height}


class Tiles:
    """Every image cut into tiles of `side` pixels, each split `splits` times into nodes."""

    pixels: Buffer  # [tile][y][x][channel], after `cut`
    weights: Buffer
    guides: Buffer  # [tier][tile][y][x], after `project`
    statistics: Buffer

    def __init__(self, group: Group, side: int, splits: int, emphasis: float = 0) -> None:
        self.group, self.device, self.side, self.splits = group, group.device, side, splits
        self.per_tile = first_node(splits + 1)
        self.as_tree = {"side": side, "splits": splits}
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
            self.program.cut_tiles(
                int(stop - first) * side * side,
                **image_arguments(member.pixels),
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

    @property
    def as_pixels(self) -> dict[str, Buffer | float]:
        return {**self.as_tree, "pixels": self.pixels, "weights": self.weights, "rim": _RIM}

    @property
    def as_guides(self) -> dict[str, Buffer | int]:
        return {**self.as_tree, "guides": self.guides, "tiles": self.count}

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
            **self.as_guides,
            principal=page_colours == 1 and self.group.colours == 3,
            contrast=self.contrast,
            statistics=self.statistics,
            cost=60 * self.side**2 * (self.splits + 1) / self.per_tile,
        )

    def as_layout(self, layout: Layout) -> dict[str, Buffer | int]:
        """A layout's table on the device, where the last one is kept."""
        if not self._table or self._table[0] is not layout:
            self._table = layout, self.device.upload(layout.table)
        return {"layout": self._table[1], "first_tier": self.splits - layout.splits}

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
        page = Page(texels, self.device.empty((height, width), np.int32), width, height)
        self.program.make_quads(
            width * height, **page.as_texels, black=self.black, contrast=self.contrast, quads=page.quads, cost=60
        )
        return page
