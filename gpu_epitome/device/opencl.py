"""The opencl driver, through PyOpenCL."""

import math
import threading
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from ..errors import DeviceError, DeviceMemoryError, cause
from .base import GPU_FILLING_ITEMS, BrokenGpuError, QueuedDevice
from .buffer import Buffer, padded
from .forks import claim
from .program import Launch
from .source import Source, with_grid_entries

_GROUP = 64
_OUT_OF_MEMORY = (-4, -5, -6)  # MEM_OBJECT_ALLOCATION_FAILURE, OUT_OF_RESOURCES and OUT_OF_HOST_MEMORY


@cache
def _devices() -> list[Any]:
    """Every OpenCL device, GPUs first."""
    try:
        import pyopencl as cl
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "pyopencl":
            raise DeviceError("PyOpenCL is not installed; install the extra gpu-epitome[opencl]") from None
        raise DeviceError(f"PyOpenCL cannot be imported: {cause(error)}") from error
    claim("OpenCL")
    try:
        platforms = cl.get_platforms()
    except cl.Error:
        raise DeviceError("no OpenCL platform was found; install your GPU's driver, or PoCL for a CPU") from None
    found = []
    for platform in platforms:
        try:
            found += platform.get_devices()
        except cl.Error:  # a driver whose hardware is absent
            continue
    return sorted(found, key=lambda device: not device.type & cl.device_type.GPU)


@cache
def _context(index: int) -> Any:
    import pyopencl as cl

    return cl.Context([_devices()[index]])


class OpenClDevice(QueuedDevice):
    backend = "opencl"

    def __init__(self, index: int = 0, memory: int | None = None, lanes: int | None = None) -> None:
        super().__init__()
        if index >= len(_devices()):
            raise DeviceError(f"there is no OpenCL device {index}; {len(_devices())} found")
        import pyopencl

        self._cl, self._index, device = pyopencl, index, _devices()[index]
        self.name = device.name.strip()
        self.is_gpu = bool(device.type & pyopencl.device_type.GPU)
        self.lanes = lanes or (1 if self.is_gpu else 16)
        self.memory = memory or min(device.max_mem_alloc_size, device.global_mem_size // 4, 1 << 30)
        self.launch_budget = 1e10 if self.is_gpu else 4e8
        self._group = min(_GROUP, device.max_work_group_size) if self.lanes == 1 else 1
        self.filling_items = GPU_FILLING_ITEMS if self.is_gpu else device.max_compute_units
        try:
            with self._errors():
                self._context = _context(index)
                profiling = pyopencl.command_queue_properties.PROFILING_ENABLE
                self._queue = pyopencl.CommandQueue(self._context, properties=profiling)
        except DeviceError as error:
            raise (BrokenGpuError if self.is_gpu else DeviceError)(str(error)) from error

    @property
    def identity(self) -> Hashable:
        return self.backend, self._index, self.lanes

    @contextmanager
    def _errors(self, may_retry: bool = True) -> Iterator[None]:
        claim("OpenCL")
        try:
            yield
        except self._cl.Error as error:
            if may_retry and getattr(error, "code", None) in _OUT_OF_MEMORY:
                raise DeviceMemoryError(f"{self.name} ran out of memory") from error
            raise DeviceError(f"OpenCL failed on {self.name}: {cause(error)}") from error

    def room(self) -> int:
        """OpenCL does not say what is free."""
        return _devices()[self._index].max_mem_alloc_size

    def launch(self, compiled: Any, launch: Launch) -> None:
        program, per_thread = compiled  # a kernel object holds its arguments, so threads cannot share one
        values = [argument.handle if isinstance(argument, Buffer) else argument for argument in launch.arguments]
        with self._errors():
            if not hasattr(per_thread, launch.kernel):
                setattr(per_thread, launch.kernel, self._cl.Kernel(program, f"run_{launch.kernel}"))
            kernel, sizes = getattr(per_thread, launch.kernel), ((padded(launch.count, self._group),), (self._group,))
            event = kernel(self._queue, *sizes, np.int32(launch.first), np.int32(launch.count), *values)
        self._note_launch(launch, event)

    def _wait_for(self, event: Any) -> float:
        with self._errors(may_retry=False):  # the launch that failed may be of a piece that counts as done
            event.wait()
            return (event.profile.end - event.profile.start) * 1e-9

    def _compile(self, source: Source) -> Any:
        text = with_grid_entries(source, "__kernel", "get_global_id(0)")
        with self._errors(), warnings.catch_warnings(action="ignore", category=self._cl.CompilerWarning):
            return self._cl.Program(self._context, text).build(["-w"]), threading.local()

    def _allocate(self, shape: tuple[int, ...], dtype: np.dtype, zeroed: bool) -> Buffer:
        size = max(1, math.prod(shape) * dtype.itemsize)  # OpenCL has no empty buffers
        if size > _devices()[self._index].max_mem_alloc_size:
            raise self.no_room(size)
        with self._errors():
            handle = self._cl.Buffer(self._context, self._cl.mem_flags.READ_WRITE, size)
            if zeroed:
                self._cl.enqueue_fill_buffer(self._queue, handle, np.uint8(0), 0, size)
        return Buffer(handle, shape, dtype)

    def _upload(self, array: np.ndarray) -> Buffer:
        if not array.size or array.nbytes > _devices()[self._index].max_mem_alloc_size:
            return self._allocate(array.shape, array.dtype, zeroed=False)
        flags = self._cl.mem_flags.READ_WRITE | self._cl.mem_flags.COPY_HOST_PTR  # copies without waiting for the queue
        with self._errors():
            return Buffer(self._cl.Buffer(self._context, flags, hostbuf=array), array.shape, array.dtype)

    def _download(self, buffer: Buffer) -> np.ndarray:
        array = np.empty(buffer.shape, buffer.dtype)
        self.finish()
        if array.size:
            with self._errors():
                self._cl.enqueue_copy(self._queue, array, buffer.handle)
        return array
