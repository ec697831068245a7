"""A group's images side by side on one page, from which charts are cut (kernels/search/canvas.c).

A method whose epitome is pieces of the source searches the canvas as if it were the epitome, so that one position names
a place in any of the images. When it has chosen and packed its cells, `cut` copies them into the real pages.
"""

import math

import numpy as np

from ..device import padded
from ..factoring.difference import cells_of, pages_of
from ..factoring.layout import ORIENTATIONS, Layout
from ..factoring.model import SPARE_BYTES, Atlas
from ..textures.codecs import decode, encode
from .group import Group, image_arguments
from .tiles import Tiles


def cell_for(block: int) -> int:
    """The texels along a cell of the papers' charts: whole blocks of a texture, and at most four cells to a block."""
    return 4 * -(-block // 16)


def _shelved(sizes: list[tuple[int, int]]) -> tuple[np.ndarray, int, int]:
    """The corners of rectangles laid in rows, the tallest first, and the size of the nearly square whole."""
    widest, area = max(width for width, _ in sizes), sum(width * height for width, height in sizes)
    shelf, corners = max(widest, math.isqrt(area)), np.zeros((len(sizes), 2), int)
    right = bottom = x = y = 0
    for index in sorted(range(len(sizes)), key=lambda index: -sizes[index][1]):
        width, height = sizes[index]
        if x + width > shelf:
            x, y = 0, bottom
        corners[index] = x, y
        x += width
        right, bottom = max(right, x), max(bottom, y + height)
    return corners, right, bottom


class Canvas:
    """The images as one page on the device.

    Each starts at a multiple of `unit` texels, and its edge repeats up to the next.
    """

    def __init__(
        self, group: Group, unit: int, page_colours: int, premultiply: bool = False, drop_hidden: bool = False
    ) -> None:
        self.group, self.device, self.planes = group, group.device, page_colours + group.alpha
        self._premultiplied = premultiply
        # The planes that a texture's blocks hold, and which of those each of the canvas's own comes back from.
        self._stored = self._restored = list(range(self.planes))
        if page_colours > group.page_colours:
            self._stored, self._restored = ([0, 3], [0, 0, 0, 1]) if group.alpha else ([0], [0, 0, 0])
        self._blocks: np.ndarray | None = None
        self.constants = group.constants(page_colours)
        self._program = self.device.program("search/canvas", **self.constants)
        sizes = [(padded(width, unit), padded(height, unit)) for width, height in (m.size for m in group.members)]
        self.corners, self.width, self.height = _shelved(sizes)
        self.texels = self.device.zeros(self.width * self.height * self.planes + SPARE_BYTES, group.dtype)
        for member, (left, top), (width, height) in zip(group.members, self.corners, sizes):
            self._program.paste(
                width * height,
                **image_arguments(member.pixels),
                premultiply=int(premultiply),
                drop_hidden=int(drop_hidden),
                left=left,
                top=top,
                place_width=width,
                canvas_width=self.width,
                canvas=self.texels,
                cost=30,
            )

    @classmethod
    def for_matching(cls, group: Group, block: int, cell: int) -> "Canvas":
        """In whole blocks and cells, with the texels that a decoder would find in charts that are cut from it."""
        canvas = cls(group, math.lcm(block, cell), group.colours, group.premultiplied)
        if group.page_format:
            canvas.compress()
        return canvas

    def tile_corners(self, tiles: Tiles) -> np.ndarray:
        """int[tile][x, y]."""
        return self.corners[tiles.images] + np.stack([tiles.columns, tiles.rows], axis=1) * tiles.side

    def grid(self, cell: int) -> tuple[int, int]:
        """Rows and columns."""
        return self.height // cell, self.width // cell

    def download(self) -> np.ndarray:
        """[y][x][plane]."""
        return self.device.download(self.texels)[:-SPARE_BYTES].reshape(self.height, self.width, self.planes)

    def compress(self) -> Atlas:
        """Make the canvas what its group's texture format gives back, and give it as a page."""
        group, texture = self.group, self.group.page_format
        assert texture
        blocks = encode(texture, self.download()[..., self._stored]).copy()
        for member, (x, y) in zip(group.members, self.corners // texture.block):
            if member.blocks is not None:
                blocks[y : y + member.blocks.shape[0], x : x + member.blocks.shape[1]] = member.blocks
        texels, self._blocks = decode(texture, blocks, len(self._stored)), blocks
        page = texels[: self.height, : self.width, self._restored]
        self.texels = self.device.upload(np.pad(page.ravel(), (0, SPARE_BYTES)))
        return self._atlas(texels[None], np.zeros(0, np.uint32), None, blocks[None])

    def _atlas(self, pages: np.ndarray, words: np.ndarray, layout: Layout | None, blocks: np.ndarray | None) -> Atlas:
        texture = "raw" if blocks is None or not self.group.page_format else self.group.page_format.name
        return Atlas(
            pages, words, layout, self._premultiplied, texture=texture, blocks=blocks, map_side=self.group.page_side
        )

    def cut(self, origins: np.ndarray, cell: int, words: np.ndarray, layout: Layout) -> Atlas:
        """Pages whose cells come from `origins`, int[page][row][column]; see canvas.c. Blocks are copied unchanged."""
        count, height, width = origins.shape[0], origins.shape[1] * cell, origins.shape[2] * cell
        if self._blocks is not None and self.group.page_format:
            sources, in_use = origins.ravel() // len(ORIENTATIONS), (origins >= 0).reshape(-1, 1, 1, 1)
            cells = cells_of(self._blocks[None], cell // 4)[sources] * in_use
            blocks = pages_of(cells, count, height // 4, width // 4)
            texels = np.stack([decode(self.group.page_format, page, len(self._stored)) for page in blocks])
            return self._atlas(texels, words, layout, blocks)
        pages = self.device.empty((count, height, width, self.planes), self.group.dtype)
        self._program.cut_charts(
            count * height * width,
            canvas=self.texels,
            canvas_width=self.width,
            cell=cell,
            origins=self.device.upload(origins, np.int32),
            width=width,
            pages=pages,
        )
        return self._atlas(self.device.download(pages), words, layout, None)
