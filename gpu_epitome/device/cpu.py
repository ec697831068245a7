"""The cpu driver: the host's compiler, ctypes and threads."""

import ctypes
import math
import os
import struct
import time
from collections.abc import Hashable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .base import Device
from .buffer import Buffer
from .compiler import load_library
from .isa import instruction_set, processor
from .program import Launch
from .source import Source

_WORTH_A_THREAD = 3e5  # instructions; waking a thread costs about as much
_CHUNKS = 128  # for each thread: a launch's first items may be far longer than the rest
_TALLY_THREADS = 4  # each needs its own copy of the sums

# Threads take chunks of items from one counter, slots[0], up to slots[1]; the arguments follow in 8-byte slots.
_ENTRY = """
__attribute__((visibility("default"))) void run_{name}(i64 *slots, int chunk, int worker) {{
    {locals}
    for (i64 first; (first = __atomic_fetch_add(slots, chunk, __ATOMIC_RELAXED)) < slots[1];)
        for (int item = first, stop = MIN(first + chunk, slots[1]); item < stop; item++) {name}(item, worker, {names});
}}
"""


def with_host_entries(source: Source) -> str:
    entries = (
        _ENTRY.format(
            name=name,
            names=", ".join(f"{p.name}_" for p in parameters),
            locals=" ".join(
                f"{p.declaration}_; __builtin_memcpy(&{p.name}_, slots + {2 + n}, sizeof {p.name}_);"
                for n, p in enumerate(parameters)
            ),
        )
        for name, parameters in source.kernels.items()
    )
    return source.text + "".join(entries)


def _slots(launch: Launch) -> bytes:
    parts = [struct.pack("qq", launch.first, launch.first + launch.count)]
    for argument in launch.arguments:
        if isinstance(argument, Buffer):
            parts.append(struct.pack("Q", argument.address))
        else:
            parts.append(bytes(8) if argument is None else bytes(argument.data).ljust(8, b"\0"))
    return b"".join(parts)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _helpers(process: int, count: int) -> ThreadPoolExecutor:
    """Keyed by process, since a fork inherits the pool but not its threads."""
    return ThreadPoolExecutor(count, thread_name_prefix="gpu-epitome")


class CpuDevice(Device):
    backend = "cpu"
    is_gpu = False
    flags: tuple[str, ...] = ()  # for the compiler, after the usual ones

    def __init__(self, threads: int | None = None, memory: int | None = None, lanes: int | None = None) -> None:
        super().__init__()
        self.name = processor().name
        self.lanes = lanes or instruction_set().lanes
        self.threads = threads or usable_cores()
        self.memory = memory or 256 << 20
        self.launch_budget = 4e8 * min(self.threads, usable_cores())
        self.filling_items = self.threads
        self.tally_copies = min(self.threads, _TALLY_THREADS)

    @property
    def identity(self) -> Hashable:
        return super().identity, self.flags

    def room(self) -> int:
        import psutil

        sizes = [psutil.virtual_memory().available]
        with suppress(OSError, ValueError):  # a container's limit
            sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
        return min(sizes)

    def finish(self) -> None:
        """Launches are synchronous, so nothing is ever pending."""

    def launch(self, compiled: Any, launch: Launch) -> None:
        (library, tallying), kernel, count = compiled, launch.kernel, launch.count
        run = getattr(library, f"run_{kernel}")
        slots = ctypes.create_string_buffer(_slots(launch))
        most_threads = self.tally_copies if kernel in tallying else self.threads
        threads = min(most_threads, count, 1 + int(count * launch.cost / _WORTH_A_THREAD))
        if threads == 1:
            start = time.perf_counter()
            run(slots, count, 0)
            self.counters.kernel_seconds[kernel] += time.perf_counter() - start
            return
        chunk = max(1, count // (_CHUNKS * threads))
        start = time.perf_counter()
        jobs = []

        def help_with(_kept_alive: Launch, worker: int) -> None:
            """Ctrl-C can land after a job has started and before it is in `jobs`, so the job holds the buffers."""
            run(slots, chunk, worker)

        try:
            for worker in range(1, threads):
                jobs.append(_helpers(os.getpid(), self.threads - 1).submit(help_with, launch, worker))
            run(slots, chunk, 0)
        finally:
            try:
                wait([job for job in jobs if not job.cancel()])
            except KeyboardInterrupt:  # the helpers still write to the caller's arrays
                wait([job for job in jobs if not job.cancelled()])
                raise
        self.counters.kernel_seconds[kernel] += time.perf_counter() - start

    def _compile(self, source: Source) -> Any:
        return load_library(source.name, with_host_entries(source), self.flags), source.tallying

    def _allocate(self, shape: tuple[int, ...], dtype: np.dtype, zeroed: bool) -> Buffer:
        try:
            return self._upload((np.zeros if zeroed else np.empty)(shape, dtype))
        except MemoryError:
            raise self.no_room(math.prod(shape) * dtype.itemsize) from None

    def _upload(self, array: np.ndarray) -> Buffer:
        return Buffer(array, array.shape, array.dtype, array.ctypes.data)

    def _download(self, buffer: Buffer) -> np.ndarray:
        return buffer.handle
