// Rate-distortion choice: for a given lambda, the cheapest way to code each tile. A node keeps its match, is stored
// verbatim, or is split. The lanes try several lambdas at once, so that one launch brackets a target.

#include "include/teams.h"
#include "include/tiles.h"

#define SHARED_COST 0.4f  // lower makes a progressive file smaller, and its coarse levels larger

enum { NEEDLESS, UNLIKELY, LIKELY };

typedef struct { vf cost, error, entries, copied; } Outcome;
typedef struct {
    GLOBAL const float *errors;
    GLOBAL const u8 *shared;  // entries that a finer level stores anyway
    GLOBAL u8 *choices;
    GLOBAL float *costs;
    int side, splits, first_tier, record;
    float entry_bits, pixel_bits;
} Tile;

// Equal tiles would all change at one lambda, and the target could fall in the gap.
INLINE float lambda_dither(int tile) { return 1.0f + ((u32)tile * 2654435761u >> 22) * (0.02f / 1024); }

INLINE Outcome settle(const Tile *t, int node, int tier, vf rd_lambda, const Outcome *split) {
    float pixels = (float)(t->side >> tier) * (t->side >> tier);
    vf matched = rd_lambda * t->entry_bits * (t->shared[node] ? SHARED_COST : 1.0f) + t->errors[2 * node + 1];
    vf copied = rd_lambda * (t->entry_bits + pixels * t->pixel_bits);
    Outcome o = {min_f(matched, copied), pick_f(copied < matched, splat_f(0.0f), splat_f(t->errors[2 * node])),
                 splat_f(1.0f), pick_f(copied < matched, splat_f(pixels), splat_f(0.0f))};
    vf choice = pick_f(copied < matched, splat_f(COPY), splat_f(MATCH));
    if (tier < t->splits) {
        vi splits = split->cost < (tier < t->first_tier ? splat_f(NEVER) : o.cost);
        o.cost = pick_f(splits, split->cost, o.cost), o.error = pick_f(splits, split->error, o.error);
        o.entries = pick_f(splits, split->entries, o.entries), o.copied = pick_f(splits, split->copied, o.copied);
        choice = pick_f(splits, splat_f(SPLIT), choice);
    }
    if (t->record) t->choices[node] = (u8)first_lane(choice), t->costs[node] = first_lane(o.cost);
    return o;
}

INLINE void add_outcome(Outcome *sum, Outcome part) {
    sum->cost += part.cost, sum->error += part.error, sum->entries += part.entries, sum->copied += part.copied;
}

INLINE Outcome best_tree(const Tile *t, vf rd_lambda) {
    Outcome none = {splat_f(0.0f), splat_f(0.0f), splat_f(0.0f), splat_f(0.0f)}, top = none;
    for (int a = 1; a < 5 && t->splits > 0; a++) {
        Outcome middle = none;
        for (int b = 4 * a + 1; b < 4 * a + 5 && t->splits > 1; b++) {
            Outcome bottom = none;
            for (int c = 4 * b + 1; c < 4 * b + 5 && t->splits > 2; c++)
                add_outcome(&bottom, settle(t, c, 3, rd_lambda, &none));
            add_outcome(&middle, settle(t, b, 2, rd_lambda, &bottom));
        }
        add_outcome(&top, settle(t, a, 1, rd_lambda, &middle));
    }
    return settle(t, 0, 0, rd_lambda, &top);
}

// One item per tile and LANES of the `count` lambdas of its image. outcomes is float[tile][3][count]: the plain error,
// the entries, and the pixels stored verbatim.
KERNEL void try_lambdas(ITEM, GLOBAL const float *errors, GLOBAL const u8 *shared, GLOBAL const int *tile_images,
                       int side, int splits, int first_tier, float entry_bits, float pixel_bits,
                       GLOBAL const float *lambdas, int count, GLOBAL float *outcomes) {
    int tile = item / (count / LANES), first = item % (count / LANES) * LANES;
    i64 root = (i64)tile * first_node(splits + 1);
    Tile t = {errors + 2 * root, shared + root, 0, 0, side, splits, first_tier, 0, entry_bits, pixel_bits};
    Outcome o = best_tree(&t, load_f(lambdas + tile_images[tile] * count + first) * lambda_dither(tile));
    outcomes += (i64)tile * 3 * count + first;
    store_f(outcomes, o.error), store_f(outcomes + count, o.entries), store_f(outcomes + 2 * count, o.copied);
}

// One team of WIDEST_TEAM per image and each of a tile's `columns` outcomes: their sum, compensated for rounding.
KERNEL void sum_tiles(ITEM, GLOBAL const float *outcomes, GLOBAL const int *first_tiles, int columns,
                      GLOBAL float *sums) {
    Team team = team_of(item, WIDEST_TEAM);
    if (team.member < 0) return;
    int image = item / WIDEST_TEAM / columns, column = item / WIDEST_TEAM % columns;
    float sum = 0.0f, lost = 0.0f;
    for (int tile = first_tiles[image] + team.member; tile < first_tiles[image + 1]; tile += team.size) {
        float part = outcomes[(i64)tile * columns + column] - lost, next = sum + part;
        lost = next - sum - part, sum = next;
    }
    EACH_PARTNER(team, gap) ADD_PARTNER(sum, gap);
    if (!team.member) sums[image * columns + column] = sum;
}

// One item per tile: each node's choice and cost at its image's lambda, and the `prospects` of a search for it.
//
// A node is NEEDLESS if its parent's match is so good that no split could pay: its error is under `split_above` times
// the cost of an entry. It is UNLIKELY if its own match costs over `skip_above` times what splitting it does.
KERNEL void decide(ITEM, GLOBAL const float *errors, GLOBAL const u8 *shared, GLOBAL const int *tile_images, int side,
                   int splits, int first_tier, float entry_bits, float pixel_bits, GLOBAL const float *lambdas,
                   float split_above, float skip_above, GLOBAL u8 *choices, GLOBAL float *costs, GLOBAL u8 *prospects) {
    i64 root = (i64)item * first_node(splits + 1);
    float rd_lambda = lambdas[tile_images[item]] * lambda_dither(item), entry = entry_bits * rd_lambda;
    errors += 2 * root, choices += root, costs += root, prospects += root;
    Tile t = {errors, shared + root, choices, costs, side, splits, first_tier, 1, entry_bits, pixel_bits};
    best_tree(&t, splat_f(rd_lambda));
    for (int node = 0; node < first_node(splits + 1); node++) {
        int parent = MAX(node - 1, 0) / 4, wanted = node >= first_node(first_tier);
        if (node >= first_node(first_tier + 1))
            wanted = prospects[parent] != NEEDLESS &&
                (choices[parent] == SPLIT || errors[2 * parent + 1] > split_above * entry);
        int far_behind = choices[node] == SPLIT && errors[2 * node] + entry > skip_above * costs[node];
        prospects[node] = !wanted ? NEEDLESS : far_behind ? UNLIKELY : LIKELY;
    }
}

// One item per node: a round that skips it leaves it no error, since a changed page would outdate that. The plain
// error stays, as a guide to its prospects.
KERNEL void forget(ITEM, GLOBAL const u8 *prospects, int least_searched, GLOBAL float *errors) {
    if (prospects[item] < least_searched) errors[2 * (i64)item + 1] = NEVER;
}
