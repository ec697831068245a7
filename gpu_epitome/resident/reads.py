"""A pack on a device, and the launches that read it."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..device import Buffer, Device, Program
from ..device.exchange import Exchange, exchanging
from ..errors import OptionError
from ..options import one_of
from .pack import KIND, Pack

_NO_FAULT = 0xFFFFFFFF
_MOST_ITEMS = (1 << 31) - (1 << 16)  # of one call: a kernel's `item` has 32 bits
_WARP_WIDTH, _WARP_HEIGHT, _CROP_SPAN = 8, 4, 128  # as in crops.c
_RUN = 128  # as in points.c
_POINT_COST, _PATCH_COST = 400, 300  # instructions


def _kernel_numbers(array: Any, name: str, are_floats: bool = False) -> Any:
    """As 32 or 64 bits, which kernels read where they lie."""
    kind = "f" if are_floats else "i"
    if array.dtype.kind not in f"iu{kind}" and array.size:
        raise OptionError(f"{name} must hold {'numbers' if are_floats else 'whole numbers'}, not {array.dtype}")
    return array if array.dtype in (np.dtype(f"{kind}4"), np.dtype(f"{kind}8")) else array.astype(f"{kind}8")


class Resident:
    """Its channels and depth are the least that hold every image's. Any device of the same back end can read it."""

    def __init__(self, device: Device, pack: Pack) -> None:
        self._pack, self.memory_bytes = replace(pack, parts=()), pack.memory_bytes
        kinds = [dict(zip(KIND, kind)) for kind in pack.kinds]
        colours, alpha, depth = (max(kind[name] for kind in kinds) for name in ("COLOURS", "OUT_ALPHA", "DEPTH"))
        self.channels, self.dtype = colours + alpha, np.dtype(f"u{depth // 8}")
        self._constants = {f"{name}_{n}": value for n, kind in enumerate(kinds) for name, value in kind.items()}
        self._constants |= {"KINDS": len(kinds), "RESULT_CHANNELS": self.channels, "RESULT_DEPTH": depth}
        self._has_shared_page = any(kind["SHARED"] for kind in kinds)
        self._table = device.upload(pack.table.view(np.int32))
        self._shapes = device.upload(pack.shapes)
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
                image = "{}, which is {}x{}".format(*self._pack.records[ids[first]][:3])
            raise OptionError(f"xy[{first}] is {tuple(xy[first].tolist())}, {what.format(image=image)}")

    def points(self, device: Device, ids: Any, xy: Any, filters: bool, out: Any = None, stream: Any = None) -> Any:
        with exchanging(device, stream) as exchange:
            (ids, xy), target = self._request(exchange, ids, xy, filters), exchange.take_out(out)
            count = ids.shape[0]
            result = exchange.result((count, self.channels), np.dtype(np.float32) if filters else self.dtype, target)
            in_runs = device.backend == "cpu" and device.lanes > 1 and not (filters or self._has_shared_page)
            program = self._program(device, "resident/points", LANES=device.lanes if in_runs else 1, FILTERS=filters)
            run = _RUN if in_runs else 1
            what = "which is not finite" if filters else "outside {image}"
            self._launch(
                device,
                exchange,
                program.points,
                -(-count // run),
                ids,
                xy,
                what,
                count=count,
                out=result,
                cost=_POINT_COST * 4**filters * run,
            )
            return self._given(exchange, result, target, out)

    @staticmethod
    def _given(exchange: Exchange, result: Buffer, target: Any, out: Any) -> Any:
        array = exchange.give(result, target)
        return array if out is None else out

    def _type_of(self, dtype: Any) -> tuple[np.dtype, int]:
        """And its number in table.h."""
        names = self.dtype.name, "float16", "float32"
        name = dtype.__name__ if isinstance(dtype, type) else str(dtype).rpartition(".")[2]  # as in torch.float16
        return np.dtype(one_of("dtype", name, names)), names.index(name)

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
    ) -> Any:
        width, height = size
        if device.lanes == 1:  # a crop may start anywhere in a warp's pixels
            across, down = -(-(width - 1) // _WARP_WIDTH) + 1, -(-(height - 1) // _WARP_HEIGHT) + 1
            part_items, cost = _WARP_WIDTH * _WARP_HEIGHT, _POINT_COST
        else:
            across, down = -(-width // _CROP_SPAN), -(-height // _CROP_SPAN)
            part_items, cost = 1, _POINT_COST + _PATCH_COST * width * height // (across * down * device.lanes)
        with exchanging(device, stream) as exchange:
            (ids, xy), target = self._request(exchange, ids, xy), exchange.take_out(out)
            count, usual = ids.shape[0], self.dtype if target is None else target.dtype
            dtype, type_number = self._type_of(usual if dtype is None else dtype)
            shape = (self.channels, height, width) if is_planar else (height, width, self.channels)
            result = exchange.result((count, *shape), dtype, target)
            self._launch(
                device,
                exchange,
                self._program(device, "resident/crops").crops,
                count * across * down * part_items,
                ids,
                xy,
                f"from where {width}x{height} pixels leave {{image}}",
                width=width,
                height=height,
                across=across,
                down=down,
                type=type_number,
                is_planar=is_planar,
                out=result,
                cost=cost,
            )
            return self._given(exchange, result, target, out)
