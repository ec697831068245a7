"""The texels that a model's triangles cover, and their margin."""

import time

import numpy as np

from ...device import Device
from ...encoder.margin import ignored_around
from ...models.coverage import Spans
from ...models.uses import MIRROR, REPEAT
from ...search.group import COUNTED, MARGIN, UNSEEN


def coverage(device: Device, side: int = 64) -> tuple[bool, str]:
    """A square that lies across the edge of an image, which repeats across and is mirrored down."""
    corners, start = np.array([[-8, -24], [8, -24], [-8, -16], [8, -16]]) / side, time.perf_counter()
    spans = Spans(device, (side, side))
    spans.add(corners[[[0, 1, 2], [1, 2, 3]]], (REPEAT, MIRROR))
    ignored = ignored_around(device, spans.covered(), repeats=True, mipmaps=True)
    wanted = np.full((side, side), UNSEEN)
    wanted[8:32, :32], wanted[16:24, 8:24] = MARGIN, COUNTED
    right = np.array_equal(ignored, np.roll(wanted, -16, axis=1))
    return right, f"{side**2 / (time.perf_counter() - start) / 1e6:.2f} Mpx/s"


JOBS = {"coverage": coverage}
