// Draws a square window of 1 or 4 pixels a side in registers, for scattered reads and a shared page's texels.
//
// A block's stream has to be parsed from its start, but nothing needs to be kept of it. Each level of a leaf that the
// window meets is added straight to the window's sums, by the basis at those pixels.

#include "decode/stream.h"

#define WINDOW_PIXELS (CELL * CELL)
#define EACH_IN_WINDOW(n, side) UNROLL for (int n = 0; n < (side) * (side); n++)

// `dropped` has a bit for each pixel whose colours have no prediction, and from bit 16 on one for each such alpha.
typedef struct { int totals[WINDOW_PIXELS][CHANNELS]; u32 dropped; } Pixels;

// What one unit along an axis adds to each stored channel.
INLINE void transform_terms(GLOBAL const u32 *residual, int is_alpha, int axis, int *terms) {
    UNROLL for (int c = 0; c < CHANNELS; c++)
        terms[c] = c == COLOURS ? AXIS_ONE * is_alpha : axis_term(residual[axis], c) * !is_alpha;
}

INLINE void sample_terms(int is_alpha, int axis, int step, int *terms) {
    UNROLL for (int c = 0; c < CHANNELS; c++)
        terms[c] = step * (c == COLOURS ? is_alpha : !is_alpha && (axis == 0 || c == 2 * axis - 2));
}

// Below, (x, y) is the window's corner, counted from the block's.

INLINE void add_to_window(Pixels *p, int side, const int *values, const int *terms) {
    EACH_IN_WINDOW(n, side) UNROLL for (int c = 0; c < CHANNELS; c++) p->totals[n][c] += values[n] * terms[c];
}

// One list of a leaf. `across` and `down` are its basis, from the window's corner on. The sums lack the tier's shift.
INLINE void sum_list(GLOBAL const int *tables, Stream *stream, GLOBAL const int *places, int count, int axis, int slope,
                     GLOBAL const int *across, GLOBAL const int *down, int side, int *sums) {
    Stream s = *stream;  // copies stay in registers
    List list = start_list(count, axis, FIRST_IN_LEAF + axis, 0);
    int own[WINDOW_PIXELS];
    EACH_IN_WINDOW(n, side) own[n] = 0;
    while (next_level(tables, &s, &list)) {
        GLOBAL const int *place = places + list.place;
        GLOBAL const int *row = across + BYTE_IN(place, PLACE_U) * BASIS_STRIDE;
        GLOBAL const int *column = down + BYTE_IN(place, PLACE_V) * BASIS_STRIDE;
        int value = list.level * weight_of(slope, BYTE_IN(place, PLACE_ORDER));
#ifdef BACKEND_CPU  // compilers do not find these vectors by themselves
        typedef int Row __attribute__((vector_size(4 * CELL), aligned(4)));
        if (side == CELL)
            UNROLL for (int n = 0; n < CELL; n++) ((Row *)own)[n] += value * *(const Row *)row * column[n];
        else
#endif
        EACH_IN_WINDOW(n, side) own[n] += value * row[n % side] * column[n / side];
        list.band = BYTE_IN(place, NEXT_BAND);
    }
    EACH_IN_WINDOW(n, side) sums[n] = own[n];
    *stream = s;
}

// Each of these has a CPU's registers to itself.
#define LIST_ARGUMENTS GLOBAL const int *tables, Stream *s, GLOBAL const int *places, int count, int axis

OUTLINED void pass_list(LIST_ARGUMENTS) { sum_list(tables, s, places, count, axis, 0, tables, tables, 0, 0); }

OUTLINED void sum_for_pixel(LIST_ARGUMENTS, int slope, GLOBAL const int *across, GLOBAL const int *down, int *sums) {
    sum_list(tables, s, places, count, axis, slope, across, down, 1, sums);
}

OUTLINED void sum_for_cell(LIST_ARGUMENTS, int slope, GLOBAL const int *across, GLOBAL const int *down, int *sums) {
    sum_list(tables, s, places, count, axis, slope, across, down, CELL, sums);
}

// Unless it has to go `to_the_end`, it stops after the last leaf that the window meets.
INLINE void add_transform(const Source *source, Stream *s, int is_alpha, int step, int to_the_end, int x, int y,
                          int side, Pixels *p) {
    GLOBAL const u32 *residual = source->map + source->image[RESIDUAL_AT];
    int splits = read_splits(s), axes = is_alpha ? 1 : axes_of(residual), slope = slope_of(residual);
    int last_x = MIN(x + side, BLOCK_SIDE) - 1, last_y = MIN(y + side, BLOCK_SIDE) - 1;
    int last_z = to_the_end ? BLOCK_CELLS - 1 : spread_bits(last_x / CELL) | spread_bits(last_y / CELL) << 1;
    ROLLED for (int z = 0; z <= last_z;) {
        int tier = tier_at(splits, z), scan = take_bits(s, 2), leaf_side = BLOCK_SIDE >> tier;
        int i = x - CELL * even_bits(z), j = y - CELL * even_bits(z >> 1);
        int is_met = i > -side && i < leaf_side && j > -side && j < leaf_side;
        GLOBAL const int *basis = basis_of(source->tables, tier);
        GLOBAL const int *across = basis + is_met * i, *down = basis + is_met * j;
        z += cells_in_tier(tier);
        ROLLED for (int axis = 0; axis < (scan ? axes : 0); axis++) {
            GLOBAL const int *places = places_of(source->tables, tier, scan);
            int sums[WINDOW_PIXELS], terms[CHANNELS], count = leaf_side * leaf_side;
#ifdef BACKEND_CPU  // a warp's threads do better to stay in one loop
            if (!is_met) {
                pass_list(source->tables, s, places, count, axis);
                continue;
            }
#endif
            if (side == 1) sum_for_pixel(source->tables, s, places, count, axis, slope, across, down, sums);
            else sum_for_cell(source->tables, s, places, count, axis, slope, across, down, sums);
            EACH_IN_WINDOW(n, side) sums[n] = AXIS_VALUE(is_met ? sums[n] << tier : 0, step);
            transform_terms(residual, is_alpha, axis, terms);
            add_to_window(p, side, sums, terms);
        }
    }
}

// Whether a level at column `at` of the block counts for this column.
INLINE int counts_for(int column, int at, int carries) { return (column >= at) & (column <= (carries ? 15 : at)); }

INLINE void add_samples(const Source *source, Stream *s, int is_alpha, int x, int y, int side, Pixels *p) {
    int step = read_sample_step(s) << TOTAL_SHIFT;
    int axes = is_alpha ? 1 : axes_of(source->map + source->image[RESIDUAL_AT]);
    ROLLED for (int axis = 0; axis < axes; axis++) {
        int sums_across = take_bits(s, 1), sums_down = take_bits(s, 1), sums[WINDOW_PIXELS], terms[CHANNELS];
        List list = start_list(BLOCK_PIXELS, axis, FIRST_IN_SAMPLES, SAMPLES_BAND);
        EACH_IN_WINDOW(n, side) sums[n] = 0;
        while (next_level(source->tables, s, &list)) {
            int u = (int)list.place & 15, v = (int)list.place >> 4, across[CELL], down[CELL];
            UNROLL for (int n = 0; n < side; n++) {
                across[n] = list.level * counts_for(x + n, u, carries_on(sums_across, sums_down, v));
                down[n] = counts_for(y + n, v, carries_on(sums_down, sums_across, u));
            }
            EACH_IN_WINDOW(n, side) sums[n] += across[n % side] * down[n / side];
        }
        sample_terms(is_alpha, axis, step, terms);
        add_to_window(p, side, sums, terms);
    }
}

INLINE u32 pixels_in_block(int x, int y, int side) {
    u32 mask = 0;
    EACH_IN_WINDOW(n, side) mask |= (u32)(counts_for(x + n % side, 0, 1) & counts_for(y + n / side, 0, 1)) << n;
    return mask;
}

// The residual of the window whose corner is this pixel of the image. What overhangs the image may be anything.
INLINE void residual_window(const Source *source, int left, int top, int side, Pixels *p) {
    int last_column = (MIN(left + side, source->image[WIDTH]) - 1) / BLOCK_SIDE;
    int last_row = (MIN(top + side, source->image[HEIGHT]) - 1) / BLOCK_SIDE;
    EACH_IN_WINDOW(n, side) UNROLL for (int c = 0; c < CHANNELS; c++) p->totals[n][c] = 0;
    p->dropped = 0;
    ROLLED for (int row = MAX(top, 0) / BLOCK_SIDE; row <= last_row; row++)
        ROLLED for (int column = MAX(left, 0) / BLOCK_SIDE; column <= last_column; column++) {
            Stream s;
            int step, x = left - column * BLOCK_SIDE, y = top - row * BLOCK_SIDE;
            if (!open_block(source, column, row, &s, &step)) continue;
            ROLLED for (int is_alpha = ALPHA; is_alpha >= 0; is_alpha--) {
                Part part = read_part(&s);
                if (part.drops_prediction) p->dropped |= pixels_in_block(x, y, side) << 16 * is_alpha;
                if (part.has_transform)
                    add_transform(source, &s, is_alpha, step, is_alpha | part.has_samples, x, y, side, p);
                if (part.has_samples) add_samples(source, &s, is_alpha, x, y, side, p);
            }
        }
}

INLINE void base_pixel(const Source *source, int x, int y, int *totals) {
    UNROLL for (int c = 0; c < CHANNELS; c++) totals[c] = 0;
    if (source->image[BASE_AT] < 0) return;
    GLOBAL const sample *base = (GLOBAL const sample *)(source->map + source->image[BASE_AT]);
    BaseTexels t = base_texels(source->image[WIDTH], source->image[HEIGHT], x, y);
    UNROLL for (int c = 0; c < CHANNELS; c++) {
        int upper = base[(t.upper + t.left) * CHANNELS + c] * (64 - t.fx) +
                    base[(t.upper + t.right) * CHANNELS + c] * t.fx;
        int lower = base[(t.lower + t.left) * CHANNELS + c] * (64 - t.fx) +
                    base[(t.lower + t.right) * CHANNELS + c] * t.fx;
        totals[c] = 2 * (upper * (64 - t.fy) + lower * t.fy);
    }
}

// Takes the window's first pixel, from its prediction to its samples, and moves the others up. A loop over the pixels
// then needs no index that varies, which would push them out of a GPU's registers.
INLINE void take_pixel(Pixels *p, int side, int *pixel) {
    UNROLL for (int c = 0; c < CHANNELS; c++)
        pixel[c] = sample_of(p->totals[0][c] + (p->dropped >> 16 * (c == COLOURS) & 1 ? 0 : pixel[c]));
    UNROLL for (int n = 1; n < side * side; n++) UNROLL for (int c = 0; c < CHANNELS; c++)
        p->totals[n - 1][c] = p->totals[n][c];
    p->dropped >>= 1;
}
