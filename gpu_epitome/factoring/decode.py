"""Pixels and filtered samples of an atlas's images, on a device."""

import numpy as np

from ..device import Buffer, Device, Program
from .layout import MATRIX_ONE, TEXEL, Field, Layout, X, Y, level_of
from .model import Atlas, Placed, with_spare

Region = tuple[int, int, int, int]  # x, y, width, height


def _identity(width: int, height: int) -> tuple[Layout, np.ndarray]:
    """A map that draws a page as it is, so that an image stored whole is filtered by the same kernel."""
    tile, one, gain = 64, Field(base=MATRIX_ONE), Field(base=TEXEL)
    position = Field(15, (tile - 1) * TEXEL // 2, tile * TEXEL)
    fields = level_of({"x": position, "y": position, "xx": one, "yy": one} | {f"gain{n}": gain for n in range(4)})
    layout = Layout(tile, 1, (fields,))
    rows, columns = np.indices(layout.grid(width, height)[::-1], np.uint32).reshape(2, -1)
    return layout, with_spare((columns << layout.table[0, X, 0] | rows << layout.table[0, Y, 0]).astype(np.uint32))


class Decoder:
    """Holds one atlas on a device, exactly as it is stored."""

    def __init__(self, device: Device, atlas: Atlas) -> None:
        count, height, width, _ = atlas.pages.shape
        layout, words = (atlas.layout, atlas.map) if atlas.layout else _identity(width, height)
        assert words.base is not None  # see with_spare
        shape = [count, width, height, layout.tile, layout.splits, layout.words, layout.pivot, layout.luma_chroma]
        shape += [layout.copies, len(words)]
        self._atlas, self._layout = atlas, layout
        self._buffers = (
            device.upload(np.concatenate([shape, np.pad(layout.table.mT, ((0, 0), (0, 0), (0, 1))).ravel()]), np.int32),
            device.upload(words.base.view(np.uint32)),
            device.upload(atlas.pages.base),
        )

    def _program(self, device: Device, image: Placed) -> Program:
        atlas, channels = self._atlas, image.info.channels
        return device.program(
            "reconstruct",
            DEPTH=atlas.depth,
            COLOURS=3 if channels > 2 else 1,
            PAGE_COLOURS=3 if atlas.planes > 2 else 1,
            ALPHA=atlas.planes % 2 == 0,
            OUT_ALPHA=channels % 2 == 0,
            PREMULTIPLIED=atlas.premultiplied,
        )

    def _map_arguments(self, image: Placed) -> tuple[Buffer | int, ...]:
        return *self._buffers, image.start, self._layout.grid(image.info.width, image.info.height)[0]

    def on_device(self, device: Device, image: Placed, region: Region) -> Buffer:
        x, y, width, height = region
        span = 1 if device.lanes == 1 else self._layout.tile
        items = ((x + width - 1) // span - x // span + 1) * ((y + height - 1) // span - y // span + 1)
        out = device.empty((height, width, image.info.channels), self._atlas.pages.dtype)
        self._program(device, image).reconstruct(
            items, *self._map_arguments(image), *region, out, cost=300 + 100 * span * span / device.lanes
        )
        return out

    def pixels(self, device: Device, image: Placed, region: Region) -> np.ndarray:
        """(height, width, channels), decoded in bands that fit the memory budget."""
        x, y, width, height = region
        if not self._atlas.layout:
            return self._atlas.pages[0, y : y + height, x : x + width].copy()
        bands = []

        def band(top: int, bottom: int) -> None:
            bands.append(device.download(self.on_device(device, image, (x, y + top, width, bottom - top))))

        device.in_batches(height, width * image.info.channels * self._atlas.pages.itemsize, band)
        return bands[0] if len(bands) == 1 else np.concatenate(bands)

    def samples(self, device: Device, image: Placed, xy: np.ndarray) -> np.ndarray:
        info = image.info
        result = np.empty((len(xy), info.channels), np.float32)

        def batch(start: int, stop: int) -> None:
            out = device.empty((stop - start, info.channels), np.float32)
            arguments = (
                info.width,
                info.height,
                int(image.coverage),
                device.upload(xy[start:stop].clip(0, 1e7), np.float32),
                out,
            )
            self._program(device, image).filter(stop - start, *self._map_arguments(image), *arguments, cost=1200)
            result[start:stop] = device.download(out)

        device.in_batches(len(xy), 4 * (2 + info.channels), batch)
        return result
