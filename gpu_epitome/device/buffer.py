"""Arrays on a device."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

WIDEST_LANES = 16  # arrays that lanes run along are padded to this, so their layout is the same on every back end


def padded(count: int, multiple: int = WIDEST_LANES) -> int:
    return -(-count // multiple) * multiple


@dataclass(slots=True, weakref_slot=True, eq=False)
class Buffer:
    """A contiguous array on a device."""

    handle: Any
    shape: tuple[int, ...]
    dtype: np.dtype
    address: int = 0  # on the cpu back end only

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize
