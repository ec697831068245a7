// Draws one column of a block, 16 pixels high. That is a GPU thread's share of a rectangle.
//
// The 16 threads of a block read the same bits and loop alike, and then write neighbouring pixels. The transform is
// separable, and a column needs nothing of the others. So a token costs a thread one product, which it adds to a row's
// sum, and the second pass goes only as far down as the list's last row.
//
// A token names its row, and registers cannot be indexed. So `column` is COLUMN_WORDS of KEPT memory: the totals as
// [channel][y], after the rows' sums.

#include "decode/pixels.h"

INLINE int *totals_in(int *column, int channel) { return column + COLUMN_TOTALS + channel * BLOCK_SIDE; }

INLINE void predict_column(const Source *s, int x, int top, int bottom, int *column) {
    int first[CHANNELS], second[CHANNELS];  // the base is straight within a block
    base_pixel(s, x, top & -BLOCK_SIDE, first);
    base_pixel(s, x, (top & -BLOCK_SIDE) + 1, second);
    UNROLL for (int y = 0; y < BLOCK_SIDE; y++)
        UNROLL for (int c = 0; c < CHANNELS; c++) totals_in(column, c)[y] = first[c] + y * (second[c] - first[c]);
    if (!s->image[HAS_ENTRIES]) return;
    ROLLED for (int y = top; y < bottom; y++) {
        int drawn[CHANNELS];
        if (!entry_pixel(s, x, y, drawn)) continue;
        UNROLL for (int c = 0; c < CHANNELS; c++) totals_in(column, c)[y & (BLOCK_SIDE - 1)] = drawn[c];
    }
}

INLINE void add_to_column(int *column, int y, int value, const int *terms) {
    UNROLL for (int c = 0; c < CHANNELS; c++) totals_in(column, c)[y] += value * terms[c];
}

// The first pass, for one list. `across` is the leaf's basis at this column. Gives the last row that has a level.
INLINE int sum_rows(GLOBAL const int *tables, Stream *s, int tier, int scan, int axis, int slope,
                    GLOBAL const int *across, int *rows) {
    GLOBAL const int *places = places_of(tables, tier, scan);
    List list = start_list(BLOCK_PIXELS >> 2 * tier, axis, FIRST_IN_LEAF + axis, 0);
    int last_v = -1;
    while (next_level(tables, s, &list)) {
        GLOBAL const int *place = places + list.place;
        int u = BYTE_IN(place, PLACE_U), v = BYTE_IN(place, PLACE_V);
        int value = list.level * weight_of(slope, BYTE_IN(place, PLACE_ORDER));
        last_v = MAX(last_v, v), list.band = BYTE_IN(place, NEXT_BAND);
        rows[v] += value * across[u * BASIS_STRIDE];
    }
    return last_v;
}

// The second pass, which leaves the rows' sums at 0.
INLINE void add_leaf_to_column(GLOBAL const int *basis, int tier, int top, int last_v, int step, const int *terms,
                               int *column) {
    ROLLED for (int y = 0; y < BLOCK_SIDE >> tier; y += CELL) {
        int sums[CELL] = {0, 0, 0, 0};
        ROLLED for (int v = 0; v <= last_v; v++) {
            int down[CELL];
            load_four(down, basis + v * BASIS_STRIDE + y);
            UNROLL for (int n = 0; n < CELL; n++) sums[n] += column[v] * down[n];
        }
        UNROLL for (int n = 0; n < CELL; n++)
            add_to_column(column, top + y + n, AXIS_VALUE(sums[n] << tier, step), terms);
    }
    UNROLL for (int v = 0; v < BLOCK_SIDE; v++) column[v] = 0;
}

// A column that lies beside a leaf reads the zeros beside its basis.
INLINE void add_column_transform(const Source *source, Stream *s, int is_alpha, int step, int x, int *column) {
    GLOBAL const u32 *residual = source->map + source->image[RESIDUAL_AT];
    int splits = read_splits(s), axes = is_alpha ? 1 : axes_of(residual), slope = slope_of(residual);
    ROLLED for (int z = 0; z < BLOCK_CELLS; z += cells_in_tier(tier_at(splits, z))) {
        int tier = tier_at(splits, z), scan = take_bits(s, 2);
        int left = CELL * even_bits(z), top = CELL * even_bits(z >> 1);
        GLOBAL const int *basis = basis_of(source->tables, tier);
        ROLLED for (int axis = 0; axis < (scan ? axes : 0); axis++) {
            int last_v = sum_rows(source->tables, s, tier, scan, axis, slope, basis + x - left, column);
            if (last_v < 0) continue;
            int terms[CHANNELS];
            transform_terms(residual, is_alpha, axis, terms);
            add_leaf_to_column(basis, tier, top, last_v, step, terms, column);
        }
    }
}

// Here a row's sum is its difference from the row above, so a level that counts for one row is taken back in the next.
INLINE void add_column_samples(const Source *source, Stream *s, int is_alpha, int x, int *column) {
    int step = read_sample_step(s) << TOTAL_SHIFT;
    int axes = is_alpha ? 1 : axes_of(source->map + source->image[RESIDUAL_AT]);
    ROLLED for (int axis = 0; axis < axes; axis++) {
        int sums_across = take_bits(s, 1), sums_down = take_bits(s, 1), terms[CHANNELS], sum = 0;
        List list = start_list(BLOCK_PIXELS, axis, FIRST_IN_SAMPLES, SAMPLES_BAND);
        while (next_level(source->tables, s, &list)) {
            int u = (int)list.place % BLOCK_SIDE, v = (int)list.place / BLOCK_SIDE;
            int level = list.level * counts_for(x, u, carries_on(sums_across, sums_down, v));
            column[v] += level;
            if (!carries_on(sums_down, sums_across, u) && v + 1 < BLOCK_SIDE) column[v + 1] -= level;
        }
        sample_terms(is_alpha, axis, step, terms);
        ROLLED for (int y = 0; y < BLOCK_SIDE; y++) {
            sum += column[y], column[y] = 0;
            add_to_column(column, y, sum, terms);
        }
    }
}

// The image's column x from `top` to `bottom`, which lie in one block.
INLINE void draw_column(const Source *source, int x, int top, int bottom, int *column) {
    Stream s;
    int step;
    predict_column(source, x, top, bottom, column);
    if (!open_block(source, (u32)x / BLOCK_SIDE, (u32)top / BLOCK_SIDE, &s, &step)) return;
    UNROLL for (int v = 0; v < BLOCK_SIDE; v++) column[v] = 0;
    ROLLED for (int is_alpha = ALPHA; is_alpha >= 0; is_alpha--) {
        Part part = read_part(&s);
        if (part.drops_prediction)
            ROLLED for (int n = 0; n < (is_alpha ? 1 : COLOURS) * BLOCK_SIDE; n++)
                totals_in(column, is_alpha * COLOURS)[n] = 0;
        if (part.has_transform) add_column_transform(source, &s, is_alpha, step, x & (BLOCK_SIDE - 1), column);
        if (part.has_samples) add_column_samples(source, &s, is_alpha, x & (BLOCK_SIDE - 1), column);
    }
}

// Of a column that has been drawn, the pixel in the image's row y, in the image's own channels.
INLINE void column_pixel(const Source *s, int *column, int y, int *pixel) {
    UNROLL for (int c = 0; c < CHANNELS; c++) pixel[c] = sample_of(totals_in(column, c)[y & (BLOCK_SIDE - 1)]);
    finish_compact(s, pixel);
}
