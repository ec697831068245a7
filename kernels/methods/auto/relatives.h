// Candidates from the matches that a node and its relatives in the quadtree have already.

#include "include/tiles.h"

INLINE void write_candidate(GLOBAL const int *match, float dx, float dy, int slots, GLOBAL float *out) {
    UNROLL for (int axis = 0; axis < 2; axis++) {
        float along_x = match[XX + 2 * axis] * (1.0f / MATRIX_ONE);
        float along_y = match[XY + 2 * axis] * (1.0f / MATRIX_ONE);
        out[axis * slots] = match[X + axis] * (1.0f / 256) + along_x * dx + along_y * dy;
        out[(2 + 2 * axis) * slots] = along_x, out[(3 + 2 * axis) * slots] = along_y;
    }
}

// For each `slot`: the node's own match twice (KLT leaves slot 0 alone), then the matches of its parent, of a child
// and of its neighbours, carried on to it. `round_number` varies which. neighbours is int[tile][4]: left, right, above
// and below, or the tile itself at an edge.
INLINE void inherit(int node, int slot, int side, int splits, GLOBAL const int *neighbours, GLOBAL const int *best,
                    int round_number, int slots, GLOBAL float *candidate) {
    int per_tile = first_node(splits + 1);
    Node n = locate(node, side, splits);
    int from = node, number = node % per_tile;
    float dx = 0.0f, dy = 0.0f;
    if (slot == 2 && n.tier > 0) {
        from = node - number + (number - 1) / 4;
        dx = ((n.column & 1) - 0.5f) * n.size, dy = ((n.row & 1) - 0.5f) * n.size;
    } else if (slot == 3 && n.tier < splits) {
        from = node - number + 4 * number + 1 + (round_number & 3);
        dx = (0.25f - 0.5f * (round_number & 1)) * n.size, dy = (0.25f - 0.25f * (round_number & 2)) * n.size;
    } else if (slot >= 2) {
        int direction = (slot + 2 * round_number) & 3, last = (1 << n.tier) - 1;
        int step_x = (direction == 1) - (direction == 0), step_y = (direction == 3) - (direction == 2);
        int column = n.column + step_x, row = n.row + step_y;
        int tile = column < 0 || row < 0 || column > last || row > last ? neighbours[4 * n.tile + direction] : n.tile;
        from = tile * per_tile + node_at(n.tier, column & last, row & last);
        dx = -step_x * n.size, dy = -step_y * n.size;
    }
    write_candidate(best + (i64)from * FIELDS, dx, dy, slots, candidate);
}
