// The best taps for a residual of 4x4 values, out of all 65,536.
//
// The residual is projected on the vector's direction that holds most of it, and compared with every window in all
// eight orientations. For that, both are folded into their even and odd parts along each axis. A mirror only changes
// the signs of the four parts' dot products, so 32 multiplications serve eight orientations and both signs. The few
// best windows are then tried with every vector.

#include "methods/compact/cells.h"

// What a kernel indexes at run time is its own on a CPU, and lies in scratch memory on a GPU, which has no stack.
#if LANES == 1
#define WORK GLOBAL
#define EACH_PART(at) ROLLED for (int at = 0; at < CELL_PIXELS; at++)
#else
#define WORK
#define EACH_PART(at) UNROLL for (int at = 0; at < CELL_PIXELS; at += LANES)
#endif
enum { RESIDUAL = 0, PROJECTED = 64, FOLDED = 80, KEYS = 112 };  // floats of that memory

#define SLICES 16      // of the windows; each gives its best
#define KEY_BITS 1023  // the low bits of a key are its window, then whether that is transposed
CHECK_SIZE(WINDOW_WORK, KEYS + SLICES);

// `search` holds these floats for each family.
enum {
    FOLDED_WINDOWS = 0,  // [window / SLICES][16][SLICES], of unit length
    SEEN_PAGE = FOLDED_WINDOWS + TAP_PAGE_TEXELS * 16,  // the page as a block shows it when reduced to 4x4
    VECTOR_TERMS = SEEN_PAGE + TAP_PAGE_TEXELS,  // [VECTORS][4]
    DIRECTIONS = VECTOR_TERMS + 4 * VECTORS,  // the same, of unit length
    IS_USED = DIRECTIONS + 4 * VECTORS,  // 0 if the family does without this tier
};
CHECK_SIZE(SEARCH_FLOATS, IS_USED + 16);  // so that each family's start is aligned for any lanes
#define TABLE_WORDS (TAP_PAGE_TEXELS / 4 + 2 * VECTORS)

typedef union { vf real; vi bits; } lanes_key;
typedef struct { int code; float gain; } Tap;  // gain: the squared error that it takes away

INLINE float sum_lanes(vf v) {
#if defined(X86) && LANES == 16
    return _mm512_reduce_add_ps(v);
#else
    lanes_f each = {v};
    UNROLL for (int gap = LANES / 2; gap; gap /= 2) UNROLL for (int n = 0; n < gap; n++) each.at[n] += each.at[n + gap];
    return each.at[0];
#endif
}

INLINE vi pixel_column(int at) { return (lane_index() + at) & (CELL - 1); }
INLINE vi pixel_row(int at) { return (lane_index() + at) >> 2; }

INLINE vi seen_index(int code, int at) {
    vi column = pixel_column(at), row = pixel_row(at);
    orient_tap(code, CELL, &column, &row);
    return tap_page_index(code, column, row);
}

// Gives the window's energy, and its dot product with each channel of the residual.
INLINE float correlate(GLOBAL const float *search, WORK const float *work, int code, float *dots) {
    vf energy = splat_f(0.0f), sums[CHANNELS];
    UNROLL for (int c = 0; c < CHANNELS; c++) sums[c] = splat_f(0.0f);
    EACH_PART(at) {
        vf texel = gather_f(search + SEEN_PAGE, seen_index(code, at));
        energy += texel * texel;
        UNROLL for (int c = 0; c < CHANNELS; c++) sums[c] += texel * load_f(work + RESIDUAL + c * CELL_PIXELS + at);
    }
    UNROLL for (int c = 0; c < CHANNELS; c++) dots[c] = sum_lanes(sums[c]);
    return sum_lanes(energy);
}

// Fills PROJECTED, and gives the residual's energy.
INLINE float project_residual(GLOBAL const float *search, WORK float *work) {
    float products[CHANNELS][CHANNELS], energy = 0.0f, most = -1.0f;
    UNROLL for (int a = 0; a < CHANNELS; a++) UNROLL for (int b = 0; b <= a; b++) {
        vf sum = splat_f(0.0f);
        EACH_PART(at)
            sum += load_f(work + RESIDUAL + a * CELL_PIXELS + at) * load_f(work + RESIDUAL + b * CELL_PIXELS + at);
        products[a][b] = sum_lanes(sum) * (a == b ? 1.0f : 2.0f), energy += a == b ? products[a][a] : 0.0f;
    }
    GLOBAL const float *best = search + DIRECTIONS;
    ROLLED for (int vector = 0; vector < VECTORS && CHANNELS > 1; vector++) {
        GLOBAL const float *direction = search + DIRECTIONS + 4 * vector;
        float held = 0.0f;
        UNROLL for (int a = 0; a < CHANNELS; a++) UNROLL for (int b = 0; b <= a; b++)
            held += products[a][b] * direction[a] * direction[b];
        best = held > most ? direction : best, most = MAX(most, held);
    }
    EACH_PART(at) {
        vf sum = splat_f(0.0f);
        UNROLL for (int c = 0; c < CHANNELS; c++) sum += load_f(work + RESIDUAL + c * CELL_PIXELS + at) * best[c];
        store_f(work + PROJECTED + at, sum);
    }
    return energy;
}

// Fills FOLDED, [transposed][mirror][texel of a quarter], and KEYS with the best window of each slice.
INLINE void scan_windows(GLOBAL const float *search, WORK float *work) {
    float folded[2][4][4];
    UNROLL for (int texel = 0; texel < 4; texel++) {
        int i = texel & 1, j = texel >> 1;
        WORK const float *upper = work + PROJECTED + CELL * j, *lower = work + PROJECTED + CELL * (3 - j);
        float even[2] = {upper[i] + upper[3 - i], lower[i] + lower[3 - i]};
        float odd[2] = {upper[i] - upper[3 - i], lower[i] - lower[3 - i]};
        int swapped = 2 * i + j;
        folded[1][0][swapped] = folded[0][0][texel] = even[0] + even[1];
        folded[1][MIRROR_Y][swapped] = folded[0][MIRROR_X][texel] = odd[0] + odd[1];
        folded[1][MIRROR_X][swapped] = folded[0][MIRROR_Y][texel] = even[0] - even[1];
        folded[1][3][swapped] = folded[0][3][texel] = odd[0] - odd[1];
    }
    UNROLL for (int n = 0; n < 32; n++) work[FOLDED + n] = folded[n / 16][n / 4 % 4][n % 4];
    ROLLED for (int slice = 0; slice < SLICES; slice += LANES) {
        lanes_key best, key;
        best.bits = splat_i(0);
        ROLLED for (int window = 0; window < TAP_PAGE_TEXELS; window += SLICES) {
            vf dots[2][4];
            UNROLL for (int n = 0; n < 16; n++) {
                vf texel = load_f(search + FOLDED_WINDOWS + 16 * window + n * SLICES + slice);
                UNROLL for (int t = 0; t < 2; t++) {
                    vf product = texel * folded[t][n / 4][n % 4];
                    dots[t][n / 4] = n % 4 ? dots[t][n / 4] + product : product;
                }
            }
            UNROLL for (int t = 0; t < 2; t++) {
                const vf *d = dots[t];
                key.real = max_f(abs_f(d[0] + d[3]) + abs_f(d[1] + d[2]), abs_f(d[0] - d[3]) + abs_f(d[1] - d[2]));
                best.bits = max_i(best.bits, (key.bits & ~KEY_BITS) | (2 * window + t));
            }
        }
        best.bits |= 2 * (lane_index() + slice);
        store_f(work + KEYS + slice, best.real);
    }
}

// Of the KEYS, the best one below `*key`, which becomes that one; as a whole tap.
INLINE Tap next_tap(GLOBAL const float *search, WORK const float *work, int *key) {
    int found = 0;
    UNROLL for (int slice = 0; slice < SLICES; slice++) {
        union { float real; int bits; } own = {work[KEYS + slice]};
        found = MAX(found, own.bits < *key ? own.bits : 0);
    }
    *key = found;
    int window = (found & KEY_BITS) >> 1, transposed = found & 1;
    GLOBAL const float *texels = search + FOLDED_WINDOWS + window / SLICES * SLICES * 16 + window % SLICES;
    float d[4] = {0.0f, 0.0f, 0.0f, 0.0f}, dots[CHANNELS];
    UNROLL for (int n = 0; n < 16; n++) d[n / 4] += texels[n * SLICES] * work[FOLDED + 16 * transposed + n];
    int both_or_neither = fabsf(d[0] + d[3]) + fabsf(d[1] + d[2]) >= fabsf(d[0] - d[3]) + fabsf(d[1] - d[2]);
    int mirrors = both_or_neither ? ((d[0] + d[3]) * (d[1] + d[2]) >= 0.0f ? 0 : MIRROR_X | MIRROR_Y)
                                  : ((d[0] - d[3]) * (d[1] - d[2]) >= 0.0f ? MIRROR_Y : MIRROR_X);
    int shape = window | (mirrors | transposed * TRANSPOSE) << ORIENTATION_SHIFT;

    float energy = correlate(search, work, shape, dots);
    Tap best = {shape, -NEVER};
    UNROLL for (int vector = 0; vector < VECTORS; vector++) {
        GLOBAL const float *terms = search + VECTOR_TERMS + 4 * vector;
        float dot = 0.0f, length = 0.0f;
        UNROLL for (int c = 0; c < CHANNELS; c++) dot += dots[c] * terms[c], length += terms[c] * terms[c];
        float gain = 2.0f * fabsf(dot) - energy * length;
        int code = shape | (dot < 0.0f) << SIGN_SHIFT | vector << VECTOR_SHIFT;
        best.code = gain > best.gain ? code : best.code, best.gain = MAX(best.gain, gain);
    }
    return best;
}
