"""Decodes whole images of format version 2, on the host (kernels/legacy/taps_host.c)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...device.cpu import CpuDevice
from ..model import with_spare

NOTE = "format version 2 is held as plain pixels, which takes several times the memory; factor the sources again"


@dataclass(frozen=True)
class Tapped:
    """One image or shared page, as the kernel takes it. `map` and `pages` are bytes, which end in spare ones."""

    constants: Mapping[str, int]
    shape: np.ndarray
    map: np.ndarray
    pages: np.ndarray
    numbers: Sequence[int]

    def pixels(self) -> np.ndarray:
        device, constants, (width, height) = CpuDevice(), self.constants, self.numbers[:2]
        out = device.empty(
            (height, width, constants["COLOURS"] + constants["OUT_ALPHA"]), f"u{constants['DEPTH'] // 8}"
        )
        device.program("legacy/taps_host", **constants, LANES=1).draw_version_2(
            height,
            shape=device.upload(self.shape, np.int32),
            map=device.upload(self.map.view(np.uint32)),
            pages=device.upload(self.pages),
            image=device.upload(self.numbers, np.int32),
            out=out,
            cost=1000 * width,
        )
        return device.download(out)

    def as_page(self, shape: np.ndarray, numbers: Sequence[int]) -> np.ndarray:
        """The texels of the shared page that this image reads, which has that shape and those numbers."""
        stored = {**self.constants, "OUT_ALPHA": self.constants["ALPHA"], "PREMULTIPLIED": 0}
        return with_spare(replace(self, constants=stored, shape=shape, numbers=numbers).pixels())

    def reading(self, page: np.ndarray) -> "Tapped":
        assert page.base is not None
        return replace(self, constants={**self.constants, "PAGE_COLOURS": self.constants["COLOURS"]}, pages=page.base)
