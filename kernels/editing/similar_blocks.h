// What similar_blocks.c finds and the other editing kernels use. Images are sample[y][x][CHANNELS], and floats count in
// 8-bit code values.

#include "include/sampling.h"
#include "include/tiles.h"

// A match's fit: its mean squared error, the block's variance, the gain that gives the match the block's contrast, and
// the means of the two, each with room for four channels.
enum { ERROR, CONTRAST, MATCH_GAIN, OWN_MEAN, MATCH_MEAN = OWN_MEAN + 4, FIT = MATCH_MEAN + 4 };

// Takes an offset from a block's centre to a place in the source.
typedef struct { float x, y, xx, xy, yx, yy; } Warp;
#define WARP_X(warp, dx, dy) ((warp).x + (warp).xx * (dx) + (warp).xy * (dy))
#define WARP_Y(warp, dx, dy) ((warp).y + (warp).yx * (dx) + (warp).yy * (dy))

INLINE Warp warp_of(GLOBAL const float *candidates, int index, int slots) {
    GLOBAL const float *g = candidates + (i64)(index / slots) * GEOMETRY * slots + index % slots;
    Warp warp = {g[AT_X * slots],   g[AT_Y * slots],   g[X_BY_X * slots],
                 g[X_BY_Y * slots], g[Y_BY_X * slots], g[Y_BY_Y * slots]};
    return warp;
}

// Bilinear, and clamped to an image of at least 2 x 2.
INLINE void values_at(GLOBAL const sample *image, int width, int height, float u, float v, float *value) {
    u = u > 0.0f ? MIN(u, width - 1.0f) : 0.0f, v = v > 0.0f ? MIN(v, height - 1.0f) : 0.0f;
    int x = MIN((int)u, width - 2), y = MIN((int)v, height - 2);
    GLOBAL const sample *upper = image + ((i64)y * width + x) * CHANNELS, *lower = upper + width * CHANNELS;
    UNROLL for (int c = 0; c < CHANNELS; c++) {
        float top = upper[c] + (u - x) * (upper[CHANNELS + c] - upper[c]);
        float bottom = lower[c] + (u - x) * (lower[CHANNELS + c] - lower[c]);
        value[c] = (top + (v - y) * (bottom - top)) * TO_8_BIT;
    }
}

INLINE sample to_sample(float value) { return (sample)CLAMP(value / TO_8_BIT + 0.5f, 0.0f, (float)PEAK); }
