"""A pack on a device, and the launches that read it."""

from collections.abc import Container
from dataclasses import replace
from typing import Any

import numpy as np

from ..device import Buffer, Device, Program
from ..device.bfloat import BFloat16Array, is_bfloat16
from ..device.exchange import Exchange, exchanging
from ..errors import OptionError
from ..factoring.compact import BLOCK
from ..options import one_of
from .pack import KIND, Pack, Record
from .resizing import BLENDED, BY_ALPHA, NEAREST, Resizing, items_of

_NO_FAULT = 0xFFFFFFFF
_MOST_ITEMS = (1 << 31) - (1 << 16)  # of one call: a kernel's `item` has 32 bits
_CROP_SPAN = 160  # as in crops.c
_AS_BFLOATS, _AS_THEY_ARE = 3, Resizing()
_POINT_COST, _PATCH_COST = 4000, 300  # instructions


def _kernel_numbers(array: Any, name: str, are_floats: bool = False) -> Any:
    """As 32 or 64 bits, which kernels read where they lie."""
    kind = "f" if are_floats else "i"
    if array.dtype.kind not in f"iu{kind}" and array.size:
        raise OptionError(f"{name} must hold {'numbers' if are_floats else 'whole numbers'}, not {array.dtype}")
    return array if array.dtype in (np.dtype(f"{kind}4"), np.dtype(f"{kind}8")) else array.astype(f"{kind}8")


def _mode_of(record: Record, plain_alpha: Container[str]) -> int:
    if record.kind == "labels":
        return NEAREST
    has_coverage = record.channels % 2 == 0 and record.kind == "color" and record.name not in plain_alpha
    return BY_ALPHA if has_coverage else BLENDED


def _kinds_and_table(pack: Pack) -> tuple[list[dict[str, int]], np.ndarray]:
    """Beside images of 16 bits, labels of 8 get kinds of their own, since their numbers must not be stretched."""
    kinds, table = [dict(zip(KIND, kind), KEEPS_NUMBERS=0) for kind in pack.kinds], pack.table
    if len({kind["DEPTH"] for kind in kinds}) > 1:
        keeps_numbers = np.array([record.kind == "labels" and record.depth == 8 for record in pack.records])
        table = table.copy()
        pairs, numbers = np.unique(np.column_stack([table["kind"], keeps_numbers]), axis=0, return_inverse=True)
        table["kind"] = numbers.ravel()
        kinds = [kinds[kind] | {"KEEPS_NUMBERS": keeps} for kind, keeps in pairs.tolist()]
    return kinds, table


def _turned(target: Any, is_planar: bool) -> tuple[Any, bool]:
    """An `out` whose channels lie the other way in memory, as PyTorch's channels-last do, is written that way."""
    if target is not None and len(target.shape) == 4 and not target.flags.c_contiguous:
        turned = target.transpose(0, 2, 3, 1) if is_planar else target.transpose(0, 3, 1, 2)
        if turned.flags.c_contiguous:
            return turned, not is_planar
    return target, is_planar


class Resident:
    """Its channels and depth are the least that hold every image's. Any device of the same back end can read it."""

    def __init__(self, device: Device, pack: Pack, plain_alpha: Container[str] = ()) -> None:
        """`plain_alpha` has the names of the images whose last channel is no coverage."""
        self._pack, self.memory_bytes = replace(pack, parts=()), pack.memory_bytes
        kinds, table = _kinds_and_table(pack)
        colours, alpha, depth = (max(kind[name] for kind in kinds) for name in ("COLOURS", "OUT_ALPHA", "DEPTH"))
        self.channels, self.dtype = colours + alpha, np.dtype(f"u{depth // 8}")
        self._constants = {f"{name}_{n}": value for n, kind in enumerate(kinds) for name, value in kind.items()}
        self._constants |= {"KINDS": len(kinds), "RESULT_CHANNELS": self.channels, "RESULT_DEPTH": depth}
        self._constants["MOST_CHANNELS"] = max(kind["COLOURS"] + kind["ALPHA"] for kind in kinds)
        self.sizes = np.array([(record.width, record.height) for record in pack.records], np.int64)
        self.modes = np.array([_mode_of(record, plain_alpha) for record in pack.records], np.uint8)
        self._modes = device.upload(self.modes) if self.modes.any() else None
        self.memory_bytes += self.modes.nbytes if self._modes else 0
        self._mean_area = float(self.sizes.prod(axis=1).mean())
        self._table = device.upload(table.view(np.int32))
        self._shapes = device.upload(pack.kernel_shapes)
        self._data = device.upload_parts(pack.parts)

    def pack(self, device: Device, with_parts: bool) -> Pack:
        """Only the device holds the maps and pages, so they come back from it."""
        return replace(self._pack, parts=[device.download(self._data)] if with_parts else [])

    def _program(self, device: Device, name: str, **constants: int) -> Program:
        return device.program(name, **self._constants, **constants)

    def _request(self, exchange: Exchange, ids: Any, xy: Any, are_floats: bool = False) -> tuple[Any, Any]:
        ids = _kernel_numbers(exchange.take(ids, "ids"), "ids")
        xy = _kernel_numbers(exchange.take(xy, "xy"), "xy", are_floats)
        if ids.shape == xy.shape == (0,):  # two empty lists
            xy = xy.reshape(0, 2)
        if len(ids.shape) != 1 or xy.shape != (*ids.shape, 2):
            raise OptionError(f"ids must be (n,) and xy (n, 2), not {ids.shape} and {xy.shape}")
        count = len(self._pack.table)
        if isinstance(ids, np.ndarray) and ids.size and (ids.min() < 0 or ids.max() >= count):
            first = np.flatnonzero((ids < 0) | (ids >= count))[0]
            raise OptionError(f"ids[{first}] is {ids[first]}, and the images are numbered from 0 to {count - 1}")
        return ids, xy

    def _launch(
        self, device: Device, exchange: Exchange, kernel: Any, items: int, ids: Any, xy: Any, what: str, **more: Any
    ) -> None:
        """The kernel looks up each image's size anyway, so it is the one to find a bad position from the host."""
        if max(items, ids.shape[0]) > _MOST_ITEMS:
            raise OptionError(f"{ids.shape[0]:,} are too many for one call; ask for them in parts")
        fault = device.upload([_NO_FAULT], np.uint32) if isinstance(xy, np.ndarray) else None
        (id_buffer, (id_step,)), (xy_buffer, (xy_step, axis_step)) = exchange.lend(ids), exchange.lend(xy)
        kernel(
            items,
            table=self._table,
            images=len(self._pack.table),
            shapes=self._shapes,
            data=self._data,
            ids=id_buffer,
            ids_are_wide=ids.itemsize == 8,
            id_step=id_step,
            xy=xy_buffer,
            xy_is_wide=xy.itemsize == 8,
            xy_step=xy_step,
            axis_step=axis_step,
            fault=fault,
            **more,
        )
        if fault and (first := device.download(fault)[0]) != _NO_FAULT:
            image = "its image"
            if isinstance(ids, np.ndarray):
                record = self._pack.records[ids[first]]
                image = f"{record.name}, which is {record.width}x{record.height}"
            raise OptionError(f"xy[{first}] is {tuple(xy[first].tolist())}, {what.format(image=image)}")

    def points(self, device: Device, ids: Any, xy: Any, filters: bool, out: Any = None, stream: Any = None) -> Any:
        with exchanging(device, stream) as exchange:
            (ids, xy), target = self._request(exchange, ids, xy, filters), exchange.take_out(out)
            count = ids.shape[0]
            result = exchange.result((count, self.channels), np.dtype(np.float32) if filters else self.dtype, target)
            program = self._program(device, "resident/points", LANES=1, FILTERS=filters)
            what = "which is not finite" if filters else "outside {image}"
            cost = 4 * _POINT_COST if filters else _POINT_COST
            self._launch(device, exchange, program.points, count, ids, xy, what, count=count, out=result, cost=cost)
            return self._given(exchange, result, target, out)

    @staticmethod
    def _given(exchange: Exchange, result: Buffer, target: Any, out: Any) -> Any:
        array = exchange.give(result, target)
        return array if out is None else out

    def _type_of(self, dtype: Any) -> tuple[np.dtype, int]:
        """As it is stored, and its number in the kernels."""
        names = self.dtype.name, "float16", "float32", "bfloat16"
        name = dtype.__name__ if isinstance(dtype, type) else str(dtype).rpartition(".")[2]  # as in torch.float16
        return np.dtype(one_of("dtype", name, names).replace("bfloat16", "uint16")), names.index(name)

    def crops(
        self,
        device: Device,
        ids: Any,
        xy: Any,
        size: tuple[int, int],
        dtype: Any = None,
        is_planar: bool = False,
        out: Any = None,
        stream: Any = None,
        resizing: Resizing = _AS_THEY_ARE,
    ) -> Any:
        width, height = size
        with exchanging(device, stream) as exchange:
            (ids, xy), target = self._request(exchange, ids, xy), exchange.take_out(out)
            if dtype is None and target is not None:
                dtype = "bfloat16" if is_bfloat16(out) else target.dtype
            elif dtype is None:
                dtype = self.dtype if resizing.mean is None and resizing.std is None else "float32"
            stored_as, type_number = self._type_of(dtype)
            if out is not None and is_bfloat16(out) != (type_number == _AS_BFLOATS):
                raise OptionError(f"dtype is {dtype}, and out holds {out.dtype}")
            target, is_planar = _turned(target, is_planar)
            shape = (self.channels, height, width) if is_planar else (height, width, self.channels)
            result = exchange.result((ids.shape[0], *shape), stored_as, target)
            form = {"width": width, "height": height, "type": type_number, "is_planar": is_planar, "out": result}
            if resizing.is_asked or type_number == _AS_BFLOATS:
                self._resize(device, exchange, ids, xy, resizing, form)
            else:
                self._cut(device, exchange, ids, xy, form)
            given = self._given(exchange, result, target, out)
            return BFloat16Array(given) if type_number == _AS_BFLOATS and out is None else given

    def _cut(self, device: Device, exchange: Exchange, ids: Any, xy: Any, form: dict[str, Any]) -> None:
        width, height = form["width"], form["height"]
        span, part_items = (BLOCK, BLOCK) if device.lanes == 1 else (_CROP_SPAN, 1)
        across, down = (-(-(side + BLOCK - 1) // span) for side in (width, height))  # it may start anywhere in a block
        cost = _POINT_COST + _PATCH_COST * width * height // (across * down * part_items * device.lanes)
        kernel, items = self._program(device, "resident/crops").crops, ids.shape[0] * across * down * part_items
        what = f"from where {width}x{height} pixels leave {{image}}"
        self._launch(device, exchange, kernel, items, ids, xy, what, across=across, down=down, cost=cost, **form)

    def _resize(
        self, device: Device, exchange: Exchange, ids: Any, xy: Any, resizing: Resizing, form: dict[str, Any]
    ) -> None:
        count, width, height = ids.shape[0], form["width"], form["height"]
        more: dict[str, Any] = resizing.numbers(self.channels, 8 * self.dtype.itemsize, as_floats=form["type"] > 0)
        more |= {"extent": None, "extent_is_wide": 0, "extent_step": 0, "extent_axis_step": 0, "flips": None}
        more |= {"flip_step": 0, "modes": self._modes, **items_of(device, count, width, height), **form}
        what, area = f"from where {width}x{height} pixels leave {{image}}", float(width * height)
        if resizing.extent is not None:
            extent = _kernel_numbers(exchange.take(resizing.extent, "extent"), "extent")
            if extent.shape != (count, 2) and (count or extent.size):
                raise OptionError(f"extent must be ({count}, 2), not {extent.shape}")
            buffer, (step, axis_step) = exchange.lend(extent if count else extent.reshape(0, 2))
            more.update(
                extent=buffer, extent_is_wide=extent.itemsize == 8, extent_step=step, extent_axis_step=axis_step
            )
            what, area = "from where its extent is empty or leaves {image}", self._mean_area
        if resizing.flip is not None:
            flips = exchange.take(resizing.flip, "flip")
            if isinstance(flips, np.ndarray) and not flips.shape:  # one for all
                flips = np.full(count, flips)
            if flips.shape != (count,) or (flips.dtype.kind not in "biu" and count):
                raise OptionError(f"flip must be ({count},) of booleans, not {flips.shape} of {flips.dtype}")
            buffer, (step,) = exchange.lend(flips if flips.itemsize == 1 else flips.astype(bool))
            more.update(flips=buffer, flip_step=step)
        parts = more["across"] * more["down"]
        cost = _POINT_COST + _PATCH_COST * (2 * area + width * height) / (parts * device.lanes)
        kernel = self._program(device, "resident/resized").resized
        self._launch(device, exchange, kernel, count * parts, ids, xy, what, cost=cost, **more)
