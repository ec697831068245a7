// Echoes: the other places where a block's content occurs. Editing needs true repeats, not the cheapest patches, so
// blocks are large, only their trusted pixels count, and a gain must be plausible.

#include "include/quads.h"
#include "include/sampling.h"
#include "include/tiles.h"

#include "editing/similar_blocks.h"

enum { CELL_WIDTH = 16, CELL_HEIGHT = 8 };  // of positions, at half size
#define GRAIN 4.0f                          // squared code values that no match explains

// One item per texel of two half-size planes, whose rows are `stride` long: the grey, then whether it is barred.
KERNEL void halve(ITEM, GLOBAL const int *quads, GLOBAL const u8 *barred, int width, int height, int stride, int rows,
                  GLOBAL float *halves) {
    int x = item % stride * 2, y = item / stride * 2, inside = x + 1 < width && y + 1 < height, at = y * width + x;
    u32 quad = inside ? quads[at] : 0;
    halves[item] = 0.25f * ((quad & 255) + (quad >> 8 & 255) + (quad >> 16 & 255) + (quad >> 24)) - 128.0f;
    halves[stride * rows + item] = !inside || barred[at] | barred[at + 1] | barred[at + width] | barred[at + width + 1];
}

// One item per block: its grey on a lattice of `points` a side. queries is float[block][point][2]: the trust, and that
// times the centred grey. totals is float[block][3]: the trust, the mean, and the squared contrast.
KERNEL void pose(ITEM, GLOBAL const int *quads, GLOBAL const u8 *trust, int width, GLOBAL const int *corners, int side,
                 int points, GLOBAL float *queries, GLOBAL float *totals) {
    float sum = 0.0f, squares = 0.0f, total = 1e-6f;
    queries += (i64)item * points * points * 2;
    for (int n = 0; n < points * points; n++) {
        int x = corners[2 * item] + MIN((n % points * 2 + 1) * side / (2 * points), side - 1) - 1;
        int y = corners[2 * item + 1] + MIN((n / points * 2 + 1) * side / (2 * points), side - 1) - 1;
        int at = MAX(y, 0) * width + MAX(x, 0);
        u32 quad = quads[at];
        float weight = MIN(MIN(trust[at], trust[at + 1]), MIN(trust[at + width], trust[at + width + 1])) / 255.0f;
        float grey = 0.25f * ((quad & 255) + (quad >> 8 & 255) + (quad >> 16 & 255) + (quad >> 24)) - 128.0f;
        queries[2 * n] = weight, queries[2 * n + 1] = grey;
        total += weight, sum += weight * grey, squares += weight * grey * grey;
    }
    for (int n = 0; n < points * points; n++) queries[2 * n + 1] = queries[2 * n] * (queries[2 * n + 1] - sum / total);
    totals[3 * item] = total, totals[3 * item + 1] = sum / total, totals[3 * item + 2] = squares - sum * sum / total;
}

// One item per block and cell of its window, which starts at `origins`: the cell's best position and its error.
// Positions within `apart` of the block's own do not count. No gain is over `reach`, or under its inverse.
KERNEL void scan(ITEM, GLOBAL const float *halves, int stride, int rows, GLOBAL const float *queries,
                 GLOBAL const float *totals, GLOBAL const int *corners, GLOBAL const int *origins, int points,
                 int across, int down, int apart, float reach, float light, GLOBAL float *errors, GLOBAL int *places) {
    int block = item / (across * down), left = origins[2 * block] + item % across * CELL_WIDTH;
    int top = origins[2 * block + 1] + item / across % down * CELL_HEIGHT, place = 0;
    float best = NEVER, total = totals[3 * block];
    queries += (i64)block * points * points * 2;
    for (int y = top; y < top + CELL_HEIGHT && y + points <= rows; y++)
        for (int x = left; x < left + CELL_WIDTH && x + points + CELL_WIDTH <= stride; x += LANES) {
            vf sum = splat_f(0.0f), squares = sum, cross = sum, barred = sum;
            for (int j = 0; j < points; j++) {
                GLOBAL const float *row = halves + (y + j) * stride + x, *query = queries + 2 * j * points;
                for (int i = 0; i < points; i++) {
                    vf grey = load_f(row + i), weighted = grey * query[2 * i];
                    sum += weighted, squares += weighted * grey, cross += grey * query[2 * i + 1];
                    barred += load_f(row + stride * rows + i);
                }
            }
            vf contrast = max_f(squares - sum * sum / total, splat_f(1e-3f));
            vf step = sum / total - totals[3 * block + 1];
            vf gain = clamp_f(cross / contrast, 1.0f / reach, reach);
            lanes_f error;
            error.all = (totals[3 * block + 2] + gain * (gain * contrast - 2.0f * cross)) / total + light * step * step;
            error.all = pick_f(barred > 0.0f, splat_f(NEVER), error.all);
            EACH_LANE(lane) {
                int dx = 2 * (x + lane) - corners[2 * block], dy = 2 * y - corners[2 * block + 1];
                if (error.at[lane] < best && MAX(MAX(dx, -dx), MAX(dy, -dy)) >= apart)
                    best = error.at[lane], place = y * stride + x + lane;
            }
        }
    errors[item] = best, places[item] = place;
}

// One item per block and cell: the best `slots` cells become candidates, float[block][GEOMETRY][slots], which start
// at 0. Ties go to the earlier cell.
KERNEL void shortlist(ITEM, GLOBAL const float *errors, GLOBAL const int *places, int cells, int stride, int points,
                      int side, int slots, GLOBAL float *candidates) {
    int first = item - item % cells, rank = 0;
    for (int other = first; other < first + cells && rank < slots; other++)
        rank += (errors[other] < errors[item]) | ((errors[other] == errors[item]) & (other < item));
    if (rank >= slots || errors[item] >= NEVER) return;
    GLOBAL float *out = candidates + (i64)(item / cells) * GEOMETRY * slots + rank;
    out[0] = places[item] % stride * 2 + points - 0.5f, out[slots] = places[item] / stride * 2 + points - 0.5f;
    out[2 * slots] = out[5 * slots] = 2.0f * points / side;
}

// One item per candidate: its FIT. The error is the mean square that is left on the trusted pixels, or NEVER if the
// patch touches what is barred, has collapsed, or has slid back to the block itself.
KERNEL void fit(ITEM, GLOBAL const sample *target, GLOBAL const u8 *trust, GLOBAL const sample *source,
                GLOBAL const u8 *barred, int width, int height, GLOBAL const int *corners, int side, int slots,
                GLOBAL const float *candidates, int apart, float reach, float light, GLOBAL float *fits) {
    int block = item / slots, left = corners[2 * block], top = corners[2 * block + 1];
    Warp warp = warp_of(candidates, item, slots);
    float own[CHANNELS], other[CHANNELS], value[CHANNELS], middle = 0.5f * (side - 1);
    float total = 1e-6f, own_squares = 0.0f, other_squares = 0.0f, cross = 0.0f, step = 0.0f;
    float area = fabsf(warp.xx * warp.yy - warp.xy * warp.yx);
    int broken = area < 0.2f || MAX(fabsf(warp.x - left - middle), fabsf(warp.y - top - middle)) < 0.5f * apart;
    UNROLL for (int c = 0; c < CHANNELS; c++) own[c] = other[c] = 0.0f;
    for (int j = 0; j < side && !broken; j++)
        for (int i = 0; i < side; i++) {
            float u = WARP_X(warp, i - middle, j - middle), v = WARP_Y(warp, i - middle, j - middle);
            int at = (top + j) * width + left + i;
            float weight = trust[at] / 255.0f;
            broken |=
                barred[(int)CLAMP(v + 0.5f, 0.0f, height - 1.0f) * width + (int)CLAMP(u + 0.5f, 0.0f, width - 1.0f)];
            values_at(source, width, height, u, v, value);
            UNROLL for (int c = 0; c < CHANNELS; c++) {
                float wanted = target[(i64)at * CHANNELS + c] * TO_8_BIT - 128.0f, given = value[c] - 128.0f;
                own[c] += weight * wanted, other[c] += weight * given, cross += weight * wanted * given;
                own_squares += weight * wanted * wanted, other_squares += weight * given * given;
            }
            total += weight;
        }
    UNROLL for (int c = 0; c < CHANNELS; c++) {
        own_squares -= own[c] * own[c] / total, other_squares -= other[c] * other[c] / total;
        cross -= own[c] * other[c] / total, step += (own[c] - other[c]) * (own[c] - other[c]) / total;
    }
    // The ratio of contrasts, since least squares would fade every imperfect match.
    float gain =
        CLAMP(sqrtf((MAX(own_squares, 0.0f) + total) / (MAX(other_squares, 0.0f) + total)), 1.0f / reach, reach);
    float error = MAX(own_squares + gain * (gain * other_squares - 2.0f * cross), 0.0f) + light * step;
    fits += (i64)item * FIT;
    fits[ERROR] = broken ? NEVER : error / total / CHANNELS + GRAIN;
    fits[CONTRAST] = MAX(own_squares, 0.0f) / total / CHANNELS, fits[STRENGTH] = gain;
    UNROLL for (int c = 0; c < 4; c++) {
        fits[OWN_MEAN + c] = c < CHANNELS ? own[c % CHANNELS] / total + 128.0f : 0.0f;
        fits[ECHO_MEAN + c] = c < CHANNELS ? other[c % CHANNELS] / total + 128.0f : 0.0f;
    }
}
