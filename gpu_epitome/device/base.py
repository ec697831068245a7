"""What every driver shares: buffers, argument checks, short launches, the memory budget and the counters."""

import math
import threading
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import DTypeLike

from ..errors import DeviceMemoryError
from .source import Parameter, Source, load_source

Shape = int | tuple[int, ...]
WIDEST_LANES = 16  # arrays that lanes run along are padded to this, so their layout is the same on every back end


def padded(count: int, multiple: int = WIDEST_LANES) -> int:
    return -(-count // multiple) * multiple


@dataclass(frozen=True, slots=True)
class Buffer:
    """A contiguous array on a device."""

    handle: Any
    shape: tuple[int, ...]
    dtype: np.dtype
    address: int = 0  # on the cpu back end only

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


@dataclass
class Counters:
    kernel_seconds: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    launches: Counter[str] = field(default_factory=Counter)
    items: Counter[str] = field(default_factory=Counter)
    waits: int = 0
    bytes_uploaded: int = 0
    bytes_downloaded: int = 0


class Program:
    """One compiled kernel file; each kernel is an attribute, called as `kernel(items, *arguments, cost=...)`."""

    def __init__(self, device: "Device", source: Source, compiled: Any) -> None:
        self._device, self._source, self._compiled = device, source, compiled

    def __getattr__(self, kernel: str) -> Callable[..., None]:
        parameters = self._source.kernels[kernel]

        def launch(items: int, *arguments: Any, cost: float = 100) -> None:
            """`cost` is a rough count of one item's instructions, from which launches are kept short."""
            checked = _checked(kernel, parameters, arguments)
            device = self._device
            with device.witness(self._source, kernel, items, checked) if device.witness else nullcontext():
                in_parts(device, items, checked, cost)

        def in_parts(device: Device, items: int, checked: list[Any], cost: float) -> None:
            device.counters.items[kernel] += items
            step = max(1, int(device.launch_budget / max(cost, 1)))
            for first in range(0, items, step):
                device.counters.launches[kernel] += 1
                device.launch(self._compiled, kernel, first, min(step, items - first), checked, cost)

        return launch


def _checked(kernel: str, parameters: Sequence[Parameter], arguments: Sequence[Any]) -> list[Any]:
    """Arguments in exactly the kernel's types, since no driver would notice a wrong one."""
    if len(arguments) != len(parameters):
        raise TypeError(f"{kernel} takes {len(parameters)} arguments, not {len(arguments)}")
    checked = []
    for parameter, argument in zip(parameters, arguments):
        if parameter.is_buffer:
            fits = isinstance(argument, Buffer) and argument.dtype == parameter.dtype
        else:
            fits = isinstance(argument, int | np.integer) or (
                parameter.dtype.kind == "f" and isinstance(argument, float | np.floating)
            )
        if not fits:
            given = f"a {argument.dtype} buffer" if isinstance(argument, Buffer) else type(argument).__name__
            raise TypeError(f"{kernel} wants `{parameter.declaration}`, not {given}")
        if not parameter.is_buffer:  # through a Python number, so that NumPy refuses one that would wrap
            argument = parameter.dtype.type(float(argument) if parameter.dtype.kind == "f" else int(argument))
        checked.append(argument)
    return checked


class Device(ABC):
    """One caller's use of a back end. Compiled programs are shared; counters and queues are not."""

    backend: ClassVar[str]
    name: str
    lanes: int
    is_gpu: bool
    memory: int  # the budget for scratch buffers, in bytes
    launch_budget: float  # instructions per launch: a few hundredths of a second
    tally_copies = 1  # see `tally` in the prelude

    _programs: ClassVar[dict[Hashable, tuple[Source, Any]]] = {}
    _compiling = threading.Lock()

    def __init__(self) -> None:
        self.counters = Counters()
        self.witness: Callable[[Source, str, int, list[Any]], AbstractContextManager[None]] | None = None  # for doctor

    @property
    def identity(self) -> Hashable:
        """Equal for devices that can share compiled programs."""
        return self.backend, self.name, self.lanes

    def program(self, name: str, **constants: int) -> Program:
        key = (self.identity, name, *sorted(constants.items()))
        if key not in self._programs:
            with self._compiling:
                if key not in self._programs:
                    source = load_source(name, {**constants, "LANES": self.lanes, f"BACKEND_{self.backend.upper()}": 1})
                    self._programs[key] = source, self._compile(source)
        return Program(self, *self._programs[key])

    def empty(self, shape: Shape, dtype: DTypeLike) -> Buffer:
        return self._allocate(shape if isinstance(shape, tuple) else (shape,), np.dtype(dtype), zeroed=False)

    def zeros(self, shape: Shape, dtype: DTypeLike) -> Buffer:
        return self._allocate(shape if isinstance(shape, tuple) else (shape,), np.dtype(dtype), zeroed=True)

    def upload(self, array: Any, dtype: DTypeLike | None = None) -> Buffer:
        """The buffer may share the array's memory, so neither side may write unless the other is done with it."""
        array = np.ascontiguousarray(array, dtype)
        self.counters.bytes_uploaded += array.nbytes
        return self._upload(array)

    def download(self, buffer: Buffer) -> np.ndarray:
        """Wait for the kernels so far. The array may share the buffer's memory: copy it to keep it past a write."""
        self.counters.waits += 1
        self.counters.bytes_downloaded += buffer.nbytes
        return self._download(buffer)

    def in_batches(self, total: int, bytes_each: int, work: Callable[[int, int], None]) -> None:
        """Call `work(start, stop)` over `range(total)`, within the budget; halve the batch if memory runs out."""
        start, size = 0, max(1, min(total, self.memory // max(bytes_each, 1)))
        while start < total:
            try:
                work(start, min(total, start + size))
                start += size
            except DeviceMemoryError:
                if size == 1:
                    raise
                size //= 2

    def no_room(self, size: int) -> DeviceMemoryError:
        return DeviceMemoryError(f"{self.name} has no room for another {size:,} bytes")

    @abstractmethod
    def finish(self) -> None:
        """Wait for every launch, and bring the kernel times up to date."""

    @abstractmethod
    def launch(self, compiled: Any, kernel: str, first: int, count: int, arguments: list[Any], cost: float) -> None: ...

    @abstractmethod
    def _compile(self, source: Source) -> Any: ...

    @abstractmethod
    def _allocate(self, shape: tuple[int, ...], dtype: np.dtype, zeroed: bool) -> Buffer: ...

    @abstractmethod
    def _upload(self, array: np.ndarray) -> Buffer: ...

    @abstractmethod
    def _download(self, buffer: Buffer) -> np.ndarray: ...


class QueuedDevice(Device):
    """A device whose launches return before they have run."""

    _QUEUE_LENGTH = 256

    def __init__(self) -> None:
        super().__init__()
        self._queued: list[tuple[str, Any]] = []
        self._queued_cost = 0.0

    def _note_launch(self, kernel: str, event: Any, cost: float) -> None:
        """Keep little work in flight, so that Ctrl-C is answered soon."""
        self._queued.append((kernel, event))
        self._queued_cost += cost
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
