// The canvas: all images side by side in the form of a page, for methods whose charts are cut from the source.

#include "include/orientations.h"
#include "include/sampling.h"

// One item per texel of an image's place, which may be larger than the image: its edge repeats.
KERNEL void paste(ITEM, GLOBAL const sample *image, int width, int height, int channels, int premultiply,
                  int drop_hidden, int left, int top, int place_width, int canvas_width, GLOBAL sample *canvas) {
    int x = item % place_width, y = item / place_width;
    GLOBAL const sample *pixel = image + ((i64)MIN(y, height - 1) * width + MIN(x, width - 1)) * channels;
    GLOBAL sample *texel = canvas + ((i64)(top + y) * canvas_width + left + x) * PLANES;
    u32 alpha = ALPHA ? pixel[COLOURS] : PEAK;
    int dropped = drop_hidden && !alpha;
    UNROLL for (int p = 0; p < PAGE_COLOURS; p++)
        texel[p] = (sample)(premultiply ? (pixel[p] * alpha + PEAK / 2) / PEAK : dropped ? 0 : pixel[p]);
    if (ALPHA) texel[PAGE_COLOURS] = (sample)alpha;
}

// One item per texel of the pages. origins has, for each of their cells, ORIENTATIONS * the canvas's cell + the
// orientation, or -1 for a gap.
KERNEL void cut_charts(ITEM, GLOBAL const sample *canvas, int canvas_width, int cell, GLOBAL const int *origins,
                       int width, GLOBAL sample *pages) {
    int x = item % width, y = item / width, origin = origins[y / cell * (width / cell) + x / cell];
    int source = origin / ORIENTATIONS, orientation = origin % ORIENTATIONS, across = canvas_width / cell;
    // The texel's place in its cell, with the orientation undone.
    int i = orientation & TRANSPOSE ? y % cell : x % cell, j = orientation & TRANSPOSE ? x % cell : y % cell;
    if (orientation & MIRROR_X) i = cell - 1 - i;
    if (orientation & MIRROR_Y) j = cell - 1 - j;
    i64 from = (i64)(source / across * cell + j) * canvas_width + source % across * cell + i;
    UNROLL for (int p = 0; p < PLANES; p++) pages[(i64)item * PLANES + p] = origin < 0 ? 0 : canvas[from * PLANES + p];
}
