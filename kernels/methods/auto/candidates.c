// Candidates that need no search, and the choice among a block's candidates.

#include "include/lists.h"
#include "methods/auto/relatives.h"

// One item per block and slot: its own match, then that match with one field a step up or down, then with several.
// Rounding six fields one by one seldom gives the best entry.
KERNEL void perturb(ITEM, GLOBAL const int *nodes, GLOBAL const int *best, int side, int splits,
                   GLOBAL const int *layout, int first_tier, int round_number, int slots, GLOBAL float *candidates) {
    int block = item / slots, slot = item % slots, node = listed_node(nodes, block);
    layout += (locate(node, side, splits).tier - first_tier) * FIELDS * FIELD_COLUMNS;
    GLOBAL float *out = candidates + (i64)block * GEOMETRY * slots + slot;
    write_candidate(best + (i64)node * FIELDS, 0.0f, 0.0f, slots, out);
    u32 dice = ((u32)node * 64 + slot + (u32)round_number * 7919) * 2654435761u >> 8;
    for (int k = 0; k < GEOMETRY && slot > 0; k++, dice >>= 2) {
        int move = 0;
        if (slot > 2 * GEOMETRY) move = (int)(dice & 1) - (int)(dice >> 1 & 1);
        else if ((slot - 1) / 2 == k) move = slot & 1 ? -1 : 1;
        out[k * slots] += move * layout[(X + k) * FIELD_COLUMNS + STEP] * (k < 2 ? 1.0f / 256 : 1.0f / MATRIX_ONE);
    }
}

// One item per error of score.c: adds one layer of a material to the errors of all, which start at 0.
KERNEL void add_layer(ITEM, GLOBAL const float *errors, float weight, GLOBAL float *joint) {
    joint[item] = errors[item] >= NEVER ? NEVER : MIN(joint[item] + weight * errors[item], NEVER);
}

// One item per block: the candidate with the least weighted error in `joint` becomes its match. Among those that break
// a guard the nearest is kept, to be improved on. best_errors is float[node][2]: this layer's plain error, and
// that one.
KERNEL void pick(ITEM, GLOBAL const int *nodes, int slots, GLOBAL const int *entries, GLOBAL const float *errors,
                 GLOBAL const float *joint, GLOBAL int *best, GLOBAL float *best_errors) {
    GLOBAL const float *plain = joint + (i64)item * 2 * slots, *weighted = plain + slots;
    i64 node = listed_node(nodes, item);
    int winner = 0;
    for (int slot = 1; slot < slots; slot++)
        if (weighted[slot] < weighted[winner] || (weighted[slot] == weighted[winner] && plain[slot] < plain[winner]))
            winner = slot;
    for (int f = 0; f < FIELDS; f++) best[node * FIELDS + f] = entries[((i64)item * FIELDS + f) * slots + winner];
    best_errors[2 * node] = errors[(i64)item * 2 * slots + winner];
    best_errors[2 * node + 1] = weighted[winner];
}
