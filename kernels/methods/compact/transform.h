// Codes what a part's prediction leaves as a quadtree of DCT leaves.
//
// The block is transformed once for each tier. Every node then gets a cost and a scan: a quick estimate from the sizes
// of its coefficients or, at a higher effort, what its levels really come to. The cheapest tree is written.

#include "methods/compact/levels.h"

// The estimate of a coefficient's cost in bits is ESTIMATE_BITS * log2(1 + ESTIMATE_GAIN * its square).
#define ESTIMATE_BITS 0.6f
#define ESTIMATE_GAIN 8.0f
#define LEAF_BITS 4.0f     // for a leaf's scan and the ends of its lists
#define STREAM_BITS 14.0f  // for a block's offset and scale, which it saves by having no stream

// Pixels that nobody cares about take after those near them, which is far cheaper than an edge.
OUTLINED void fill_uncared(WORK const int *limits, WORK float *rest) {
    int first_row = -1;
    for (int y = 0; y < BLOCK_SIDE; y++) {
        int row = y * BLOCK_SIDE, first = 0;
        while (first < BLOCK_SIDE && limits[AT(row + first)] == UNCARED) first++;
        for (int x = 0; x < BLOCK_SIDE; x++) {
            if (limits[AT(row + x)] != UNCARED) continue;
            if (first < BLOCK_SIDE) rest[AT(row + x)] = rest[AT(row + (x < first ? first : x - 1))];
            else rest[AT(row + x)] = first_row < 0 ? 0.0f : rest[AT(row - BLOCK_SIDE + x)];
        }
        if (first == BLOCK_SIDE || first_row >= 0) continue;
        first_row = y;
        for (int n = 0; n < row; n++) rest[AT(n)] = rest[AT(row + n % BLOCK_SIDE)];
    }
    for (int visit = 0; visit < 2 * PLANE; visit++) {  // one sweep of smoothing each way
        int n = visit < PLANE ? visit : 2 * PLANE - 1 - visit, x = n % BLOCK_SIDE, y = n / BLOCK_SIDE;
        if (limits[AT(n)] != UNCARED) continue;
        rest[AT(n)] = 0.25f * (rest[AT(n - (x > 0))] + rest[AT(n + (x < 15))] + rest[AT(n - 16 * (y > 0))] +
                               rest[AT(n + 16 * (y < 15))]);
    }
}

// One axis's coefficients for leaves of one tier, which is a constant here.
INLINE void transform_tier(const Coder *c, int tier, int axis) {
    GLOBAL const float *matrix = c->analysis + FORWARD_AT + tier * PLANE;
    WORK float *rest = floats_at(c, REST + axis * PLANE), *half_done = floats_at(c, HALF_DONE);
    WORK float *out = floats_at(c, COEFFICIENTS + (3 * tier + axis) * PLANE);
    int side = BLOCK_SIDE >> tier, reach = MAX(side, LANES);
    threads_meet();
    ROLLED for (int u = 0; u < BLOCK_SIDE; u += LANES)
        ROLLED for (int y = 0; y < BLOCK_SIDE; y += 4) {
            vf sums[4];
            UNROLL for (int n = 0; n < 4; n++) sums[n] = splat_f(0.0f);
            ROLLED for (int x = u & -reach; x < (u & -reach) + reach; x++) {
                vf terms = load_f(matrix + x * BLOCK_SIDE + u);
                UNROLL for (int n = 0; n < 4; n++) sums[n] += rest[AT((y + n) * BLOCK_SIDE + x)] * terms;
            }
            UNROLL for (int n = 0; n < 4; n++) store_f(half_done + AT((y + n) * BLOCK_SIDE + u), sums[n]);
        }
    ROLLED for (int u = 0; u < BLOCK_SIDE; u += LANES)
        ROLLED for (int v = 0; v < BLOCK_SIDE; v += 4) {
            vf sums[4];
            UNROLL for (int n = 0; n < 4; n++) sums[n] = splat_f(0.0f);
            ROLLED for (int y = v & -side; y < (v & -side) + side / 2; y++) {  // with its mirror image
                vf upper = load_f(half_done + AT(y * BLOCK_SIDE + u));
                vf lower = load_f(half_done + AT((y ^ (side - 1)) * BLOCK_SIDE + u));
                UNROLL for (int n = 0; n < 4; n++)
                    sums[n] += (n % 2 ? upper - lower : upper + lower) * matrix[y * BLOCK_SIDE + v + n];
            }
            UNROLL for (int n = 0; n < 4; n++) {
                vf order = load_f(c->analysis + ORDERS_AT + tier * PLANE + (v + n) * BLOCK_SIDE + u);
                vf weight = to_f(32 + (to_i(order) * c->settings[SLOPE] >> 5));
                store_f(out + AT((v + n) * BLOCK_SIDE + u), sums[n] * 32.0f / weight);
            }
        }
}

INLINE WORK const float *leaf_coefficients(const Coder *c, Leaf leaf, int axis) {
    return floats_at(c, COEFFICIENTS + (3 * leaf.tier + axis) * PLANE + leaf.top * BLOCK_SIDE + leaf.left);
}

// What a leaf's levels cost, less all zeros and no bits; 0 if it is better left empty. `lasts` has a word for each
// axis.
INLINE float choose_leaf(const Coder *c, Leaf leaf, int scan, WORK int *lasts) {
    float cost = 0.0f;
    threads_meet();
    ROLLED EACH_SHARED_OUT(axis, c->axes) {
        int last, count = BLOCK_PIXELS >> 2 * leaf.tier;
        cost += choose_levels(c, leaf_coefficients(c, leaf, axis), scan_of(c->tables, leaf.tier, scan),
                              count, axis, &last);
        lasts[AT(axis)] = last;
    }
    threads_meet();
    cost = sum_of_threads(cost);
    return MIN(cost, 0.0f);
}

// Gives the nodes of one tier their costs and scans.
OUTLINED void weigh_nodes(const Coder *c, int tier) {
    enum { ESTIMATE, ENERGY, LATER_IN_2, LATER_IN_3, KINDS_OF_SUM };
    WORK float *columns = floats_at(c, HALF_DONE);  // [kind][band of four rows][column]
    for (int at = 0; at < 4 * BLOCK_SIDE; at += LANES) {
        vf sums[KINDS_OF_SUM];
        UNROLL for (int kind = 0; kind < KINDS_OF_SUM; kind++) sums[kind] = splat_f(0.0f);
        ROLLED for (int row = 0; row < CELL; row++) {
            int n = (at / BLOCK_SIDE * CELL + row) * BLOCK_SIDE + at % BLOCK_SIDE;
            vf product = splat_f(1.0f);
            for (int axis = 0; axis < c->axes; axis++) {
                vf size = load_f(floats_at(c, COEFFICIENTS + (3 * tier + axis) * PLANE + n));
                product *= min_f(1.0f + ESTIMATE_GAIN * size * size, splat_f(1e12f)), sums[ENERGY] += size * size;
            }
            vf estimate = rough_log2(product), telling = max_f(estimate - 1.5f, splat_f(0.0f));
            sums[ESTIMATE] += estimate;
            sums[LATER_IN_2] += telling * load_f(c->analysis + LATER_AT + 2 * tier * PLANE + n);
            sums[LATER_IN_3] += telling * load_f(c->analysis + LATER_AT + (2 * tier + 1) * PLANE + n);
        }
        UNROLL for (int kind = 0; kind < KINDS_OF_SUM; kind++) store_f(columns + AT(kind * 64 + at), sums[kind]);
    }
    threads_meet();
    ROLLED for (int number = 0; number < 1 << 2 * tier; number++) {
        Leaf leaf = leaf_at(tier, number * cells_in_tier(tier));
        float sums[KINDS_OF_SUM] = {0.0f, 0.0f, 0.0f, 0.0f};
        for (int band = leaf.top / CELL; band < leaf.top / CELL + (4 >> tier); band++)
            for (int x = leaf.left; x < leaf.left + (BLOCK_SIDE >> tier); x++)
                UNROLL for (int kind = 0; kind < KINDS_OF_SUM; kind++)
                    sums[kind] += columns[AT(kind * 64 + band * 16 + x)];
        int scan = MIN(sums[LATER_IN_2], sums[LATER_IN_3]) >= 0.0f ? 1 : sums[LATER_IN_2] < sums[LATER_IN_3] ? 2 : 3;
        float cost = c->lambda * (LEAF_BITS + ESTIMATE_BITS * sums[ESTIMATE]);
        if (c->settings[CODES_EACH_TIER]) {
            int tries_all = c->settings[CODES_EACH_SCAN], guess = scan;
            cost = NEVER;
            ROLLED for (int tried = tries_all ? 1 : guess; tried <= (tries_all ? 3 : guess); tried++) {
                float own = sums[ENERGY] + 2 * c->lambda + choose_leaf(c, leaf, tried, ints_at(c, NODE_SCANS + NODES));
                if (own < cost) cost = own, scan = tried;
            }
        }
        if (!IS_FIRST_THREAD) continue;
        *floats_at(c, NODE_COSTS + first_node(tier) + number) = cost;
        *ints_at(c, NODE_SCANS + first_node(tier) + number) = scan;
    }
    threads_meet();
}

// The block's flag and then its quarters', as the stream has them.
INLINE int cheapest_splits(const Coder *c) {
    WORK const float *costs = floats_at(c, NODE_COSTS);
    float in_quarters = 4 * c->lambda;
    int splits = 1, tiers = c->settings[TIERS_TRIED];
    ROLLED for (int quarter = 0; quarter < 4; quarter++) {
        float own = costs[AT(1 + quarter)], in_cells = tiers > 2 ? 0.0f : NEVER;
        UNROLL for (int n = 0; n < 4; n++) in_cells += tiers > 2 ? costs[AT(first_node(2) + 4 * quarter + n)] : 0.0f;
        in_quarters += MIN(own, in_cells), splits |= (in_cells < own) << (1 + quarter);
    }
    return in_quarters < costs[0] ? splits : 0;
}

// Writes the transform of REST, and leaves what it draws in AXIS_SUMS. Gives 0 if that is nothing.
INLINE int put_transform(const Coder *c, Writer *w) {
    ROLLED for (int tier = 0; tier < c->settings[TIERS_TRIED]; tier++) {
        ROLLED for (int axis = 0; axis < c->axes; axis++) {
            if (tier == 0) transform_tier(c, 0, axis);
            else if (tier == 1) transform_tier(c, 1, axis);
            else transform_tier(c, 2, axis);
        }
        weigh_nodes(c, tier);
    }
    int splits = cheapest_splits(c);
    WORK int *lasts = ints_at(c, NODE_SCANS + NODES);
    float cost = c->lambda * STREAM_BITS;
    put_bits(w, splits, splits ? 5 : 1);
    ROLLED for (int plane = 0; plane <= c->axes; plane++) clear_block(ints_at(c, ROWS + plane * PLANE));
    ROLLED for (int z = 0; z < BLOCK_CELLS; z += cells_in_tier(tier_at(splits, z))) {
        Leaf leaf = leaf_at(tier_at(splits, z), z);
        int scan = *ints_at(c, NODE_SCANS + first_node(leaf.tier) + z / cells_in_tier(leaf.tier));
        float own = choose_leaf(c, leaf, scan, lasts);
        cost += own;
        put_bits(w, own < 0.0f ? scan : 0, 2);
        ROLLED for (int axis = 0; axis < (own < 0.0f ? c->axes : 0); axis++)
            put_levels(c, w, leaf, scan, axis, lasts[AT(axis)]);
    }
    if (cost < 0.0f) return 1;
    *w = writer_at(w->words);
    put_bits(w, 0, 3);
    return 0;
}
