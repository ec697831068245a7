// The dialect that CUDA, OpenCL C and a host compiler share.
//
// A kernel is `KERNEL void name(ITEM, arguments)`: the work of one item of a one-dimensional launch. Items never
// wait for each other. The driver writes the entry point around it, and defines BACKEND_* and LANES.
//
// `vf` and `vi` hold LANES floats or ints: one on a GPU, a SIMD register on a CPU. A comparison gives a mask, which
// may only meet `&`, `|`, pick_* and any_lane, because true is 1 in a scalar and -1 in a vector. On CUDA a kernel that
// is written for it can have a thread for each of several lanes; see thread_lanes.h.
//
// OUTLINED keeps a large function from being copied into its callers. CUDA copies it all the same, since a call there
// needs a stack frame.

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
#ifdef BACKEND_OPENCL
typedef unsigned long u64;
typedef long i64;
#else
typedef unsigned long long u64;
typedef long long i64;
#endif

#define ITEM const int item, const int worker
#define TALLYING_ITEM ITEM  // of a kernel that calls `tally`
#define KERNEL INLINE
#define NEVER 1e30f  // the cost of what must not be chosen; sums of it stay finite

#if defined(BACKEND_CUDA)
#define INLINE static __device__ __forceinline__
#define OUTLINED INLINE
#define GLOBAL
#define UNROLL _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")
#define count_bits(x) __popc(x)
#define bit_length(x) (32 - __clz((int)(x)))
#define count_wide_bits(x) (__popc((u32)(x)) + __popc((u32)((x) >> 32)))
#define shared_add(p, v) atomicAdd(p, v)
#define shared_min(p, v) atomicMin(p, v)
#define sqrtf __fsqrt_rn
#elif defined(BACKEND_OPENCL)
#define INLINE static inline __attribute__((always_inline))
#define OUTLINED static __attribute__((noinline))
#define GLOBAL __global
#define UNROLL _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")
#define count_bits(x) ((int)popcount(x))
#define count_wide_bits count_bits
#define bit_length(x) (32 - (int)clz((u32)(x)))
#define copy_words(to, from, count) for (int n_ = 0; n_ < (count); n_++) (to)[n_] = (from)[n_]
#define shared_add(p, v) atomic_add(p, v)
#define shared_min(p, v) atomic_min(p, v)
#define sqrtf sqrt
#define fabsf fabs
#define floorf floor
#define atan2f atan2
#else
#define INLINE static inline __attribute__((always_inline))
#define OUTLINED static __attribute__((noinline))
#define GLOBAL
#define UNROLL _Pragma("GCC unroll 32")
#define ROLLED _Pragma("GCC unroll 1")
#define count_bits(x) __builtin_popcount(x)
#define count_wide_bits(x) __builtin_popcountll(x)
#define bit_length(x) (63 - __builtin_clzll(2 * (u64)(u32)(x) + 1))
#define copy_words(to, from, count) __builtin_memcpy(to, from, 4 * (count))
#define sqrtf __builtin_sqrtf
#define fabsf __builtin_fabsf
#define floorf __builtin_floorf
#define atan2f __builtin_atan2f
INLINE void shared_min(u32 *p, u32 v) {
    u32 seen = __atomic_load_n(p, __ATOMIC_RELAXED);
    while (v < seen && !__atomic_compare_exchange_n(p, &seen, v, 1, __ATOMIC_RELAXED, __ATOMIC_RELAXED)) {}
}
#endif

// Declares a pointer to a variable of each item, or of each `sharers` neighbouring items. On CUDA it lies in shared
// memory, where it can be indexed and takes no registers. The driver defines BLOCK_THREADS.
#ifdef BACKEND_CUDA
#define KEPT(Type, name, sharers) \
    __shared__ Type all_##name[BLOCK_THREADS / (sharers)]; Type *name = all_##name + threadIdx.x / (sharers)
#else
#define KEPT(Type, name, sharers) Type own_##name, *name = &own_##name
#endif

#define USUALLY(condition) __builtin_expect(!!(condition), 1)
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define CLAMP(x, low, high) MIN(MAX(x, low), high)

// Adds to a sum that many items share. Integers make the order irrelevant. A CPU thread has its own copy of the
// sums (number `worker`); a GPU has one copy, and carries by hand since 64-bit atomics are optional in OpenCL.
INLINE void tally(GLOBAL i64 *sum, int value) {
#ifdef BACKEND_CPU
    *sum += value;
#else
    if (value == 0) return;
    GLOBAL u32 *halves = (GLOBAL u32 *)sum;
    u32 before = shared_add(halves, (u32)value);
    u32 carry = (u32)(before + (u32)value < before) - (u32)(value < 0);
    if (carry) shared_add(halves + 1, carry);
#endif
}

// Four integers from a multiple of 16 bytes, which on CUDA is one read.
INLINE void load_four(int *to, GLOBAL const int *from) {
#ifdef __CUDA_ARCH__
    int4 four = *(const int4 *)from;
    to[0] = four.x, to[1] = four.y, to[2] = four.z, to[3] = four.w;
#else
    UNROLL for (int n = 0; n < 4; n++) to[n] = from[n];
#endif
}

// Float n after a multiple of 16 bytes, in a buffer that the kernel does not write. On CUDA the reads of four
// neighbours become one; NVRTC would split a float4 of which some part goes unused.
INLINE float float_in_fours(GLOBAL const float *from, int n) {
#ifdef __CUDA_ARCH__
    float four[4];
    asm("ld.global.v4.f32 {%0, %1, %2, %3}, [%4];"
        : "=f"(four[0]), "=f"(four[1]), "=f"(four[2]), "=f"(four[3]) : "l"(__cvta_generic_to_global(from + (n & -4))));
    return four[n & 3];
#else
    return from[n];
#endif
}

// Four bytes at any address, least significant first.
INLINE u32 load_bytes(GLOBAL const u8 *p) {
#ifdef BACKEND_CPU
    u32 word;
    __builtin_memcpy(&word, p, 4);
    return word;
#else
    return p[0] | (u32)p[1] << 8 | (u32)p[2] << 16 | (u32)p[3] << 24;
#endif
}

INLINE void store_bytes(GLOBAL u8 *p, u32 word) {
#ifdef BACKEND_CPU
    __builtin_memcpy(p, &word, 4);
#else
    p[0] = (u8)word, p[1] = (u8)(word >> 8), p[2] = (u8)(word >> 16), p[3] = (u8)(word >> 24);
#endif
}

#include "include/lanes.h"
