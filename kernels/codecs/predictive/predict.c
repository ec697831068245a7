// The predictive codec's blocks: drawn from a decoded plane through an affine map, and judged by what H.264 would
// pay for the rest. Drawing is in integers (docs/format/epz.md).
//
// Constants: DEPTH, COLOURS, PAGE_COLOURS and ALPHA of one 8-bit plane; with SHIFTS, blocks are only translated, and
// read H.264's own quarter samples.

#include "include/sampling.h"

#ifndef SHIFTS
#define SHIFTS 0
#endif
// Quarter pixels, 32nds, eighths and steps. At (4 * its corner) with a matrix of one, a block reads itself.
enum { AT_X, AT_Y, X_BY_X, X_BY_Y, Y_BY_X, Y_BY_Y, GAIN_CODE, OFFSET_CODE, ENTRY_FIELDS };
#define CHANGE_BITS 2.5f  // what a gain or an offset must save to leave its predicted value

INLINE int six_taps(int n) {
    const int taps[6] = {1, -5, 20, 20, -5, 1};
    return taps[n];
}

// One item per sample of a plane twice as wide and tall: H.264's whole and half samples (8.4.2.2.1).
KERNEL void half_samples(ITEM, GLOBAL const u8 *plane, int width, int height, GLOBAL u8 *halves) {
    int x = item % (2 * width), y = item / (2 * width), sum = 0;
    for (int j = y & 1 ? 0 : 2; j < (y & 1 ? 6 : 3); j++) {
        GLOBAL const u8 *row = plane + CLAMP(y / 2 + j - 2, 0, height - 1) * width;
        int along = x & 1 ? 0 : 32 * row[x / 2];
        if (x & 1) UNROLL for (int i = 0; i < 6; i++) along += six_taps(i) * row[CLAMP(x / 2 + i - 2, 0, width - 1)];
        sum += along * (y & 1 ? six_taps(j) : 32);
    }
    halves[item] = (u8)CLAMP((sum + 512) >> 10, 0, 255);
}

// Column i and row j of a block, times 256.
INLINE vi warped(GLOBAL const u8 *halves, int width, int height, const vi *e, int size, vi i, int j) {
    vi dx = 2 * i + 1 - size, first[PLANES], second[PLANES];
    vi u = 128 * e[AT_X] + 256 * (size - 1) + 8 * (e[X_BY_X] * dx + e[X_BY_Y] * (2 * j + 1 - size));
    vi v = 128 * e[AT_Y] + 256 * (size - 1) + 8 * (e[Y_BY_X] * dx + e[Y_BY_Y] * (2 * j + 1 - size));
    if (!SHIFTS) {
        fetch(halves, 2 * width, 2 * height, u, v, first);
        return first[0];
    }
    // Of four samples around it, H.264 averages the two that lie half a pixel off along one axis only.
    vi reach = u & v & 128, slant = pick_i(((u ^ v) & 256) == 0, -reach, reach);
    fetch(halves, 2 * width, 2 * height, u - reach, v - slant, first);
    fetch(halves, 2 * width, 2 * height, u + reach, v + slant, second);
    return (first[0] + second[0]) >> 1;
}

// One item per block; corners is int[][2] and entries int[][ENTRY_FIELDS]. The gain turns about the patch's mean.
KERNEL void draw_blocks(ITEM, GLOBAL const u8 *halves, int width, int height, GLOBAL const int *corners,
                        GLOBAL const int *entries, int size, int step, GLOBAL u8 *plane) {
    vi e[ENTRY_FIELDS];
    UNROLL for (int f = 0; f < ENTRY_FIELDS; f++) e[f] = splat_i(entries[item * ENTRY_FIELDS + f]);
    plane += corners[2 * item + 1] * width + corners[2 * item];
    int sum = 0;
    for (int pass = 0; pass < 2; pass++)
        for (int j = 0, mean = sum / (size * size); j < size; j++)
            for (int i = 0; i < size; i += LANES) {
                lanes_i value, shaded;
                value.all = warped(halves, width, height, e, size, lane_index() + i, j);
                vi offset = 8 * mean + 2048 * step * e[OFFSET_CODE];
                shaded.all = (e[GAIN_CODE] * (value.all - mean) + offset + 1024) >> 11;
                UNROLL EACH_LANE(lane) if (i + lane < size) {
                    if (pass) plane[j * width + i + lane] = (u8)CLAMP(shaded.at[lane], 0, 255);
                    else sum += value.at[lane];
                }
            }
}

// `held`, unless rounding `wanted` saves more than it costs; a miss of one costs `stiffness` bits.
INLINE vi chosen_code(vf wanted, vi held, vf stiffness, int most) {
    vi nearest = to_i(clamp_f(wanted, (float)-most, (float)most) + (most + 0.5f)) - most;
    vf before = wanted - to_f(held), after = wanted - to_f(nearest);
    return pick_i(stiffness * (before * before - after * after) > CHANGE_BITS, nearest, held);
}

// What a coefficient costs in bits, error included, from what dropping it would: linear, then logarithmic.
INLINE vf coded_bits(vf dropped) {
    union { vf value; vi bits; } number;
    number.value = 1.0f + dropped * (1.0f / 8);
    return dropped / (1.0f + dropped * (1.0f / 7)) + to_f(number.bits - (127 << 23)) * (0.6f / (1 << 23));
}

// One item per LANES candidates of a block, int[block][ENTRY_FIELDS][slots]. Fits their gains and offsets, and gives
// their costs in bits. `basis` is the 8 x 8 DCT, and `rd_lambda` the squared error that a bit is worth.
KERNEL void fit_entries(ITEM, GLOBAL const u8 *halves, GLOBAL const u8 *source, int width, int height,
                        GLOBAL const int *corners, int size, int step, float rd_lambda, GLOBAL const float *basis,
                        int slots, GLOBAL int *entries, GLOBAL float *costs) {
    int block = item / (slots / LANES), slot = item % (slots / LANES) * LANES;
    entries += (i64)block * ENTRY_FIELDS * slots + slot;
    source += corners[2 * block + 1] * width + corners[2 * block];
    vi e[ENTRY_FIELDS];
    UNROLL for (int f = 0; f < ENTRY_FIELDS; f++) e[f] = load_i(entries + f * slots);
    vf zero = splat_f(0.0f), sum = zero, squares = zero, cross = zero, cost = zero;
    float own = 0.0f, area = size * size;
    for (int j = 0; j < size && !SHIFTS; j++)
        ROLLED for (int i = 0; i < size; i++) {
            vf value = to_f(warped(halves, width, height, e, size, splat_i(i), j)) * (1.0f / 256) - (float)source[0];
            float target = source[j * width + i] - source[0];
            sum += value, squares += value * value, cross += value * target, own += target;
        }
    vf mean = sum / area, energy = max_f(squares - mean * sum, zero) + 1.0f;
    if (!SHIFTS) {
        e[GAIN_CODE] = chosen_code(8.0f * (cross - mean * own) / energy, e[GAIN_CODE], energy / (128 * rd_lambda), 16);
        vf stiffness = splat_f(area * step * step / rd_lambda);
        e[OFFSET_CODE] = chosen_code((own / area - mean) / (float)step, e[OFFSET_CODE], stiffness, 255);
        store_i(entries + GAIN_CODE * slots, e[GAIN_CODE]), store_i(entries + OFFSET_CODE * slots, e[OFFSET_CODE]);
    }
    // The DCT of what is left, 8 x 8 pixels at a time.
    vf gain = to_f(e[GAIN_CODE]) * 0.125f;
    vf offset = (1.0f - gain) * (mean + (float)source[0]) + to_f(e[OFFSET_CODE] * step);
    for (int top = 0; top < size; top += 8)
        for (int left = 0; left < size; left += 8) {
            vf terms[8][8];
            UNROLL for (int v = 0; v < 8; v++) UNROLL for (int u = 0; u < 8; u++) terms[v][u] = zero;
            ROLLED for (int j = 0; j < 8; j++) {
                vf row[8];
                UNROLL for (int u = 0; u < 8; u++) row[u] = zero;
                ROLLED for (int i = 0; i < 8; i++) {
                    vf value = to_f(warped(halves, width, height, e, size, splat_i(left + i), top + j)) * (1.0f / 256);
                    vf miss = gain * value + offset - (float)source[(top + j) * width + left + i];
                    UNROLL for (int u = 0; u < 8; u++) row[u] += miss * basis[8 * i + u];
                }
                UNROLL for (int v = 0; v < 8; v++)
                    UNROLL for (int u = 0; u < 8; u++) terms[v][u] += row[u] * basis[8 * j + v];
            }
            UNROLL for (int v = 0; v < 8; v++)
                UNROLL for (int u = 0; u < 8; u++) cost += coded_bits(terms[v][u] * terms[v][u] * (1.0f / rd_lambda));
        }
    store_f(costs + (i64)block * slots + slot, cost);
}
