// The lane types and their operations, for one lane, for OpenCL's vectors and for the host compiler's.

#if defined(BACKEND_CUDA) && LANES > 1
#define LANES_ARE_THREADS 1
#define OWN_LANE ((int)(threadIdx.x % LANES))
#else
#define LANES_ARE_THREADS 0
#define OWN_LANE 0
#endif

#if LANES == 1 || LANES_ARE_THREADS
typedef float vf;
typedef int vi;
#define to_f(v) ((float)(v))
#define to_i(v) ((int)(v))
#define pick_f(mask, yes, no) ((mask) ? (yes) : (no))
#define pick_i(mask, yes, no) ((mask) ? (yes) : (no))
#define any_lane(mask) (mask)
#define load_f(p) ((p)[OWN_LANE])
#define load_i(p) ((p)[OWN_LANE])
#define store_f(p, v) ((p)[OWN_LANE] = (v))
#define store_i(p, v) ((p)[OWN_LANE] = (v))
#define abs_f fabsf
#define sqrt_f sqrtf

#elif defined(BACKEND_OPENCL)
typedef float16 vf;
typedef int16 vi;
#define to_f convert_float16
#define to_i convert_int16
#define pick_f(mask, yes, no) ((mask) ? (yes) : (no))
#define pick_i(mask, yes, no) ((mask) ? (yes) : (no))
#define any_lane any
#define abs_f fabs
#define sqrt_f sqrt
#define load_f(p) vload16(0, p)
#define load_i(p) vload16(0, p)
#define store_f(p, v) vstore16(v, 0, p)
#define store_i(p, v) vstore16(v, 0, p)

#else
typedef float vf __attribute__((vector_size(4 * LANES)));
typedef int vi __attribute__((vector_size(4 * LANES)));
#define to_f(v) __builtin_convertvector(v, vf)
#define to_i(v) __builtin_convertvector(v, vi)
INLINE vi pick_i(vi mask, vi yes, vi no) { return (mask & yes) | (~mask & no); }
INLINE vf pick_f(vi mask, vf yes, vf no) { return (vf)pick_i(mask, (vi)yes, (vi)no); }
INLINE vf abs_f(vf v) { return (vf)((vi)v & 0x7fffffff); }
INLINE vf load_f(const float *p) { vf v; __builtin_memcpy(&v, p, sizeof v); return v; }
INLINE vi load_i(const int *p) { vi v; __builtin_memcpy(&v, p, sizeof v); return v; }
INLINE void store_f(float *p, vf v) { __builtin_memcpy(p, &v, sizeof v); }
INLINE void store_i(int *p, vi v) { __builtin_memcpy(p, &v, sizeof v); }
INLINE vf sqrt_f(vf v) { for (int lane = 0; lane < LANES; lane++) v[lane] = sqrtf(v[lane]); return v; }
#if LANES == 16 && defined(__AVX512F__)
#include "include/x86.h"
#define X86(name) _mm512_##name
typedef __m512i x86_int;
#define x86_gather(p, index, scale) (vi) _mm512_i32gather_epi32((x86_int)(index), p, scale)
INLINE int any_lane(vi mask) { return _mm512_test_epi32_mask((x86_int)mask, (x86_int)mask) != 0; }
#elif LANES == 8 && defined(__AVX2__)
#include "include/x86.h"
#define X86(name) _mm256_##name
typedef __m256i x86_int;
// Eight plain reads. AVX2's own gather is no faster on Zen 3, and far slower on some CPUs. No index is negative.
INLINE vi x86_gather(const void *p, vi index, int scale) {
    union { vi all; u64 pairs[4]; } from = {index};
    __asm__("" : "+m"(from));  // the indices are quicker to reach through memory
    __m256i words[8];
    UNROLL for (int lane = 0; lane < 8; lane++) {
        u64 at = (u32)(from.pairs[lane / 2] >> 32 * (lane % 2));
        words[lane] = _mm256_set1_epi32((int)load_bytes((const u8 *)p + at * scale));
    }
    UNROLL for (int n = 0; n < 8; n += 2) words[n] = _mm256_blend_epi32(words[n], words[n + 1], 0xaa);
    UNROLL for (int n = 0; n < 8; n += 4) words[n] = _mm256_blend_epi32(words[n], words[n + 2], 0xcc);
    return (vi)_mm256_blend_epi32(words[0], words[4], 0xf0);
}
INLINE int any_lane(vi mask) { return _mm256_movemask_epi8((x86_int)mask) != 0; }
#elif LANES == 4 && defined(__SSE2__)
#include <emmintrin.h>
#define SSE2
INLINE int any_lane(vi mask) { return _mm_movemask_epi8((__m128i)mask) != 0; }
#else
INLINE int any_lane(vi mask) {
    int any = 0;
    for (int lane = 0; lane < LANES; lane++) any |= mask[lane];
    return any != 0;
}
#endif
#endif

// For the rare step that treats a thread's lanes one by one.
#define THREAD_LANES (LANES_ARE_THREADS ? 1 : LANES)
typedef union { vi all; int at[THREAD_LANES]; } lanes_i;
typedef union { vf all; float at[THREAD_LANES]; } lanes_f;
#define EACH_LANE(lane) for (int lane = 0; lane < THREAD_LANES; lane++)

#if LANES > 1 && defined(BACKEND_CPU)
INLINE vf splat_f(float x) { return x - (vf){0}; }
INLINE vi splat_i(int x) { return x - (vi){0}; }
#else
INLINE vf splat_f(float x) { return (vf)(x); }
INLINE vi splat_i(int x) { return (vi)(x); }
#endif

INLINE vi lane_index(void) { lanes_i v; UNROLL EACH_LANE(lane) v.at[lane] = OWN_LANE + lane; return v.all; }
INLINE float first_lane(vf v) { lanes_f split; split.all = v; return split.at[0]; }

// Where `a` is not a number, min_f and max_f give `b`; so clamp_f always gives a value in its range.
#ifdef X86
INLINE vf min_f(vf a, vf b) { return X86(min_ps)(a, b); }
INLINE vf max_f(vf a, vf b) { return X86(max_ps)(a, b); }
INLINE vi min_i(vi a, vi b) { return (vi)X86(min_epi32)((x86_int)a, (x86_int)b); }
INLINE vi max_i(vi a, vi b) { return (vi)X86(max_epi32)((x86_int)a, (x86_int)b); }
INLINE vi gather_i(const int *p, vi index) { return x86_gather(p, index, 4); }
INLINE vf gather_f(const float *p, vi index) { return (vf)x86_gather(p, index, 4); }
INLINE vi gather_bytes(const u8 *p, vi index) { return x86_gather(p, index, 1); }
#else
INLINE vf min_f(vf a, vf b) { return pick_f(a < b, a, b); }
INLINE vf max_f(vf a, vf b) { return pick_f(a > b, a, b); }
INLINE vi min_i(vi a, vi b) { return pick_i(a < b, a, b); }
INLINE vi max_i(vi a, vi b) { return pick_i(a > b, a, b); }
#define GATHER(result, read) \
    lanes_i from; result to; from.all = index; UNROLL EACH_LANE(lane) to.at[lane] = read; return to.all;
INLINE vi gather_i(GLOBAL const int *p, vi index) { GATHER(lanes_i, p[from.at[lane]]) }
INLINE vf gather_f(GLOBAL const float *p, vi index) { GATHER(lanes_f, p[from.at[lane]]) }
INLINE vi gather_bytes(GLOBAL const u8 *p, vi index) { GATHER(lanes_i, (int)load_bytes(p + from.at[lane])) }
#endif

// As gather_i, for indices below 16; it may read all 16.
#if defined(X86) && LANES == 16
INLINE vi gather_few(const int *p, vi index) {
    return (vi)_mm512_permutexvar_epi32((x86_int)index, (x86_int)load_i(p));
}
#else
#define gather_few gather_i
#endif

INLINE vf clamp_f(vf v, float low, float high) { return min_f(max_f(v, splat_f(low)), splat_f(high)); }
INLINE vi clamp_i(vi v, int low, int high) { return min_i(max_i(v, splat_i(low)), splat_i(high)); }
INLINE vi abs_i(vi v) { return max_i(v, -v); }

// Byte `n` of each lane, least significant first.
INLINE vi byte_of(vi words, int n) {
#if defined(X86) && (LANES == 8 || defined(__AVX512BW__))
    if (n) return (vi)X86(shuffle_epi8)((x86_int)words, (x86_int)((lane_index() & 3) * 4 + (int)(0x80808000u + n)));
#endif
    return words >> 8 * n & 255;
}

// sum + the dot product of the four unsigned bytes of `word` with each lane's four signed bytes.
INLINE vi dot_bytes(vi sum, u32 word, vi signed_bytes) {
#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ >= 610
    asm("dp4a.u32.s32 %0, %1, %2, %0;" : "+r"(sum) : "r"(word), "r"(signed_bytes));
    return sum;
#elif defined(X86) && LANES == 16 && defined(__AVX512VNNI__)
    return (vi)_mm512_dpbusd_epi32((x86_int)sum, (x86_int)splat_i(word), (x86_int)signed_bytes);
#elif defined(X86) && (LANES == 8 || defined(__AVX512BW__))
    x86_int bytes = (x86_int)signed_bytes, even = X86(srai_epi16)(X86(slli_epi16)(bytes, 8), 8);
    return sum + (vi)X86(madd_epi16)((x86_int)(splat_i(word) & 0xff00ff), even)
               + (vi)X86(madd_epi16)(X86(srli_epi16)((x86_int)splat_i(word), 8), X86(srai_epi16)(bytes, 8));
#else
    UNROLL for (int shift = 0; shift < 32; shift += 8)
        sum += ((((signed_bytes >> shift) & 255) ^ 128) - 128) * (int)(word >> shift & 255);
    return sum;
#endif
}

// sum + the dot product of the two signed 16-bit halves of `pair` with each lane's two.
INLINE vi dot_pairs(vi sum, int pair, vi pairs) {
#if defined(X86) && (LANES == 8 || defined(__AVX512BW__))
    return sum + (vi)X86(madd_epi16)((x86_int)splat_i(pair), (x86_int)pairs);
#elif defined(SSE2)
    return sum + (vi)_mm_madd_epi16((__m128i)splat_i(pair), (__m128i)pairs);
#else
    return sum + (((pairs & 0xffff) ^ 0x8000) - 0x8000) * (short)pair + (pairs >> 16) * (pair >> 16);
#endif
}

#if THREAD_LANES >= 8
// Stores the low three bytes of each lane: four lanes to a row, and the rows `stride` bytes apart.
INLINE void store_triples(GLOBAL u8 *to, i64 stride, vi words) {
    lanes_i lanes;
#if defined(X86) && (LANES == 8 || defined(__AVX512BW__))
    UNROLL EACH_LANE(lane) lanes.at[lane] = lane % 4 == 0 ? 0x04020100 : lane % 4 == 1 ? 0x09080605 : 0x0e0d0c0a;
    lanes.all = (vi)X86(shuffle_epi8)((x86_int)words, (x86_int)lanes.all);
    UNROLL for (int row = 0; row < LANES / 4; row++) __builtin_memcpy(to + row * stride, lanes.at + 4 * row, 12);
#else
    lanes.all = words;
    UNROLL for (int row = 0; row < LANES / 4; row++) {
        UNROLL for (int n = 0; n < 3; n++) store_bytes(to + row * stride + 3 * n, lanes.at[4 * row + n]);
        store_bytes(to + row * stride + 8, (u32)lanes.at[4 * row + 2] >> 16 | (u32)lanes.at[4 * row + 3] << 8);
    }
#endif
}
#endif

#if defined(X86) && LANES == 16 && defined(__AVX512VBMI__)
// Eight short rows of bytes in registers, from which lanes pick far faster than a gather reads memory.
#define HAS_WINDOWS
typedef struct { __m512i part[4]; } Window;

INLINE Window load_window(const u8 *first, int stride, int row_bytes) {  // 8 or 32
    Window w;
    UNROLL for (int row = 0; row < 8; row++) {
        const void *from = first + row * stride;
        if (row_bytes == 32 && row % 2)
            w.part[row / 2] = _mm512_inserti64x4(w.part[row / 2], _mm256_loadu_si256(from), 1);
        else if (row_bytes == 32) w.part[row / 2] = _mm512_castsi256_si512(_mm256_loadu_si256(from));
        else
            w.part[0] =
                _mm512_mask_broadcastq_epi64(row ? w.part[0] : _mm512_setzero_si512(), 1 << row, _mm_loadl_epi64(from));
    }
    return w;
}

// Four bytes for each lane, from the window's rows laid end to end. They lie at `index`, which is below 256, plus each
// byte of `offsets`.
INLINE vi window_bytes(const Window *w, vi index, int offsets, int row_bytes) {
    __m512i bytes = _mm512_add_epi8((__m512i)(index * 0x01010101), _mm512_set1_epi32(offsets));
    if (row_bytes == 8) return (vi)_mm512_permutexvar_epi8(bytes, w->part[0]);
    return (vi)_mm512_mask_blend_epi8(_mm512_movepi8_mask(bytes),
                                      _mm512_permutex2var_epi8(w->part[0], bytes, w->part[1]),
                                      _mm512_permutex2var_epi8(w->part[2], bytes, w->part[3]));
}
#endif
