// Gives each macroblock a pass, by simulated annealing. Serial: launch one item.
//
// A block can use a match only if all that the match reads is in earlier passes, and gains the bits of the best such.
// Neighbours in different passes cost `seam` bits; more, by `reversed`, where the left or upper one comes later,
// since intra prediction then lacks it.

typedef struct {
    int across;
    const int *starts, *boxes;  // a block's matches, best first; a match's first and last column and row
    const float *gains;
    int *passes;
} Order;

static int is_usable(const Order *o, int match, int block) {
    const int *box = o->boxes + 4 * match;
    for (int y = box[1]; y <= box[3]; y++)
        for (int x = box[0]; x <= box[2]; x++)
            if (o->passes[y * o->across + x] >= o->passes[block]) return 0;
    return 1;
}

static int first_usable(const Order *o, int block) {
    int match = o->starts[block];
    while (match < o->starts[block + 1] && !is_usable(o, match, block)) match++;
    return match;
}

INLINE float gain_of(const Order *o, int block, int match) {
    return match < o->starts[block + 1] ? o->gains[match] : 0.0f;
}

static float seams(const Order *o, int cell, int count, float seam, float reversed) {
    int x = cell % o->across, own = o->passes[cell];
    int before[2] = {x ? cell - 1 : cell, cell >= o->across ? cell - o->across : cell};
    int after[2] = {x + 1 < o->across ? cell + 1 : cell, cell + o->across < count ? cell + o->across : cell};
    float cost = 0.0f;
    for (int n = 0; n < 2; n++)
        cost += seam * ((o->passes[before[n]] != own) + (o->passes[after[n]] != own))
              + reversed * ((o->passes[before[n]] > own) + (o->passes[after[n]] < own));
    return cost;
}

// readers lists the matches that read each cell, from reader_starts, and owners has each match's block. `passes` comes
// in as 0 and `chosen` as each block's stop, which means none. undo is int[count + 1][2].
KERNEL void anneal(ITEM, int across, int count, int most, const int *starts, const int *boxes, const float *gains,
                   const int *owners, const int *reader_starts, const int *readers, float seam, float reversed,
                   int sweeps, float heat, int *undo, int *chosen, int *passes) {
    Order order = {across, starts, boxes, gains, passes}, *o = &order;
    u32 random = 1;
    for (int sweep = 0; sweep < sweeps; sweep++, heat *= 1.0f - 3.5f / sweeps)
        for (int cell = 0; cell < count; cell++) {
            random = random * 1664525u + 1013904223u;
            int old = passes[cell], now = (old + 1 + (random >> 24) % (most - 1)) % most, changes = 0;
            float profit = seams(o, cell, count, seam, reversed);
            passes[cell] = now, profit -= seams(o, cell, count, seam, reversed);
            // First the moved block itself, as match -1; then every match that reads it.
            for (int r = reader_starts[cell] - 1; r < reader_starts[cell + 1]; r++) {
                int match = r < reader_starts[cell] ? -1 : readers[r], block = match < 0 ? cell : owners[match], next;
                int is_freed = now < passes[block] && old >= passes[block];
                if (match < 0 || (match == chosen[block] && now >= passes[block])) next = first_usable(o, block);
                else if (match < chosen[block] && is_freed && is_usable(o, match, block)) next = match;
                else continue;
                profit += gain_of(o, block, next) - gain_of(o, block, chosen[block]);
                undo[2 * changes] = block, undo[2 * changes++ + 1] = chosen[block], chosen[block] = next;
            }
            if (profit >= heat * __builtin_logf(((random >> 8 & 65535) + 1) * (1.0f / 65536))) continue;
            for (passes[cell] = old; changes--;) chosen[undo[2 * changes]] = undo[2 * changes + 1];
        }
}
