// The set encoder's search: tries entries for the blocks of one tier, and estimates the bits of each, residual and all.
//
// A tier's grid is int[rows][columns][CODES]. Constants: those of pieces.h.

#include "include/logs.h"
#include "codecs/pieces.h"
#include "codecs/set/map_entry.h"

// Slots: the block's own entry; its parent's; each neighbour's; its own place with a neighbour's other fields; its
// own moved by one step; its own with new colours; a flat block; then the seeds, which take new colours too.
enum { OWN, PARENT, NEIGHBOUR, BORROWED = NEIGHBOUR + 4, NUDGED = BORROWED + 4, RECOLOURED = NUDGED + 4, FLAT, SEEDED };
#define SEED_SLOTS 16
#define RESIDUAL_SHARE 0.4f  // of the bits that a white residual would need; the wavelet and the contexts save the rest
#define MEAN_SHARE 0.15f     // a cell's mean joins its neighbours' in the low bands

typedef struct { GLOBAL const u8 *image; GLOBAL const sample *page; int width, height, page_width, page_height; } Pair;

INLINE float log2_of(float x) { return 1.442695f * first_lane(log_f(splat_f(x))); }

// The page under the pixel (i, j) of a block, and the pixel itself, in code values.
INLINE void compare_at(Pair pair, const int *codes, int left, int top, int side, int i, int j, float *from, float *to) {
    int dx = (2 * i + 1 - side) * 128, dy = (2 * j + 1 - side) * 128, values[PAGE_COLOURS];
    const int *matrix = codes + MATRIX_CODES;
    i64 u = mapped(256 * (left + i) + 64 * codes[SHIFT_X], 16 * matrix[0], 16 * matrix[1], dx, dy);
    i64 v = mapped(256 * (top + j) + 64 * codes[SHIFT_Y], 16 * matrix[2], 16 * matrix[3], dx, dy);
    bicubic(pair.page, pair.page_width, pair.page_height, u, v, values);
    GLOBAL const u8 *pixel = pixel_at(pair.image, pair.width, pair.height, left + i, top + j);
    UNROLL for (int c = 0; c < COLOURS; c++) from[c] = values[c % PAGE_COLOURS] * (1.0f / 256), to[c] = pixel[c];
}

// Least squares on a quarter of the pixels.
INLINE void fit_colours(Pair pair, int *codes, int left, int top, int side, int flat) {
    float from[COLOURS], to[COLOURS], from_sum[COLOURS], to_sum[COLOURS], squares = 0.0f, cross = 0.0f, count = 0.0f;
    UNROLL for (int c = 0; c < COLOURS; c++) from_sum[c] = to_sum[c] = 0.0f;
    for (int j = 0; j < MIN(side, pair.height - top); j += 2)
        for (int i = j / 2 % 2 * (pair.width - left > 1); i < MIN(side, pair.width - left); i += 2, count += 1.0f) {
            compare_at(pair, codes, left, top, side, i, j, from, to);
            UNROLL for (int c = 0; c < COLOURS; c++)
                from_sum[c] += from[c], to_sum[c] += to[c], squares += from[c] * from[c], cross += from[c] * to[c];
        }
    UNROLL for (int c = 0; c < COLOURS; c++)
        squares -= from_sum[c] * from_sum[c] / count, cross -= from_sum[c] * to_sum[c] / count;
    float gain = (cross + 4.0f * count) / (MAX(squares, 0.0f) + 4.0f * count);  // drawn to 1 where the block is faint
    codes[GAIN_CODE] = flat ? -32 : nearest(32.0f * CLAMP(gain, 0.0f, 4.0f)) - 32;
    gain = 1.0f + codes[GAIN_CODE] / 32.0f;
    UNROLL for (int c = 0; c < COLOURS; c++) to[c] = (to_sum[c] - gain * from_sum[c]) / count;
    float red = to[0], green = to[COLOURS / 2], blue = to[COLOURS - 1];
    codes[OFFSET_CODES] = nearest((red + 2.0f * green + blue) / 8.0f);
    codes[OFFSET_CODES + 1] = nearest((red - blue) / 4.0f);
    codes[OFFSET_CODES + 2] = nearest((2.0f * green - red - blue) / 8.0f);
}

// Estimates the residual's bits from its energy in cells of 4x4 pixels, at a squared error of `noise` per sample.
// Cells go in a chequered order, and half of them can show that the whole would be well over `limit`.
INLINE float residual_bits(Pair pair, const int *codes, int left, int top, int side, float noise, float limit) {
    int grey = 2 * codes[OFFSET_CODES], orange = 2 * codes[OFFSET_CODES + 1], green = 2 * codes[OFFSET_CODES + 2];
    int offsets[3] = {grey + orange - green, grey + green, grey - orange - green};
    float gain = 1.0f + codes[GAIN_CODE] / 32.0f, bits = 0.0f, margin = 0.5f + 2.0f / side;
    ROLLED for (int half_done = 0; half_done < 2; half_done++) {
        for (int y = 0; y < MIN(side, pair.height - top); y += 4)
            for (int x = (y + 4 * half_done) & 4; x < MIN(side, pair.width - left); x += 8) {
                float sums[COLOURS], from[COLOURS], to[COLOURS], squares = 0.0f;
                UNROLL for (int c = 0; c < COLOURS; c++) sums[c] = 0.0f;
                ROLLED for (int n = 0; n < 16; n++) {
                    compare_at(pair, codes, left, top, side, x + n % 4, y + n / 4, from, to);
                    UNROLL for (int c = 0; c < COLOURS; c++) {
                        float miss = to[c] - CLAMP(gain * from[c] + offsets[c], 0.0f, 255.0f);
                        sums[c] += miss, squares += miss * miss;
                    }
                }
                UNROLL for (int c = 0; c < COLOURS; c++) squares -= (1.0f - MEAN_SHARE) / 16.0f * sums[c] * sums[c];
                bits += 16.0f * RESIDUAL_SHARE * log2_of(1.0f + squares / (16.0f * COLOURS * noise));
            }
        if (!half_done && bits > margin * limit) return NEVER;
    }
    return bits;
}

INLINE float entry_bits(const int *codes, GLOBAL const int *other, int dx, int dy) {
    float bits = 2.0f;
    UNROLL for (int field = 0; field < CODES; field++) {
        int change = codes[field] - continued(other, field, dx, dy);
        if (change) bits += 3.5f + 1.7f * log2_of((float)MAX(change, -change));
    }
    return bits;
}

// One item per listed block and slot. The last `seed_count` slots take `seeds`, the shared search's candidates, as
// float[block][6][SEED_SLOTS]. known holds the costs of the grid's own entries, or NEVER. `parents` is the grid of the
// tier above, or null. The outputs are those that keep_cheapest reads.
KERNEL void try_entries(ITEM, GLOBAL const u8 *image, GLOBAL const sample *page, GLOBAL const int *sizes, int side,
                        int columns, GLOBAL const int *grid, GLOBAL const float *known, GLOBAL const int *parents,
                        GLOBAL const int *listed, GLOBAL const float *seeds, int seed_count, float noise,
                        GLOBAL int *candidates, GLOBAL float *costs) {
    int has_parents = parents ? 1 : 0;
    Pair pair = {image, page, sizes[0], sizes[1], sizes[2], sizes[3]};
    int slot = item % (SEEDED + seed_count), index = item / (SEEDED + seed_count), block = listed[index];
    int column = block % columns, row = block / columns, left = column * side, top = row * side, codes[CODES];
    int last_column = (pair.width - 1) / side, last_row = (pair.height - 1) / side, direction = (slot - NEIGHBOUR) & 3;
    // The four slots of a kind go left, up, right and down.
    int step_x = (direction == 2) - (direction == 0), step_y = (direction == 3) - (direction == 1);
    int to_x = CLAMP(column + step_x, 0, last_column), to_y = CLAMP(row + step_y, 0, last_row);
    GLOBAL const int *own = grid + (i64)block * CODES, *beside = grid + ((i64)to_y * columns + to_x) * CODES;
    GLOBAL const int *parent = has_parents ? parents + ((i64)(row / 2) * (columns / 2) + column / 2) * CODES : own;
    int up_x = has_parents * (column & 1 ? side : -side), up_y = has_parents * (row & 1 ? side : -side);
    UNROLL for (int field = 0; field < CODES; field++) {
        int borrows = slot >= NEIGHBOUR && slot < (field < MATRIX_CODES ? BORROWED : NUDGED);
        if (slot == PARENT) codes[field] = continued(parent, field, up_x, up_y);
        else if (borrows) codes[field] = continued(beside, field, 2 * side * (column - to_x), 2 * side * (row - to_y));
        else codes[field] = own[field];
    }
    if (slot >= NUDGED && slot < RECOLOURED) codes[SHIFT_X] += step_x, codes[SHIFT_Y] += step_y;
    if (slot >= SEEDED) {
        GLOBAL const float *seed = seeds + (i64)index * 6 * SEED_SLOTS + slot - SEEDED;
        codes[SHIFT_X] = nearest(4.0f * (seed[0] - left) - 2.0f * (side - 1));
        codes[SHIFT_Y] = nearest(4.0f * (seed[SEED_SLOTS] - top) - 2.0f * (side - 1));
        const int identity[4] = {128, 0, 0, 128};
        UNROLL for (int k = 0; k < 4; k++)
            codes[MATRIX_CODES + k] = nearest(128.0f * seed[(2 + k) * SEED_SLOTS]) - identity[k];
    }
    if (slot >= RECOLOURED) fit_colours(pair, codes, left, top, side, slot == FLAT);
    int changed = 0;
    UNROLL for (int field = 0; field < CODES; field++) {
        codes[field] = CLAMP(codes[field], -largest_code(field), largest_code(field));
        candidates[(i64)item * CODES + field] = codes[field], changed |= codes[field] != own[field];
    }
    // An entry is coded after its left and upper neighbours, and the other two are coded after it.
    float bits[2] = {NEVER, NEVER}, inherited = has_parents ? entry_bits(codes, parent, up_x, up_y) + 2.0f : 60.0f;
    UNROLL for (int n = 0; n < 4; n++) {
        int dx = (n == 0) - (n == 2), dy = (n == 1) - (n == 3), x = column - dx, y = row - dy;
        if (x < 0 || x > last_column || y < 0 || y > last_row) continue;
        float own_bits = entry_bits(codes, grid + ((i64)y * columns + x) * CODES, 2 * side * dx, 2 * side * dy);
        bits[n / 2] = MIN(bits[n / 2], own_bits);
    }
    float entry = 0.5f * (MIN(bits[0], inherited) + MIN(bits[1], inherited)), before = known[2 * (i64)block];
    float limit = before + known[2 * (i64)block + 1] - entry, bits_left = changed ? NEVER : before;
    if (changed ? limit > 0.0f : slot == OWN && before >= NEVER)
        bits_left = residual_bits(pair, codes, left, top, side, noise, limit);
    costs[2 * (i64)item] = bits_left;
    costs[2 * (i64)item + 1] = entry;
}
