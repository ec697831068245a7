"""Many images on a device as the decoder takes them, for one launch (kernels/methods/compact/drawn.h and draw.c)."""

from collections.abc import Sequence

import numpy as np

from ...device import Buffer, Device, Program
from ...device.strip import Strip
from ...factoring.compact import TILE
from ...factoring.decode import KernelAtlas
from ...factoring.model import Atlas, Placed

_PATCH_COST = 600  # instructions


class Drawn:
    """Some atlases, each with its images. The atlases may differ only in their maps."""

    def __init__(self, device: Device, parts: Sequence[tuple[Atlas, Sequence[Placed]]]) -> None:
        self._device, self._images = device, [image for _, images in parts for image in images]
        self._first, *_ = atlases = [KernelAtlas(atlas) for atlas, _ in parts]
        maps = [atlas.map.view(np.uint32) for atlas in atlases]
        rows, start = [], 0
        for atlas, words, (_, images) in zip(atlases, maps, parts):
            rows += [[start, *atlas.pixel_numbers(image)] for image in images]
            start += len(words)
        self.arguments = {
            "shape": device.upload(self._first.shape),
            "maps": device.upload(maps[0] if len(maps) == 1 else np.concatenate(maps)),
            "pages": device.upload(self._first.pages),
            "drawn": device.upload(rows, np.int32),
        }

    def program(self, name: str, image: int) -> Program:
        return self._device.program(name, **self._first.constants(self._images[image]))

    def decoded(self, strip: Strip) -> Buffer:
        """Laid out as this strip of the same images."""
        device = self._device
        span = 1 if device.lanes == 1 else 2 * TILE
        items, out = strip.squares(span), device.empty(strip.samples.shape, strip.samples.dtype)
        self.program("methods/compact/draw", 0).reconstruct_strip(
            int(items.sum()),
            **strip.arguments(device, items),
            **self.arguments,
            span=span,
            out=out,
            cost=300 + _PATCH_COST * span * span / device.lanes,
        )
        return out
