"""The map of `auto`: each macroblock's pass, and its entry as a difference from a neighbour's or from a plain turn.

A repeat usually spans several macroblocks, which then share one affine map. So an entry of kind LEFT or UP stores only
how it differs from that neighbour's map, carried on to this block. A FRESH one stores a coarse place and one of the
eight turns and mirrors, and how it differs from those. A block of kind NONE has no entry.
"""

from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...factoring.layout import ORIENTATIONS
from ..entropy import EntropyReader, EntropyWriter
from ..h264_syntax import MACROBLOCK
from .entries import (
    FIELDS,
    GAIN,
    OFFSET,
    PIXEL,
    UNIT_GAIN,
    UNIT_SCALE,
    XX,
    YY,
    Bits,
    Y,
    carried,
    diagonals,
    difference_bits,
)

NONE, LEFT, UP, FRESH = range(4)
MOST_PASSES = 16
_TURNS = ORIENTATIONS.reshape(-1, 4) * UNIT_SCALE
_LARGEST = np.array([1 << 14] * 2 + [1 << 9] * 4 + [16, 255])  # keeps the kernel's sums within 32 bits
_MERGE_BITS, _FRESH_BITS = 9.0, 30.0  # a fresh entry costs more than this, but its neighbours may follow it


@dataclass
class AffineMap:
    """One tile's passes and entries, and their stream."""

    passes: np.ndarray  # int[row][column]
    kinds: np.ndarray  # int[block]
    entries: np.ndarray  # int[block][FIELDS], for luma
    chroma: np.ndarray  # int[block][0 or 2][2]: the other planes' gains and offsets

    @classmethod
    def blank(cls, passes: np.ndarray, planes: int) -> "AffineMap":
        count = passes.size
        return cls(passes, np.zeros(count, int), np.zeros((count, FIELDS), int), np.zeros((count, planes - 1, 2), int))

    def of_plane(self, blocks: np.ndarray, plane: int) -> np.ndarray:
        entries = self.entries[blocks]
        return np.hstack([entries[:, :GAIN], self.chroma[blocks, plane - 1]]) if plane else entries

    def inherited(self, blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entries of the left and upper neighbours, carried on to these blocks; and whether there are any."""
        across = self.passes.shape[1]
        exist = np.stack([blocks % across > 0, blocks >= across], axis=1)
        parents = np.where(exist, blocks[:, None] - [1, across], 0)
        left, upper = self.entries[parents.T]
        entries = np.stack([carried(left, MACROBLOCK, 0), carried(upper, 0, MACROBLOCK)], axis=1)
        return entries, exist & (self.kinds[parents] != NONE)

    def rates(self, blocks: np.ndarray) -> Bits:
        """For entries of these blocks: float[block][slot][3], their bits as LEFT, UP and FRESH."""
        inherited, exist = self.inherited(blocks)

        def rates(entries: np.ndarray) -> np.ndarray:
            merged = difference_bits(entries[:, :, None] - inherited[:, None]).sum(axis=3)
            merged += np.where(exist, _MERGE_BITS, np.inf)[:, None]
            return np.dstack([merged, fresh_bits(entries)])

        return rates

    def choose_kinds(self) -> None:
        """The cheapest for each entry, now that all are known."""
        used = np.flatnonzero(self.kinds)
        self.kinds[used] = LEFT + self.rates(used)(self.entries[used, None])[:, 0].argmin(axis=1)

    def to_bytes(self) -> bytes:
        writer, used = EntropyWriter(), np.flatnonzero(self.kinds)
        kinds, entries = self.kinds[used], self.entries[used]
        fresh = entries[kinds == FRESH]
        bases = self.inherited(used)[0][np.arange(len(used)), np.minimum(kinds, UP) - LEFT]
        turns = _turn_of(fresh)
        bases[kinds == FRESH] = _fresh_bases(fresh[:, : Y + 1] // MACROBLOCK, turns)
        writer.put(self.passes, model="waves", bits=int(self.passes.max()).bit_length())
        writer.put(self.kinds.reshape(self.passes.shape), self.passes, model="kinds", bits=2)
        writer.put(turns, model="turns", bits=3)
        writer.put((fresh[:, : Y + 1] // MACROBLOCK).T - _own_places(self.passes, self.kinds), _AXES, model="places")
        differences = (entries - bases).T
        for field, row in enumerate(differences):
            writer.put(row, *_contexts(field, kinds, differences), model=_MODELS[field])
        terms = self.chroma[used].reshape(len(used), 2 * self.chroma.shape[1]).T
        writer.put(terms, np.arange(len(terms))[:, None], model="chroma")
        return writer.finish()

    @classmethod
    def from_bytes(cls, data: bytes, grid: tuple[int, int], planes: int, count: int) -> "AffineMap":
        """`count` is the number of passes."""
        reader = EntropyReader(data)
        self = cls.blank(reader.take(grid, model="waves", bits=(count - 1).bit_length(), most=count - 1), planes)
        self.kinds = reader.take(grid, self.passes, model="kinds", bits=2).ravel()
        used, fresh = np.flatnonzero(self.kinds), self.kinds == FRESH
        turns = reader.take(int(fresh.sum()), model="turns", bits=3)
        places = reader.take((2, len(turns)), _AXES, model="places") + _own_places(self.passes, self.kinds)
        differences = np.zeros((FIELDS, len(used)), int)
        for field in range(FIELDS):
            contexts = _contexts(field, self.kinds[used], differences)
            differences[field] = reader.take(len(used), *contexts, model=_MODELS[field])
        rows = np.arange(2 * planes - 2)[:, None]
        terms = reader.take((len(rows), len(used)), rows, model="chroma", least=-255, most=255)
        reader.finish()
        self.entries[used], self.chroma[used] = differences.T, terms.T.reshape(len(used), planes - 1, 2)
        self.entries[fresh] += _fresh_bases(places.T, turns)
        if not (self._add_inherited() and is_possible(self.entries).all()):
            raise InputError("the file is damaged: its map holds an impossible entry")
        return self

    def _add_inherited(self) -> bool:
        """From differences to entries, for LEFT and UP. Stops at the first that is impossible, and gives False."""
        for blocks in diagonals(np.isin(self.kinds, (LEFT, UP)).reshape(self.passes.shape)):
            inherited, exist = self.inherited(blocks)
            chosen = np.arange(len(blocks)), self.kinds[blocks] - LEFT
            self.entries[blocks] += inherited[chosen]
            if not (exist[chosen].all() and is_possible(self.entries[blocks]).all()):
                return False
        return True


_AXES = np.arange(2)[:, None]
_MODELS = ("shifts", "shifts", "matrices", "matrices", "matrices", "matrices", "gains", "offsets")


def _contexts(field: int, kinds: np.ndarray, differences: np.ndarray) -> tuple[np.ndarray, ...]:
    """The kind; how unsettled the entry has been so far; and for yx and yy, their mirror terms."""
    busy = np.minimum(abs(differences[XX if field > XX else 0 : field]).sum(axis=0), 12) // 2
    mirror = differences[XX + YY - field].clip(-4, 4) if YY - 1 <= field <= YY else np.zeros_like(kinds)
    return kinds + 4 * field, (kinds == FRESH) + 2 * busy, (kinds == FRESH) + 2 * mirror + 32 * field


def _own_places(passes: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    return np.argwhere(kinds.reshape(passes.shape) == FRESH).T[::-1] * PIXEL


def _turn_of(entries: np.ndarray) -> np.ndarray:
    return np.asarray((entries[..., XX : YY + 1].astype(np.float32) @ _TURNS.T.astype(np.float32)).argmax(axis=-1))


def _fresh_bases(places: np.ndarray, turns: np.ndarray) -> np.ndarray:
    return np.hstack([places * MACROBLOCK, _TURNS[turns], np.tile([UNIT_GAIN, 0], (len(turns), 1))])


def fresh_bits(entries: np.ndarray) -> np.ndarray:
    """About what entries cost as FRESH."""
    turns = _turn_of(entries)
    matrix = difference_bits((entries[..., XX : YY + 1] - _TURNS[turns]) / 2).sum(axis=-1)
    colour = difference_bits(entries[..., GAIN] - UNIT_GAIN) + difference_bits(entries[..., OFFSET] / 2)
    return np.asarray(_FRESH_BITS + 2 * (turns > 0) + matrix + colour)


def is_possible(entries: np.ndarray) -> np.ndarray:
    return np.asarray((abs(entries) <= _LARGEST).all(axis=-1))
