"""Other libraries' arrays, in and out: DLPack, or else `__cuda_array_interface__`.

On CUDA nothing is copied and the host never waits. A call runs on one stream, and events order that with the others:

- A DLPack producer is told the stream, and makes it wait for the array, as that specification asks.
- A CuPy array belongs to CuPy's current stream, and an interface names its own. The call's stream waits for that one,
  which then waits for the call. A new result is a CuPy array like any other, so whoever takes it is safe.
- The arrays are kept alive until the call has run. A caller that runs far ahead of the GPU is held back, to bound them.
"""

import operator
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..errors import DeviceError, OptionError, cause
from .base import Device
from .bfloat import UNSIGNED, Retyped, is_bfloat16
from .buffer import Buffer
from .cuda import CudaDevice, import_cupy

_HOST_MEMORY = 1, 3  # DLPack's kDLCPU and kDLCUDAHost
_CUDA_MEMORY = 2, 13  # kDLCUDA and kDLCUDAManaged
_LEGACY_STREAM = 1  # the protocols' name for stream 0
_REFUSALS = (BufferError, OverflowError, RuntimeError, TypeError, ValueError, DeviceError)


def is_array(value: Any) -> bool:
    return hasattr(value, "__dlpack__") or hasattr(value, "__cuda_array_interface__")


def _is_on_cuda(value: Any) -> bool:
    if hasattr(value, "__dlpack_device__"):
        return value.__dlpack_device__()[0] in _CUDA_MEMORY
    return hasattr(value, "__cuda_array_interface__")


@contextmanager
def _taking(name: str) -> Iterator[None]:
    try:
        yield
    except _REFUSALS as error:
        raise OptionError(f"{name} cannot be taken as an array: {cause(error)}") from error


def host_array(value: Any, name: str) -> np.ndarray:
    """Any array or nested list. Only what lies on a device is copied."""
    with _taking(name):
        if isinstance(value, np.ndarray) or not is_array(value):
            return np.asarray(value)
        if not hasattr(value, "__dlpack__"):
            return import_cupy().asarray(value).get()
        if value.__dlpack_device__()[0] in _HOST_MEMORY:
            return np.from_dlpack(value)
        try:
            return np.from_dlpack(value, device="cpu")
        except _REFUSALS:
            if not _is_on_cuda(value):
                raise
            return import_cupy().from_dlpack(value).get()  # for a producer, or a NumPy, from before DLPack 1.0


class Exchange:
    """One call's arrays, on a device whose results are NumPy's."""

    def __init__(self, device: Device) -> None:
        self._device = device

    def take(self, value: Any, name: str) -> Any:
        """As a NumPy array; or as CuPy's, if it lies on this device."""
        return host_array(value, name)

    def take_out(self, out: Any) -> Any:
        """As `take` gives it, with no copy; bfloat16 as its bits."""
        if out is not None and not is_array(out):
            raise OptionError(f"out must be an array, not a {type(out).__name__}")
        return None if out is None else self._take_in_place(Retyped(out, UNSIGNED) if is_bfloat16(out) else out)

    def _take_in_place(self, out: Any) -> Any:
        if not hasattr(out, "__dlpack_device__") or out.__dlpack_device__()[0] not in _HOST_MEMORY:
            raise OptionError(f"out lies on a device that the {self._device.backend} back end cannot write to")
        array = host_array(out, "out")
        if not array.flags.writeable or not array.flags.aligned:
            raise OptionError("out is read-only, or not aligned")
        return array

    def lend(self, array: Any) -> tuple[Buffer, tuple[int, ...]]:
        """An array from `take` for a kernel to read, and its strides in elements."""
        if isinstance(array, np.ndarray):
            array = np.require(array, requirements=["C", "A"])
            buffer = self._device.upload(array)
        else:
            buffer = Buffer(array, array.shape, array.dtype)
        return buffer, tuple(stride // array.itemsize for stride in array.strides)

    def result(self, shape: tuple[int, ...], dtype: np.dtype, out: Any) -> Buffer:
        """For a kernel to write. `out` is from `take_out`."""
        if out is None:
            return self._allocate(shape, dtype)
        if (out.shape, out.dtype) != (shape, dtype) or not out.flags.c_contiguous:
            found = f"{out.shape} of {out.dtype}{'' if out.flags.c_contiguous else ', with gaps'}"
            raise OptionError(f"out must be a contiguous {shape} of {dtype}, not {found}")
        if isinstance(out, np.ndarray) and self._device.backend != "cpu":
            return self._device.empty(shape, dtype)
        return self.lend(out)[0]

    def _allocate(self, shape: tuple[int, ...], dtype: np.dtype) -> Buffer:
        return self._device.empty(shape, dtype)

    def give(self, result: Buffer, out: Any) -> Any:
        if out is None:
            return self._device.download(result)
        if isinstance(out, np.ndarray) and self._device.backend != "cpu":
            out[...] = self._device.download(result)
        return out


@contextmanager
def _using(stream: Any, cupy: Any) -> Iterator[None]:
    """On leaving, `with stream:` alone would forget a stream that the caller has set by `use()`."""
    before = cupy.cuda.get_current_stream()
    try:
        with stream:
            yield
    finally:
        before.use()


class _CudaExchange(Exchange):
    def __init__(self, device: CudaDevice, stream: Any) -> None:
        super().__init__(device)
        self._cupy, self._index = device.cupy, device.index
        self._current = self._cupy.cuda.get_current_stream()
        self.stream = self._current if stream is None else self._stream_at(_handle_of(stream))
        self._others: dict[int, Any] = {}

    def _stream_at(self, handle: int) -> Any:
        return self._cupy.cuda.Stream.from_external(SimpleNamespace(__cuda_stream__=lambda: (0, handle)))

    def _wait_for(self, other: Any) -> None:
        if (other.ptr or _LEGACY_STREAM) != (self.stream.ptr or _LEGACY_STREAM):
            self.stream.wait_event(other.record())
            self._others[other.ptr] = other

    def release_others(self) -> None:
        for other in self._others.values():
            other.wait_event(self.stream.record())

    def _imported(self, value: Any) -> Any:
        if isinstance(value, self._cupy.ndarray):
            self._wait_for(self._current)
            return value
        if hasattr(value, "__dlpack__"):
            return self._cupy.from_dlpack(value)  # which names the current stream, and that is ours by now
        interface = value.__cuda_array_interface__
        if interface.get("stream") is not None:
            self._wait_for(self._stream_at(interface["stream"]))
        # If CuPy saw the stream, it would make the host wait for it.
        return self._cupy.asarray(SimpleNamespace(__cuda_array_interface__=interface | {"stream": None}, owner=value))

    def take(self, value: Any, name: str) -> Any:
        if not _is_on_cuda(value):
            return host_array(value, name)
        with _taking(name):
            array = self._imported(value)
        if array.device.id != self._index:
            raise OptionError(f"{name} lies on CUDA device {array.device.id}, and the images on {self._index}")
        return array

    def _take_in_place(self, out: Any) -> Any:
        if not hasattr(out, "__dlpack__") and out.__cuda_array_interface__["data"][1]:
            raise OptionError("out is read-only")
        return self.take(out, "out") if _is_on_cuda(out) else super()._take_in_place(out)

    def _allocate(self, shape: tuple[int, ...], dtype: np.dtype) -> Buffer:
        # CuPy's pool hands out freed memory in the order of the stream that it was taken on.
        with _using(self._current, self._cupy):
            buffer = self._device.empty(shape, dtype)
        self._wait_for(self._current)
        return buffer

    def give(self, result: Buffer, out: Any) -> Any:
        return result.handle if out is None else super().give(result, out)


def _handle_of(stream: Any) -> int:
    if protocol := getattr(stream, "__cuda_stream__", None):
        return (protocol() if callable(protocol) else protocol)[1]
    handle = getattr(stream, "cuda_stream", stream)  # older PyTorch
    if isinstance(handle, bool) or not hasattr(handle, "__index__") or operator.index(handle) < 0:
        raise OptionError(f"stream must be a CUDA stream or its handle, not {stream!r}")
    return operator.index(handle)


@contextmanager
def exchanging(device: Device, stream: Any = None) -> Iterator[Exchange]:
    """The launches within it run on `stream`; by default, on CuPy's current one."""
    if not isinstance(device, CudaDevice):
        if stream is not None:
            raise OptionError(f"stream goes with the cuda back end, not {device.backend}")
        yield Exchange(device)
        return
    with device.unwaited():
        exchange = _CudaExchange(device, stream)
        with _using(exchange.stream, device.cupy):
            try:
                yield exchange
            finally:
                exchange.release_others()
