// Draws the base and the residual of a whole block at once, where there are lanes.
//
// `totals` is int[CHANNELS][BLOCK_PIXELS].

#include "decode/stream.h"
#include "include/inverse.h"

OUTLINED void start_with_base(const Source *s, int column, int row, int *totals) {
    BaseTexels t = base_texels(s->image[WIDTH], s->image[HEIGHT], column * BLOCK_SIDE, row * BLOCK_SIDE);
    GLOBAL const sample *base = (GLOBAL const sample *)(s->map + MAX(s->image[BASE_AT], 0));
    ROLLED for (int c = 0; c < CHANNELS; c++)
        if (s->image[BASE_AT] < 0) clear_block(totals + c * BLOCK_PIXELS);
        else fill_with_base(totals + c * BLOCK_PIXELS, base + c, CHANNELS, t);
}

// Takes one list through the first pass. Gives its last row of coefficients, or -1 if it is empty.
INLINE int read_coefficients(GLOBAL const int *tables, Stream *s, int slope, Leaf leaf, int scan, int axis, int *rows) {
    GLOBAL const int *basis = basis_of(tables, leaf.tier);
    GLOBAL const int *places = places_of(tables, leaf.tier, scan);
    List list = start_list(BLOCK_PIXELS >> 2 * leaf.tier, axis, FIRST_IN_LEAF + axis, 0);
    int last_v = -1;
    while (next_level(tables, s, &list)) {
        GLOBAL const int *place = places + list.place;
        int value = list.level * weight_of(slope, BYTE_IN(place, PLACE_ORDER)) << leaf.tier;
        add_coefficient(rows, basis, leaf, BYTE_IN(place, PLACE_U), BYTE_IN(place, PLACE_V), value);
        last_v = MAX(last_v, BYTE_IN(place, PLACE_V)), list.band = BYTE_IN(place, NEXT_BAND);
    }
    return last_v;
}

OUTLINED int read_leaf(GLOBAL const int *tables, Stream *stream, int slope, Leaf leaf, int scan, int axis, int *rows) {
    Stream s = *stream;  // a copy stays in registers
    Leaf whole = {0, 0, 0}, quarter = {1, leaf.left, leaf.top};  // the usual tiers get loops of their own
    int last_v = leaf.tier == 0   ? read_coefficients(tables, &s, slope, whole, scan, axis, rows)
                 : leaf.tier == 1 ? read_coefficients(tables, &s, slope, quarter, scan, axis, rows)
                                  : read_coefficients(tables, &s, slope, leaf, scan, axis, rows);
    *stream = s;
    return last_v;
}

INLINE void add_whole_transform(const Source *source, Stream *s, int is_alpha, int step, int *totals) {
    GLOBAL const u32 *residual = source->map + source->image[RESIDUAL_AT];
    int splits = read_splits(s), axes = is_alpha ? 1 : axes_of(residual), used = 0;
    int rows[BLOCK_PIXELS], sums[COLOURS][BLOCK_PIXELS];
    clear_block(rows);
    for (int z = 0; z < BLOCK_CELLS; z += cells_in_tier(tier_at(splits, z))) {
        Leaf leaf = leaf_at(tier_at(splits, z), z);
        int scan = take_bits(s, 2);
        for (int axis = 0; axis < (scan ? axes : 0); axis++) {
            int last_v = read_leaf(source->tables, s, slope_of(residual), leaf, scan, axis, rows);
            if (last_v < 0) continue;
            if (!(used >> axis & 1)) clear_block(sums[axis]);
            used |= 1 << axis;
            finish_leaf(rows, basis_of(source->tables, leaf.tier), leaf, last_v, sums[axis]);
        }
    }
    for (int axis = 0; axis < axes; axis++) {
        if (!(used >> axis & 1)) continue;
        int terms[3], alpha_terms[3] = {AXIS_ONE, 0, 0};
        UNROLL for (int c = 0; c < 3; c++) terms[c] = axis_term(residual[axis], c);
        if (ALPHA && is_alpha) add_axis(sums[axis], step, alpha_terms, 1, totals);
        else add_axis(sums[axis], step, terms, COLOURS, totals);
    }
}

OUTLINED void add_whole_samples(const Source *source, Stream *stream, int is_alpha, int *totals) {
    Stream s = *stream;
    int step = read_sample_step(&s) << TOTAL_SHIFT, sums[BLOCK_PIXELS];
    int axes = is_alpha ? 1 : axes_of(source->map + source->image[RESIDUAL_AT]);
    for (int axis = 0; axis < axes; axis++) {
        int sums_across = take_bits(&s, 1), sums_down = take_bits(&s, 1);
        List list = start_list(BLOCK_PIXELS, axis, FIRST_IN_SAMPLES, SAMPLES_BAND);
        clear_block(sums);
        while (next_level(source->tables, &s, &list)) sums[list.place] = list.level;
        for (int v = 0; v < BLOCK_SIDE && carries_on(sums_across, sums_down, v); v++)
            for (int u = 1; u < BLOCK_SIDE; u++) sums[v * BLOCK_SIDE + u] += sums[v * BLOCK_SIDE + u - 1];
        // By now a first column's level is in all of its row, if rows are summed; so it goes down in all of them.
        for (int v = 1; v < BLOCK_SIDE && (sums_across | sums_down); v++) {
            int above = sums[(v - 1) * BLOCK_SIDE];
            for (int n = v * BLOCK_SIDE; n < (v + 1) * BLOCK_SIDE; n += LANES)
                store_i(sums + n, load_i(sums + n) + (sums_down ? load_i(sums + n - BLOCK_SIDE) : splat_i(above)));
        }
        for (int c = 0; c < (is_alpha ? 1 : COLOURS); c++)
            if (axis == 0 || c == 2 * axis - 2) EACH_VECTOR(n) {
                int *own = totals + c * BLOCK_PIXELS + n;
                store_i(own, load_i(own) + step * load_i(sums + n));
            }
    }
    *stream = s;
}

// `totals` has the prediction.
OUTLINED void add_residual(const Source *source, int column, int row, int *totals) {
    Stream s;
    int step;
    if (!open_block(source, column, row, &s, &step)) return;
    ROLLED for (int is_alpha = ALPHA; is_alpha >= 0; is_alpha--) {
        Part part = read_part(&s);
        int *own = totals + is_alpha * COLOURS * BLOCK_PIXELS;
        if (part.drops_prediction)
            for (int c = 0; c < (is_alpha ? 1 : COLOURS); c++) clear_block(own + c * BLOCK_PIXELS);
        if (part.has_transform) add_whole_transform(source, &s, is_alpha, step, own);
        if (part.has_samples) add_whole_samples(source, &s, is_alpha, own);
    }
}
