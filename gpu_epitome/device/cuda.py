"""The cuda driver, through CuPy."""

import weakref
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np

from ..errors import DeviceError, DeviceMemoryError, EpitomeError, cause
from .base import GPU_FILLING_ITEMS, BrokenGpuError, QueuedDevice
from .buffer import Buffer
from .forks import SPAWN, claim, disclaim
from .program import Launch
from .source import Source, with_grid_entries

THREADS_PER_BLOCK = 64  # so few that the shared memory of a block of resized.c stays within 48 kB
WARP = 32
OPTIONS = ("--std=c++17",)
_PIECE_BYTES = 1 << 26  # of a large upload, since CuPy may stage all that it copies in pinned memory
_MOST_HELD_BYTES = 1 << 29  # by launches that have yet to run: a few batches of a large training step
_FEWEST_RUNNING, _MOST_RUNNING = 2, 1024  # launches; with two, the GPU has work while the host waits for the first
_NULL = np.uint64(0)


def with_cuda_entries(source: Source) -> str:
    # Asking for one block per multiprocessor stops the assembler from spilling a register to fit one more.
    qualifier = f'extern "C" __global__ __launch_bounds__({THREADS_PER_BLOCK},1)'
    entries = with_grid_entries(source, qualifier, "(blockIdx.x * blockDim.x + threadIdx.x) / LANES")
    return f"#define BLOCK_THREADS {THREADS_PER_BLOCK}\n{entries}"


def import_cupy() -> Any:
    try:
        import cupy
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise DeviceError(
                "CuPy is not installed; install the extra gpu-epitome[cuda13], or [cuda12] for an old driver"
            ) from None
        advice = "; set CUPY_CACHE_DIR to a folder that can be written" if getattr(error, "filename", None) else ""
        raise BrokenGpuError(f"CuPy is installed but cannot be imported: {cause(error)}{advice}") from error
    return cupy


def count_gpus() -> int:
    """At least one. It opens no context."""
    runtime = import_cupy().cuda.runtime
    try:
        claim("CUDA")
    except DeviceError as error:
        raise BrokenGpuError(str(error)) from None
    try:
        count = runtime.getDeviceCount()
    except Exception as error:
        if "cudaErrorInitializationError" in str(error):  # as after a fork from a process that used PyTorch
            raise BrokenGpuError(f"CUDA cannot start: {cause(error)}; after a fork, {SPAWN}") from error
        # With no driver at all, CUDA calls it too old, but gives its version as 0.
        if "cudaErrorNoDevice" not in str(error) and runtime.driverGetVersion():
            raise BrokenGpuError(f"CUDA cannot start: {cause(error)}") from error
        count = 0
    if not count:
        disclaim("CUDA")
        raise DeviceError("no NVIDIA GPU with a driver was found")
    return count


def current_gpu() -> int:
    """The one that this thread has selected, through CuPy or PyTorch; 0 if there is none."""
    try:
        count_gpus()
    except DeviceError:  # opening the device says what is wrong
        return 0
    return import_cupy().cuda.runtime.getDevice()


class _Running(NamedTuple):
    """A launch that nothing waits for. Its buffers must not go back to a pool until it has run."""

    end: Any
    launch: Launch
    own_bytes: int  # of the buffers that came with it


def _wait_for_all(running: deque[_Running]) -> None:
    while running:
        running[0].end.synchronize()
        running.popleft()


def _outlive(running: deque[_Running]) -> None:
    with suppress(Exception):  # nobody is left to tell
        _wait_for_all(running)


class CudaDevice(QueuedDevice):
    backend = "cuda"
    is_gpu = True
    lanes = 1
    block_lanes = 16  # a row of a residual's block
    widest_team = WARP
    launch_budget = 5e10
    filling_items = GPU_FILLING_ITEMS

    def __init__(self, index: int = 0, memory: int | None = None) -> None:
        super().__init__()
        if index >= (count := count_gpus()):
            raise BrokenGpuError(f"invalid device: there is no CUDA device {index}; {count} found")
        self.cupy = cupy = import_cupy()
        self.index, self.name = index, f"device {index}"
        try:
            with self._on_device():
                self.name = cupy.cuda.runtime.getDeviceProperties(index)["name"].decode()
                free, _ = cupy.cuda.runtime.memGetInfo()
        except DeviceError as error:
            raise BrokenGpuError(str(error)) from error
        self.memory = memory or min(free // 2, 2 << 30)
        self._is_unwaited, self._running = False, deque[_Running]()
        self._counted = weakref.WeakSet[Buffer]()  # by some launch's `own_bytes`, or resident anyway
        weakref.finalize(self, _outlive, self._running).atexit = False

    @property
    def identity(self) -> Hashable:
        return self.backend, self.index

    @contextmanager
    def _on_device(self) -> Iterator[None]:
        """CuPy's current device belongs to the thread, and its errors share no base class.

        Selecting a device opens a context on it. So the caller's choice is restored only if it has one already:
        otherwise it is just CUDA's default of 0.
        """
        claim("CUDA")
        cuda = self.cupy.cuda
        try:
            before, was_in_use = cuda.runtime.getDevice(), cuda.driver.ctxGetCurrent()
            if before != self.index or not was_in_use:
                cuda.runtime.setDevice(self.index)
            try:
                yield
            finally:
                if before != self.index and was_in_use:
                    cuda.runtime.setDevice(before)
        except EpitomeError:
            raise
        except MemoryError as error:
            raise DeviceMemoryError(f"{self.name} ran out of memory") from error
        except Exception as error:
            raise DeviceError(f"CUDA failed on {self.name}: {cause(error)}") from error

    @contextmanager
    def unwaited(self) -> Iterator[None]:
        """Launches within it are not timed, and the host waits only when those yet to run hold much memory."""
        self._is_unwaited = True
        try:
            with self._on_device():
                self._let_go()
                yield
        finally:
            self._is_unwaited = False

    def _let_go(self) -> None:
        running, most_bytes = self._running, min(self.memory, _MOST_HELD_BYTES)
        while running and running[0].end.done:
            running.popleft()
        held = sum(one.own_bytes for one in running)
        while len(running) > _FEWEST_RUNNING and (held > most_bytes or len(running) >= _MOST_RUNNING):
            running[0].end.synchronize()
            held -= running.popleft().own_bytes

    def _allocating(self, make: Callable[[], Any]) -> Any:
        """If there is no room, it tries again once the launches so far have let their buffers go."""
        with self._on_device():
            try:
                return make()
            except MemoryError:
                if not self._running:
                    raise
            _wait_for_all(self._running)
            return make()

    def room(self) -> int:
        with self._on_device():
            return self.cupy.cuda.runtime.memGetInfo()[0] + self.cupy.get_default_memory_pool().free_bytes()

    def upload_parts(self, parts: Sequence[np.ndarray]) -> Buffer:
        buffer, at = self.empty(sum(map(len, parts)), np.uint8), 0
        with self._on_device():
            for piece in (part[n : n + _PIECE_BYTES] for part in parts for n in range(0, len(part), _PIECE_BYTES)):
                buffer.handle[at : at + len(piece)].set(np.asarray(piece))
                self.cupy.cuda.get_current_stream().synchronize()
                at += len(piece)
        self.counters.uploads += 1
        self.counters.bytes_uploaded += at
        self._counted.add(buffer)
        return buffer

    def finish(self) -> None:
        super().finish()
        if self._running:
            with self._on_device():
                _wait_for_all(self._running)

    def launch(self, compiled: Any, launch: Launch) -> None:
        values = (a.handle if isinstance(a, Buffer) else _NULL if a is None else a for a in launch.arguments)
        arguments = np.int32(launch.first), np.int32(launch.count), *values
        kernels, item_threads = compiled
        shape = (-(-launch.count * item_threads // THREADS_PER_BLOCK),), (THREADS_PER_BLOCK,)
        if self._is_unwaited:
            kernels[launch.kernel](*shape, arguments)
            new = {one for one in launch.arguments if isinstance(one, Buffer) and one not in self._counted}
            self._counted |= new
            end = self.cupy.cuda.get_current_stream().record()
            self._running.append(_Running(end, launch, sum(buffer.nbytes for buffer in new)))
            return
        with self._on_device():
            # A wait would otherwise spin, and take a core from the other workers on this GPU.
            start, end = self.cupy.cuda.Event(), self.cupy.cuda.Event(block=True)
            start.record()
            kernels[launch.kernel](*shape, arguments)
            end.record()
        self._note_launch(launch, (start, end))

    def _wait_for(self, event: Any) -> float:
        with self._on_device():
            event[1].synchronize()
            return self.cupy.cuda.get_elapsed_time(*event) / 1000

    def _compile(self, source: Source) -> Any:
        with self._on_device():
            module = self.cupy.RawModule(code=with_cuda_entries(source), options=OPTIONS)
            kernels = {kernel: module.get_function(f"run_{kernel}") for kernel in source.kernels}
        return kernels, source.constants["LANES"]

    def _allocate(self, shape: tuple[int, ...], dtype: np.dtype, zeroed: bool) -> Buffer:
        make = self.cupy.zeros if zeroed else self.cupy.empty
        return Buffer(self._allocating(lambda: make(shape, dtype)), shape, dtype)

    def _upload(self, array: np.ndarray) -> Buffer:
        return Buffer(self._allocating(lambda: self.cupy.asarray(array)), array.shape, array.dtype)

    def _download(self, buffer: Buffer) -> np.ndarray:
        self.finish()
        with self._on_device():
            return buffer.handle.get()
