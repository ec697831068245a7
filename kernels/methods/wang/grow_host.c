// Wang's greedy growth of polyomino charts (section 4.2). Serial: launch one item.
//
// A match is a corner cell and a mask of 8 x 8 cells. A region is a square of cells about one block wide; growing by
// it adds every match that overlaps it and whose block is not yet covered. Its benefit is the pixels that become
// covered less the pixels added. Benefits wait in heaps, and are worked out again only when they come to the top.

#define MARGIN 8  // empty cells around the grid, so that no window needs clipping
#define REACH 7   // cells that a mask goes on beyond its corner
// Local rows of bits begin this far before a region: REACH for matches that overlap it, REACH for those that they help.
#define BEFORE (2 * REACH)
#define MOST_ROWS 48

typedef struct { int benefit, region; } Offer;
typedef struct { Offer *offers; int count, room; } Heap;
typedef struct {
    int across, region_cells, regions_across, block_area, cell_area, stamp;
    const int *starts, *blocks;  // the matches are sorted by corner; starts has one entry per cell
    const u64 *masks;
    int *first_match, *seen;
    u8 *kept;
} Growth;

INLINE int better(Offer a, Offer b) { return a.benefit > b.benefit || (a.benefit == b.benefit && a.region < b.region); }

static void push(Heap *heap, Offer offer) {
    if (heap->count == heap->room) return;  // only the frontier can fill, and the full list still has the region
    int at = heap->count++;
    for (; at && better(offer, heap->offers[(at - 1) / 2]); at = (at - 1) / 2)
        heap->offers[at] = heap->offers[(at - 1) / 2];
    heap->offers[at] = offer;
}

static Offer pop(Heap *heap) {
    Offer top = heap->offers[0], last = heap->offers[--heap->count];
    int at = 0;
    for (int child; (child = 2 * at + 1) < heap->count; at = child) {
        child += child + 1 < heap->count && better(heap->offers[child + 1], heap->offers[child]);
        if (!better(heap->offers[child], last)) break;
        heap->offers[at] = heap->offers[child];
    }
    heap->offers[at] = last;
    return top;
}

// The mask of the 8 x 8 cells from (x, y).
INLINE u64 window(const u64 *rows, int x, int y) {
    u64 mask = 0;
    for (int j = 0; j < 8; j++) mask |= (rows[y + j] >> x & 255) << 8 * j;
    return mask;
}

// The region's benefit, and whether it covers anything. With `commit`, the growth is made.
static int benefit_of(Growth *g, int region, int commit, int *benefit) {
    int size = g->region_cells, span = size + 2 * BEFORE;
    int left = MARGIN + region % g->regions_across * size - BEFORE;
    int top = MARGIN + region / g->regions_across * size - BEFORE;
    u64 own[MOST_ROWS] = {0}, wanted[MOST_ROWS] = {0}, have[MOST_ROWS] = {0}, any = 0;
    for (int y = BEFORE; y < BEFORE + size; y++) own[y] = ((1ULL << size) - 1) << BEFORE;
    // The cells that are wanted: those of every match that overlaps the region, for a block that is not yet covered.
    for (int y = BEFORE - REACH; y < BEFORE + size; y++)
        for (int x = BEFORE - REACH; x < BEFORE + size; x++) {
            int cell = (top + y) * g->across + left + x;
            u64 touched = window(own, x, y), all = 0;
            for (int m = g->starts[cell]; m < g->starts[cell + 1]; m++)
                if (g->masks[m] & touched && g->first_match[g->blocks[m]] < 0) all |= g->masks[m];
            for (int j = 0; j < 8; j++) wanted[y + j] |= (all >> 8 * j & 255) << x;
            any |= all;
        }
    if (!any) return 0;
    // Those of them that are new.
    int added = 0, covered = 0;
    for (int y = MAX(0, MARGIN - top); y < span; y++) {
        u8 *kept = g->kept + (top + y) * g->across + left;
        for (int x = MAX(0, MARGIN - left); x < span; x++) have[y] |= (u64)kept[x] << x;
        wanted[y] &= ~have[y], have[y] |= wanted[y], added += __builtin_popcountll(wanted[y]);
        for (int x = 0; x < span && commit; x++) if (wanted[y] >> x & 1) kept[x] = 1;
    }
    // The blocks that they would cover; the stamp counts each once.
    g->stamp++;
    for (int y = MAX(0, MARGIN - top); y < span - REACH; y++)
        for (int x = MAX(0, MARGIN - left); x < span - REACH; x++) {
            int cell = (top + y) * g->across + left + x;
            if (g->starts[cell] == g->starts[cell + 1] || !window(wanted, x, y)) continue;
            u64 missing = ~window(have, x, y);
            for (int m = g->starts[cell]; m < g->starts[cell + 1]; m++) {
                int block = g->blocks[m];
                if (g->masks[m] & missing || g->first_match[block] >= 0 || g->seen[block] == g->stamp) continue;
                g->seen[block] = g->stamp, covered++;
                if (commit) g->first_match[block] = m;
            }
        }
    *benefit = covered * g->block_area - added * g->cell_area;
    return 1;
}

// The heap's best region, if its benefit is at least `least`; else -1.
static int take_best(Growth *g, Heap *heap, int least) {
    while (heap->count) {
        Offer offer = pop(heap);
        if (!benefit_of(g, offer.region, 0, &offer.benefit) || offer.benefit < least) continue;
        if (!heap->count || offer.benefit >= heap->offers[0].benefit) return offer.region;
        push(heap, offer);
    }
    return -1;
}

// The grid is `across` cells wide, with MARGIN before the image and 3 * MARGIN after it, both ways. first_match
// comes in as -1 and seen as 0; heaps has room for 5 offers per region.
KERNEL void grow_by_regions(ITEM, const int *starts, const int *blocks, const u64 *masks, int across, int region_cells,
                            int regions_across, int regions_down, int block_area, int cell_area, int *heaps, int *seen,
                            int *first_match, u8 *kept) {
    Growth g = {.across = across, .region_cells = region_cells, .regions_across = regions_across,
                .block_area = block_area, .cell_area = cell_area, .starts = starts, .blocks = blocks, .masks = masks,
                .first_match = first_match, .seen = seen, .kept = kept};
    int regions = regions_across * regions_down, benefit;
    Heap all = {(Offer *)heaps, 0, regions}, frontier = {(Offer *)heaps + regions, 0, 4 * regions};
    for (int region = 0; region < regions; region++)
        if (benefit_of(&g, region, 0, &benefit)) push(&all, (Offer){benefit, region});
    for (int region; (region = take_best(&g, &all, -(1 << 30))) >= 0;)
        for (; region >= 0; region = take_best(&g, &frontier, 0)) {
            benefit_of(&g, region, 1, &benefit);
            int column = region % regions_across, row = region / regions_across;
            for (int y = MAX(row - 2, 0); y <= MIN(row + 2, regions_down - 1); y++)
                for (int x = MAX(column - 2, 0); x <= MIN(column + 2, regions_across - 1); x++)
                    if (benefit_of(&g, y * regions_across + x, 0, &benefit) && benefit >= 0)
                        push(&frontier, (Offer){benefit, y * regions_across + x});
        }
}

// One item per match: whether all its cells are kept. corners are indices into the grid.
KERNEL void contained(ITEM, const int *corners, const u64 *masks, const u8 *kept, int across, u8 *inside) {
    u8 all = 1;
    for (u64 rest = masks[item]; rest && all; rest &= rest - 1)
        all = kept[corners[item] + __builtin_ctzll(rest) / 8 * across + __builtin_ctzll(rest) % 8];
    inside[item] = all;
}
