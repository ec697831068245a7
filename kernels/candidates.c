// Candidates that need no search, and the choice among a block's candidates.

#include "tiles.h"

INLINE void write_candidate(GLOBAL const int *match, float dx, float dy, int slots, GLOBAL float *out) {
    UNROLL for (int axis = 0; axis < 2; axis++) {
        float along_x = match[XX + 2 * axis] * (1.0f / MATRIX_ONE);
        float along_y = match[XY + 2 * axis] * (1.0f / MATRIX_ONE);
        out[axis * slots] = match[X + axis] * (1.0f / 256) + along_x * dx + along_y * dy;
        out[(2 + 2 * axis) * slots] = along_x, out[(3 + 2 * axis) * slots] = along_y;
    }
}

// One item per block and each of its first `count` slots: its own match twice (KLT leaves slot 0 alone), then the
// matches of its parent, of its children and of its neighbours, carried on to it. `turn` varies which.
// neighbours is int[tile][4]: left, right, above and below, or the tile itself at an edge.
KERNEL void inherit(ITEM, GLOBAL const int *nodes, int side, int splits, GLOBAL const int *neighbours,
                    GLOBAL const int *best, int count, int turn, int slots, GLOBAL float *candidates) {
    int block = item / count, slot = item % count, node = nodes[block], per_tile = first_node(splits + 1);
    Node n = locate(node, side, splits);
    int from = node, number = node % per_tile;
    float dx = 0.0f, dy = 0.0f;
    if (slot == 2 && n.level > 0) {
        from = node - number + (number - 1) / 4;
        dx = ((n.column & 1) - 0.5f) * n.size, dy = ((n.row & 1) - 0.5f) * n.size;
    } else if (slot == 3 && n.level < splits) {
        from = node - number + 4 * number + 1 + (turn & 3);
        dx = (0.25f - 0.5f * (turn & 1)) * n.size, dy = (0.25f - 0.25f * (turn & 2)) * n.size;
    } else if (slot >= 2) {
        int way = (slot + 2 * turn) & 3, last = (1 << n.level) - 1;
        int step_x = way == 0 ? -1 : way == 1, step_y = way == 2 ? -1 : way == 3;
        int column = n.column + step_x, row = n.row + step_y;
        int tile = column < 0 || row < 0 || column > last || row > last ? neighbours[4 * n.tile + way] : n.tile;
        from = tile * per_tile + node_at(n.level, column & last, row & last);
        dx = -step_x * n.size, dy = -step_y * n.size;
    }
    write_candidate(best + (i64)from * FIELDS, dx, dy, slots, candidates + (i64)block * GEOMETRY * slots + slot);
}

// One item per block and slot: its own match, then that match with one field a step up or down, then with several.
// Rounding six fields one by one seldom gives the best entry.
KERNEL void jiggle(ITEM, GLOBAL const int *nodes, GLOBAL const int *best, GLOBAL const int *layout, int turn, int slots,
                   GLOBAL float *candidates) {
    int block = item / slots, slot = item % slots;
    GLOBAL float *out = candidates + (i64)block * GEOMETRY * slots + slot;
    write_candidate(best + (i64)nodes[block] * FIELDS, 0.0f, 0.0f, slots, out);
    u32 dice = ((u32)nodes[block] * 64 + slot + (u32)turn * 7919) * 2654435761u >> 8;
    for (int k = 0; k < GEOMETRY && slot > 0; k++, dice >>= 2) {
        int move = slot > 2 * GEOMETRY ? (int)(dice & 1) - (int)(dice >> 1 & 1)
            : (slot - 1) / 2 == k      ? 1 - 2 * (slot & 1)
                                       : 0;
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
    int winner = 0;
    for (int slot = 1; slot < slots; slot++)
        if (weighted[slot] < weighted[winner] || (weighted[slot] == weighted[winner] && plain[slot] < plain[winner]))
            winner = slot;
    for (int f = 0; f < FIELDS; f++)
        best[(i64)nodes[item] * FIELDS + f] = entries[((i64)item * FIELDS + f) * slots + winner];
    best_errors[2 * (i64)nodes[item]] = errors[(i64)item * 2 * slots + winner];
    best_errors[2 * (i64)nodes[item] + 1] = weighted[winner];
}
