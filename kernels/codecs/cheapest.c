// Keeps each block's cheapest candidate, for the set and fractal encoders.

// One item per block. costs is float[block][slot][2], a distortion and bits; candidates is int[block][slot][fields].
// The winner goes to row `rows[block]` of `best` and `totals`. Ties go to the earlier slot.
KERNEL void keep_cheapest(ITEM, GLOBAL const float *costs, GLOBAL const int *candidates, int slots, int fields,
                          float rd_lambda, GLOBAL const int *rows, GLOBAL int *best, GLOBAL float *totals) {
    i64 first = (i64)item * slots, winner = first, row = rows[item];
    float least = 10.0f * NEVER;
    for (i64 n = first; n < first + slots; n++) {
        float cost = costs[2 * n] + rd_lambda * costs[2 * n + 1];
        if (cost < least) least = cost, winner = n;
    }
    for (int field = 0; field < fields; field++) best[row * fields + field] = candidates[winner * fields + field];
    totals[2 * row] = costs[2 * winner], totals[2 * row + 1] = costs[2 * winner + 1];
}
