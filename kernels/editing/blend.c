// Rebuilds pixels from the matches of the blocks over them. Each match proposes a change to a pixel.
//
// sums is float[pixel][CHANNELS + 1]: the weighted changes, and then their weight.

#include "editing/similar_blocks.h"

#define LEAST_QUALITY 0.3f   // the best match's error over a match's own; worse ones would only blur the result
#define LEAST_DISTANCE 2.0f  // code values, so that no proposal's weight in the median is unbounded
#define LEAST_SCATTER 1.5f   // times a match's RMS error: a change within this is grain, even if all proposals agree

// One item per pixel: adds to `sums` what the matches of the blocks over it would change.
//
// Blocks lie every `step` pixels; `blocks` gives each one's number, or -1. If there is a `blurred` image, a match
// brings the difference of `image` from that, not its pixel. Each further pass weighs down the matches that disagree
// with the rest, which tends to their median; and then a pixel changes only as far as it differs from that by more than
// the matches themselves do.
KERNEL void add_changes(ITEM, GLOBAL const sample *image, GLOBAL const sample *blurred, int width, int height,
                        GLOBAL const int *blocks, int across, int down, int step, int side, int slots,
                        GLOBAL const float *candidates, GLOBAL const float *fits, GLOBAL const float *block_weights,
                        GLOBAL const float *best_errors, int passes, GLOBAL float *sums) {
    int x = item % width, y = item / width;
    int first_row = MAX(y - side + step, 0) / step, last_row = MIN(y / step, down - 1);
    int first_column = MAX(x - side + step, 0) / step, last_column = MIN(x / step, across - 1);
    float change[CHANNELS], sum[CHANNELS], proposal[CHANNELS], base[CHANNELS];
    float middle = 0.5f * (side - 1), total = 0.0f, scatter = 0.0f;
    UNROLL for (int c = 0; c < CHANNELS; c++) change[c] = 0.0f;
    for (int pass = 0; pass < passes; pass++) {
        float agreed = 1e-20f;
        scatter = 0.0f;
        UNROLL for (int c = 0; c < CHANNELS; c++) sum[c] = 0.0f;
        for (int row = first_row; row <= last_row; row++)
            for (int column = first_column; column <= last_column; column++) {
                int block = blocks[row * across + column];
                float dx = x - column * step - middle, dy = y - row * step - middle;
                float window = (1.0f - 2.0f * fabsf(dx) / side) * (1.0f - 2.0f * fabsf(dy) / side);
                for (int n = block * slots; block >= 0 && n < (block + 1) * slots; n++) {
                    GLOBAL const float *fit = fits + (i64)n * FIT;
                    float quality = best_errors[block] / fit[ERROR], distance = LEAST_DISTANCE;
                    if (quality < LEAST_QUALITY) continue;
                    Warp warp = warp_of(candidates, n, slots);
                    float u = WARP_X(warp, dx, dy), v = WARP_Y(warp, dx, dy);
                    values_at(image, width, height, u, v, proposal);
                    if (blurred) values_at(blurred, width, height, u, v, base);
                    UNROLL for (int c = 0; c < CHANNELS; c++) {
                        proposal[c] = fit[MATCH_GAIN] * (proposal[c] - (blurred ? base[c] : fit[MATCH_MEAN + c]));
                        if (!blurred) proposal[c] += fit[OWN_MEAN + c] - image[(i64)item * CHANNELS + c] * TO_8_BIT;
                        if (pass) distance += fabsf(proposal[c] - change[c]) / CHANNELS;
                    }
                    float weight = block_weights[block] * window * quality * quality * quality;
                    UNROLL for (int c = 0; c < CHANNELS; c++) sum[c] += weight / distance * proposal[c];
                    agreed += weight / distance, total += pass ? 0.0f : weight;
                    scatter += weight * MAX(distance, LEAST_SCATTER * sqrtf(fit[ERROR]));
                }
            }
        UNROLL for (int c = 0; c < CHANNELS; c++) change[c] = sum[c] / agreed;
    }
    float size = 0.0f;
    UNROLL for (int c = 0; c < CHANNELS; c++) size += fabsf(change[c]) / CHANNELS;
    float share = passes > 1 ? CLAMP(size * total / (scatter + 1e-20f) - 1.0f, 0.0f, 1.0f) : 1.0f;
    sums += (i64)item * (CHANNELS + 1);
    UNROLL for (int c = 0; c < CHANNELS; c++) sums[c] += total * share * change[c];
    sums[CHANNELS] += total;
}

// One item per pixel: makes the change where the pixel is `changing`. Its own value has the weight `inertia`. Pixels
// that any match has reached are marked in `reached`.
KERNEL void apply_changes(ITEM, GLOBAL const sample *image, GLOBAL const u8 *changing, GLOBAL const float *sums,
                          float inertia, GLOBAL sample *out, GLOBAL u8 *reached) {
    sums += (i64)item * (CHANNELS + 1);
    float share = changing[item] ? 1.0f / (sums[CHANNELS] + inertia) : 0.0f;
    UNROLL for (int c = 0; c < CHANNELS; c++)
        out[(i64)item * CHANNELS + c] = to_sample(image[(i64)item * CHANNELS + c] * TO_8_BIT + share * sums[c]);
    reached[item] = sums[CHANNELS] > 0.0f;
}
