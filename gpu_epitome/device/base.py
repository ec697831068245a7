"""What every driver shares: compiled programs, the memory budget and the counters."""

import math
import os
import threading
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import DTypeLike

from ..errors import DeviceError, DeviceMemoryError
from .buffer import Buffer, padded
from .program import Launch, Program
from .source import Source, load_source

Shape = int | tuple[int, ...]
GPU_FILLING_ITEMS = 1 << 17  # a thousand threads for each multiprocessor of a large GPU


class BrokenGpuError(DeviceError):
    """A GPU, or the library for one, is installed and does not work. That is never passed over in silence."""


@dataclass
class Counters:
    kernel_seconds: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    launches: Counter[str] = field(default_factory=Counter)
    items: Counter[str] = field(default_factory=Counter)
    waits: int = 0
    uploads: int = 0
    allocations: int = 0
    bytes_uploaded: int = 0
    bytes_downloaded: int = 0


class Device(ABC):
    """One caller's use of a back end. Compiled programs are shared; counters and queues are not."""

    backend: ClassVar[str]
    name: str
    lanes: int
    is_gpu: bool
    memory: int  # the budget for scratch buffers, in bytes
    launch_budget: float  # instructions per launch: a few hundredths of a second
    filling_items = 1  # a launch of fewer leaves some of the device idle
    widest_team = 1  # see teams.h
    tally_copies = 1  # see `tally` in the prelude

    _programs: ClassVar[dict[Hashable, tuple[Source, Any]]] = {}
    _compiling = threading.Lock()

    def __init__(self) -> None:
        self.counters = Counters()
        self.observer: Callable[[Source, str, int, list[Any]], AbstractContextManager[None]] | None = None  # for doctor

    @property
    def identity(self) -> Hashable:
        """Equal for devices that can share compiled programs."""
        return self.backend, self.name, self.lanes, self.widest_team

    @property
    def block_lanes(self) -> int:
        """For a kernel whose lanes may be threads; see thread_lanes.h."""
        return self.lanes

    def program(self, name: str, **constants: int) -> Program:
        """LANES=1 asks for one lane on any device."""
        key = (self.identity, name, *sorted(constants.items()))
        if key not in self._programs:
            with self._compiling:
                if key not in self._programs:
                    shape = {"LANES": self.lanes, "WIDEST_TEAM": self.widest_team}
                    source = load_source(name, {**shape, **constants, f"BACKEND_{self.backend.upper()}": 1})
                    self._programs[key] = source, self._compile(source)
        source, compiled = self._programs[key]
        return Program(source, partial(self._run_whole, source, compiled))

    def _run_whole(self, source: Source, compiled: Any, whole: Launch) -> None:
        """Long work goes in several launches, so that Ctrl-C is answered and a display's watchdog stays quiet.

        The items are never divided into fewer than fill the device: a launch with idle cores takes no less time than a
        full one. So a kernel whose items are long must itself be able to stop and go on, as the exhaustive matchers do.
        """
        kernel, items = whole.kernel, whole.count
        launches = max(1, min(math.ceil(items * whole.cost / self.launch_budget), items // self.filling_items))
        step = padded(max(1, -(-items // launches)), self.widest_team)  # a team stays in one launch
        with self.observer(source, kernel, items, whole.arguments) if self.observer else nullcontext():
            self.counters.items[kernel] += items
            for first in range(0, items, step):
                self.counters.launches[kernel] += 1
                self.launch(compiled, Launch(kernel, first, min(step, items - first), whole.arguments, whole.cost))

    def empty(self, shape: Shape, dtype: DTypeLike) -> Buffer:
        self.counters.allocations += 1
        return self._allocate(shape if isinstance(shape, tuple) else (shape,), np.dtype(dtype), zeroed=False)

    def zeros(self, shape: Shape, dtype: DTypeLike) -> Buffer:
        self.counters.allocations += 1
        return self._allocate(shape if isinstance(shape, tuple) else (shape,), np.dtype(dtype), zeroed=True)

    def upload(self, array: Any, dtype: DTypeLike | None = None) -> Buffer:
        """The buffer may share the array's memory, so neither side may write unless the other is done with it."""
        array = np.ascontiguousarray(array, dtype)
        self.counters.uploads += 1
        self.counters.bytes_uploaded += array.nbytes
        return self._upload(array)

    def upload_parts(self, parts: Sequence[np.ndarray]) -> Buffer:
        """Runs of bytes, end to end. They, and all earlier uploads, have arrived when it returns."""
        return self.upload(parts[0] if len(parts) == 1 else np.concatenate(parts))

    def download(self, buffer: Buffer) -> np.ndarray:
        """Wait for the kernels so far. The array may share the buffer's memory: copy it to keep it past a write."""
        self.counters.waits += 1
        self.counters.bytes_downloaded += buffer.nbytes
        return self._download(buffer)

    def in_pieces(self, total: int, bytes_each: int, work: Callable[[int, int], None]) -> None:
        """Call `work(start, stop)` over `range(total)`, within the budget; halve the pieces if memory runs out."""
        start, size = 0, max(1, min(total, self.memory // max(bytes_each, 1)))
        while start < total:
            try:
                work(start, min(total, start + size))
                start += size
            except DeviceMemoryError:
                if size == 1:
                    raise
                size //= 2

    def stretches(self, items: int, steps: int, step_cost: float) -> Iterator[tuple[int, int]]:
        """For a kernel whose items can stop and go on: the steps that each launch of all the items should take."""
        length = max(1, int(self.launch_budget / (max(items, self.filling_items) * step_cost)))
        return ((start, min(start + length, steps)) for start in range(0, steps, length))

    def no_room(self, size: int) -> DeviceMemoryError:
        return DeviceMemoryError(f"{self.name} has no room for another {size:,} bytes")

    def room(self) -> int:
        """The bytes of the largest buffer that there is room for."""
        return self.memory

    @abstractmethod
    def finish(self) -> None:
        """Wait for every launch, and bring the kernel times up to date."""

    @abstractmethod
    def launch(self, compiled: Any, launch: Launch) -> None: ...

    @abstractmethod
    def _compile(self, source: Source) -> Any: ...

    @abstractmethod
    def _allocate(self, shape: tuple[int, ...], dtype: np.dtype, zeroed: bool) -> Buffer: ...

    @abstractmethod
    def _upload(self, array: np.ndarray) -> Buffer: ...

    @abstractmethod
    def _download(self, buffer: Buffer) -> np.ndarray: ...


if hasattr(os, "register_at_fork"):  # another thread may be compiling, and it does not come along
    os.register_at_fork(after_in_child=lambda: setattr(Device, "_compiling", threading.Lock()))


class QueuedDevice(Device):
    """A device whose launches return before they have run."""

    _QUEUE_LENGTH = 256

    def __init__(self) -> None:
        super().__init__()
        self._queued: list[tuple[str, Any]] = []
        self._queued_cost = 0.0

    def _note_launch(self, launch: Launch, event: Any) -> None:
        """Keep little work in flight, so that Ctrl-C is answered soon."""
        self._queued.append((launch.kernel, event))
        self._queued_cost += launch.count * launch.cost
        if len(self._queued) >= self._QUEUE_LENGTH or self._queued_cost > 4 * self.launch_budget:
            self.counters.waits += 1
            self.finish()

    def finish(self) -> None:
        queued, self._queued, self._queued_cost = self._queued, [], 0.0
        for kernel, event in queued:
            self.counters.kernel_seconds[kernel] += self._wait_for(event)

    @abstractmethod
    def _wait_for(self, event: Any) -> float:
        """Wait for a launch, and give its seconds."""
