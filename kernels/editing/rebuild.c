// Rebuilds pixels from their blocks' echoes.

#include "include/sampling.h"
#include "include/tiles.h"

#include "editing/similar_blocks.h"

// One item per pixel: a tent filter along one axis.
KERNEL void soften(ITEM, GLOBAL const sample *image, int width, int height, int vertical, float radius,
                   GLOBAL sample *out) {
    int at = vertical ? item / width : item % width, last = vertical ? height - 1 : width - 1;
    UNROLL for (int c = 0; c < CHANNELS; c++) {
        float sum = 0.0f, total = 0.0f;
        for (int n = -(int)radius; n <= (int)radius; n++) {
            i64 from = item + (i64)(CLAMP(at + n, 0, last) - at) * (vertical ? width : 1);
            float weight = radius - MAX(n, -n);
            sum += weight * image[from * CHANNELS + c], total += weight;
        }
        out[(i64)item * CHANNELS + c] = (sample)(sum / total + 0.5f);
    }
}

// One item per pixel: adds what the echoes of the blocks over it would change, and their weight, to `sums`.
//
// Blocks lie every `step` pixels; `blocks` gives each one's number, or -1. merits is float[block][2]: its weight, and
// its best echo's error. With `detail`, an echo brings the difference of `source` from `soft`, not its pixel. Each
// further pass weighs down the echoes that disagree with the rest, which tends to their median; and then a
// pixel changes only as far as it differs from that by more than the echoes themselves do.
KERNEL void gather_echoes(ITEM, GLOBAL const sample *target, GLOBAL const sample *source, GLOBAL const sample *soft,
                          int detail, int width, int height, GLOBAL const int *blocks, int across, int down, int step,
                          int side, int slots, GLOBAL const float *candidates, GLOBAL const float *fits,
                          GLOBAL const float *merits, int passes, GLOBAL float *sums) {
    int x = item % width, y = item / width;
    float change[CHANNELS], sum[CHANNELS], value[CHANNELS], base[CHANNELS], middle = 0.5f * (side - 1), total = 0.0f;
    float scatter = 0.0f, size = 0.0f;
    UNROLL for (int c = 0; c < CHANNELS; c++) change[c] = 0.0f;
    for (int pass = 0; pass < passes; pass++) {
        float agreed = 1e-20f;
        scatter = 0.0f;
        UNROLL for (int c = 0; c < CHANNELS; c++) sum[c] = 0.0f;
        for (int row = MAX(y - side + step, 0) / step; row <= MIN(y / step, down - 1); row++)
            for (int column = MAX(x - side + step, 0) / step; column <= MIN(x / step, across - 1); column++) {
                int block = blocks[row * across + column];
                float dx = x - column * step - middle, dy = y - row * step - middle;
                float window = (1.0f - 2.0f * fabsf(dx) / side) * (1.0f - 2.0f * fabsf(dy) / side);
                for (int n = block * slots; block >= 0 && n < (block + 1) * slots; n++) {
                    GLOBAL const float *fit = fits + (i64)n * FIT;
                    float near = merits[2 * block + 1] / fit[ERROR], distance = 2.0f;
                    if (near < 0.3f) continue;
                    Warp warp = warp_of(candidates, n, slots);
                    values_at(source, width, height, WARP_X(warp, dx, dy), WARP_Y(warp, dx, dy), value);
                    if (detail) values_at(soft, width, height, WARP_X(warp, dx, dy), WARP_Y(warp, dx, dy), base);
                    UNROLL for (int c = 0; c < CHANNELS; c++) {
                        value[c] = fit[STRENGTH] * (value[c] - (detail ? base[c] : fit[ECHO_MEAN + c]));
                        if (!detail) value[c] += fit[OWN_MEAN + c] - target[(i64)item * CHANNELS + c] * TO_8_BIT;
                        if (pass) distance += fabsf(value[c] - change[c]) / CHANNELS;
                    }
                    float weight = merits[2 * block] * window * near * near * near;
                    UNROLL for (int c = 0; c < CHANNELS; c++) sum[c] += weight / distance * value[c];
                    agreed += weight / distance, total += pass ? 0.0f : weight;
                    scatter += weight * MAX(distance, 1.5f * sqrtf(fit[ERROR]));
                }
            }
        UNROLL for (int c = 0; c < CHANNELS; c++) change[c] = sum[c] / agreed;
    }
    UNROLL for (int c = 0; c < CHANNELS; c++) size += fabsf(change[c]) / CHANNELS;
    float share = passes > 1 ? CLAMP(size * total / (scatter + 1e-20f) - 1.0f, 0.0f, 1.0f) : 1.0f;
    UNROLL for (int c = 0; c < CHANNELS; c++) sums[(i64)item * (CHANNELS + 1) + c] += total * share * change[c];
    sums[(i64)item * (CHANNELS + 1) + CHANNELS] += total;
}

// One item per pixel: makes the change where the pixel is `open`. Its own value has the weight `inertia`. Pixels
// that any echo has reached are marked in `reached`.
KERNEL void settle_echoes(ITEM, GLOBAL const sample *target, GLOBAL const u8 *open, GLOBAL const float *sums,
                          float inertia, GLOBAL sample *out, GLOBAL u8 *reached) {
    sums += (i64)item * (CHANNELS + 1);
    float share = open[item] ? 1.0f / (sums[CHANNELS] + inertia) : 0.0f;
    UNROLL for (int c = 0; c < CHANNELS; c++)
        out[(i64)item * CHANNELS + c] = to_sample(target[(i64)item * CHANNELS + c] * TO_8_BIT + share * sums[c]);
    reached[item] = sums[CHANNELS] > 0.0f;
}

// One item per pixel: repeats, at each instance of a block, what was painted on it. inverses is float[instance][6]:
// the instance's centre, and the matrix back to the block, whose centre is (x0, y0). `stroke` is where the paint is.
KERNEL void repaint(ITEM, GLOBAL const sample *painted, GLOBAL const u8 *stroke, int width,
                    int height, float x0, float y0, float reach, int count, GLOBAL const float *inverses,
                    GLOBAL const float *fits, GLOBAL sample *out) {
    float own[CHANNELS], paint[CHANNELS];
    UNROLL for (int c = 0; c < CHANNELS; c++) own[c] = painted[(i64)item * CHANNELS + c] * TO_8_BIT;
    for (int n = 0; n < count && !stroke[item]; n++) {
        Warp back = warp_of(inverses, n, 1);
        GLOBAL const float *fit = fits + n * FIT;
        float dx = item % width - back.x, dy = item / width - back.y, cover = 0.0f;
        float u = x0 + back.xx * dx + back.xy * dy, v = y0 + back.yx * dx + back.yy * dy;
        if (MAX(fabsf(u - x0), fabsf(v - y0)) > reach || u < 0 || v < 0 || u >= width - 1 || v >= height - 1) continue;
        UNROLL for (int tap = 0; tap < 4; tap++) {
            float share = (tap & 1 ? u - (int)u : 1 - u + (int)u) * (tap & 2 ? v - (int)v : 1 - v + (int)v);
            cover += stroke[((int)v + (tap >> 1)) * width + (int)u + (tap & 1)] ? share : 0.0f;
        }
        values_at(painted, width, height, u, v, paint);
        // Paint takes on the instance's light, and the blend is on the painted image, whose edge is soft already.
        UNROLL for (int c = 0; c < CHANNELS; c++) {
            float light = c < COLOURS ? (fit[ECHO_MEAN + c] + 2.0f) / (fit[OWN_MEAN + c] + 2.0f) : 1.0f;
            own[c] += MIN(4.0f * cover, 1.0f) * (paint[c] * light - own[c]);
        }
    }
    UNROLL for (int c = 0; c < CHANNELS; c++) out[(i64)item * CHANNELS + c] = to_sample(own[c]);
}

// One item per pixel: its light, between the knots of float[row][column][COLOURS], and its colour without that.
// Knot 0 lies at pixel -0.5.
KERNEL void unlight(ITEM, GLOBAL const sample *image, int width, GLOBAL const float *knots, int across, int step,
                    GLOBAL sample *texture, GLOBAL float *lighting) {
    float u = (item % width + 0.5f) / step, v = (item / width + 0.5f) / step, fx = u - (int)u, fy = v - (int)v;
    GLOBAL const float *upper = knots + ((int)v * across + (int)u) * COLOURS, *lower = upper + across * COLOURS;
    UNROLL for (int c = 0; c < COLOURS; c++) {
        float top = upper[c] + fx * (upper[COLOURS + c] - upper[c]);
        float light = top + fy * (lower[c] + fx * (lower[COLOURS + c] - lower[c]) - top);
        lighting[(i64)item * COLOURS + c] = light;
        texture[(i64)item * CHANNELS + c] = to_sample(image[(i64)item * CHANNELS + c] * TO_8_BIT / light);
    }
    if (ALPHA) texture[(i64)item * CHANNELS + COLOURS] = image[(i64)item * CHANNELS + COLOURS];
}
