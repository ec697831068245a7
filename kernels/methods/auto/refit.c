// Refits the page by least squares to all the blocks that use it.
//
// A pixel blends four texels, so the normal equations couple each texel with its eight neighbours only. They are
// summed once, in integers, and then relaxed on the page alone, which is far smaller than the image. A change dies away
// within a few texels, so small overlapping windows of the page are solved apart, all in one launch.

#include "include/sampling.h"
#include "include/teams.h"
#include "include/tiles.h"

enum { OWN, RIGHT, DOWN, DOWN_RIGHT, DOWN_LEFT, RESIDUAL, SUMS };  // per plane and texel
#define FIXED_POINT 4096.0f
#define PIXEL_BY_PIXEL (LANES == 1)  // a GPU wants the threads, and a CPU to find a block once for many pixels
#define WINDOW 16
#define MARGIN 2  // of a window, whose answers belong to its neighbours
#define CORE (WINDOW - 2 * MARGIN)

// Of one plane; there is a spare row and texel.
INLINE i64 plane_sums(int width, int height) { return ((i64)(height + 1) * width + 1) * SUMS; }

// One pixel's terms, for the four texels from `sums` on, of which it takes these shares.
INLINE void tally_pixel(GLOBAL i64 *sums, int width, const float *share, float stiffness, float pull) {
    stiffness = MIN(stiffness * FIXED_POINT, 2e9f), pull = CLAMP(pull * FIXED_POINT, -2e9f, 2e9f);
    UNROLL for (int corner = 0; corner < 4; corner++) {
        GLOBAL i64 *own = sums + ((corner >> 1) * width + (corner & 1)) * SUMS;
        float part = stiffness * share[corner];
        tally(own + OWN, (int)(part * share[corner]));
        tally(own + RESIDUAL, (int)(pull * share[corner]));
        if (!(corner & 1)) tally(own + RIGHT, (int)(part * share[corner | 1]));
        if (corner < 2) tally(own + DOWN, (int)(part * share[corner | 2]));
        if (corner < 2) tally(own + (corner ? DOWN_LEFT : DOWN_RIGHT), (int)(part * share[3 - corner]));
    }
}

// One item per node of the finest tier, or PIXEL_BY_PIXEL. Adds to sums, i64[copies][PLANES][texel][SUMS].
// image_weights may be null.
KERNEL void accumulate(TALLYING_ITEM, GLOBAL const sample *pixels, GLOBAL const u8 *weights, float rim,
                       GLOBAL const int *tile_images, GLOBAL const float *image_weights, int side, int splits,
                       GLOBAL const u8 *choices, GLOBAL const int *best, GLOBAL const sample *page, int width,
                       int height, int pivot, int coverage, GLOBAL i64 *sums) {
    int finest = side >> splits, span = PIXEL_BY_PIXEL ? 1 : finest, parts = finest / span * (finest / span);
    int tile = item / parts >> 2 * splits, z = item / parts & ((1 << 2 * splits) - 1);
    int root = tile * first_node(splits + 1), number = 0;
    for (int tier = 1; choices[root + number] == SPLIT; tier++)
        number = 4 * number + 1 + (z >> 2 * (splits - tier) & 3);
    if (choices[root + number] == COPY) return;
    Node leaf = locate(root + number, side, splits);
    int left = even_bits(z) * finest + item % parts % finest - leaf.column * leaf.size;
    int top = even_bits(z >> 1) * finest + item % parts / finest - leaf.row * leaf.size;
    int e[FIELDS];
    UNROLL for (int f = 0; f < FIELDS; f++) e[f] = best[(i64)(root + number) * FIELDS + f];
    if (COLOURS == 3) {
        TO_RGB(int, e + GAIN);
        TO_RGB(int, e + OFFSET);
    }
    float gain[CHANNELS], offset[CHANNELS];
    UNROLL for (int c = 0; c < CHANNELS; c++) {
        gain[c] = e[GAIN + TERM_OF(c)] * (1.0f / 256);
        offset[c] = (e[OFFSET + TERM_OF(c)] - gain[c] * pivot) * (1.0f / 256);
    }
    float image_weight = (image_weights ? image_weights[tile_images[tile]] : 1.0f) / PLAIN_WEIGHT;
    sums += worker * PLANES * plane_sums(width, height);
    for (int j = top; j < top + span; j++)
        for (int i = left; i < left + span; i++) {
            int dx = 2 * i + 1 - leaf.size, dy = 2 * j + 1 - leaf.size;
            int u = CLAMP(WARP(e[X], e[XX], e[XY], dx, dy), 0, (width - 1) * 256);
            int v = CLAMP(WARP(e[Y], e[YX], e[YY], dx, dy), 0, (height - 1) * 256);
            i64 at = leaf.corner + j * side + i;
            float weight = weight_in_block(weights[at], dx, dy, leaf.size, rim) * image_weight;
            float fx = (u & 255) * (1.0f / 256), fy = (v & 255) * (1.0f / 256);
            float share[4] = {(1 - fx) * (1 - fy), fx * (1 - fy), (1 - fx) * fy, fx * fy};
            int texel = (v >> 8) * width + (u >> 8), right = (u & 255) > 0, down = ((v & 255) > 0) * width;
            UNROLL for (int p = 0; p < PLANES; p++) {
                GLOBAL const sample *t = page + texel * PLANES + p;
                float value = TO_8_BIT *
                    (share[0] * t[0] + share[1] * t[right * PLANES] + share[2] * t[down * PLANES] +
                     share[3] * t[(down + right) * PLANES]);
                float stiffness = 0.0f, pull = 0.0f;
                UNROLL for (int c = 0; c < CHANNELS; c++) if (PLANE_OF(c) == p) {
                    int wanted = pixels[at * CHANNELS + c], end = (wanted == PEAK) - (wanted == 0);
                    float miss = wanted * TO_8_BIT - gain[c] * value - offset[c];
                    if (end && c == COLOURS && coverage) miss += end * ALPHA_OVERSHOOT;
                    if (end && miss * end < 0.0f) miss = 0.0f;  // the clamp hides it
                    stiffness += gain[c] * gain[c], pull += gain[c] * miss;
                }
                GLOBAL i64 *own = sums + p * plane_sums(width, height) + (i64)texel * SUMS;
                tally_pixel(own, width, share, weight * stiffness, weight * pull);
            }
        }
}

// A window's scratch is float[ROWS][WINDOW][WINDOW]: its equations, its texels in code values, and their changes.
enum { VALUE = SUMS, CHANGE, ROWS };
#define AT(row, x, y) (((row) * WINDOW + (y)) * WINDOW + (x))

// A Gauss-Seidel step on one texel's change, kept within the range of a sample.
INLINE void relax_texel(GLOBAL float *window, int x, int y, float damping) {
    float residual = window[AT(RESIDUAL, x, y)], value = window[AT(VALUE, x, y)];
    UNROLL for (int link = RIGHT; link <= DOWN_LEFT; link++) {
        int dx = link == DOWN ? 0 : link == DOWN_LEFT ? -1 : 1, dy = link != RIGHT;
        if (x + dx >= 0 && x + dx < WINDOW && y + dy < WINDOW)
            residual -= window[AT(link, x, y)] * window[AT(CHANGE, x + dx, y + dy)];
        if (x - dx >= 0 && x - dx < WINDOW && y - dy >= 0)
            residual -= window[AT(link, x - dx, y - dy)] * window[AT(CHANGE, x - dx, y - dy)];
    }
    window[AT(CHANGE, x, y)] = CLAMP(residual / (window[AT(OWN, x, y)] + damping), -value, PEAK * TO_8_BIT - value);
}

// One team of WIDEST_TEAM per plane and CORE x CORE texels, from the one numbered `first`. Rows before `first_row` do
// not change. `damping` holds texels that few pixels use. A `relaxation` over 1 overshoots, since the matches will
// follow. Unless `earlier` is null, `momentum` times the change since that page is added.
KERNEL void relax(ITEM, GLOBAL const i64 *sums, int copies, GLOBAL const sample *page, int width, int height,
                  int first_row, int sweeps, float damping, float relaxation, GLOBAL const sample *earlier,
                  float momentum, int first, GLOBAL float *scratch, GLOBAL sample *refitted) {
    Team team = team_of(item, WIDEST_TEAM);
    if (team.member < 0) return;
    int number = first + item / WIDEST_TEAM, plane = number % PLANES, across = (width + CORE - 1) / CORE;
    int left = number / PLANES % across * CORE - MARGIN, top = number / PLANES / across * CORE - MARGIN;
    GLOBAL float *window = scratch + (i64)(item / WIDEST_TEAM) * AT(ROWS, 0, 0);
    for (int n = team.member; n < WINDOW * WINDOW; n += team.size) {
        int x = left + n % WINDOW, y = top + n / WINDOW, on_page = x >= 0 && x < width && y >= 0 && y < height;
        i64 totals[SUMS] = {0};
        for (int copy = 0; copy < copies * on_page; copy++) {
            GLOBAL const i64 *own = sums + (copy * PLANES + plane) * plane_sums(width, height);
            UNROLL for (int k = 0; k < SUMS; k++) totals[k] += own[((i64)y * width + x) * SUMS + k];
        }
        UNROLL for (int k = 0; k < SUMS; k++) window[AT(k, n, 0)] = (float)totals[k] * (1.0f / FIXED_POINT);
        if (!on_page || y < first_row) window[AT(OWN, n, 0)] = NEVER;  // too stiff to move
        window[AT(VALUE, n, 0)] = on_page ? page[(y * width + x) * PLANES + plane] * TO_8_BIT : 0.0f;
        window[AT(CHANGE, n, 0)] = 0.0f;
    }
    // The texels of one colour of a 2 x 2 chequer do not touch, so they can move at once.
    for (int colour = 0; colour < 4 * sweeps; colour++) {
        team_wait();
        for (int n = team.member; n < WINDOW * WINDOW / 4; n += team.size)
            relax_texel(window, n % (WINDOW / 2) * 2 + (colour & 1), n / (WINDOW / 2) * 2 + (colour >> 1 & 1), damping);
    }
    team_wait();
    for (int n = team.member; n < CORE * CORE; n += team.size) {
        int i = MARGIN + n % CORE, j = MARGIN + n / CORE;
        if (left + i >= width || top + j >= height) continue;
        int at = ((top + j) * width + left + i) * PLANES + plane;
        float value = page[at] + window[AT(CHANGE, i, j)] * relaxation / TO_8_BIT;
        if (earlier) value += momentum * (page[at] - earlier[at]);
        refitted[at] = (sample)CLAMP(value + 0.5f, 0.0f, (float)PEAK);
    }
}
