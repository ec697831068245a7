"""Our predictor: a quadtree of blocks, each an affine copy from the page with a gain and colour offsets.

An entry is relative to the block's own place, so where two images differ by one motion, neighbours have nearly the same
entry, and each is coded as its difference from one of them (kernels/codecs/set/quadtree_map_host.c). The blocks are
drawn as a collage, whose overlaps leave no edges for the residual to pay for.
"""

from dataclasses import dataclass

import numpy as np

from ...device import Buffer, Device
from ...factoring.layout import MATRIX_ONE, TEXEL
from ..collage import GAIN, OFFSET, Collage, in_rgb, widened
from ..entropy import EntropyCoder, EntropyReader, EntropyWriter
from ..quadtree import SIDE, Quadtree

TILE, SPLITS = 64, 3
_MATRIX_CODES, _GAIN_CODE, _OFFSET_CODES, CODES = 2, 6, 7, 10  # see map_entry.h
_GAIN_STEP, _OFFSET_STEP = 8, 512  # in 256ths: a 32nd, and two code values
_IDENTITY = np.array([1, 0, 0, 1])
_WIDEST_MARGIN = 8  # pixels by which a block overlaps its neighbours


def _code(stream: EntropyCoder, blocks: np.ndarray, codes: np.ndarray) -> None:
    stream.run("set/quadtree_map_host", "code_quadtree_map", "map", blocks=blocks, count=len(blocks), codes=codes)


@dataclass(frozen=True)
class QuadtreeMap:
    """An image's tree, and the entry of each of its blocks."""

    tree: Quadtree
    codes: np.ndarray  # int32[block][CODES]

    @classmethod
    def read(cls, reader: EntropyReader, size: tuple[int, int]) -> "QuadtreeMap":
        tree = Quadtree.read(reader, size, TILE, SPLITS)
        blocks = tree.blocks()
        codes = np.zeros((len(blocks), CODES), np.int32)
        _code(reader, blocks, codes)
        return cls(tree, codes)

    def write(self, writer: EntropyWriter) -> None:
        self.tree.write(writer)
        _code(writer, self.tree.blocks(), self.codes.copy())

    def draw(self, device: Device, page: Buffer) -> Buffer:
        blocks, colours = self.tree.blocks(), page.shape[2]
        terms = np.zeros((len(blocks), colours, 4), np.int32)
        terms[:, 0, GAIN] = TEXEL + _GAIN_STEP * self.codes[:, _GAIN_CODE]
        terms[..., OFFSET] = _OFFSET_STEP * self.codes[:, _OFFSET_CODES : _OFFSET_CODES + colours]
        collage = Collage(device, widened(blocks, np.minimum(blocks[:, SIDE] // 2, _WIDEST_MARGIN)), self.tree.size)
        return collage.pixels(page, collage.pieces(geometry_of(blocks, self.codes), in_rgb(terms)))


def geometry_of(blocks: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Of the pieces for these blocks (left, top, side): [block][x, y, xx, xy, yx, yy]."""
    centres = TEXEL * blocks[:, :2] + TEXEL // 2 * (blocks[:, 2:3] - 1) + TEXEL // 4 * codes[:, :_MATRIX_CODES]
    return np.column_stack([centres, MATRIX_ONE * _IDENTITY + MATRIX_ONE // 128 * codes[:, _MATRIX_CODES:_GAIN_CODE]])
