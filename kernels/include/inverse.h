// The inverse transform of a whole block, on arrays of 16x16 numbers in reading order.
//
// Most levels are 0. So the first pass adds one row of the basis for each level that is not, and the second goes only
// as far down as the last of those. The lanes run along a row of the block; a leaf that is narrower reads zeros beside
// it.
//
// With lanes, an item's arrays lie together. With one lane they lie in a buffer where those of 32 items alternate, so
// that a GPU's neighbouring threads read neighbouring words. An array is a `WORK` pointer, and its number n is at
// `AT(n)`.

#include "include/residual.h"

#if LANES == 1
#define WORK GLOBAL
#define WORK_STRIDE 32
#else
#define WORK
#define WORK_STRIDE 1
#endif
#define AT(n) ((n) * WORK_STRIDE)
#define EACH_VECTOR(n) for (int n = 0; n < BLOCK_PIXELS; n += LANES)

typedef struct { int tier, left, top; } Leaf;

INLINE Leaf leaf_at(int tier, int z) {
    Leaf leaf = {tier, CELL * even_bits(z), CELL * even_bits(z >> 1)};
    return leaf;
}

INLINE void clear_block(WORK int *block) { EACH_VECTOR(n) store_i(block + AT(n), splat_i(0)); }

// One channel of the base under the block whose corner has these texels.
INLINE void fill_with_base(WORK int *totals, GLOBAL const sample *base, int channels, BaseTexels t) {
    int a = base[(t.upper + t.left) * channels], b = base[(t.upper + t.right) * channels];
    int c = base[(t.lower + t.left) * channels], d = base[(t.lower + t.right) * channels];
    ROLLED for (int x = 0; x < BLOCK_SIDE; x += LANES) {
        vi fx = t.fx + 2 * (x + lane_index()), upper = 64 * a + (b - a) * fx, rise = 64 * c + (d - c) * fx - upper;
        vi total = 2 * (64 * upper + rise * t.fy);
        UNROLL for (int y = 0; y < BLOCK_SIDE; y++, total += 4 * rise) store_i(totals + AT(y * BLOCK_SIDE + x), total);
    }
}

// The first pass, for one coefficient. `rows` is all zeros before a leaf's first.
INLINE void add_coefficient(WORK int *rows, GLOBAL const int *basis, Leaf leaf, int u, int v, int value) {
    int first = leaf.left & -LANES, side = BLOCK_SIDE >> leaf.tier;
    basis += u * BASIS_STRIDE + first - leaf.left, rows += AT(v * BLOCK_SIDE + first);
    UNROLL for (int x = 0; x < BLOCK_SIDE; x += LANES)
        if (x < side) store_i(rows + AT(x), load_i(rows + AT(x)) + value * load_i(basis + x));
}

// `count` rows from y on, and their mirror images, which have the same terms with the odd ones negated.
INLINE void add_mirrored_rows(WORK const int *rows, GLOBAL const int *basis, int side, int last_v, int y, int count,
                              WORK int *sums) {
    vi even[4], odd[4];
    UNROLL for (int n = 0; n < count; n++) even[n] = odd[n] = splat_i(0);
    ROLLED for (int v = 0; v <= last_v; v += 2) {
        vi upper = load_i(rows + AT(v * BLOCK_SIDE)), lower = load_i(rows + AT((v + 1) * BLOCK_SIDE));
        UNROLL for (int n = 0; n < count; n++) {
            even[n] += upper * basis[v * BASIS_STRIDE + y + n];
            odd[n] += lower * basis[(v + 1) * BASIS_STRIDE + y + n];
        }
    }
    UNROLL for (int n = 0; n < count; n++) {
        WORK int *own = sums + AT((y + n) * BLOCK_SIDE), *mirrored = sums + AT((side - 1 - y - n) * BLOCK_SIDE);
        store_i(own, load_i(own) + even[n] + odd[n]);
        store_i(mirrored, load_i(mirrored) + even[n] - odd[n]);
    }
}

// The second pass, which adds the leaf to `sums` and leaves `rows` all zeros.
OUTLINED void finish_leaf(WORK int *rows, GLOBAL const int *basis, Leaf leaf, int last_v, WORK int *sums) {
    int side = BLOCK_SIDE >> leaf.tier;
    ROLLED for (int x = leaf.left & -LANES; x < leaf.left + side; x += LANES) {
        WORK int *column = sums + AT(leaf.top * BLOCK_SIDE + x);
        if (side == CELL) add_mirrored_rows(rows + AT(x), basis, side, last_v, 0, 2, column);
        else ROLLED for (int y = 0; y < side / 2; y += 4)
            add_mirrored_rows(rows + AT(x), basis, side, last_v, y, 4, column);
        for (int v = 0; v < side; v += CELL)
            UNROLL for (int n = 0; n < CELL; n++) store_i(rows + AT((v + n) * BLOCK_SIDE + x), splat_i(0));
    }
}

// Adds one axis's sums to the totals of one or three channels.
INLINE void add_axis(WORK const int *sums, int step, const int *terms, int channels, WORK int *totals) {
    EACH_VECTOR(n) {
        vi value = AXIS_VALUE(load_i(sums + AT(n)), step);
        UNROLL for (int c = 0; c < 3; c++) if (c < channels) {
            WORK int *own = totals + AT(c * BLOCK_PIXELS + n);
            store_i(own, load_i(own) + value * terms[c]);
        }
    }
}
