"""Pixels and filtered samples of an atlas's images, on a device."""

from functools import partial

import numpy as np

from ..device import Buffer, Device, Program
from ..errors import OptionError
from .compact import MAPPED_MIPS, TIERS, TILE, Compact
from .layout import MATRIX_ONE, MOST_SPLITS, TEXEL, Field, Layout, X, Y, all_fields
from .mips import SRGB_CURVE, last_mip
from .model import Atlas, ImageInfo, Placed, shared_image, stored_channels, under_shared_page, with_spare

Region = tuple[int, int, int, int]  # x, y, width, height
NO_MIPS = "it has no mip levels; factor it with mipmaps"
BAD_POSITIONS = "xy must be an (n, 2) array of finite numbers"
BAD_LODS = "lod must be a finite number, or one for each position"
_FAULTS = BAD_POSITIONS, BAD_LODS, NO_MIPS  # in the order of filter.h
_COMPACT_COST = 600  # instructions for a patch
_COMPACT_SPAN = 2 * TILE  # of an item, where there are lanes: its tiles share their tables and what they read of a page


def _identity(width: int, height: int) -> tuple[Layout, np.ndarray]:
    """A map that draws a page as it is, so that an image stored whole goes through the same kernels."""
    tile, one, gain = 64, Field(base=MATRIX_ONE), Field(base=TEXEL)
    position = Field(15, (tile - 1) * TEXEL // 2, tile * TEXEL)
    fields = all_fields({"x": position, "y": position, "xx": one, "yy": one} | {f"gain{n}": gain for n in range(4)})
    layout = Layout(tile, 1, (fields,))
    rows, columns = np.indices(layout.grid(width, height)[::-1]).reshape(2, -1)
    return layout, (columns << layout.table[0, X, 0] | rows << layout.table[0, Y, 0]).astype(np.uint32)


def _shape_numbers(layout: Layout, count: int, width: int, height: int) -> np.ndarray:
    """What blocks.h calls `shape`, for pages of this count and size."""
    head = [count, width, height, layout.tile, layout.splits, layout.words, layout.pivot, layout.luma_chroma]
    table = np.zeros((1 + MOST_SPLITS, 4, 16), np.int32)
    table[: 1 + layout.splits, :, :-1] = layout.table.mT
    return np.concatenate([head, [layout.copies], table.ravel()])


def _pixel_numbers(image: Placed, layout: Layout, map_size: int, start: int, tiles_across: int) -> list[int]:
    """What image.h calls `image`, up to the mips' numbers."""
    info, compact = image.info, image.compact or Compact()
    numbers = [info.width, info.height, map_size, layout.has_entries]
    numbers += [-1 if at is None else at for at in (compact.base, compact.taps)]
    numbers += compact.tables or [0] * TIERS
    numbers += [compact.rebuilds_z, start, tiles_across]
    return [*numbers, image.coverage, image.wrap == "repeat", image.filter == "nearest"]


def _mip_numbers(image: Placed, mapped_mips: int) -> list[int]:
    info = image.info
    numbers = [image.mips or 0, mapped_mips, -1 if image.mips is None else last_mip(info.width, info.height)]
    if image.compact:
        numbers += [info.kind == "color", *(image.compact.alpha_curve or [0] * (1 + MAPPED_MIPS))]
        numbers += [] if image.mips is None else SRGB_CURVE.tolist()
    return numbers


class KernelAtlas:
    """An atlas as the kernels read it. `map` and `pages` are bytes, which end in spare ones."""

    def __init__(self, atlas: Atlas) -> None:
        count, height, width, _ = atlas.pages.shape
        layout, words, self._start = atlas.layout, atlas.map, 0
        if not layout:
            layout, identity = _identity(width, height)
            words, self._start = with_spare(np.concatenate([words, identity])), len(words)
        assert words.base is not None and atlas.pages.base is not None  # see with_spare
        if page := atlas.shared:  # as shared.h reads it
            image = Placed(ImageInfo("", page.width, page.height, 1, atlas.depth), 0, page.start, compact=page.compact)
            parts = [
                _shape_numbers(layout, 1, page.width, page.height),
                _shape_numbers(page.layout, count, width, height),
                np.array(
                    _pixel_numbers(image, page.layout, len(words), page.start, page.layout.grid(page.width, 1)[0])
                ),
            ]
        else:
            parts = [_shape_numbers(layout, count, width, height)]
        self._atlas, self.layout, self.map_size = atlas, layout, len(words)
        self.shape, self.map, self.pages = np.concatenate(parts).astype(np.int32), words.base, atlas.pages.base

    def constants(self, image: Placed) -> dict[str, int]:
        """For any file that includes blocks.h."""
        atlas, channels = self._atlas, image.info.channels
        return {
            "DEPTH": atlas.depth,
            "COLOURS": 3 if channels > 2 else 1,
            "PAGE_COLOURS": atlas.page_colours,
            "ALPHA": atlas.planes - atlas.page_colours,
            "OUT_ALPHA": channels % 2 == 0,
            "PREMULTIPLIED": atlas.premultiplied,
            **({"SHARED": 1} if atlas.shared else {}),
        }

    def place(self, image: Placed) -> tuple[int, int]:
        """The image's first word, and its tiles across."""
        width = image.info.width if self._atlas.layout else self._atlas.pages.shape[2]
        return self._start + image.start, self.layout.grid(width, 1)[0]

    def pixel_numbers(self, image: Placed) -> list[int]:
        return _pixel_numbers(image, self.layout, self.map_size, *self.place(image))


class Decoder:
    """Holds one atlas on a device."""

    def __init__(self, device: Device, atlas: Atlas) -> None:
        self._atlas, self._read = atlas, KernelAtlas(atlas)
        self._buffers = {
            "shape": device.upload(self._read.shape),
            "map": device.upload(self._read.map.view(np.uint32)),
            "pages": device.upload(self._read.pages),
        }

    def program(self, device: Device, name: str, image: Placed) -> Program:
        """Any file that includes blocks.h."""
        return device.program(name, **self._read.constants(image))

    def arguments(self, device: Device, image: Placed) -> dict[str, Buffer]:
        """What image.h calls a Source."""
        numbers = self._read.pixel_numbers(image) + _mip_numbers(image, image.mapped_mips(self._atlas.layout))
        return self._buffers | {"image": device.upload(numbers, np.int32)}

    def _filters(self, device: Device, image: Placed) -> Program:
        return self.program(device, "decode/compact_filter" if image.compact else "decode/filter", image)

    def on_device(self, device: Device, image: Placed, region: Region, mip: int = 0) -> Buffer:
        x, y, width, height = region
        out = device.empty((height, width, image.info.channels), self._atlas.pages.dtype)
        patch_cost = _COMPACT_COST * (5 if self._atlas.shared else 1)
        if mip:
            self._filters(device, image).draw_mip(
                width * height,
                **self.arguments(device, image),
                mip=mip,
                left=x,
                top=y,
                width=width,
                out=out,
                cost=patch_cost * 4**mip / device.lanes + 800 if image.compact else 800,
            )
            return out
        span = 1 if device.lanes == 1 else _COMPACT_SPAN if image.compact else self._read.layout.tile
        items = ((x + width - 1) // span - x // span + 1) * ((y + height - 1) // span - y // span + 1)
        if image.compact:
            program = self.program(device, "decode/compact", image)
            kernel = partial(program.reconstruct_compact, **self.arguments(device, image), span=span)
        else:
            start, tiles_across = self._read.place(image)
            program = self.program(device, "decode/reconstruct", image)
            kernel = partial(
                program.reconstruct,
                **self._buffers,
                map_size=self._read.map_size,
                start=start,
                tiles_across=tiles_across,
            )
        kernel(
            items,
            left=x,
            top=y,
            width=width,
            height=height,
            out=out,
            cost=300 + (patch_cost if image.compact else 100) * span * span / device.lanes,
        )
        return out

    def pixels(self, device: Device, image: Placed, region: Region, mip: int = 0) -> np.ndarray:
        """(height, width, channels), decoded in bands that fit the memory budget."""
        x, y, width, height = region
        bands = []

        def band(top: int, bottom: int) -> None:
            bands.append(device.download(self.on_device(device, image, (x, y + top, width, bottom - top), mip)))

        device.in_batches(height, width * image.info.channels * self._atlas.pages.itemsize, band)
        return bands[0] if len(bands) == 1 else np.concatenate(bands)

    def samples(self, device: Device, image: Placed, xy: np.ndarray, lod: np.ndarray | float = 0.0) -> np.ndarray:
        """`xy` and `lod` are float32 or float64. The kernel checks, wraps and clamps them."""
        channels, lods, parts = image.info.channels, np.asarray(lod), []
        source = self.arguments(device, image)

        def batch(start: int, stop: int) -> None:
            out, fault = device.empty((stop - start, channels), np.float32), device.upload([len(_FAULTS)], np.uint32)
            self._filters(device, image).filter(
                stop - start,
                **source,
                xy=device.upload(xy[start:stop]),
                xy_is_double=xy.itemsize == 8,
                lods=device.upload(lods[start:stop] if lods.ndim else lods),
                lod_is_double=lods.itemsize == 8,
                lod_step=lods.ndim,
                out=out,
                fault=fault,
                cost=3000,
            )
            if (found := device.download(fault)[0]) < len(_FAULTS):
                raise OptionError(_FAULTS[found])
            parts.append(device.download(out))

        device.in_batches(len(xy), 24 + 4 * channels, batch)
        return parts[0] if len(parts) == 1 else np.concatenate([np.empty((0, channels), np.float32), *parts])


def shared_texels(device: Device, atlas: Atlas, reader: Placed) -> np.ndarray:
    """An atlas's shared page, decoded as [y][x][stored channel] for an image that reads it."""
    assert atlas.shared
    image = shared_image(atlas.shared, reader, stored_channels(reader, atlas.planes, atlas.page_colours))
    return Decoder(device, under_shared_page(atlas)).pixels(device, image, (0, 0, image.info.width, image.info.height))
