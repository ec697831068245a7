"""Cai's predictor: overlapping patches of a learned epitome, placed by a map of rows and columns.

The image is cut into patches of 8x8 every `spacing` pixels. Each is stored as the position of its nearest patch in the
epitome, with no transform, and a pixel is the mean of the patches over it. A closer spacing is smoother, for a larger
map.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...device import Buffer, Device
from ...factoring.layout import FIELDS, MATRIX_ONE, TEXEL, Layout, X, Y
from ...methods.em import PATCH, copying_layout
from ...search.exhaustive import best_matches
from ..collage import GAIN, Collage, widened
from ..entropy import EntropyCoder, EntropyReader, EntropyWriter
from ..quadtree import Quadtree

SPACINGS = (4, 6, 8)


def code_entries(stream: EntropyCoder, layout: Layout, blocks: np.ndarray, codes: np.ndarray) -> None:
    """Write or fill int32[block][FIELDS], the fields' codes for `Quadtree.blocks`."""
    table = np.ascontiguousarray(layout.table)
    stream.run("factoring_map_host", "code_entries", "map", layout=table, blocks=blocks, count=len(blocks), codes=codes)


@dataclass(frozen=True)
class PatchMap:
    """Where in the epitome each patch of an image comes from."""

    tree: Quadtree  # with no splits; its tile is the spacing
    side: int  # of the epitome
    codes: np.ndarray  # int32[patch][FIELDS]: the top-left column and row are in X and Y

    @classmethod
    def find(cls, device: Device, image: np.ndarray, page: np.ndarray, spacing: int) -> "PatchMap":
        """The nearest patch of the epitome, as it decodes, for each of the image's."""
        (height, width, colours), margin = image.shape, (PATCH - spacing) // 2
        wide = np.pad(image, [(margin, margin + -length % spacing) for length in (height, width)] + [(0, 0)], "edge")
        patches = sliding_window_view(wide, (PATCH, PATCH), (0, 1))[::spacing, ::spacing]
        mosaic = patches.transpose(0, 3, 1, 4, 2).reshape(PATCH * len(patches), -1, colours)
        corners = best_matches(device, mosaic, page, PATCH, 1)[0][:, 0]
        codes = np.zeros((len(corners), len(FIELDS)), np.int32)
        codes[:, [X, Y]] = corners
        return cls(Quadtree((width, height), spacing, []), len(page), codes)

    @classmethod
    def read(cls, reader: EntropyReader, size: tuple[int, int], side: int) -> "PatchMap":
        spacing = SPACINGS[int(reader.take((), model="spacing", least=0, most=len(SPACINGS) - 1))]
        tree = Quadtree(size, spacing, [])
        blocks = tree.blocks()
        codes = np.zeros((len(blocks), len(FIELDS)), np.int32)
        code_entries(reader, copying_layout(spacing, side), blocks, codes)
        return cls(tree, side, codes)

    def write(self, writer: EntropyWriter) -> None:
        writer.put(SPACINGS.index(self.tree.tile), model="spacing")
        code_entries(writer, copying_layout(self.tree.tile, self.side), self.tree.blocks(), self.codes.copy())

    def draw(self, device: Device, page: Buffer) -> Buffer:
        """Each pixel is the plain mean of the patches over it."""
        squares = widened(self.tree.blocks(), (PATCH - self.tree.tile) // 2) * [1, 1, 1, 0]
        matrices = np.tile([MATRIX_ONE, 0, 0, MATRIX_ONE], (len(squares), 1))
        geometry = np.column_stack([TEXEL * self.codes[:, [X, Y]] + TEXEL * (PATCH - 1) // 2, matrices])
        terms, collage = np.zeros((len(squares), page.shape[2], 4), np.int32), Collage(device, squares, self.tree.size)
        terms[..., GAIN] = 256
        return collage.pixels(page, collage.pieces(geometry, terms))
