"""Our stream: a quadtree of blocks, each flat or drawn from a near or a far source, entropy coded.

After a header and the splits come the blocks. A mean is predicted from the neighbours', and a matrix from the nearest
isometry, so the plain copies that most blocks are cost few bits. One kernel both writes and reads them
(kernels/codecs/fractal/blocks_host.c), in whole steps; this module converts between those and a collage's units.
"""

from dataclasses import dataclass

import numpy as np

from ...factoring.layout import MATRIX_ONE, TEXEL
from ..base import Shape
from ..collage import GAIN, OFFSET, widened
from ..entropy import EntropyCoder, EntropyReader, EntropyWriter
from ..quadtree import SIDE, TIER, Quadtree
from .attractor import Maps

TILE, SPLITS = 64, (4, 5)  # down to blocks of 4 pixels, or of 2
GAIN_STEP, LARGEST_GAIN = 32, 15  # see domains.h
COARSEST = 1 << 14


def mean_steps(coarseness: int) -> np.ndarray:
    """For each tier, in 256ths of a code value: a larger block's mean matters more."""
    return np.clip(64 * coarseness // (TILE >> np.arange(SPLITS[1] + 1)), 128, 64 * 256).astype(np.int32)


def read_header(reader: EntropyReader) -> tuple[int, int]:
    """How often a tile may split, and the coarseness of the means."""
    splits = SPLITS[int(reader.take((), model="depth", bits=1))]
    return splits, int(reader.take((), model="coarseness", least=0, most=COARSEST))


def squares_of(blocks: np.ndarray) -> np.ndarray:
    """The pieces' squares; all but the smallest blocks overlap their neighbours."""
    return widened(blocks, (blocks[:, SIDE] > 2) + blocks[:, SIDE] // 8)


@dataclass(frozen=True)
class TreeCode:
    """All that a stream holds. `blocks` are those of the tree, and `coarseness` sets the steps of their means."""

    tree: Quadtree
    blocks: np.ndarray
    coarseness: int
    geometry: np.ndarray  # [block][x, y, xx, xy, yx, yy], as in a piece
    terms: np.ndarray  # [block][colour][term]

    @classmethod
    def read(cls, data: bytes, shape: Shape) -> "TreeCode":
        reader, (height, width, colours) = EntropyReader(data), shape
        splits, coarseness = read_header(reader)
        tree = Quadtree.read(reader, (width, height), TILE, splits)
        blocks = tree.blocks()
        geometry, terms = np.zeros((len(blocks), 6), np.int32), np.zeros((len(blocks), colours, 4), np.int32)
        own = cls(tree, blocks, coarseness, geometry, terms)
        codes = own._code(reader)
        reader.finish()
        geometry[:], terms[..., GAIN], terms[..., OFFSET] = np.split(codes, [6, 6 + colours], axis=1)
        return own

    def _code(self, stream: EntropyCoder) -> np.ndarray:
        """Gives the geometry, the gains and the means, side by side, as the stream has them."""
        blocks, steps, colours = self.blocks, mean_steps(self.coarseness), self.terms.shape[1]
        matrix_steps = MATRIX_ONE // np.maximum(blocks[:, SIDE], 4)
        units = np.broadcast_arrays(TEXEL // 2, matrix_steps, GAIN_STEP, steps[blocks[:, TIER]])
        scale = np.stack(units, axis=1).repeat([2, 4, colours, colours], axis=1)
        values = np.hstack([self.geometry, self.terms[..., GAIN], self.terms[..., OFFSET]])
        codes = (values // scale).astype(np.int32, "C")
        texels = (np.array(self.tree.size, np.int32) + 1) // 2
        stream.run(
            "fractal/blocks_host",
            "code_domains",
            "blocks",
            blocks=blocks,
            count=len(blocks),
            colours=colours,
            texels=texels,
            steps=steps,
            codes=codes,
        )
        return codes * scale

    def to_bytes(self) -> bytes:
        writer = EntropyWriter()
        writer.put(SPLITS.index(len(self.tree.splits)), model="depth", bits=1)
        writer.put(self.coarseness, model="coarseness")
        self.tree.write(writer)
        self._code(writer)
        return writer.finish()

    def maps(self) -> Maps:
        """They share this code's terms."""
        return Maps(self.tree.size, squares_of(self.blocks), self.geometry, self.terms)
