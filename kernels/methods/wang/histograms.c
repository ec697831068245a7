// Wang's own seeds (section 4.1): colour histograms prune positions, and orientation histograms guess the turn.

#include "include/sampling.h"
#include "include/quads.h"
#include "include/tiles.h"

#define COLOUR_BINS 8
#define ANGLES 36

// One item per patch, numbered as in descriptors.c. Each channel is divided by its mean, since a gain is free. The
// roots of the bins make a dot product measure their overlap. Bin b goes to (item / run * 24 + b) * run + item % run,
// which is the layout of described patches for a run of 16, and of queries for their stride.
KERNEL void colour_histograms(ITEM, GLOBAL const sample *page, int width, int height, GLOBAL const int *cells,
                              GLOBAL const float *probes, int probe_count, int size, int run, GLOBAL float *out) {
    GLOBAL const float *probe = probes + item % probe_count;
    float x = probe[0] + cells[item / probe_count * 2], y = probe[probe_count] + cells[item / probe_count * 2 + 1];
    float scale = probe[X_BY_X * probe_count], reach = 0.5f * (size - 1);
    int inside =
        x >= reach * scale && y >= reach * scale && x + reach * scale <= width - 1 && y + reach * scale <= height - 1;
    for (int c = 0; c < 3; c++) {
        float bins[COLOUR_BINS], mean = 1.0f;
        UNROLL for (int b = 0; b < COLOUR_BINS; b++) bins[b] = 0.0f;
        for (int pass = 0; pass < 2 && inside; pass++)
            for (int n = 0; n < size * size; n++) {
                int column = (int)(x + (n % size - reach) * scale + 0.5f);
                int row = (int)(y + (n / size - reach) * scale + 0.5f);
                float value =
                    page[((i64)MIN(row, height - 1) * width + MIN(column, width - 1)) * PLANES + c % PAGE_COLOURS] *
                    TO_8_BIT;
                if (!pass) { mean += value / (size * size); continue; }
                float at = CLAMP((value / mean - 1.0f) * 5.0f + 3.5f, 0.0f, COLOUR_BINS - 1.0f);
                UNROLL for (int b = 0; b < COLOUR_BINS; b++) bins[b] += MAX(1.0f - fabsf(at - b), 0.0f);
            }
        UNROLL for (int b = 0; b < COLOUR_BINS; b++)
            out[((i64)(item / run) * 3 * COLOUR_BINS + c * COLOUR_BINS + b) * run + item % run] = sqrtf(bins[b]) / size;
    }
}

INLINE void orientation_histogram(GLOBAL const int *quads, int width, int height, float x, float y, float scale,
                                  int size, GLOBAL float *bins, int stride) {
    for (int b = 0; b < ANGLES; b++) bins[b * stride] = 0.0f;
    for (int n = 0; n < size * size; n++) {
        float dx = (n % size - 0.5f * (size - 1)) * scale, dy = (n / size - 0.5f * (size - 1)) * scale;
        Quads page = {quads, width, height};
        Slope s = sample_quads(&page, splat_f(x + dx + 0.5f), splat_f(y + dy + 0.5f));
        float gx = first_lane(s.along_x), gy = first_lane(s.along_y), strength = sqrtf(gx * gx + gy * gy) * scale;
        float at = atan2f(gy, gx) * (ANGLES / 6.2831853f) + ANGLES, part = at - (int)at;
        bins[(int)at % ANGLES * stride] += strength * (1.0f - part);
        bins[((int)at + 1) % ANGLES * stride] += strength * part;
    }
}

// One item per block and each of `count` slots from `first_slot` on, which hold upright seeds; slot 0 is the block's
// own place. Gives each seed the turn and mirror under which the histograms agree best. turns is float[ANGLES][2],
// cosines and sines; scratch is float[2][ANGLES][items].
KERNEL void orient(ITEM, GLOBAL const int *quads, int width, int height, int size, int first_slot, int count, int slots,
                   int items, GLOBAL const float *turns, GLOBAL float *scratch, GLOBAL float *candidates) {
    GLOBAL float *own = candidates + (i64)(item / count) * GEOMETRY * slots, *seed = own + first_slot + item % count;
    GLOBAL float *block = scratch + item, *patch = block + (i64)ANGLES * items;
    float scale = seed[X_BY_X * slots], best = -1.0f;
    orientation_histogram(quads, width, height, own[0], own[slots], 1.0f, size, block, items);
    orientation_histogram(quads, width, height, seed[0], seed[slots], scale, size, patch, items);
    int best_turn = 0, best_mirror = 1;
    for (int mirror = 1; mirror >= -1; mirror -= 2)
        for (int turn = 0; turn < ANGLES; turn++) {  // the least squared difference is the greatest dot product
            float dot = 0.0f;
            for (int b = 0; b < ANGLES; b++)
                dot += block[b * items] * patch[(ANGLES + turn + mirror * b) % ANGLES * items];
            if (dot > best) best = dot, best_turn = turn, best_mirror = mirror;
        }
    float cosine = turns[2 * best_turn] * scale, sine = turns[2 * best_turn + 1] * scale;
    seed[X_BY_X * slots] = cosine, seed[X_BY_Y * slots] = -sine * best_mirror;
    seed[Y_BY_X * slots] = sine, seed[Y_BY_Y * slots] = cosine * best_mirror;
}
