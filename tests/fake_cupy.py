"""Stands in for the part of CuPy that the cuda driver uses, and is stricter than CuPy.

It runs the very text that NVRTC would get, on the host, one thread at a time and the last block first. New buffers
hold junk, and CUDA's launch limits hold.
"""

import ctypes
import re
import threading
import time
from types import SimpleNamespace

import numpy as np

from gpu_epitome.device.compiler import load_library

_CUDA_ON_THE_HOST = """
#define __device__
#define __global__ static
#define __forceinline__ inline __attribute__((always_inline))
#define __launch_bounds__(threads, blocks)
#define __popc __builtin_popcount
#define __fsqrt_rn __builtin_sqrtf
#define fabsf __builtin_fabsf
#define atan2f __builtin_atan2f
static __thread struct { unsigned x; } blockIdx, blockDim, threadIdx;
static unsigned atomicAdd(unsigned *p, unsigned v) { unsigned old = *p; *p += v; return old; }
static unsigned atomicMin(unsigned *p, unsigned v) { unsigned old = *p; *p = v < old ? v : old; return old; }
"""
_GRID = """
void grid_{name}(unsigned grid_size, unsigned block_size, {declarations}) {{
    blockDim.x = block_size;
    for (blockIdx.x = grid_size; blockIdx.x--;)
        for (threadIdx.x = 0; threadIdx.x < block_size; threadIdx.x++) {name}({names});
}}
"""
_SCALARS = {"int": np.int32, "float": np.float32, "i64": np.int64}

state = SimpleNamespace(largest_allocation=1 << 30, fail_to_compile=False, devices=1)
_current = threading.local()


class OutOfMemoryError(MemoryError):
    pass


class ndarray:
    def __init__(self, data):
        assert getattr(_current, "device", None) is not None, "allocated outside `with Device`"
        if data.nbytes > state.largest_allocation:
            raise OutOfMemoryError(data.nbytes)
        self._data = data

    def get(self):
        return self._data.copy()


def empty(shape, dtype):
    data = np.empty(shape, dtype)
    data.reshape(-1).view(np.uint8)[:] = 0xFB
    return ndarray(data)


def zeros(shape, dtype):
    return ndarray(np.zeros(shape, dtype))


def asarray(array):
    return ndarray(array.copy("K"))


class RawModule:
    def __init__(self, *, code, options=()):
        assert isinstance(options, tuple)
        self._entries = {
            name: [part.strip() for part in declarations.split(",")]
            for name, declarations in re.findall(r'extern "C" __global__ \S+ void (\w+)\(([^)]*)\)', code)
        }
        grids = (
            _GRID.format(
                name=name, declarations=", ".join(parts), names=", ".join(re.split(r"\W", p)[-1] for p in parts)
            )
            for name, parts in self._entries.items()
        )
        self._text = _CUDA_ON_THE_HOST + code.replace('extern "C" ', "") + "".join(grids)

    def get_function(self, name):
        if state.fail_to_compile:
            raise RuntimeError("CuPy failed to load libnvrtc.so")
        run, parts = getattr(load_library("stand-in", self._text), f"grid_{name}"), self._entries[name]

        def launch(grid, block, arguments):
            assert getattr(_current, "device", None) is not None, "launched outside `with Device`"
            assert 1 <= grid[0] < 1 << 31 and 1 <= block[0] <= 1024 and 8 * len(arguments) <= 4096
            values = []
            for part, argument in zip(parts, arguments, strict=True):
                if "*" in part:
                    assert argument._data.flags.c_contiguous
                    values.append(ctypes.c_void_p(argument._data.ctypes.data))
                else:
                    assert type(argument) is _SCALARS[part.split()[0]], f"{part} got {type(argument)}"
                    values.append(np.ctypeslib.as_ctypes_type(argument.dtype)(argument.item()))
            run(grid[0], block[0], *values)

        return launch


class _Device:
    def __init__(self, index):
        self._index = index

    def __enter__(self):
        if self._index >= state.devices:
            raise RuntimeError("cudaErrorInvalidDevice: invalid device ordinal")
        self._outer, _current.device = getattr(_current, "device", None), self._index

    def __exit__(self, *_):
        _current.device = self._outer


class _Event:
    done = False

    def __init__(self, block=False):
        assert isinstance(block, bool)

    def record(self):
        self.time = time.perf_counter()

    def synchronize(self):
        self.done = True


def _elapsed(start, end):
    assert end.done, "cudaErrorNotReady"
    return 1000 * (end.time - start.time)


cuda = SimpleNamespace(
    Device=_Device,
    Event=_Event,
    get_elapsed_time=_elapsed,
    runtime=SimpleNamespace(
        getDeviceProperties=lambda index: {"name": b"Stand-in"}, memGetInfo=lambda: (1 << 30, 1 << 31)
    ),
)
