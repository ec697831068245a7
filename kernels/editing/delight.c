// Splits an image into its lighting and its texture, given the light at the knots of a grid.

#include "editing/similar_blocks.h"

// One item per pixel: its light, between the knots of float[row][column][COLOURS], and its colour without that.
// Knot 0 lies at pixel -0.5.
KERNEL void divide_by_light(ITEM, GLOBAL const sample *image, int width, GLOBAL const float *knots, int across,
                            int step, GLOBAL sample *texture, GLOBAL float *lighting) {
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
