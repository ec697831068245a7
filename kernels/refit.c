// Refits the page by least squares to all the blocks that use it.
//
// A pixel blends four texels, so the normal equations couple each texel with its eight neighbours only. They are
// summed once, in integers, and then relaxed on the page alone, which is far smaller than the image.

#include "sampling.h"
#include "tiles.h"

enum { OWN, RIGHT, DOWN, DOWN_RIGHT, DOWN_LEFT, RESIDUAL, SUMS };  // per texel and plane
#define FIXED_POINT 4096.0f

INLINE void tally_float(GLOBAL i64 *sum, float value) { tally(sum, (int)CLAMP(value * FIXED_POINT, -2e9f, 2e9f)); }

// One item per node of the finest level. sums is i64[copies][texel][PLANES][SUMS], and has a spare row and texel.
KERNEL void accumulate(ITEM, GLOBAL const sample *pixels, GLOBAL const u8 *weights, float rim,
                       GLOBAL const int *tile_images, GLOBAL const float *image_weights, int side, int splits,
                       GLOBAL const u8 *choices, GLOBAL const int *best, GLOBAL const sample *page, int width,
                       int height, int pivot, int coverage, GLOBAL i64 *sums) {
    int tile = item >> 2 * splits, z = item & ((1 << 2 * splits) - 1), root = tile * first_node(splits + 1), number = 0;
    for (int level = 1; choices[root + number] == SPLIT; level++)
        number = 4 * number + 1 + (z >> 2 * (splits - level) & 3);
    if (choices[root + number] == COPY) return;
    Node leaf = locate(root + number, side, splits), cell = locate(root + first_node(splits) + z, side, splits);
    int e[FIELDS];
    UNROLL for (int f = 0; f < FIELDS; f++) e[f] = best[(i64)(root + number) * FIELDS + f];
    if (COLOURS == 3) {
        TO_RGB(int, e + GAIN);
        TO_RGB(int, e + OFFSET);
    }
    sums += (i64)worker * ((height + 1) * width + 1) * PLANES * SUMS;
    for (int j = 0; j < cell.size; j++)
        for (int i = 0; i < cell.size; i++) {
            int dx = 2 * (cell.column * cell.size - leaf.column * leaf.size + i) + 1 - leaf.size;
            int dy = 2 * (cell.row * cell.size - leaf.row * leaf.size + j) + 1 - leaf.size;
            int u = CLAMP(WARP(e[X], e[XX], e[XY], dx, dy), 0, (width - 1) * 256);
            int v = CLAMP(WARP(e[Y], e[YX], e[YY], dx, dy), 0, (height - 1) * 256);
            i64 at = cell.corner + j * side + i;
            float weight =
                weight_in_block(weights[at], dx, dy, leaf.size, rim) * image_weights[tile_images[tile]] / PLAIN_WEIGHT;
            float fx = (u & 255) * (1.0f / 256), fy = (v & 255) * (1.0f / 256);
            float share[4] = {(1 - fx) * (1 - fy), fx * (1 - fy), (1 - fx) * fy, fx * fy};
            int texel = (v >> 8) * width + (u >> 8), right = fx > 0.0f, down = fy > 0.0f ? width : 0;
            UNROLL for (int p = 0; p < PLANES; p++) {
                GLOBAL const sample *t = page + texel * PLANES + p;
                float value = TO_LEVELS *
                    (share[0] * t[0] + share[1] * t[right * PLANES] + share[2] * t[down * PLANES] +
                     share[3] * t[(down + right) * PLANES]);
                float stiffness = 0.0f, pull = 0.0f;
                UNROLL for (int c = 0; c < CHANNELS; c++) if (PLANE_OF(c) == p) {
                    int wanted = pixels[at * CHANNELS + c], end = (wanted == PEAK) - (wanted == 0);
                    float gain = e[GAIN + TERM_OF(c)] * (1.0f / 256);
                    float miss = wanted * TO_LEVELS - gain * (value - pivot * (1.0f / 256)) -
                        e[OFFSET + TERM_OF(c)] * (1.0f / 256);
                    if (c == COLOURS && coverage) miss += end * ALPHA_OVERSHOOT;
                    if (miss * end < 0.0f) miss = 0.0f;  // the clamp hides it
                    stiffness += weight * gain * gain, pull += weight * gain * miss;
                }
                GLOBAL i64 *s = sums + ((i64)texel * PLANES + p) * SUMS;
                UNROLL for (int tap = 0; tap < 4; tap++) {
                    GLOBAL i64 *own = s + ((tap >> 1) * width + (tap & 1)) * PLANES * SUMS;
                    float part = stiffness * share[tap];
                    tally_float(own + OWN, part * share[tap]), tally_float(own + RESIDUAL, pull * share[tap]);
                    if (tap == 0 || tap == 2) tally_float(own + RIGHT, part * share[tap | 1]);
                    if (tap < 2)
                        tally_float(own + DOWN, part * share[tap | 2]),
                            tally_float(own + (tap ? DOWN_LEFT : DOWN_RIGHT), part * share[3 - tap]);
                }
            }
        }
}

// One item per sum of one copy: the total over the copies.
KERNEL void fold(ITEM, GLOBAL const i64 *sums, int copies, i64 copy_size, GLOBAL float *system) {
    i64 total = 0;
    for (int copy = 0; copy < copies; copy++) total += sums[copy * copy_size + item];
    system[item] = (float)total * (1.0f / FIXED_POINT);
}

// One item per plane and texel of one `colour` of a 2 x 2 chequer, whose members do not touch: a Gauss-Seidel step
// on the texel's change, kept within the range of a sample. `damping` holds texels that few pixels use.
KERNEL void relax(ITEM, GLOBAL const float *system, GLOBAL const sample *page, int width, int height, int first_row,
                  int colour, float damping, GLOBAL float *change) {
    int across = (width + 1) / 2, x = item / PLANES % across * 2 + (colour & 1);
    int y = item / PLANES / across * 2 + (colour >> 1);
    if (x >= width || y >= height || y < first_row) return;
    int at = (y * width + x) * PLANES + item % PLANES;
    float residual = system[(i64)at * SUMS + RESIDUAL], value = page[at] * TO_LEVELS;
    UNROLL for (int link = RIGHT; link <= DOWN_LEFT; link++) {
        int dx = link == DOWN ? 0 : link == DOWN_LEFT ? -1 : 1, dy = link != RIGHT, step = (dy * width + dx) * PLANES;
        if (x + dx >= 0 && x + dx < width && y + dy < height)
            residual -= system[(i64)at * SUMS + link] * change[at + step];
        if (x - dx >= 0 && x - dx < width && y - dy >= 0)
            residual -= system[(i64)(at - step) * SUMS + link] * change[at - step];
    }
    change[at] = CLAMP(residual / (system[(i64)at * SUMS + OWN] + damping), -value, PEAK * TO_LEVELS - value);
}

// One item per sample of the page. A `stride` over 1 overshoots, since the matches will follow the page.
KERNEL void apply(ITEM, GLOBAL const float *change, float stride, GLOBAL sample *page) {
    page[item] = (sample)CLAMP(page[item] + change[item] * stride / TO_LEVELS + 0.5f, 0.0f, (float)PEAK);
}
