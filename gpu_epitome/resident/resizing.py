"""What a call of `crops` asks for beyond rectangles as they are, and how kernels/resident/resized.c is told of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..device import Device, padded
from ..errors import OptionError
from ..options import listed, number, whole

BLENDED, NEAREST, BY_ALPHA = range(3)  # as in resized.c
_COLUMNS = 256  # of an item, where there are lanes
_WARP = 32
_LEAST_GPU_BAND, _LEAST_CPU_BAND = 32, 64  # rows of an item. Each band decodes a row of blocks again
_ITEMS_FOR_A_THREAD = 4  # so that threads finish together
_LARGEST = 1e30


@dataclass(frozen=True)
class Resizing:
    extent: Any = None
    flip: Any = None
    mean: Any = None
    std: Any = None
    pad: Any = None
    is_nearest: bool = False

    @property
    def is_asked(self) -> bool:
        return any(value is not None for value in (self.extent, self.flip, self.mean, self.std, self.pad))

    def numbers(self, channels: int, depth: int, as_floats: bool) -> dict[str, float]:
        """The kernel's arguments for the padding, and for each channel's gain and offset."""
        if not as_floats and (self.mean is not None or self.std is not None):
            raise OptionError("mean and std need a dtype of floats")
        peak = (1 << depth) - 1
        means, stds = means_and_stds(self.mean, self.std, channels)
        pads = [whole("pad", one, 0, peak) for one in _each("pad", self.pad, 0, channels)]
        words = np.array(pads + [0] * (64 // depth - channels), f"<u{depth // 8}").view("<i4")
        numbers = {"is_nearest": self.is_nearest, "pads": self.pad is not None, "pad_0": words[0], "pad_1": words[1]}
        for c in range(4):
            mean, std = means[c % channels], stds[c % channels]
            numbers |= {f"gain_{c}": 1 / (peak * std) if as_floats else 1, f"offset_{c}": -mean / std}
        return numbers


def means_and_stds(mean: Any, std: Any, channels: int) -> tuple[list[float], list[float]]:
    """Checked, and one of each for each channel."""
    means = [number("mean", one, -_LARGEST, _LARGEST) for one in _each("mean", mean, 0, channels)]
    stds = [number("std", one, 1 / _LARGEST, _LARGEST) for one in _each("std", std, 1, channels)]
    return means, stds


def _each(name: str, given: Any, default: float, channels: int) -> Sequence[Any]:
    values = default if given is None else listed(given)
    values = values if isinstance(values, list | tuple) else [values]
    if len(values) not in (1, channels):
        raise OptionError(f"{name} has {len(values)} values, and the images {channels} channel(s)")
    return list(values) * (channels // len(values))


def items_of(device: Device, count: int, width: int, height: int) -> dict[str, int]:
    """How each of `count` results is cut into items: so many `across` and `down`, of `band` rows each."""
    if device.lanes == 1:
        across, wanted_items, least_band = padded(width, _WARP), device.filling_items, _LEAST_GPU_BAND
    else:
        across, least_band = -(-width // _COLUMNS), _LEAST_CPU_BAND
        wanted_items = 1 if device.filling_items == 1 else _ITEMS_FOR_A_THREAD * device.filling_items
    bands = -(-wanted_items // max(count * across, 1))
    band = max(least_band, -(-height // bands))
    return {"across": across, "down": -(-height // band), "band": band}
