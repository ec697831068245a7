// Cherigui's growth of charts (section II.B), on a grid of cells. Serial: launch one item.
//
// A patch is a rectangle of cells, numbered 4 * its corner + wide + 2 * tall: `side` cells each way, or one more.
// Its inverse list holds the blocks that a match within it can stand for, and what each would then gain. A chart starts
// with the patch of most gain, and extends by the overlapping patch of most gain less the cost of its new cells.

#define NOTHING (-1e30f)

typedef struct { float *best; int leaves; } Ranking;  // a tournament: node n holds the better of 2n and 2n + 1
typedef struct {
    int across, down, side, inferred, stamp;
    const int *starts;
    int *stops, *blocks, *seen, *first_patch;
    float *gains, *offered;
    u64 *lacks;  // per patch: its cells that are not yet kept, as bit 8 * row + column
} Charts;

static void rank(Ranking *r, int patch, float value) {
    int node = r->leaves + patch;
    for (r->best[node] = value; node > 1; node /= 2) r->best[node / 2] = MAX(r->best[node], r->best[node ^ 1]);
}

// The cells of `patch`, seen from the corner (x, y).
INLINE u64 cells_from(const Charts *c, int patch, int x, int y) {
    int left = patch / 4 % c->across - x, top = patch / 4 / c->across - y;
    int right = CLAMP(left + c->side + (patch & 1), 0, 7), bottom = CLAMP(top + c->side + (patch >> 1 & 1), 0, 7);
    u64 row = (1u << right) - (1u << CLAMP(left, 0, 7)), rows = (1ULL << 8 * bottom) - (1ULL << 8 * CLAMP(top, 0, 7));
    return row * 0x0101010101010101ULL & rows;
}

// The corners (x, y) of the patches that can overlap `patch`.
#define EACH_NEAR(c, patch, x, y) \
    for (int y = MAX(patch / 4 / c->across - c->side, 0); y <= MIN(patch / 4 / c->across + c->side, c->down - 1); y++) \
        for (int x = MAX(patch / 4 % c->across - c->side, 0), last_x = patch / 4 % c->across + c->side; \
             x <= MIN(last_x, c->across - 1); x++)

// Drops the blocks that are represented by now from a patch's list, and says whether any are left.
static int is_wanted(Charts *c, int patch) {
    for (int m = c->starts[patch]; m < c->stops[patch];)
        if (c->first_patch[c->blocks[m]] < 0) m++;
        else c->stops[patch]--, c->blocks[m] = c->blocks[c->stops[patch]], c->gains[m] = c->gains[c->stops[patch]];
    return c->starts[patch] < c->stops[patch];
}

// What the blocks gain from this patch, and from the inferred ones that it would complete. With `commit`, they take it.
static float gain_of(Charts *c, int patch, int commit) {
    float total = 0.0f;
    c->stamp++;
    EACH_NEAR(c, patch, x, y) {
        u64 outside = ~cells_from(c, patch, x, y);
        for (int other = 4 * (y * c->across + x), last = other + 3; other <= last; other++) {
            if (c->lacks[other] & outside || (other != patch && !c->inferred)) continue;
            for (int m = c->starts[other]; m < c->stops[other]; m++) {
                int block = c->blocks[m], again = c->seen[block] == c->stamp;
                if (again ? c->gains[m] <= c->offered[block] : c->first_patch[block] >= 0) continue;
                total += c->gains[m] - (again ? c->offered[block] : 0.0f);
                c->seen[block] = c->stamp, c->offered[block] = c->gains[m];
                if (commit) c->first_patch[block] = other;
            }
        }
    }
    return total;
}

static float worth(Charts *c, int patch, float cell_cost) {
    return is_wanted(c, patch) ? gain_of(c, patch, 0) - cell_cost * __builtin_popcountll(c->lacks[patch]) : NOTHING;
}

// The best patch, or -1. Worths are brought up to date only as they come to the top.
static int take(Charts *c, Ranking *r, float cell_cost) {
    while (r->best[1] > NOTHING) {
        int node = 1;
        while (node < r->leaves) node = 2 * node + (r->best[2 * node] < r->best[2 * node + 1]);
        float now = worth(c, node - r->leaves, cell_cost);
        rank(r, node - r->leaves, now);
        if (now > NOTHING && now >= r->best[1]) return node - r->leaves;
    }
    return -1;
}

// Lists run from starts to stops. rankings is float[2][2 * leaves], for a power of two of leaves that is at least the
// patches. seen comes in as 0, and first_patch, each block's answer, as -1.
KERNEL void grow_by_patches(ITEM, int across, int down, int side, int inferred, float cell_cost, const int *starts,
                            int *stops, int *blocks, float *gains, int *seen, float *offered, u64 *lacks,
                            float *rankings, int leaves, int *first_patch) {
    Charts charts = {.across = across, .down = down, .side = side, .inferred = inferred, .starts = starts,
                     .stops = stops, .blocks = blocks, .seen = seen, .first_patch = first_patch, .gains = gains,
                     .offered = offered, .lacks = lacks};
    Charts *c = &charts;
    Ranking seeds = {rankings, leaves}, frontier = {rankings + 2 * (i64)leaves, leaves};
    int patches = 4 * across * down;
    for (i64 node = 0; node < 4 * (i64)leaves; node++) rankings[node] = NOTHING;
    for (int patch = 0; patch < patches; patch++)
        lacks[patch] = cells_from(c, patch, patch / 4 % across, patch / 4 / across);
    for (int patch = 0; patch < patches; patch++) if (is_wanted(c, patch)) rank(&seeds, patch, gain_of(c, patch, 0));
    for (int patch; (patch = take(c, &seeds, 0.0f)) >= 0;)
        for (; patch >= 0; patch = take(c, &frontier, cell_cost)) {
            gain_of(c, patch, 1);
            EACH_NEAR(c, patch, x, y)
                for (int shape = 0; shape < 4; shape++)
                    lacks[4 * (y * across + x) + shape] &= ~cells_from(c, patch, x, y);
            EACH_NEAR(c, patch, x, y)
                for (int other = 4 * (y * across + x), last = other + 3; other <= last; other++)
                    if (starts[other] < stops[other] && cells_from(c, other, x, y) & cells_from(c, patch, x, y))
                        rank(&frontier, other, worth(c, other, cell_cost));
        }
}
