// Turns candidates into map entries: rounds the geometry, fits and rounds the colour terms, and measures the very
// pixels that the decoder would give.

#include "sampling.h"
#include "tiles.h"

enum { LEAST_SQUARES, MEAN_RATIO };  // how the colour terms are fitted

INLINE vi nearest_code(vf value, GLOBAL const int *field) {
    vf code = clamp_f((value - (float)field[BASE]) / (float)field[STEP] + 0.5f, 0.0f, (float)field[LARGEST_CODE]);
    return to_i(code) * field[STEP] + field[BASE];
}

// The nearest position that keeps a patch, `reach` to either side, on a page of `extent` texels.
INLINE vi position_on_page(vf wanted, vi reach, int extent, GLOBAL const int *field) {
    vi last = (extent - 1) * 256 - reach, at = nearest_code(min_f(max_f(wanted, to_f(reach)), to_f(last)), field);
    vi step = splat_i(field[STEP]), none = splat_i(0);
    vi largest = splat_i(field[BASE] + field[STEP] * field[LARGEST_CODE]);
    at += pick_i((at < reach) & (at < largest), step, none);
    return at - pick_i((at > last) & (at > field[BASE]), step, none);
}

// Rounds red, green and blue terms into the entry's fields, and leaves in `ideal` what those decode to. Chroma goes
// first, so that luma can make up for it, as far as each channel's `stiffness` says.
INLINE void round_terms(vf *ideal, const vf *stiffness, GLOBAL const int *fields, int luma_chroma, vi *terms) {
    UNROLL for (int k = 0; k < 4; k++) terms[k] = splat_i(fields[k * FIELD_COLUMNS + BASE]);
    UNROLL for (int c = 0; c < CHANNELS; c++)
        terms[TERM_OF(c)] = nearest_code(ideal[c], fields + TERM_OF(c) * FIELD_COLUMNS);
#if COLOURS == 3
    if (luma_chroma) {
        terms[1] = nearest_code(0.5f * (ideal[0] - ideal[2]), fields + FIELD_COLUMNS);
        terms[2] = nearest_code((2.0f * ideal[1] - ideal[0] - ideal[2]) * 0.25f, fields + 2 * FIELD_COLUMNS);
        vf rgb[3] = {splat_f(0.0f), to_f(terms[1]), to_f(terms[2])}, luma = splat_f(0.0f);
        TO_RGB(vf, rgb);
        UNROLL for (int c = 0; c < 3; c++) luma += (ideal[c] - rgb[c]) * stiffness[c];
        terms[0] = nearest_code(luma / (stiffness[0] + stiffness[1] + stiffness[2]), fields);
        UNROLL for (int c = 0; c < 3; c++) ideal[c] = rgb[c] + to_f(terms[0]);
    }
#endif
    UNROLL for (int c = 0; c < CHANNELS; c++)
        if (COLOURS == 1 || c == COLOURS || !luma_chroma) ideal[c] = to_f(terms[TERM_OF(c)]);
}

// One item per LANES candidates of one block. layout is the block's level's. Writes entries, int[block][FIELDS][slots],
// and errors, float[block][2][slots]: the plain squared error in levels, then the weighted one, which is NEVER if the
// patch leaves the page or breaks a guard. No sample may be off by more than `max_error`, nor the block's RMS by more
// than `tolerance`; clear and opaque are aimed at if `coverage` is 1, and must stay so if it is 2.
KERNEL void score(ITEM, GLOBAL const sample *pixels, GLOBAL const u8 *weights, float rim, GLOBAL const int *nodes,
                  int side, int splits, GLOBAL const sample *page, int width, int height, GLOBAL const int *layout,
                  int pivot, int luma_chroma, int fit, float largest_gain, int max_error, float tolerance, int coverage,
                  int premultiplied, int slots, GLOBAL const float *candidates, GLOBAL int *entries,
                  GLOBAL float *errors) {
    int block = item / (slots / LANES), slot = item % (slots / LANES) * LANES;
    Node n = locate(nodes[block], side, splits);
    GLOBAL const float *candidate = candidates + (i64)block * GEOMETRY * slots + slot;
    pixels += n.corner * CHANNELS, weights += n.corner;
    vi e[FIELDS];
    vf zero = splat_f(0.0f);
    e[PAGE] = splat_i(0);
    UNROLL for (int f = XX; f <= YY; f++)
        e[f] = nearest_code(load_f(candidate + (f - X) * slots) * (float)MATRIX_ONE, layout + f * FIELD_COLUMNS);
    vi reach_x = ((abs_i(e[XX]) + abs_i(e[XY])) * (n.size - 1) + 8) >> 4;
    vi reach_y = ((abs_i(e[YX]) + abs_i(e[YY])) * (n.size - 1) + 8) >> 4;
    e[X] = position_on_page(load_f(candidate) * 256.0f, reach_x, width, layout + X * FIELD_COLUMNS);
    e[Y] = position_on_page(load_f(candidate + slots) * 256.0f, reach_y, height, layout + Y * FIELD_COLUMNS);
    vi broken = (e[X] < reach_x) | (e[Y] < reach_y) | (e[X] + reach_x > (width - 1) * 256) |
        (e[Y] + reach_y > (height - 1) * 256);

    // Sums are taken from the centre texel and the first pixel, so that floats keep their digits.
    vi values[PLANES], centre[PLANES];
    vf patch_sum[PLANES], patch_squares[PLANES], cross[CHANNELS];
    float block_sum[CHANNELS], weight_sum = 1e-6f;
    fetch((GLOBAL const u8 *)page, width, height, e[X], e[Y], centre);
    UNROLL for (int c = 0; c < CHANNELS; c++)
        patch_sum[PLANE_OF(c)] = patch_squares[PLANE_OF(c)] = cross[c] = zero, block_sum[c] = 0.0f;
    for (int j = 0; j < n.size; j++)
        for (int i = 0; i < n.size; i++) {
            int dx = 2 * i + 1 - n.size, dy = 2 * j + 1 - n.size;
            float weight = weight_in_block(weights[j * side + i], dx, dy, n.size, rim);
            fetch((GLOBAL const u8 *)page, width, height, WARP(e[X], e[XX], e[XY], dx, dy),
                  WARP(e[Y], e[YX], e[YY], dx, dy), values);
            vf patch[PLANES];
            UNROLL for (int p = 0; p < PLANES; p++) {
                patch[p] = to_f(values[p] - centre[p]);
                patch_sum[p] += patch[p] * weight, patch_squares[p] += patch[p] * weight * patch[p];
            }
            UNROLL for (int c = 0; c < CHANNELS; c++) {
                int value = pixels[(j * side + i) * CHANNELS + c];
                float target = (value - pixels[c]) * (1 << (16 - DEPTH));
                if (c == COLOURS && coverage && fit == LEAST_SQUARES)
                    target += ((value == PEAK) - (value == 0)) * ALPHA_OVERSHOOT * 256;
                block_sum[c] += target * weight, cross[c] += patch[PLANE_OF(c)] * (target * weight);
            }
            weight_sum += weight;
        }

    vf gain[CHANNELS], offset[CHANNELS], variance[CHANNELS], patch_mean[CHANNELS], even[CHANNELS];
    float block_mean[CHANNELS];
    UNROLL for (int c = 0; c < CHANNELS; c++) {
        vf mean = patch_sum[PLANE_OF(c)] / weight_sum;
        patch_mean[c] = mean + to_f(centre[PLANE_OF(c)] - pivot), even[c] = splat_f(1.0f);
        block_mean[c] = block_sum[c] / weight_sum + pixels[c] * (1 << (16 - DEPTH));
        variance[c] = max_f(patch_squares[PLANE_OF(c)] - mean * patch_sum[PLANE_OF(c)], zero) +
            weight_sum * (DEPTH == 8 ? 1000.0f : 1.0f);
        gain[c] = 256.0f *
            (fit == MEAN_RATIO ? min_f((block_mean[c] + 1.0f) / (patch_mean[c] + 1.0f), splat_f(largest_gain))
                               : (cross[c] - mean * block_sum[c]) / variance[c]);
    }
    round_terms(gain, variance, layout + GAIN * FIELD_COLUMNS, luma_chroma, e + GAIN);
    UNROLL for (int c = 0; c < CHANNELS; c++) offset[c] = block_mean[c] - gain[c] * patch_mean[c] * (1.0f / 256);
    round_terms(offset, even, layout + OFFSET * FIELD_COLUMNS, luma_chroma, e + OFFSET);
    UNROLL for (int f = 0; f < FIELDS; f++) store_i(entries + ((i64)block * FIELDS + f) * slots + slot, e[f]);

    vf plain = zero, weighted = zero, excess = zero;
    float samples = 0.0f;
    for (int j = 0; j < n.size; j++)
        for (int i = 0; i < n.size; i++) {
            int dx = 2 * i + 1 - n.size, dy = 2 * j + 1 - n.size, weight = weights[j * side + i];
            if (!weight) continue;
            fetch((GLOBAL const u8 *)page, width, height, WARP(e[X], e[XX], e[XY], dx, dy),
                  WARP(e[Y], e[YX], e[YY], dx, dy), values);
            vi decoded[CHANNELS];
            vf squared = zero;
            UNROLL for (int c = 0; c < CHANNELS; c++)
                decoded[c] = shade(values[PLANE_OF(c)], to_i(gain[c]), to_i(offset[c]), pivot);
            UNROLL for (int c = 0; c < CHANNELS; c++) {
                int value = pixels[(j * side + i) * CHANNELS + c];
                if (ALPHA && premultiplied && c < COLOURS) decoded[c] = min_i(decoded[c], decoded[CHANNELS - 1]);
                int exact = weight & PROTECTED || (c == COLOURS && coverage == 2 && (value == 0 || value == PEAK));
                vf miss = to_f(decoded[c] - value);
                squared += miss * miss, excess = max_f(excess, abs_f(miss) - (float)(exact ? 0 : max_error));
            }
            plain += squared, weighted += squared * weight_in_block(weight, dx, dy, n.size, rim), samples += CHANNELS;
        }
    broken = broken | (excess > 0.0f) | (plain > tolerance * tolerance * samples);
    errors += (i64)block * 2 * slots + slot;
    store_f(errors, plain * (TO_LEVELS * TO_LEVELS));
    store_f(errors + slots, pick_f(broken, splat_f(NEVER), weighted * (TO_LEVELS * TO_LEVELS / PLAIN_WEIGHT)));
}
