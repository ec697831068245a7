"""The cuda driver, through CuPy."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..errors import DeviceError, DeviceMemoryError, EpitomeError, cause
from .base import Buffer, QueuedDevice
from .source import Source, with_grid_entries

THREADS_PER_BLOCK = 128
OPTIONS = ("--std=c++17",)


def with_cuda_entries(source: Source) -> str:
    # Asking for one block per multiprocessor stops the assembler from spilling a register to fit one more.
    qualifier = f'extern "C" __global__ __launch_bounds__({THREADS_PER_BLOCK},1)'
    return with_grid_entries(source, qualifier, "blockIdx.x * blockDim.x + threadIdx.x")


class CudaDevice(QueuedDevice):
    backend = "cuda"
    is_gpu = True
    lanes = 1
    launch_budget = 5e10

    def __init__(self, index: int = 0, memory: int | None = None) -> None:
        super().__init__()
        try:
            import cupy
        except ImportError:
            raise DeviceError("CuPy is not installed; install the extra gpu-epitome[cuda12] or [cuda13]") from None
        self._cupy, self._index, self.name = cupy, index, f"device {index}"
        with self._on_device():
            self.name = cupy.cuda.runtime.getDeviceProperties(index)["name"].decode()
            free, _ = cupy.cuda.runtime.memGetInfo()
        self.memory = memory or min(free // 2, 2 << 30)

    @property
    def identity(self) -> Hashable:
        return self.backend, self._index

    @contextmanager
    def _on_device(self) -> Iterator[None]:
        """CuPy's current device belongs to the thread, and its errors share no base class."""
        try:
            with self._cupy.cuda.Device(self._index):
                yield
        except EpitomeError:
            raise
        except MemoryError as error:
            raise DeviceMemoryError(f"{self.name} ran out of memory") from error
        except Exception as error:
            raise DeviceError(f"CUDA failed on {self.name}: {cause(error)}") from error

    def launch(self, compiled: Any, kernel: str, first: int, count: int, arguments: list[Any], cost: float) -> None:
        values = (argument.handle if isinstance(argument, Buffer) else argument for argument in arguments)
        with self._on_device():
            # A wait would otherwise spin, and take a core from the other workers on this GPU.
            start, end = self._cupy.cuda.Event(), self._cupy.cuda.Event(block=True)
            start.record()
            grid = (-(-count // THREADS_PER_BLOCK),)
            compiled[kernel](grid, (THREADS_PER_BLOCK,), (np.int32(first), np.int32(count), *values))
            end.record()
        self._note_launch(kernel, (start, end), count * cost)

    def _wait_for(self, event: Any) -> float:
        with self._on_device():
            event[1].synchronize()
            return self._cupy.cuda.get_elapsed_time(*event) / 1000

    def _compile(self, source: Source) -> Any:
        with self._on_device():
            module = self._cupy.RawModule(code=with_cuda_entries(source), options=OPTIONS)
            return {kernel: module.get_function(f"run_{kernel}") for kernel in source.kernels}

    def _allocate(self, shape: tuple[int, ...], dtype: np.dtype, zeroed: bool) -> Buffer:
        with self._on_device():
            return Buffer((self._cupy.zeros if zeroed else self._cupy.empty)(shape, dtype), shape, dtype)

    def _upload(self, array: np.ndarray) -> Buffer:
        with self._on_device():
            return Buffer(self._cupy.asarray(array), array.shape, array.dtype)

    def _download(self, buffer: Buffer) -> np.ndarray:
        self.finish()
        with self._on_device():
            return buffer.handle.get()
