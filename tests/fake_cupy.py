"""Stands in for the part of CuPy that the cuda driver uses, and is stricter than CuPy.

It runs the very text that NVRTC would get, on the host, one thread at a time and the last block first. The threads of
a warp take turns where they exchange values, upwards or downwards by block, and one that is left waiting fails the
launch. New buffers hold junk, CUDA's launch limits hold, and selecting a device opens a context on it.

Streams are as late as they may be: queued work runs only when the host, or a stream that the host waits for, waits for
it. So a missing event gives a wrong answer every time.
"""

import ctypes
import re
import threading
import time
import weakref
from collections import defaultdict, deque
from types import SimpleNamespace

import numpy as np

from gpu_epitome.device.compiler import HASTY_FLAGS, load_library

_CUDA_ON_THE_HOST = """
#define NOT_INLINED static __attribute__((noinline, noipa))  // a caller must assume that anything has changed
#define __device__
#define __global__ static
#define __shared__ static
#define __forceinline__ inline __attribute__((always_inline))
#define __launch_bounds__(threads, blocks)
#define __popc __builtin_popcount
#define __clz(x) ((x) ? __builtin_clz(x) : 32)
#define __fsqrt_rn __builtin_sqrtf
#define fabsf __builtin_fabsf
#define atan2f __builtin_atan2f
static struct { unsigned x; } blockIdx, blockDim, threadIdx;  // one launch runs at a time
static unsigned atomicAdd(unsigned *p, unsigned v) { unsigned old = *p; *p += v; return old; }
static unsigned atomicMin(unsigned *p, unsigned v) { unsigned old = *p; *p = v < old ? v : old; return old; }
"""
_THREADS_ALONE = """
NOT_INLINED int run_grid(unsigned grid_size, unsigned block_size, void (*body)(void *), void *arguments) {
    blockDim.x = block_size;
    for (blockIdx.x = grid_size; blockIdx.x--;)
        for (threadIdx.x = 0; threadIdx.x < block_size; threadIdx.x++) body(arguments);
    return 0;
}
"""
_THREADS_IN_WARPS = """
#undef _FORTIFY_SOURCE  // it forbids a jump to another stack
#include <setjmp.h>
#include <ucontext.h>
#ifdef __x86_64__  // these save three registers, and are several times as fast as the library's
#define _setjmp(place) __builtin_setjmp((void **)place)
#define _longjmp(place, value) __builtin_longjmp((void **)place, value)
#endif

enum { WARP_SIZE = 32, SCHEDULER = WARP_SIZE, STACK_BYTES = (1 << 16) + 448 };  // stacks then share no cache sets
static struct {
    jmp_buf resume[WARP_SIZE + 1];
    unsigned first_thread, running, masks[WARP_SIZE];  // a bit for each lane
    int lane, meetings[WARP_SIZE], stranded;
    struct { double value; int meeting; } offers[2][WARP_SIZE];
    void (*body)(void *), *arguments;
    char *stacks;
} warp;

#define TURNED (blockIdx.x % 2 * 31)  // takes a lane of the ring to its thread

// The running lanes take turns in a ring.
NOT_INLINED void resume_next(void) {
    unsigned later = warp.running & ~1ull << warp.lane;
    warp.lane = warp.running ? __builtin_ctz(later ? later : warp.running) : SCHEDULER;
    threadIdx.x = warp.first_thread + (warp.lane ^ TURNED);
    _longjmp(warp.resume[warp.lane], 1);
}

NOT_INLINED void give_way(void) {
    if (!_setjmp(warp.resume[warp.lane])) resume_next();
}

NOT_INLINED double exchange(unsigned mask, double value, int gap) {
    int lane = warp.lane, meeting = ++warp.meetings[lane];
    warp.masks[lane] = mask, warp.stranded |= !(mask >> (lane ^ TURNED) & mask >> (lane ^ TURNED ^ gap) & 1);
    warp.offers[meeting & 1][lane].value = value, warp.offers[meeting & 1][lane].meeting = meeting;
    if (!_setjmp(warp.resume[lane])) resume_next();
    warp.stranded |= warp.offers[meeting & 1][lane ^ gap].meeting != meeting;
    return warp.offers[meeting & 1][lane ^ gap].value;
}
#define __shfl_xor_sync(mask, value, gap) ((__typeof__(value))exchange(mask, value, gap))
#define __syncwarp(mask) exchange(mask, 0, 0)

static void lane_main(void) {
    for (;;) give_way(), warp.body(warp.arguments), warp.running &= ~(1u << warp.lane);
}

NOT_INLINED void start_lane(int lane) {
    ucontext_t context;
    getcontext(&context);
    context.uc_stack.ss_sp = warp.stacks + lane * STACK_BYTES, context.uc_stack.ss_size = STACK_BYTES;
    makecontext(&context, lane_main, 0);
    warp.lane = lane;
    if (!_setjmp(warp.resume[SCHEDULER])) setcontext(&context);
}

// Gives whether the threads of some warp did not all meet.
NOT_INLINED int run_grid(unsigned grid_size, unsigned block_size, void (*body)(void *), void *arguments) {
    if (!warp.stacks) {
        warp.stacks = __builtin_malloc(WARP_SIZE * STACK_BYTES);
        for (int lane = 0; lane < WARP_SIZE; lane++) start_lane(lane);
    }
    warp.body = body, warp.arguments = arguments, warp.stranded = 0, blockDim.x = block_size;
    for (blockIdx.x = grid_size; blockIdx.x--;)
        for (warp.first_thread = 0; warp.first_thread < block_size; warp.first_thread += WARP_SIZE) {
            for (int lane = 0; lane < WARP_SIZE; lane++) {
                warp.masks[lane] = warp.meetings[lane] = 0;
                warp.offers[0][lane].meeting = warp.offers[1][lane].meeting = 0;
            }
            warp.running = ~0u, warp.lane = SCHEDULER;
            give_way();
            for (int lane = 0; lane < WARP_SIZE; lane++)
                for (int other = 0; other < WARP_SIZE; other++)
                    if (warp.masks[lane] >> (other ^ TURNED) & 1)
                        warp.stranded |= warp.meetings[lane] != warp.meetings[other];
        }
    return warp.stranded;
}
"""
_GRID = """
typedef struct {{ {fields}; }} Of_{name};
static void body_{name}(void *a) {{ {name}({members}); }}
int grid_{name}(unsigned grid_size, unsigned block_size, {declarations}) {{
    Of_{name} arguments = {{{names}}};
    return run_grid(grid_size, block_size, body_{name}, &arguments);
}}
"""
_SCALARS = {"int": np.int32, "float": np.float32, "i64": np.int64}

state = SimpleNamespace(largest_allocation=1 << 30, fail_to_compile=False, devices=1, contexts=set())
state.free_bytes, state.host_waits, state.bytes_copied = 1 << 30, 0, 0
state.capacity, state.allocated = 1 << 40, 0  # bytes of the arrays that are alive
_current = threading.local()
_queues, _draining = defaultdict(deque), threading.RLock()  # by device and stream


class OutOfMemoryError(MemoryError):
    pass


class Event:
    done = False

    def __init__(self, block=False):
        assert isinstance(block, bool)

    def record(self, stream=None):
        self._queue = (stream or get_current_stream())._queue
        self._queue.append(self._happen)

    def _happen(self):
        self.done, self.time = True, time.perf_counter()

    def _drain(self):
        with _draining:
            while not self.done:
                self._queue.popleft()()

    def synchronize(self):
        state.host_waits += 1
        self._drain()


class Stream:
    """None waits for another by itself, not even for the default one."""

    def __init__(self, ptr=None):
        self.ptr = id(self) if ptr is None else ptr
        self._queue = _queues[getattr(_current, "device", 0), self.ptr or 1]

    @classmethod
    def from_external(cls, stream):
        version, ptr = stream.__cuda_stream__()
        assert version == 0 and isinstance(ptr, int)
        return cls(ptr)

    def __cuda_stream__(self):
        return 0, self.ptr

    def use(self):
        _current.stream = self
        return self

    def __enter__(self):
        _current.streams = [*getattr(_current, "streams", []), self]
        return self.use()

    def __exit__(self, *_):
        """As CuPy does, it goes back to the top of its own stack, which knows nothing of `use`."""
        _current.streams.pop()
        _current.stream = _current.streams[-1] if _current.streams else None

    def launch_host_func(self, callback, argument):
        self._queue.append(lambda: callback(argument))

    def record(self):
        (event := Event()).record(self)
        return event

    def wait_event(self, event):
        self._queue.append(event._drain)

    def synchronize(self):
        self.record().synchronize()


def get_current_stream():
    return getattr(_current, "stream", None) or Stream(0)


def _assign(target, source):
    get_current_stream().launch_host_func(lambda _: np.copyto(target, source, "unsafe"), None)


def _count_bytes(count):
    state.allocated += count


class ndarray:
    def __init__(self, data, base=None):
        if base is None:
            assert getattr(_current, "device", None) is not None, "allocated with no device selected"
            if data.nbytes > min(state.largest_allocation, state.capacity - state.allocated):
                raise OutOfMemoryError(data.nbytes)
            _count_bytes(data.nbytes)
            weakref.finalize(self, _count_bytes, -data.nbytes)
        self._data, self.base = data, base
        self.device = base.device if isinstance(base, ndarray) else SimpleNamespace(id=_current.device)
        for name in ("shape", "dtype", "size", "itemsize", "strides", "flags"):
            setattr(self, name, getattr(data, name))

    def __getitem__(self, index):
        view = self._data[index]
        assert np.may_share_memory(view, self._data) or not view.size, "only views are stood in for"
        return ndarray(view, self)

    def reshape(self, *shape):
        assert self.flags.c_contiguous
        return ndarray(self._data.reshape(*shape), self)

    def transpose(self, *axes):
        return ndarray(self._data.transpose(*axes), self)

    def astype(self, dtype):
        _assign((result := empty(self.shape, dtype))._data, self._data)
        return result

    def set(self, array):
        assert (array.shape, array.dtype) == (self.shape, self.dtype)
        state.bytes_copied += array.nbytes
        _assign(self._data, array.copy())

    def get(self):
        get_current_stream().synchronize()
        state.bytes_copied += self._data.nbytes
        return self._data.copy()

    def __dlpack_device__(self):
        return 2, self.device.id

    def __dlpack__(self, *, stream=None, max_version=None, dl_device=None, copy=None):
        """As PyTorch's does too, it makes the given stream wait for the current one."""
        if dl_device == (1, 0):
            return self.get().__dlpack__(max_version=max_version)
        assert stream is None or stream > 0
        Stream(stream or 1).wait_event(get_current_stream().record())
        return self._data.__dlpack__(max_version=(1, 0))


def empty(shape, dtype):
    data = np.empty(shape, dtype)
    data.reshape(-1).view(np.uint8)[:] = 0xFB
    return ndarray(data)


def zeros(shape, dtype):
    return ndarray(np.zeros(shape, dtype))


def asarray(array):
    if isinstance(array, np.ndarray):
        state.bytes_copied += array.nbytes
        return ndarray(array.copy("K"))
    interface = array.__cuda_array_interface__
    if interface.get("stream") is not None:
        Stream(interface["stream"]).synchronize()
    return ndarray(np.asarray(SimpleNamespace(__array_interface__=interface)), array)


def from_dlpack(array):
    assert array.__dlpack_device__()[0] == 2
    capsule = array.__dlpack__(stream=get_current_stream().ptr or 1)
    data = np.from_dlpack(SimpleNamespace(__dlpack__=lambda **_: capsule))
    return ndarray(data, array)  # a real capsule keeps its producer's memory alive


def get_default_memory_pool():
    return SimpleNamespace(free_bytes=lambda: 0)


class RawModule:
    def __init__(self, *, code, options=()):
        assert isinstance(options, tuple)
        self._entries = {
            name: [part.strip() for part in declarations.split(",")]
            for name, declarations in re.findall(r'extern "C" __global__ \S+ void (\w+)\(([^)]*)\)', code)
        }
        grids, threads = [], _THREADS_IN_WARPS if "__syncwarp" in code else _THREADS_ALONE
        for name, parts in self._entries.items():
            names = [re.split(r"\W", part)[-1] for part in parts]
            members = ", ".join(f"((Of_{name} *)a)->{member}" for member in names)
            lists = {"fields": "; ".join(parts), "declarations": ", ".join(parts), "names": ", ".join(names)}
            grids.append(_GRID.format(name=name, members=members, **lists))
        self._text = _CUDA_ON_THE_HOST + threads + code.replace('extern "C" ', "") + "".join(grids)

    def get_function(self, name):
        if state.fail_to_compile:
            raise RuntimeError("CuPy failed to load libnvrtc.so")
        library = load_library("stand-in", self._text, HASTY_FLAGS)
        run, parts = getattr(library, f"grid_{name}"), self._entries[name]

        def launch(grid, block, arguments):
            assert getattr(_current, "device", None) is not None, "launched with no device selected"
            assert 1 <= grid[0] < 1 << 31 and 1 <= block[0] <= 1024 and 8 * len(arguments) <= 4096
            values = []
            for part, argument in zip(parts, arguments, strict=True):
                if "*" in part and type(argument) is np.uint64:
                    values.append(ctypes.c_void_p(int(argument)))
                elif "*" in part:
                    assert argument.flags.c_contiguous or argument.base is not None
                    values.append(ctypes.c_void_p(argument._data.ctypes.data))
                else:
                    assert type(argument) is _SCALARS[part.split()[0]], f"{part} got {type(argument)}"
                    values.append(np.ctypeslib.as_ctypes_type(argument.dtype)(argument.item()))

            def in_turn(_):
                assert not run(grid[0], block[0], *values), f"the threads of a warp of {name} did not all meet"

            # The memory stays valid, but its owners are free to go: a real launch holds only addresses.
            get_current_stream().launch_host_func(in_turn, [getattr(one, "_data", None) for one in arguments])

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


def _elapsed(start, end):
    assert end.done, "cudaErrorNotReady"
    return 1000 * (end.time - start.time)


cuda = SimpleNamespace(
    Event=Event,
    Stream=Stream,
    get_current_stream=get_current_stream,
    get_elapsed_time=_elapsed,
    driver=SimpleNamespace(ctxGetCurrent=lambda: int(hasattr(_current, "device"))),
    runtime=SimpleNamespace(
        driverGetVersion=lambda: 13000,
        getDevice=lambda: getattr(_current, "device", 0),
        getDeviceCount=_count,
        getDeviceProperties=lambda index: {"name": b"Stand-in"},
        memGetInfo=lambda: (state.free_bytes, 1 << 40),
        setDevice=_select,
    ),
)
