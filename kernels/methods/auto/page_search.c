// The search of `auto`: nodes of every size against patches of the page, in one launch for all sizes.
//
// Each round describes fresh patches, at places, scales and angles from an additive sequence, so that rounds add up.
// The patches for one size of block are numbered along the page's cells. A block finds the best patch of
// each slice of them, and keeps the best few of those. A slice is a compact part of the page, so they are different.

#undef TERMS
#undef METRIC
#undef UPRIGHT
#define TERMS 6
#define METRIC CORRELATION
#define UPRIGHT 0

#include "search/descriptors.h"
#include "include/lists.h"
#include "include/logs.h"
#include "methods/auto/relatives.h"

#define PLAIN_SHARE 0.2f     // of the patches: copies on whole texels, which are the sharpest
#define UPRIGHT_SHARE 0.5f   // the plain ones included; the search itself tries quarter turns and mirrors
#define LOG_LEAST_SCALE -0.916f  // 0.4 texels to a pixel; the most is 1
#define LOG_MOST_STRETCH 0.262f  // 1.3

// `plan` is int[TIERS][PLAN_COLUMNS]. With SHIFTS, the patches are plain copies at every texel of some cells.
enum { FIRST_PATCH, PATCHES, GRID, SHIFTS, PLAN_COLUMNS };

// One item per node of a tile and LANES tiles, the largest nodes first. descriptors is float[node][DIMS].
KERNEL void describe_nodes(ITEM, GLOBAL const float *guides, int side, int splits, int tiles,
                           GLOBAL const float *cosines, GLOBAL float *descriptors) {
    int groups = (tiles + LANES - 1) / LANES, number = item / groups, first_tile = item % groups * LANES;
    Node n = locate(number, side, splits);
    vi corners = min_i(lane_index() + first_tile, splat_i(tiles - 1)) * (side * side) + (int)n.corner;
    vf sums[DIMS];
    transform_blocks(guides + (i64)n.tier * tiles * side * side, corners, side, n.size, cosines, sums);
    UNROLL for (int d = 0; d < DIMS; d++) {
        lanes_f split;
        split.all = sums[d];
        EACH_LANE(lane) if (first_tile + lane < tiles)
            descriptors[((i64)(first_tile + lane) * first_node(splits + 1) + number) * DIMS + d] = split.at[lane];
    }
}

// From 0 to 1. The steps are powers of the root of x^7 = x + 1, in 2^-32, which fill six dimensions evenly.
INLINE vf scattered(int first, u32 step) {
    lanes_i fraction;
    UNROLL EACH_LANE(lane) fraction.at[lane] = (int)((u32)(first + lane) * step >> 8);
    return to_f(fraction.all) * (1.0f / (1 << 24));
}

// Within a cell, for blocks of `size`.
INLINE void scatter_probes(int first, int cell, int size, vf *g) {
    vf kind = scattered(first, 0xb9c9aa3au), zero = splat_f(0.0f);
    vf log_scale = pick_f(kind < PLAIN_SHARE, zero, LOG_LEAST_SCALE * scattered(first, 0xa6f5777fu));
    vf log_stretch = pick_f(kind < PLAIN_SHARE, zero, LOG_MOST_STRETCH * (2.0f * scattered(first, 0x86d516e5u) - 1.0f));
    vf wide = exp_f(log_scale + log_stretch), tall = exp_f(log_scale - log_stretch);
    // The tangent of half the angle gives its sine and cosine without a series.
    vf tangent = pick_f(kind < UPRIGHT_SHARE, zero, scattered(first, 0x9609c71fu));
    vf cosine = (1.0f - tangent * tangent) / (1.0f + tangent * tangent), sine = tangent * (1.0f + cosine);
    g[X_BY_X] = wide * cosine, g[X_BY_Y] = -wide * sine, g[Y_BY_X] = tall * sine, g[Y_BY_Y] = tall * cosine;
    UNROLL for (int axis = 0; axis < 2; axis++) {
        vf at = scattered(first, axis ? 0xcebd76dau : 0xe60e2b72u) * (float)cell;
        g[AT_X + axis] = pick_f(kind < PLAIN_SHARE, to_f(to_i(at)) + 0.5f * (1 - size % 2), at - 0.5f);
    }
}

// One item per LANES patches of all the tiers. geometries is float[patch][GEOMETRY], and described float[patch][DIMS].
// Where the page has more cells than get patches, each `round_number` takes others, which keeps the time linear in
// pixels.
KERNEL void describe_page(ITEM, GLOBAL const int *quads, int width, int height, int cell, GLOBAL const int *plan,
                          int side, int round_number, GLOBAL const float *cosines, GLOBAL float *geometries,
                          GLOBAL float *described) {
    Quads page = {quads, width, height};
    int patch = item * LANES, size = side;
    ROLLED for (; patch >= plan[FIRST_PATCH] + plan[PATCHES]; plan += PLAN_COLUMNS) size >>= 1;
    int own = patch - plan[FIRST_PATCH];
    int across = (width + cell - 1) / cell, cells = across * ((height + cell - 1) / cell);
    int per_draw = plan[SHIFTS] ? cell * cell : 1, draws = (plan[PATCHES] + per_draw - 1) / per_draw;
    vf g[GEOMETRY], sums[DIMS], strays = splat_f(0.0f);
    scatter_probes(round_number * plan[PATCHES] + own, cell, size, g);
    lanes_f left, top;
    EACH_LANE(lane) {
        int draw = (own + lane) / per_draw, shift = (own + lane) % per_draw;
        u32 jitter = ((u32)draw * 2654435761u + (u32)round_number * 0x9609c71fu) % cells;
        int chosen = (int)(((i64)draw * cells + jitter) / draws);
        left.at[lane] = (float)(chosen % across * cell + shift % cell);
        top.at[lane] = (float)(chosen / across * cell + shift / cell);
    }
    if (plan[SHIFTS]) {
        g[AT_X] = g[AT_Y] = splat_f(0.5f * (1 - size % 2));
        g[X_BY_X] = g[Y_BY_Y] = splat_f(1.0f), g[X_BY_Y] = g[Y_BY_X] = splat_f(0.0f);
    }
    g[AT_X] += left.all, g[AT_Y] += top.all;
    vf squares = transform_patches(&page, g, size, plan[GRID], cosines, sums);
    for (int corner = 0; corner < 4; corner++) strays += corner_on_page(&page, g, size, corner, &left.all, &top.all);
    normalise_patch(sums, squares, strays, plan[GRID]);
    UNROLL for (int k = 0; k < GEOMETRY + DIMS; k++) {
        lanes_f split;
        split.all = k < DIMS ? sums[k % DIMS] : g[k % DIMS % GEOMETRY];
        EACH_LANE(lane) {
            if (k < DIMS) described[(patch + lane) * DIMS + k] = split.at[lane];
            else geometries[(patch + lane) * GEOMETRY + k - DIMS] = split.at[lane];
        }
    }
}

INLINE void best_patch(const vf *query, GLOBAL const float *described, int first, int stop, int terms, vf *best,
                       vi *winner) {
    *best = splat_f(-NEVER), *winner = splat_i(first);
    for (int patch = first; patch < stop; patch++) {
        vf score = likeness(query, described + patch * DIMS, 1, terms);
        *winner = pick_i(score > *best, splat_i(patch), *winner);
        *best = max_f(score, *best);
    }
}

// One item per slice and LANES listed blocks of one size, the largest blocks first. scores and winners are
// [block][slices].
KERNEL void search_page(ITEM, GLOBAL const float *descriptors, GLOBAL const int *nodes, int side,
                        GLOBAL const int *plan, GLOBAL const float *described, int slices, GLOBAL float *scores,
                        GLOBAL int *winners) {
    int task = item, tier = 0, groups = 1;
    ROLLED for (; tier < TIERS; task -= groups * slices, tier++) {
        groups = (nodes[tier + 1] - nodes[tier] + LANES - 1) / LANES;
        if (task < groups * slices) break;
    }
    int slice = task / groups, block = nodes[tier] + task % groups * LANES, blocks = nodes[tier + 1] - block;
    plan += tier * PLAN_COLUMNS;
    int first = plan[FIRST_PATCH] + plan[PATCHES] * slice / slices;
    int stop = plan[FIRST_PATCH] + plan[PATCHES] * (slice + 1) / slices;

    lanes_i node, winner;
    lanes_f best;
    EACH_LANE(lane) node.at[lane] = listed_node(nodes, block + MIN(lane, blocks - 1));
    vf query[DIMS];
    UNROLL for (int d = 0; d < DIMS; d++) query[d] = gather_f(descriptors + d, node.all * DIMS);
    // A block of 4 pixels has no frequencies for the last two terms.
    if (side >> tier > 4) best_patch(query, described, first, stop, TERMS, &best.all, &winner.all);
    else best_patch(query, described, first, stop, 4, &best.all, &winner.all);
    EACH_LANE(lane) if (lane < blocks) {
        i64 at = (i64)(block + lane) * slices + slice;
        scores[at] = best.at[lane], winners[at] = winner.at[lane];
    }
}

// Of each of LANES slices from `first` on: how many of a block's slices did better. Ties go to the earlier.
INLINE vi ranks_of(GLOBAL const float *scores, int slices, int first) {
    vf own = load_f(scores + first);
    vi ranks = splat_i(0);
    for (int other = 0; other < slices; other++) {
        vi ahead = (scores[other] > own) | ((scores[other] == own) & (other < lane_index() + first));
        ranks += pick_i(ahead, splat_i(1), splat_i(0));
    }
    return ranks;
}

// One item per listed block and LANES slices. A block's first `inherited` slots come from its relatives, and the
// rest are the best of its slices' winners, each in its best orientation.
KERNEL void propose(ITEM, GLOBAL const float *descriptors, GLOBAL const int *nodes, int side, int splits,
                    GLOBAL const int *neighbours, GLOBAL const int *best, int inherited, int round_number,
                    GLOBAL const float *geometries, GLOBAL const float *described, int slices,
                    GLOBAL const float *scores, GLOBAL const int *winners, int slots, GLOBAL float *candidates) {
    int block = item / (slices / LANES), first = item % (slices / LANES) * LANES, node = listed_node(nodes, block);
    candidates += (i64)block * GEOMETRY * slots;
    for (int slot = first; slot < MIN(first + LANES, inherited); slot++)
        inherit(node, slot, side, splits, neighbours, best, round_number, slots, candidates + slot);
    lanes_i slot;
    slot.all = ranks_of(scores + (i64)block * slices, slices, first) + inherited;
    ROLLED EACH_LANE(lane) if (slot.at[lane] < slots) {
        int patch = winners[(i64)block * slices + first + lane];
        GLOBAL const float *geometry = geometries + patch * GEOMETRY;
        GLOBAL float *out = candidates + slot.at[lane];
        out[AT_X * slots] = geometry[AT_X], out[AT_Y * slots] = geometry[AT_Y];
        int orientation = best_orientation(descriptors + (i64)node * DIMS, 1, described + patch * DIMS, 1);
        write_matrix(geometry, 1, orientation, slots, out);
    }
}
