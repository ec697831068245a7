"""Blocks drawn from a decoded plane through map entries, and the choice among entries (predictive/predict.c)."""

from collections.abc import Callable, Sequence

import numpy as np

from ...device import Device, padded
from ...factoring.model import SPARE_BYTES

X, Y, XX, XY, YX, YY, GAIN, OFFSET, FIELDS = range(9)
PIXEL, MATRIX_ONE, GAIN_ONE = 4, 32, 8
PLAIN = np.array([0, 0, MATRIX_ONE, 0, 0, MATRIX_ONE, GAIN_ONE, 0])
UNKNOWN = 128  # what a picture holds where nothing has been decoded
_DCT = np.cos(np.pi * np.outer(np.arange(8) + 0.5, np.arange(8)) / 8) * np.sqrt([1 / 8] + [1 / 4] * 7)

Bits = Callable[[np.ndarray], np.ndarray]  # what the map pays for entries, int[block][slot][FIELDS]


def diagonals(wanted: np.ndarray) -> list[np.ndarray]:
    """The wanted blocks of a grid, in batches that come after their left and upper neighbours."""
    rows, columns = np.nonzero(wanted)
    return [(rows * wanted.shape[1] + columns)[rows + columns == n] for n in np.unique(rows + columns)]


class Reference:
    """One decoded plane. Offsets count in `step` levels; if that is 0, entries are translations alone."""

    def __init__(self, device: Device, plane: np.ndarray, step: int) -> None:
        self.device, self.plane, self.step = device, np.ascontiguousarray(plane), step
        self.program = device.program(
            "codecs/predictive/predict", DEPTH=8, COLOURS=1, PAGE_COLOURS=1, ALPHA=0, SHIFTS=not step
        )
        self.halves = device.zeros(4 * plane.size + SPARE_BYTES, np.uint8)
        self.program.half_samples(4 * plane.size, device.upload(self.plane), *plane.shape[::-1], self.halves)

    def draw(self, corners: np.ndarray, entries: np.ndarray, size: int) -> np.ndarray:
        """The plane, with these blocks drawn over it."""
        device = self.device
        out = device.upload(self.plane.copy())
        blocks = device.upload(corners, np.int32), device.upload(entries, np.int32), size, self.step
        self.program.draw_warps(len(corners), self.halves, *out.shape[::-1], *blocks, out, cost=100 * size**2)
        return device.download(out)


def draw_picture(
    device: Device, picture: np.ndarray, corners: np.ndarray, entries: Sequence[np.ndarray], size: int, step: int = 0
) -> np.ndarray:
    """The picture with blocks drawn over it, by each plane's entries. Without a `step`, they are translations."""
    references = (Reference(device, picture[..., plane], step) for plane in range(picture.shape[2]))
    return (
        np.dstack([one.draw(corners, own, size) for one, own in zip(references, entries)]) if len(corners) else picture
    )


class Scales:
    """Weighs entries: in bits, what is left to code of a source's blocks once they are drawn from a reference."""

    def __init__(self, reference: Reference, source: np.ndarray, size: int, price: float) -> None:
        self.reference, self._size, self._price = reference, size, price
        self._source, self._basis = reference.device.upload(source), reference.device.upload(_DCT, np.float32)

    def weigh(self, corners: np.ndarray, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Entries, int[block][slot][FIELDS], with their gains and offsets fitted; and their costs."""
        reference, device, (count, slots, _) = self.reference, self.reference.device, entries.shape
        lanes = np.zeros((count, FIELDS, padded(slots)), np.int32)
        lanes[..., :slots] = entries.mT
        fitted, costs = device.upload(lanes), device.empty((count, padded(slots)), np.float32)
        reference.program.weigh_warps(
            count * padded(slots) // device.lanes,
            *(reference.halves, self._source, *self._source.shape[::-1], device.upload(corners, np.int32)),
            *(self._size, reference.step, self._price, self._basis, padded(slots), fitted, costs),
            cost=200 * self._size**2,
        )
        return device.download(fitted)[..., :slots].mT, device.download(costs)[:, :slots]

    def best(self, corners: np.ndarray, entries: np.ndarray, bits: Bits) -> tuple[np.ndarray, np.ndarray]:
        """Each block's cheapest entry, and its cost with the map's."""
        entries, costs = self.weigh(corners, entries)
        costs = costs + bits(entries)
        return entries[np.arange(len(entries)), costs.argmin(axis=1)], costs.min(axis=1)

    def descend(
        self, corners: np.ndarray, entries: np.ndarray, moves: np.ndarray, rounds: int, bits: Bits
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `best`, after each of the entries has taken the best of `moves` for some rounds; the first is none."""
        count, starts, _ = entries.shape
        for _ in range(rounds - 1):
            tried, costs = self.weigh(corners, (entries[:, :, None] + moves).reshape(count, -1, FIELDS))
            winners = (costs + bits(tried)).reshape(count, starts, -1).argmin(axis=2)
            entries = np.take_along_axis(tried, (winners + len(moves) * np.arange(starts))[..., None], axis=1)
            if not winners.any():
                break
        return self.best(corners, (entries[:, :, None] + moves).reshape(count, -1, FIELDS), bits)


def difference_bits(differences: np.ndarray) -> np.ndarray:
    """About what the entropy coder pays, beyond the price of a zero."""
    return np.asarray(1.9 * np.log2(1 + abs(differences), dtype=np.float32))


def carried(entries: np.ndarray, dx: int, dy: int) -> np.ndarray:
    """The same affine maps, for blocks this many pixels away."""
    moved = entries.copy()
    moved[..., : Y + 1] += (dx * entries[..., XX:GAIN:2] + dy * entries[..., XY:GAIN:2]) * PIXEL // MATRIX_ONE
    return moved


def copies_at(places: np.ndarray) -> np.ndarray:
    """Entries that copy from these corners, int[...][2] in quarter pixels."""
    return np.asarray(PLAIN + np.pad(places, [(0, 0)] * (places.ndim - 1) + [(0, FIELDS - 2)]))
