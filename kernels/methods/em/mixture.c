// EM for an epitome of means and variances: each patch's posterior over positions, and the sums that it weighs.
//
// Patches overlap by half, so each is four cells and each cell serves four patches. The products are made per cell,
// which is a quarter of the work. One window of cells, 16 across, is in flight at a time; a patch goes by its first
// cell, so the last row and column begin none. Tables are [row of cells][position][16], with `plane` floats to a
// row, and position = y * side + x. Costs are negative log densities.
// Constants: DEPTH, COLOURS, ALPHA, SIZE (of a patch), VECTORS.

#include "include/logs.h"
#include "include/samples.h"

#ifndef VECTORS
#define VECTORS 4
#endif
#define ACROSS 16
#define CELLS 256  // in the largest window
#define SAMPLE_STRIDE (CELLS + ACROSS)  // a power of two would crowd a few sets of the cache
#define PARTS (ACROSS / LANES)
#define CELL (SIZE / 2)
#define PLANES (COLOURS + ALPHA)
#define SAMPLES (CELL * CELL * PLANES)
#define MOMENTS ((2 * SAMPLES + VECTORS * LANES) / (VECTORS * LANES) * VECTORS * LANES)  // x, x x, and 1; padded
#define RUN (LANES == 16 || LANES == 1 ? 8 : 4)  // positions whose costs stay in registers
#define MOMENT_RUN 3                             // positions whose sums of moments stay in registers
#define NEGLIGIBLE 60.0f                         // nats; dropping such weights keeps denormals away
#define TWO_PI 6.2831853f
#ifdef X86  // hides a value's origin: gcc would carry scalars between turns on the stack, and load a vector thrice
#define OPAQUE(kind, value) __asm__("" : "+" #kind(value))
#define PREFETCH __builtin_prefetch
#else
#define OPAQUE(kind, value)
#define PREFETCH(address)
#endif

// One item per cell and moment. Samples count in 8-bit code values from mid-grey, and the image's edge repeats.
// samples is float[SAMPLES][SAMPLE_STRIDE]; moments is float[CELLS][MOMENTS].
KERNEL void cut_cells(ITEM, GLOBAL const sample *image, int width, int height, int channels, int left, int top,
                      GLOBAL float *samples, GLOBAL float *moments) {
    int cell = item / MOMENTS, moment = item % MOMENTS, k = moment % SAMPLES;
    int pixel = k / PLANES, channel = k % PLANES;
    int x = MIN(left + cell % ACROSS * CELL + pixel % CELL, width - 1);
    int y = MIN(top + cell / ACROSS * CELL + pixel / CELL, height - 1);
    float value = image[((i64)y * width + x) * channels + channel] / (DEPTH == 8 ? 1.0f : 257.0f) - 128.0f;
    if (moment < SAMPLES) samples[k * SAMPLE_STRIDE + cell] = value;
    moments[item] = moment < SAMPLES ? value : moment < 2 * SAMPLES ? value * value : 1.0f;
}

// One item per texel. terms is float[texel][plane][2], s and m, such that a sample costs (x s - m)^2; floors is what
// a cell at this position costs besides.
KERNEL void tabulate_epitome(ITEM, GLOBAL const float *means, GLOBAL const float *variances, int side,
                             GLOBAL float *terms, GLOBAL float *floors) {
    UNROLL for (int at = 0; at < PLANES; at++) {
        float scale = 1.0f / sqrtf(2.0f * variances[item * PLANES + at]);
        terms[(item * PLANES + at) * 2] = scale;
        terms[(item * PLANES + at) * 2 + 1] = scale * means[item * PLANES + at];
    }
    float sum = 0.0f;
    for (int k = 0; k < CELL * CELL; k++) {
        int texel = MIN(item + k / CELL * side + k % CELL, side * side - 1);
        float product = 1.0f;
        UNROLL for (int at = 0; at < PLANES; at++) product *= TWO_PI * variances[texel * PLANES + at];
        sum += 0.5f * first_lane(log_f(splat_f(product)));
    }
    floors[item] = sum;
}

// One item per two rows, RUN positions and LANES cells. Positions that overhang read spare terms, and are never used.
KERNEL void cost_cells(ITEM, GLOBAL const float *samples, GLOBAL const float *terms, GLOBAL const float *floors,
                       int side, int runs, int plane, GLOBAL float *costs) {
    int column = item % PARTS * LANES, first = item / PARTS % runs * RUN, row = item / PARTS / runs * 2;
    vf sums[RUN][2];
    UNROLL for (int n = 0; n < RUN; n++) sums[n][0] = sums[n][1] = splat_f(floors[first + n]);
    samples += row * ACROSS + column;
    for (int j = 0; j < CELL; j++) {
        GLOBAL const float *term = terms + (first + j * side) * PLANES * 2;
        ROLLED for (int k = 0; k < CELL * PLANES; k++, samples += SAMPLE_STRIDE, term += 2) {
            OPAQUE(r, term);
            vf upper = load_f(samples), lower = load_f(samples + ACROSS);
            UNROLL for (int n = 0; n < RUN; n++) {
                vf scale = splat_f(term[n * PLANES * 2]), mean = splat_f(term[n * PLANES * 2 + 1]);
                vf a = upper * scale - mean, b = lower * scale - mean;
                sums[n][0] += a * a, sums[n][1] += b * b;
            }
        }
    }
    UNROLL for (int part = 0; part < 2; part++) UNROLL for (int n = 0; n < RUN; n++)
        store_f(costs + (row + part) * plane + (first + n) * ACROSS + column, sums[n][part]);
}

// The sum of four cells' entries: with a sign of 1 those of a patch, and with -1 those of the patches around a cell.
INLINE vf sum_of_four(GLOBAL const float *at, int side, int plane, int sign) {
    int right = sign * (CELL * ACROSS + 1), down = sign * (CELL * side * ACROSS + plane);
    return (load_f(at) + load_f(at + right)) + (load_f(at + down) + load_f(at + down + right));
}

// Adds `weight` times exp(-cost) to a sum that is kept relative to the least cost so far.
INLINE void add_density(vf cost, vf weight, vi position, vf *least, vf *sum, vi *best) {
    vf ratio = exp_f(max_f(-abs_f(cost - *least), splat_f(-NEGLIGIBLE)));
    *sum = pick_f(cost < *least, *sum * ratio + weight, *sum + ratio * weight);
    *best = pick_i(cost < *least, position, *best), *least = min_f(cost, *least);
}

// One item per row of patches, row of their positions, and LANES patches. rows is float[row of positions][2][CELLS],
// and winners is int[row of positions][CELLS].
KERNEL void sum_rows(ITEM, GLOBAL const float *costs, int side, int plane, GLOBAL float *rows, GLOBAL int *winners) {
    int positions = side - SIZE + 1;  // along a side
    int column = item % PARTS * LANES, y = item / PARTS % positions, row = item / PARTS / positions;
    int cell = row * ACROSS + column;
    vf least = splat_f(NEVER), sum = splat_f(0.0f);
    vi best = splat_i(0);
    for (int position = y * side; position < y * side + positions; position++) {
        vf cost = sum_of_four(costs + row * plane + position * ACROSS + column, side, plane, 1);
        if (any_lane(cost < least + NEGLIGIBLE))
            add_density(cost, splat_f(1.0f), splat_i(position), &least, &sum, &best);
    }
    store_f(rows + 2 * y * CELLS + cell, least), store_f(rows + (2 * y + 1) * CELLS + cell, sum);
    store_i(winners + y * CELLS + cell, best);
}

// One item per LANES patches; `across` of each row are real. totals, the costs over all positions, and places,
// the most probable, are [window][CELLS].
KERNEL void sum_patches(ITEM, GLOBAL const float *rows, GLOBAL const int *winners, int side, int across, int window,
                        GLOBAL float *totals, GLOBAL int *places) {
    int cell = item * LANES;
    vf least = splat_f(NEVER), sum = splat_f(0.0f);
    vi best = splat_i(0), own = lane_index() + cell;
    for (int y = 0; y <= side - SIZE; y++)
        add_density(load_f(rows + 2 * y * CELLS + cell), load_f(rows + (2 * y + 1) * CELLS + cell),
                    load_i(winners + y * CELLS + cell), &least, &sum, &best);
    vf total = pick_f((own & (ACROSS - 1)) < across, least - log_f(sum), splat_f(-NEVER));
    store_f(totals + (i64)window * CELLS + cell, total), store_i(places + (i64)window * CELLS + cell, best);
}

// Items as for sum_rows, with one more row of patches, which is cleared. The rest of `posterior` stays 0, and so does
// a margin in front of it.
KERNEL void weigh_patches(ITEM, GLOBAL const float *costs, GLOBAL const float *totals, int window, int down, int side,
                          int plane, int margin, GLOBAL float *posterior) {
    int positions = side - SIZE + 1;  // along a side
    int column = item % PARTS * LANES, y = item / PARTS % positions, row = item / PARTS / positions;
    vf total = load_f(totals + (i64)window * CELLS + row * ACROSS + column);
    for (int x = 0; x < positions; x++) {
        int at = row * plane + (y * side + x) * ACROSS + column;
        vf gap = row < down ? total - sum_of_four(costs + at, side, plane, 1) : splat_f(-NEVER);
        vf weight = splat_f(0.0f);
        if (any_lane(gap > -NEGLIGIBLE))
            weight = pick_f(gap > -NEGLIGIBLE, exp_f(clamp_f(gap, -NEGLIGIBLE, 0.0f)), weight);
        store_f(posterior + margin + at, weight);
    }
}

// One item per MOMENT_RUN positions and VECTORS * LANES moments: adds each cell's moments, weighed by the patches
// around it. sums is float[position][MOMENTS].
KERNEL void add_moments(ITEM, GLOBAL const float *posterior, int margin, GLOBAL const float *moments, int cells,
                        int side, int plane, GLOBAL float *sums) {
    int parts = MOMENTS / VECTORS / LANES, moment = item % parts * LANES, first = item / parts * MOMENT_RUN;
    int touched = 0;
    vf own[MOMENT_RUN][VECTORS];
    UNROLL for (int n = 0; n < MOMENT_RUN; n++) UNROLL for (int v = 0; v < VECTORS; v++) own[n][v] = splat_f(0.0f);
    for (int cell = 0; cell < cells; cell += LANES) {
        GLOBAL const float *at = posterior + margin + cell / ACROSS * plane + first * ACROSS + cell % ACROSS;
        lanes_f weights[MOMENT_RUN];
        UNROLL for (int n = 0; n < MOMENT_RUN; n++) {
            weights[n].all = sum_of_four(at + n * ACROSS, side, plane, -1);
            PREFETCH(at + (n + 3 * MOMENT_RUN) * ACROSS);  // for a later item
        }
        vf total = weights[0].all;
        UNROLL for (int n = 1; n < MOMENT_RUN; n++) total += weights[n].all;
        if (!any_lane(total > 0.0f)) continue;
        touched = 1;
        ROLLED EACH_LANE(lane) UNROLL for (int v = 0; v < VECTORS; v++) {
            vf value = load_f(moments + (cell + lane) * MOMENTS + moment + v * parts * LANES);
            OPAQUE(v, value);
            UNROLL for (int n = 0; n < MOMENT_RUN; n++) own[n][v] += weights[n].at[lane] * value;
        }
    }
    UNROLL for (int n = 0; n < MOMENT_RUN; n++) UNROLL for (int v = 0; v < VECTORS; v++) if (touched) {
        GLOBAL float *sum = sums + (i64)(first + n) * MOMENTS + moment + v * parts * LANES;
        store_f(sum, load_f(sum) + own[n][v]);
    }
}

// One item per texel and plane: the M step. A texel that no patch reaches stays as it is.
KERNEL void update_epitome(ITEM, GLOBAL const float *sums, int side, float least_variance, GLOBAL float *means,
                           GLOBAL float *variances) {
    int x = item / PLANES % side, y = item / PLANES / side;
    float weight = 0.0f, first = 0.0f, second = 0.0f;
    for (int j = 0; j <= MIN(CELL - 1, y); j++)
        for (int i = 0; i <= MIN(CELL - 1, x); i++) {
            GLOBAL const float *sum = sums + (i64)((y - j) * side + x - i) * MOMENTS;
            int k = (j * CELL + i) * PLANES + item % PLANES;
            first += sum[k], second += sum[SAMPLES + k], weight += sum[2 * SAMPLES];
        }
    if (weight < 1e-20f) return;
    means[item] = first / weight;
    variances[item] = MAX(second / weight - means[item] * means[item], least_variance);
}
