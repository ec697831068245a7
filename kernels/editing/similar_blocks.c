// The other places where a block's content occurs: a scan in grey at half size, a shortlist, and the final measurement.
// editing/similar_blocks.py gives the idea.

#include "include/quads.h"

#include "editing/similar_blocks.h"

enum { CELL_WIDTH = 16, CELL_HEIGHT = 8 };  // of positions, at half size
#define GRAIN 4.0f                          // squared code values that no match explains
#define LEAST_AREA 0.2f                     // of a match, over its block's; under this, KLT has collapsed it

// A query is a block's grey on a lattice of `points` a side. queries is float[block][point][POINT_TERMS]: the trust,
// and that times the centred grey. totals is float[block][TOTALS].
enum { TRUST, TRUSTED_GREY, POINT_TERMS };
enum { TOTAL_TRUST, MEAN_GREY, SQUARED_CONTRAST, TOTALS };

// Of the four texels, from mid-grey.
INLINE float mean_of(u32 quad) {
    return 0.25f * ((quad & 255) + (quad >> 8 & 255) + (quad >> 16 & 255) + (quad >> 24)) - 128.0f;
}

// One item per texel of two half-size planes, whose rows are `stride` long: the grey, then whether it is barred.
KERNEL void halve(ITEM, GLOBAL const int *quads, GLOBAL const u8 *barred, int width, int height, int stride, int rows,
                  GLOBAL float *halves) {
    int x = item % stride * 2, y = item / stride * 2, inside = x + 1 < width && y + 1 < height, at = y * width + x;
    halves[item] = mean_of(inside ? quads[at] : 0);
    halves[stride * rows + item] = !inside || barred[at] | barred[at + 1] | barred[at + width] | barred[at + width + 1];
}

// The first of the two pixels around the middle of one of a block's `points` equal parts.
INLINE int lattice_offset(int point, int points, int side) {
    return MIN((point * 2 + 1) * side / (2 * points), side - 1) - 1;
}

// One item per block.
KERNEL void make_queries(ITEM, GLOBAL const int *quads, GLOBAL const u8 *trust, int width, GLOBAL const int *corners,
                         int side, int points, GLOBAL float *queries, GLOBAL float *totals) {
    float sum = 0.0f, squares = 0.0f, total = 1e-6f;
    queries += (i64)item * points * points * POINT_TERMS, totals += item * TOTALS;
    for (int n = 0; n < points * points; n++) {
        int x = corners[2 * item] + lattice_offset(n % points, points, side);
        int y = corners[2 * item + 1] + lattice_offset(n / points, points, side);
        int at = MAX(y, 0) * width + MAX(x, 0);
        float weight = MIN(MIN(trust[at], trust[at + 1]), MIN(trust[at + width], trust[at + width + 1])) / 255.0f;
        float grey = mean_of(quads[at]);
        queries[n * POINT_TERMS + TRUST] = weight, queries[n * POINT_TERMS + TRUSTED_GREY] = grey;
        total += weight, sum += weight * grey, squares += weight * grey * grey;
    }
    for (int n = 0; n < points * points; n++) {  // centring had to wait for the mean
        GLOBAL float *point = queries + n * POINT_TERMS;
        point[TRUSTED_GREY] = point[TRUST] * (point[TRUSTED_GREY] - sum / total);
    }
    totals[TOTAL_TRUST] = total, totals[MEAN_GREY] = sum / total;
    totals[SQUARED_CONTRAST] = squares - sum * sum / total;
}

// One item per block and cell of its window, which starts at `origins` and has `across` by `down` cells: the cell's
// best position and its error. Positions within `apart` of the block's own do not count.
KERNEL void scan(ITEM, GLOBAL const float *halves, int stride, int rows, GLOBAL const float *queries,
                 GLOBAL const float *totals, GLOBAL const int *corners, GLOBAL const int *origins, int points,
                 int across, int down, int apart, float largest_gain, float mean_weight, GLOBAL float *errors,
                 GLOBAL int *places) {
    int block = item / (across * down), left = origins[2 * block] + item % across * CELL_WIDTH;
    int top = origins[2 * block + 1] + item / across % down * CELL_HEIGHT, place = 0;
    queries += (i64)block * points * points * POINT_TERMS, totals += block * TOTALS;
    float best = NEVER, total = totals[TOTAL_TRUST];
    for (int y = top; y < top + CELL_HEIGHT && y + points <= rows; y++)
        for (int x = left; x < left + CELL_WIDTH && x + points + CELL_WIDTH <= stride; x += LANES) {
            vf sum = splat_f(0.0f), squares = sum, cross = sum, barred = sum;
            for (int j = 0; j < points; j++) {
                GLOBAL const float *row = halves + (y + j) * stride + x, *query = queries + j * points * POINT_TERMS;
                for (int i = 0; i < points; i++) {
                    vf grey = load_f(row + i), weighted = grey * query[i * POINT_TERMS + TRUST];
                    sum += weighted, squares += weighted * grey, cross += grey * query[i * POINT_TERMS + TRUSTED_GREY];
                    barred += load_f(row + stride * rows + i);
                }
            }
            vf contrast = max_f(squares - sum * sum / total, splat_f(1e-3f));
            vf step = sum / total - totals[MEAN_GREY];
            vf gain = clamp_f(cross / contrast, 1.0f / largest_gain, largest_gain);
            vf left_over = totals[SQUARED_CONTRAST] + gain * (gain * contrast - 2.0f * cross);
            lanes_f error;
            error.all = pick_f(barred > 0.0f, splat_f(NEVER), left_over / total + mean_weight * step * step);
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
    out[AT_X * slots] = places[item] % stride * 2 + points - 0.5f;
    out[AT_Y * slots] = places[item] / stride * 2 + points - 0.5f;
    out[X_BY_X * slots] = out[Y_BY_Y * slots] = 2.0f * points / side;
}

// One item per candidate: its FIT. The error is the mean square that is left on the trusted pixels, or NEVER if the
// patch touches what is barred, has collapsed, or has slid back to the block itself.
KERNEL void fit_matches(ITEM, GLOBAL const sample *target, GLOBAL const u8 *trust, GLOBAL const sample *source,
                        GLOBAL const u8 *barred, int width, int height, GLOBAL const int *corners, int side, int slots,
                        GLOBAL const float *candidates, int apart, float largest_gain, float mean_weight,
                        GLOBAL float *fits) {
    int block = item / slots, left = corners[2 * block], top = corners[2 * block + 1];
    Warp warp = warp_of(candidates, item, slots);
    float own[CHANNELS], other[CHANNELS], value[CHANNELS], middle = 0.5f * (side - 1);
    float total = 1e-6f, own_squares = 0.0f, other_squares = 0.0f, cross = 0.0f, step = 0.0f;
    float area = fabsf(warp.xx * warp.yy - warp.xy * warp.yx);
    float distance = MAX(fabsf(warp.x - left - middle), fabsf(warp.y - top - middle));
    int broken = area < LEAST_AREA || distance < 0.5f * apart;
    UNROLL for (int c = 0; c < CHANNELS; c++) own[c] = other[c] = 0.0f;
    for (int j = 0; j < side && !broken; j++)
        for (int i = 0; i < side; i++) {
            float u = WARP_X(warp, i - middle, j - middle), v = WARP_Y(warp, i - middle, j - middle);
            int at = (top + j) * width + left + i;
            float weight = trust[at] / 255.0f;
            int nearest_x = (int)CLAMP(u + 0.5f, 0.0f, width - 1.0f);
            int nearest_y = (int)CLAMP(v + 0.5f, 0.0f, height - 1.0f);
            broken |= barred[nearest_y * width + nearest_x];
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
    float ratio = sqrtf((MAX(own_squares, 0.0f) + total) / (MAX(other_squares, 0.0f) + total));
    float gain = CLAMP(ratio, 1.0f / largest_gain, largest_gain);
    float error = MAX(own_squares + gain * (gain * other_squares - 2.0f * cross), 0.0f) + mean_weight * step;
    fits += (i64)item * FIT;
    fits[ERROR] = broken ? NEVER : error / total / CHANNELS + GRAIN;
    fits[CONTRAST] = MAX(own_squares, 0.0f) / total / CHANNELS, fits[MATCH_GAIN] = gain;
    UNROLL for (int c = 0; c < 4; c++) {
        fits[OWN_MEAN + c] = c < CHANNELS ? own[c % CHANNELS] / total + 128.0f : 0.0f;
        fits[MATCH_MEAN + c] = c < CHANNELS ? other[c % CHANNELS] / total + 128.0f : 0.0f;
    }
}
