// Repeats, at each instance of a block, what was painted on the block.

#include "editing/similar_blocks.h"

#define BLACK 2.0f  // code values, so that a ratio of dark means stays finite
// The blend is on the painted image, whose edge is soft already, so a little of the stroke counts as all of it.
#define COVER_GAIN 4.0f

// The mask, interpolated at a point that has all four neighbours.
INLINE float cover_at(GLOBAL const u8 *stroke, int width, float u, float v) {
    int x = (int)u, y = (int)v;
    float cover = 0.0f;
    UNROLL for (int lower = 0; lower < 2; lower++) UNROLL for (int right = 0; right < 2; right++) {
        float share = (right ? u - x : 1 - u + x) * (lower ? v - y : 1 - v + y);
        cover += stroke[(y + lower) * width + x + right] ? share : 0.0f;
    }
    return cover;
}

// One item per pixel. `stroke` is where the paint is, within `radius` of the block's centre. inverses is
// float[instance][GEOMETRY]: the instance's centre, and the matrix back to the block.
KERNEL void repaint(ITEM, GLOBAL const sample *painted, GLOBAL const u8 *stroke, int width, int height, float centre_x,
                    float centre_y, float radius, int instances, GLOBAL const float *inverses,
                    GLOBAL const float *fits, GLOBAL sample *out) {
    float own[CHANNELS], paint[CHANNELS];
    UNROLL for (int c = 0; c < CHANNELS; c++) own[c] = painted[(i64)item * CHANNELS + c] * TO_8_BIT;
    for (int n = 0; n < instances && !stroke[item]; n++) {
        Warp back = warp_of(inverses, n, 1);
        GLOBAL const float *fit = fits + n * FIT;
        float dx = item % width - back.x, dy = item / width - back.y;
        float u = centre_x + back.xx * dx + back.xy * dy, v = centre_y + back.yx * dx + back.yy * dy;
        if (MAX(fabsf(u - centre_x), fabsf(v - centre_y)) > radius) continue;
        if (u < 0 || v < 0 || u >= width - 1 || v >= height - 1) continue;
        float cover = cover_at(stroke, width, u, v);
        values_at(painted, width, height, u, v, paint);
        UNROLL for (int c = 0; c < CHANNELS; c++) {  // paint takes on the instance's light
            float light = c < COLOURS ? (fit[MATCH_MEAN + c] + BLACK) / (fit[OWN_MEAN + c] + BLACK) : 1.0f;
            own[c] += MIN(COVER_GAIN * cover, 1.0f) * (paint[c] * light - own[c]);
        }
    }
    UNROLL for (int c = 0; c < CHANNELS; c++) out[(i64)item * CHANNELS + c] = to_sample(own[c]);
}
