"""Blocks drawn from a decoded plane through map entries, and the choice among entries (predictive/predict.c).

Encoder and decoder draw with the same integer kernel. An entry is judged not by its squared error but by the bits that
H.264 would spend on what it leaves, estimated from the residual's DCT, so that it can be added to the entry's own bits.
"""

from collections.abc import Sequence

import numpy as np

from ...device import Device, padded
from ...factoring.model import SPARE_BYTES
from .entries import FIELDS, Bits

UNKNOWN = 128  # what a picture holds where nothing has been decoded
_DCT = np.cos(np.pi * np.outer(np.arange(8) + 0.5, np.arange(8)) / 8) * np.sqrt([1 / 8] + [1 / 4] * 7)


class Reference:
    """One decoded plane, at half-sample accuracy, to draw blocks from.

    Offsets count in `step` code values; if that is 0, entries are translations alone.
    """

    def __init__(self, device: Device, plane: np.ndarray, step: int) -> None:
        self.device, self.plane, self.step = device, np.ascontiguousarray(plane), step
        self.program = device.program(
            "codecs/predictive/predict", DEPTH=8, COLOURS=1, PAGE_COLOURS=1, ALPHA=0, SHIFTS=not step
        )
        halves, (height, width) = device.zeros(4 * plane.size + SPARE_BYTES, np.uint8), plane.shape
        self.arguments = {"halves": halves, "width": width, "height": height}
        self.program.half_samples(4 * plane.size, **self.arguments, plane=device.upload(self.plane))

    def draw(self, corners: np.ndarray, entries: np.ndarray, size: int) -> np.ndarray:
        """The plane, with these blocks drawn over it."""
        device = self.device
        out = device.upload(self.plane.copy())
        self.program.draw_blocks(
            len(corners),
            **self.arguments,
            corners=device.upload(corners, np.int32),
            entries=device.upload(entries, np.int32),
            size=size,
            step=self.step,
            plane=out,
            cost=100 * size**2,
        )
        return device.download(out)


def draw_picture(
    device: Device, picture: np.ndarray, corners: np.ndarray, entries: Sequence[np.ndarray], size: int, step: int = 0
) -> np.ndarray:
    """The picture with blocks drawn over it, by each plane's entries. Without a `step`, they are translations."""
    if not len(corners):
        return picture
    references = (Reference(device, picture[..., plane], step) for plane in range(picture.shape[2]))
    return np.dstack([one.draw(corners, own, size) for one, own in zip(references, entries)])


class CostModel:
    """Estimates the bits that are left to code of a source's blocks, once they are drawn from a reference."""

    def __init__(self, reference: Reference, source: np.ndarray, size: int, rd_lambda: float) -> None:
        self.reference, self._size, self._lambda = reference, size, rd_lambda
        self._source, self._basis = reference.device.upload(source), reference.device.upload(_DCT, np.float32)

    def fit(self, corners: np.ndarray, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Entries, int[block][slot][FIELDS], with their gains and offsets fitted; and their costs."""
        reference, device, (count, slots, _) = self.reference, self.reference.device, entries.shape
        lanes = np.zeros((count, FIELDS, padded(slots)), np.int32)
        lanes[..., :slots] = entries.mT
        fitted, costs = device.upload(lanes), device.empty((count, padded(slots)), np.float32)
        reference.program.fit_entries(
            count * padded(slots) // device.lanes,
            **reference.arguments,
            source=self._source,
            corners=device.upload(corners, np.int32),
            size=self._size,
            step=reference.step,
            rd_lambda=self._lambda,
            basis=self._basis,
            slots=padded(slots),
            entries=fitted,
            costs=costs,
            cost=200 * self._size**2,
        )
        return device.download(fitted)[..., :slots].mT, device.download(costs)[:, :slots]

    def best(self, corners: np.ndarray, entries: np.ndarray, bits: Bits) -> tuple[np.ndarray, np.ndarray]:
        """Each block's cheapest entry, and its cost with the map's."""
        entries, costs = self.fit(corners, entries)
        costs = costs + bits(entries)
        return entries[np.arange(len(entries)), costs.argmin(axis=1)], costs.min(axis=1)

    def descend(
        self, corners: np.ndarray, entries: np.ndarray, moves: np.ndarray, rounds: int, bits: Bits
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `best`, after each of the entries has taken the best of `moves` for some rounds; the first is none."""
        count, starts, _ = entries.shape
        for _ in range(rounds - 1):
            tried, costs = self.fit(corners, (entries[:, :, None] + moves).reshape(count, -1, FIELDS))
            winners = (costs + bits(tried)).reshape(count, starts, -1).argmin(axis=2)
            entries = np.take_along_axis(tried, (winners + len(moves) * np.arange(starts))[..., None], axis=1)
            if not winners.any():
                break
        return self.best(corners, (entries[:, :, None] + moves).reshape(count, -1, FIELDS), bits)
