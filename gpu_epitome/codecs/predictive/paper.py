"""The predictor of Cherigui et al. (section III): an intra epitome, and a map of translations by median prediction.

Cherigui's growth picks the macroblocks of the epitome, which are coded first. Every other block gets a vector to its
match in the decoded epitome, stored as its difference from the median of three neighbours' vectors, as H.264 stores
motion. A second frame codes the whole picture, with the blocks so drawn as its reference.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from ...device import Device
from ...errors import InputError
from ...factoring.layout import TEXEL
from ...methods.cherigui.construction import STEPS, CheriguiConstruction
from ...search.grids import corners_of
from .. import h264
from ..entropy import EntropyReader, EntropyWriter
from ..h264_syntax import MACROBLOCK
from ..luma_epitome import BLOCKS, luma_charts
from .entries import PIXEL, PLAIN, Y, copies_at, diagonals, difference_bits
from .reference import UNKNOWN, CostModel, Reference, draw_picture

_TOLERANCES = (1.6, 2.4, 3.4, 4.8)  # times the RMS error of intra coding
_STARTS = 8  # matches that refinement weighs for a block; the closest may have a costly vector
_AXES = np.arange(2)[:, None]
_FARTHEST = 1 << 14


class _Vectors:
    """From each block outside the epitome to its match, in `unit` quarter pixels. The epitome's own are zero."""

    def __init__(self, epitome: np.ndarray, block: int, unit: int) -> None:
        self.epitome, self.block, self.unit = epitome, block, unit
        self.mapped = ~h264.spread(epitome, MACROBLOCK // block)[..., 0]
        self.corners = corners_of(self.mapped.shape, block)
        self.values = np.zeros((self.mapped.size + 1, 2), int)  # the last stands for what is beyond the picture

    def neighbours(self, blocks: np.ndarray) -> np.ndarray:
        """int[block][3][2]: the left, upper and upper left vectors."""
        across = self.mapped.shape[1]
        left, up = blocks % across > 0, blocks >= across
        exist = np.stack([left, up, left & up], axis=1)
        return np.asarray(self.values[np.where(exist, blocks[:, None] - [1, across, across + 1], -1)])

    def median(self, blocks: np.ndarray) -> np.ndarray:
        return np.sort(self.neighbours(blocks), axis=1)[:, 1]

    def choose(self, model: CostModel, blocks: np.ndarray, found: np.ndarray) -> None:
        """The best near the matches that were `found`, the median and the neighbours' vectors."""
        own, median = self.corners[blocks, None] * PIXEL, self.median(blocks)[:, None]
        starts = np.hstack([found, median, self.neighbours(blocks)[:, :2]])
        moves = copies_at(np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)]) * self.unit) - PLAIN

        def bits(entries: np.ndarray) -> np.ndarray:
            return np.asarray(difference_bits((entries[..., : Y + 1] - own) // self.unit - median).sum(axis=2))

        entries, _ = model.descend(self.corners[blocks], copies_at(own + starts * self.unit), moves, 2, bits)
        self.values[blocks] = (entries[:, : Y + 1] - own[:, 0]) // self.unit

    def predict(self, device: Device, picture: np.ndarray) -> np.ndarray:
        blocks = np.flatnonzero(self.mapped)
        entries = copies_at(self.corners[blocks] * PIXEL + self.values[blocks] * self.unit)
        return draw_picture(device, picture, self.corners[blocks], [entries] * picture.shape[2], self.block)

    def to_bytes(self) -> bytes:
        writer, blocks = EntropyWriter(), np.flatnonzero(self.mapped)
        writer.put(self.epitome, model="epitome", bits=1)
        writer.put((self.values[blocks] - self.median(blocks)).T, _AXES, model="vectors")
        return writer.finish()

    @classmethod
    def from_bytes(cls, data: bytes, grid: tuple[int, int], block: int, unit: int) -> "_Vectors":
        reader = EntropyReader(data)
        self = cls(reader.take(grid, model="epitome", bits=1) > 0, block, unit)
        self.values[np.flatnonzero(self.mapped)] = reader.take((2, int(self.mapped.sum())), _AXES, model="vectors").T
        reader.finish()
        for blocks in diagonals(self.mapped):
            self.values[blocks] += self.median(blocks)
        if abs(self.values).max() > _FARTHEST:
            raise InputError("the file is damaged: its map holds an impossible vector")
        return self


def decode(device: Device, parts: Sequence[bytes], shape: tuple[int, int, int], block: int, unit: int) -> np.ndarray:
    vectors = _Vectors.from_bytes(parts[0], h264.grid_of(shape), block, unit)
    epitome = h264.decode_beside_blanks(parts[1], np.full(shape, UNKNOWN, np.uint8), ~vectors.epitome)
    return h264.decode(parts[2], shape, vectors.predict(device, epitome))


def _phase(luma: Reference, right: int, down: int) -> np.ndarray:
    """The plane through H.264's filters, from (right, down) 256ths of a pixel further on."""
    corners = corners_of(h264.grid_of(luma.plane.shape), MACROBLOCK)
    entries = copies_at(corners * PIXEL + np.array([right, down]) * PIXEL // TEXEL)
    return luma.draw(corners, entries, MACROBLOCK)[..., None]


def _starts(charts: CheriguiConstruction, first: np.ndarray, vectors: _Vectors) -> np.ndarray:
    """int[block][_STARTS][2]: the vectors of each block's best matches in the charts that `first` grew."""
    best = charts.refine(first, np.flatnonzero(vectors.mapped))
    corners = charts.alternatives(first, best, _STARTS) - (vectors.block - 1) * TEXEL // 2
    return np.asarray((corners * PIXEL // TEXEL - vectors.corners[:, None] * PIXEL) // vectors.unit)


def attempts(
    device: Device, source: np.ndarray, qp: int, rms: float, params: Mapping[str, Any]
) -> Iterator[tuple[tuple[int, int], list[bytes], np.ndarray]]:
    """For each block size and tolerance: the block and unit; the map, the epitome and the image; and the picture."""
    tolerances = [params["tolerance"]] if params["tolerance"] else [rms * factor for factor in _TOLERANCES]
    unit, blank = PIXEL // STEPS[params["accuracy"]], np.full_like(source, UNKNOWN)
    phases = cache(partial(_phase, Reference(device, source[..., 0], 0)))
    for block in [params["block"]] if params["block"] else BLOCKS:
        charts = luma_charts(device, source, block, params, tolerances[0], phases)
        for tolerance in tolerances:
            first = charts.grow(tolerance)
            vectors = _Vectors(charts.cells(first), block, unit)
            frame = h264.encode_blocks(source, qp - params["finer"], blank, vectors.epitome).data
            epitome = h264.decode_beside_blanks(frame, blank, ~vectors.epitome)
            found = _starts(charts, first, vectors)
            model = CostModel(Reference(device, epitome[..., 0], 0), source[..., 0], block, h264.lambda_at(qp))
            for blocks in diagonals(vectors.mapped):
                vectors.values[blocks] = found[blocks, 0]
                if params["refine"]:
                    vectors.choose(model, blocks, found[blocks])
            image = h264.encode(source, qp, vectors.predict(device, epitome))
            yield (block, unit), [vectors.to_bytes(), frame, image.data], image.picture
