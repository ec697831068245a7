"""Stands in for the part of CuPy that the cuda driver uses, and is stricter than CuPy.

It runs the very text that NVRTC would get, on the host, one thread at a time and the last block first. The threads of
a warp take turns where they exchange values, and one that is left waiting fails the launch. New buffers hold junk,
CUDA's launch limits hold, and selecting a device opens a context on it.
"""

import ctypes
import re
import threading
import time
from types import SimpleNamespace

import numpy as np

from gpu_epitome.device.compiler import load_library

_CUDA_ON_THE_HOST = """
#undef _FORTIFY_SOURCE  // it forbids a jump to another stack
#include <setjmp.h>
#include <ucontext.h>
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

enum { WARP_SIZE = 32, STACK_BYTES = 1 << 16 };
static __thread struct {
    jmp_buf scheduler, resume[WARP_SIZE];
    int lane, finished[WARP_SIZE], meetings[WARP_SIZE], stranded;
    struct { double value; int meeting; } offers[2][WARP_SIZE];
    void (*body)(void *), *arguments;
    char *stacks;
} warp;

static __attribute__((noinline)) void give_way(void) {
    if (!_setjmp(warp.resume[warp.lane])) _longjmp(warp.scheduler, 1);
}

static __attribute__((noinline)) double exchange(double value, int gap) {
    int lane = warp.lane, meeting = ++warp.meetings[lane];
    warp.offers[meeting & 1][lane].value = value, warp.offers[meeting & 1][lane].meeting = meeting;
    give_way();
    warp.stranded |= warp.offers[meeting & 1][lane ^ gap].meeting != meeting;
    return warp.offers[meeting & 1][lane ^ gap].value;
}
#define __shfl_xor_sync(mask, value, gap) ((__typeof__(value))exchange(value, gap))
#define __syncwarp(mask) exchange(0, 0)

static void lane_main(void) {
    for (;;) give_way(), warp.body(warp.arguments), warp.finished[warp.lane] = 1;
}

static __attribute__((noinline)) void start_lane(int lane) {
    ucontext_t context;
    getcontext(&context);
    context.uc_stack.ss_sp = warp.stacks + lane * STACK_BYTES, context.uc_stack.ss_size = STACK_BYTES;
    makecontext(&context, lane_main, 0);
    warp.lane = lane;
    if (!_setjmp(warp.scheduler)) setcontext(&context);
}

static __attribute__((noinline)) void resume_lane(int lane) {
    warp.lane = lane;
    if (!_setjmp(warp.scheduler)) _longjmp(warp.resume[lane], 1);
}

// Gives whether the threads of some warp did not all meet.
static int run_grid(unsigned grid_size, unsigned block_size, void (*body)(void *), void *arguments, int in_teams) {
    if (in_teams && !warp.stacks) {
        warp.stacks = __builtin_malloc(WARP_SIZE * STACK_BYTES);
        for (int lane = 0; lane < WARP_SIZE; lane++) start_lane(lane);
    }
    warp.body = body, warp.arguments = arguments, warp.stranded = 0, blockDim.x = block_size;
    for (blockIdx.x = grid_size; blockIdx.x--;)
        for (unsigned first = 0; first < block_size; first += WARP_SIZE) {
            for (int lane = 0; lane < WARP_SIZE; lane++) {
                warp.finished[lane] = warp.meetings[lane] = 0;
                warp.offers[0][lane].meeting = warp.offers[1][lane].meeting = 0;
                if (!in_teams) threadIdx.x = first + lane, body(arguments);
            }
            for (int running = in_teams; running;) {
                running = 0;
                for (int lane = 0; lane < WARP_SIZE; lane++) {
                    if (!warp.finished[lane]) threadIdx.x = first + lane, resume_lane(lane);
                    running |= !warp.finished[lane];
                }
            }
            for (int lane = 1; lane < WARP_SIZE; lane++) warp.stranded |= warp.meetings[lane] != warp.meetings[0];
        }
    return warp.stranded;
}
"""
_GRID = """
typedef struct {{ {fields}; }} Of_{name};
static void body_{name}(void *a) {{ {name}({members}); }}
int grid_{name}(unsigned grid_size, unsigned block_size, {declarations}) {{
    Of_{name} arguments = {{{names}}};
    return run_grid(grid_size, block_size, body_{name}, &arguments, {in_teams});
}}
"""
_SCALARS = {"int": np.int32, "float": np.float32, "i64": np.int64}

state = SimpleNamespace(largest_allocation=1 << 30, fail_to_compile=False, devices=1, contexts=set())
_current = threading.local()


class OutOfMemoryError(MemoryError):
    pass


class ndarray:
    def __init__(self, data):
        assert getattr(_current, "device", None) is not None, "allocated with no device selected"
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
        grids, in_teams = [], int("team_of(" in code)
        for name, parts in self._entries.items():
            names = [re.split(r"\W", part)[-1] for part in parts]
            members = ", ".join(f"((Of_{name} *)a)->{member}" for member in names)
            lists = {"fields": "; ".join(parts), "declarations": ", ".join(parts), "names": ", ".join(names)}
            grids.append(_GRID.format(name=name, members=members, in_teams=in_teams, **lists))
        self._text = _CUDA_ON_THE_HOST + code.replace('extern "C" ', "") + "".join(grids)

    def get_function(self, name):
        if state.fail_to_compile:
            raise RuntimeError("CuPy failed to load libnvrtc.so")
        run, parts = getattr(load_library("stand-in", self._text), f"grid_{name}"), self._entries[name]

        def launch(grid, block, arguments):
            assert getattr(_current, "device", None) is not None, "launched with no device selected"
            assert 1 <= grid[0] < 1 << 31 and 1 <= block[0] <= 1024 and 8 * len(arguments) <= 4096
            values = []
            for part, argument in zip(parts, arguments, strict=True):
                if "*" in part and type(argument) is np.uint64:
                    values.append(ctypes.c_void_p(int(argument)))
                elif "*" in part:
                    assert argument._data.flags.c_contiguous
                    values.append(ctypes.c_void_p(argument._data.ctypes.data))
                else:
                    assert type(argument) is _SCALARS[part.split()[0]], f"{part} got {type(argument)}"
                    values.append(np.ctypeslib.as_ctypes_type(argument.dtype)(argument.item()))
            assert not run(grid[0], block[0], *values), f"the threads of a warp of {name} did not all meet"

        return launch


def _select(index):
    if index >= state.devices:
        raise RuntimeError("cudaErrorInvalidDevice: invalid device ordinal")
    _current.device = index
    state.contexts.add(index)


def _count():
    if not state.devices:
        raise RuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")
    return state.devices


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
    Event=_Event,
    get_elapsed_time=_elapsed,
    driver=SimpleNamespace(ctxGetCurrent=lambda: int(hasattr(_current, "device"))),
    runtime=SimpleNamespace(
        driverGetVersion=lambda: 13000,
        getDevice=lambda: getattr(_current, "device", 0),
        getDeviceCount=_count,
        getDeviceProperties=lambda index: {"name": b"Stand-in"},
        memGetInfo=lambda: (1 << 30, 1 << 31),
        setDevice=_select,
    ),
)
