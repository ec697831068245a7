"""Images that lie end to end in one buffer, so that one launch serves them all (kernels/include/strips.h)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .base import Device
from .buffer import Buffer


@dataclass(frozen=True)
class Strip:
    """Its images have the same channels and depth."""

    samples: Buffer  # its last axis is the channel
    sizes: np.ndarray  # int[image][width, height]
    firsts: np.ndarray  # each image's first pixel

    @classmethod
    def of_image(cls, pixels: Buffer) -> "Strip":
        return cls(pixels, np.array([pixels.shape[1::-1]]), np.zeros(1, int))

    @classmethod
    def upload(cls, device: Device, images: Sequence[np.ndarray]) -> "Strip":
        rows = [image.reshape(-1, image.shape[2]) for image in images]
        areas = np.array(list(map(len, rows)))
        samples = device.upload(rows[0] if len(rows) == 1 else np.concatenate(rows))
        return cls(samples, np.array([image.shape[1::-1] for image in images]), areas.cumsum() - areas)

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def channels(self) -> int:
        return self.samples.shape[-1]

    def some(self, indices: Sequence[int]) -> "Strip":
        return Strip(self.samples, self.sizes[list(indices)], self.firsts[list(indices)])

    def outline(self, image: int) -> Buffer:
        """An image's shape and type, for code that asks only those. No kernel can read it."""
        width, height = self.sizes[image].tolist()
        return Buffer(None, (height, width, self.channels), self.samples.dtype)

    def squares(self, side: int) -> np.ndarray:
        """How many cover each image."""
        return (-(-self.sizes // side)).prod(axis=1)

    def table(self, items: np.ndarray) -> np.ndarray:
        """What strips.h calls `strip`, for a launch with so many items for each image."""
        return np.column_stack([items.cumsum() - items, self.firsts, self.sizes]).astype(np.int64)

    def arguments(self, device: Device, items: np.ndarray) -> dict[str, Buffer | int]:
        return {"strip": device.upload(self.table(items)), "images": len(self)}
