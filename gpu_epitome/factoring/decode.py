"""Pixels and filtered samples of an atlas's images, on a device."""

from collections.abc import Sequence

import numpy as np

from ..device import Buffer, Device, Program
from ..device.strip import Strip
from ..errors import OptionError
from .compact import BLOCK, CELL, MAPPED_MIPS, Compact
from .layout import MATRIX_ONE, MOST_SPLITS, TEXEL, Field, Layout, X, Y, all_fields
from .mips import SRGB_CURVE, last_mip, mip_size
from .model import Atlas, Placed, is_direct, shared_image, stored_channels, under_shared_page, with_spare
from .tables import kernel_tables

Region = tuple[int, int, int, int]  # x, y, width, height
NO_MIPS = "it has no mip levels; factor it with mipmaps"
BAD_POSITIONS = "xy must be an (n, 2) array of finite numbers"
BAD_LODS = "lod must be a finite number, or one for each position"
_FAULTS = BAD_POSITIONS, BAD_LODS, NO_MIPS  # in the order of filter.h
_WINDOW_COST, _PIXEL_COST = 6000, 40  # instructions: for a window of the compact form, and for a pixel of a whole block
_SPAN = 8 * BLOCK  # of an item, where there are lanes: its blocks share what they read of a shared page


def _identity(width: int, height: int) -> tuple[Layout, np.ndarray]:
    """A map that draws a page as it is, so that an image stored whole goes through the same kernels."""
    tile, one, gain = 64, Field(base=MATRIX_ONE), Field(base=TEXEL)
    position = Field(15, (tile - 1) * TEXEL // 2, tile * TEXEL)
    fields = all_fields({"x": position, "y": position, "xx": one, "yy": one} | {f"gain{n}": gain for n in range(4)})
    layout = Layout(tile, 1, (fields,))
    rows, columns = np.indices(layout.grid(width, height)[::-1]).reshape(2, -1)
    return layout, (columns << layout.table[0, X, 0] | rows << layout.table[0, Y, 0]).astype(np.uint32)


def shape_numbers(layout: Layout, count: int, width: int, height: int) -> np.ndarray:
    """What blocks.h calls `shape`, for pages of this count and size."""
    head = [count, width, height, layout.tile, layout.splits, layout.words, layout.pivot, layout.luma_chroma]
    table = np.zeros((1 + MOST_SPLITS, 4, 16), np.int32)
    table[: 1 + layout.splits, :, :-1] = layout.table.mT
    return np.concatenate([head, [layout.copies, layout.holes], table.ravel()])


def _residual_numbers(width: int, height: int, map_size: int, compact: Compact) -> list[int]:
    """The start of what image.h calls `image`, which is all that a shared page has."""
    return [width, height, map_size, *(-1 if at is None else at for at in (compact.base, compact.residual))]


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
            own = _residual_numbers(page.width, page.height, len(words), page.compact)
            parts = [shape_numbers(layout, 1, page.width, page.height), np.array(own)]
        else:
            parts = [shape_numbers(layout, count, width, height)]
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
        """What image.h calls `image`, up to the mips' numbers."""
        info, compact = image.info, image.compact or Compact()
        numbers = _residual_numbers(info.width, info.height, self.map_size, compact)
        numbers += [self.layout.has_entries, compact.rebuilds_z, *self.place(image)]
        return [*numbers, image.coverage, image.wrap == "repeat", image.filter == "nearest"]


def _draw_compact(
    device: Device, program: Program, buffers: dict[str, Buffer], out: Strip, regions: np.ndarray, is_shared: bool
) -> None:
    """`regions` is as compact.c has it."""
    span = BLOCK if device.lanes == 1 else _SPAN
    corners = regions[:, 1:3]
    items = ((corners + out.sizes - 1) // span - corners // span + 1).prod(axis=1)
    if device.lanes == 1:
        items, cost = items * BLOCK, _WINDOW_COST * (1 + CELL**2 * is_shared)
    else:
        cost = _PIXEL_COST * (1 + 2 * is_shared) * int(out.sizes.prod(axis=1).sum() // items.sum())
    program.reconstruct_compact(
        int(items.sum()),
        **out.arguments(device, items),
        **buffers,
        regions=device.upload(regions, np.int32),
        span=span,
        out=out.samples,
        cost=cost,
    )


def decode_strip(device: Device, parts: Sequence[tuple[Atlas, Placed]], like: Strip) -> Buffer:
    """Whole images in one launch, laid out as this strip of them. Their atlases may differ only in their maps."""
    atlases = [KernelAtlas(atlas) for atlas, _ in parts]
    maps = [atlas.map.view(np.uint32) for atlas in atlases]
    starts = np.cumsum([0, *map(len, maps)])
    regions = [[start, 0, 0, *own.pixel_numbers(image)] for start, own, (_, image) in zip(starts, atlases, parts)]
    buffers = {
        "shape": device.upload(atlases[0].shape),
        "map": device.upload(np.concatenate(maps)),
        "pages": device.upload(atlases[0].pages),
        "tables": device.upload(kernel_tables()),
    }
    out = Strip(device.empty(like.samples.shape, like.samples.dtype), like.sizes, like.firsts)
    program = device.program("decode/compact", **atlases[0].constants(parts[0][1]))
    _draw_compact(device, program, buffers, out, np.array(regions), False)
    return out.samples


class Decoder:
    """Holds one atlas on a device."""

    def __init__(self, device: Device, atlas: Atlas) -> None:
        self._atlas, self._read = atlas, KernelAtlas(atlas)
        self._uploaded_tables: Buffer | None = None
        self._buffers = {
            "shape": device.upload(self._read.shape),
            "map": device.upload(self._read.map.view(np.uint32)),
            "pages": device.upload(self._read.pages),
        }

    def program(self, device: Device, name: str, image: Placed) -> Program:
        """Any file that includes blocks.h."""
        return device.program(name, **self._read.constants(image))

    def _tables(self, device: Device) -> Buffer:
        if not self._uploaded_tables:
            self._uploaded_tables = device.upload(kernel_tables())
        return self._uploaded_tables

    def arguments(self, device: Device, image: Placed) -> dict[str, Buffer | None]:
        """What image.h calls a Source."""
        numbers = self._read.pixel_numbers(image) + _mip_numbers(image, image.mapped_mips(self._atlas.layout))
        tables = self._tables(device) if image.compact else None
        return {**self._buffers, "image": device.upload(numbers, np.int32), "tables": tables}

    def _filters(self, device: Device, image: Placed) -> Program:
        if image.compact:
            return device.program("decode/compact_filter", **self._read.constants(image), LANES=1)
        return self.program(device, "decode/filter", image)

    def _draw_direct(self, device: Device, image: Placed, region: Region, out: Buffer) -> None:
        x, y, width, height = region
        span, (start, tiles_across) = 1 if device.lanes == 1 else self._read.layout.tile, self._read.place(image)
        self.program(device, "decode/reconstruct", image).reconstruct(
            ((x + width - 1) // span - x // span + 1) * ((y + height - 1) // span - y // span + 1),
            **self._buffers,
            map_size=self._read.map_size,
            start=start,
            tiles_across=tiles_across,
            left=x,
            top=y,
            width=width,
            height=height,
            out=out,
            cost=300 + 100 * span * span / device.lanes,
        )

    def _draw_mip(self, device: Device, image: Placed, region: Region, mip: int, out: Buffer) -> None:
        (x, y, width, height), info = region, image.info
        source, where = self.arguments(device, image), {"mip": mip, "left": x, "top": y, "width": width, "out": out}
        if not image.compact or mip > MAPPED_MIPS:
            self._filters(device, image).draw_mip(width * height, **source, **where, cost=800)
            return
        across, down = mip_size(info.width, info.height, mip)
        left, right = (column * info.width // across for column in (x, x + width))
        top, bottom = (row * info.height // down for row in (y, y + height))
        self._filters(device, image).shrink(
            width * height,
            image=source["image"],
            pixels=self.on_device(device, image, (left, top, right - left, bottom - top)),
            first_x=left,
            first_y=top,
            stride=right - left,
            **where,
            cost=200 + 40 * 4**mip,
        )

    def on_device(self, device: Device, image: Placed, region: Region, mip: int = 0) -> Buffer:
        x, y, width, height = region
        out = device.empty((height, width, image.info.channels), self._atlas.pages.dtype)
        if mip:
            self._draw_mip(device, image, region, mip, out)
        elif is_direct(self._atlas, image):
            self._draw_direct(device, image, region, out)
        else:
            program, buffers = self.program(device, "decode/compact", image), {"tables": self._tables(device)}
            regions = np.array([[0, x, y, *self._read.pixel_numbers(image)]])
            _draw_compact(
                device, program, self._buffers | buffers, Strip.of_image(out), regions, bool(self._atlas.shared)
            )
        return out

    def pixels(self, device: Device, image: Placed, region: Region, mip: int = 0) -> np.ndarray:
        """(height, width, channels), decoded in bands that fit the memory budget."""
        x, y, width, height = region
        bands = []

        def band(top: int, bottom: int) -> None:
            bands.append(device.download(self.on_device(device, image, (x, y + top, width, bottom - top), mip)))

        pixels_each = 1 + 4**mip * (0 < mip <= MAPPED_MIPS)
        device.in_pieces(height, width * pixels_each * image.info.channels * self._atlas.pages.itemsize, band)
        return bands[0] if len(bands) == 1 else np.concatenate(bands)

    def samples(self, device: Device, image: Placed, xy: np.ndarray, lod: np.ndarray | float = 0.0) -> np.ndarray:
        """`xy` and `lod` are float32 or float64. The kernel checks, wraps and clamps them."""
        channels, lods, parts = image.info.channels, np.asarray(lod), []
        source = self.arguments(device, image)

        def piece(start: int, stop: int) -> None:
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
                cost=8 * _WINDOW_COST if image.compact else 3000,
            )
            if (found := device.download(fault)[0]) < len(_FAULTS):
                raise OptionError(_FAULTS[found])
            parts.append(device.download(out))

        device.in_pieces(len(xy), 24 + 4 * channels, piece)
        return parts[0] if len(parts) == 1 else np.concatenate([np.empty((0, channels), np.float32), *parts])


def shared_texels(device: Device, atlas: Atlas, reader: Placed) -> np.ndarray:
    """An atlas's shared page, decoded as [y][x][stored channel] for an image that reads it."""
    assert atlas.shared
    image = shared_image(atlas.shared, reader, stored_channels(reader, atlas.planes, atlas.page_colours))
    return Decoder(device, under_shared_page(atlas)).pixels(device, image, (0, 0, image.info.width, image.info.height))
