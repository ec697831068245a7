"""Our stream: a quadtree of blocks, each flat or drawn from a near or a far source, entropy coded."""

from dataclasses import dataclass

import numpy as np

from ...factoring.layout import MATRIX_ONE
from ..base import Shape
from ..collage import GAIN, OFFSET, widened
from ..entropy import Reader, Stream, Writer
from ..quadtree import LEVEL, SIDE, Quadtree
from .attractor import Maps

TILE, SPLITS = 64, (4, 5)  # down to blocks of 4 pixels, or of 2
GAIN_STEP, LARGEST_GAIN = 32, 15  # see domains.h
COARSEST = 1 << 14


def mean_steps(coarseness: int) -> np.ndarray:
    """For each level, in 256ths of a level: a larger block's mean matters more."""
    return np.clip(64 * coarseness // (TILE >> np.arange(SPLITS[1] + 1)), 128, 64 * 256).astype(np.int32)


def read_header(reader: Reader) -> tuple[int, int]:
    """How often a tile may split, and the coarseness of the means."""
    splits = SPLITS[int(reader.take((), model="depth", bits=1))]
    return splits, int(reader.take((), model="coarseness", least=0, most=COARSEST))


def squares_of(blocks: np.ndarray) -> np.ndarray:
    return widened(blocks, (blocks[:, SIDE] > 2) + blocks[:, SIDE] // 8)


@dataclass(frozen=True)
class TreeCode:
    tree: Quadtree
    blocks: np.ndarray
    coarseness: int
    geometry: np.ndarray  # [block][x, y, xx, xy, yx, yy], as in a piece
    terms: np.ndarray

    @classmethod
    def read(cls, data: bytes, shape: Shape) -> "TreeCode":
        splits, coarseness = read_header(reader := Reader(data))
        blocks = (tree := Quadtree.read(reader, (shape[1], shape[0]), TILE, splits)).blocks()
        own = cls(tree, blocks, coarseness, *(np.zeros((len(blocks), *n), np.int32) for n in ((6,), (shape[2], 4))))
        codes = own._code(reader)
        reader.finish()
        own.geometry[:], own.terms[..., GAIN], own.terms[..., OFFSET] = np.split(codes, [6, 6 + shape[2]], axis=1)
        return own

    def _code(self, stream: Stream) -> np.ndarray:
        """Gives the geometry, the gains and the means, side by side, as the stream has them."""
        blocks, steps, colours = self.blocks, mean_steps(self.coarseness), self.terms.shape[1]
        units = np.broadcast_arrays(
            128, MATRIX_ONE // np.maximum(blocks[:, SIDE], 4), GAIN_STEP, steps[blocks[:, LEVEL]]
        )
        scale = np.stack(units, axis=1).repeat([2, 4, colours, colours], axis=1)
        codes = (np.hstack([self.geometry, self.terms[..., GAIN], self.terms[..., OFFSET]]) // scale).astype(
            np.int32, "C"
        )
        texels = (np.array(self.tree.size, np.int32) + 1) // 2
        stream.run("fractal/blocks_host", "code_domains", "blocks", blocks, len(blocks), colours, texels, steps, codes)
        return codes * scale

    def to_bytes(self) -> bytes:
        writer = Writer()
        writer.put(SPLITS.index(len(self.tree.splits)), model="depth", bits=1)
        writer.put(self.coarseness, model="coarseness")
        self.tree.write(writer)
        self._code(writer)
        return writer.finish()

    def maps(self) -> Maps:
        """They share this code's terms."""
        return Maps(self.tree.size, squares_of(self.blocks), self.geometry, self.terms)
