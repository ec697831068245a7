// Joins footprints into polyomino charts, and packs those with turns and mirrors (Wang's section 4.4). Serial:
// launch one item. A chart is at most 64 cells a side, so each of its rows is one word.

#include "include/orientations.h"

enum { LEFT, TOP, RIGHT, BOTTOM, BOX };
typedef struct { int x, y, width, height, owner; } Rectangle;
typedef struct { int x, y, orientation; } Placement;
#define LOOK_BACK 64  // rows; a longer look finds more gaps, and takes longer

static int root_of(int *parents, int n) {
    while (parents[n] != n) n = parents[n] = parents[parents[n]];
    return n;
}

// rectangles is Rectangle[count]. Owners that share a cell join, unless their chart would pass `limit` cells a side;
// then both keep the cell. boxes comes in as each owner's own, parents as 0, 1, 2, ..., and claims as -1. Leaves each
// owner's root in parents, and the charts' boxes at the roots.
KERNEL void join(ITEM, const int *rectangles, int count, int owners, int across, int limit, int *claims, int *boxes,
                 int *parents) {
    for (const Rectangle *r = (const Rectangle *)rectangles, *end = r + count; r < end; r++)
        for (int y = r->y; y < r->y + r->height; y++)
            for (int x = r->x; x < r->x + r->width; x++) {
                int other = claims[y * across + x];
                claims[y * across + x] = r->owner;
                if (other < 0) continue;
                int a = root_of(parents, other), b = root_of(parents, r->owner);
                int *p = boxes + BOX * a, *q = boxes + BOX * b;
                int both[BOX] = {MIN(p[LEFT], q[LEFT]), MIN(p[TOP], q[TOP]), MAX(p[RIGHT], q[RIGHT]),
                                 MAX(p[BOTTOM], q[BOTTOM])};
                if (a == b || both[RIGHT] - both[LEFT] > limit || both[BOTTOM] - both[TOP] > limit) continue;
                parents[b] = a;
                for (int k = 0; k < BOX; k++) p[k] = both[k];
            }
    for (int n = 0; n < owners; n++) parents[n] = root_of(parents, n);
}

// Draws the rectangles, whose owners are now charts, into the rows of bits that begin at each chart's `starts`.
KERNEL void draw(ITEM, const int *rectangles, int count, const int *boxes, const int *starts, u64 *rows, int *areas) {
    for (const Rectangle *r = (const Rectangle *)rectangles, *end = r + count; r < end; r++) {
        const int *box = boxes + BOX * r->owner;
        u64 bits = ~0ULL >> (64 - r->width) << (r->x - box[LEFT]);
        for (int y = r->y; y < r->y + r->height; y++) {
            u64 *row = rows + starts[r->owner] + y - box[TOP];
            areas[r->owner] += __builtin_popcountll(bits & ~*row);
            *row |= bits;
        }
    }
}

typedef struct { int width, height; u64 rows[64]; } Shape;

// Where cell (x, y) of a chart goes.
INLINE void orient(int orientation, int width, int height, int *x, int *y) {
    int u = orientation & MIRROR_X ? width - 1 - *x : *x, v = orientation & MIRROR_Y ? height - 1 - *y : *y;
    *x = orientation & TRANSPOSE ? v : u, *y = orientation & TRANSPOSE ? u : v;
}

static void turn(const u64 *rows, int width, int height, int orientation, Shape *shape) {
    shape->width = orientation & TRANSPOSE ? height : width, shape->height = orientation & TRANSPOSE ? width : height;
    for (int y = 0; y < shape->height; y++) shape->rows[y] = 0;
    for (int j = 0; j < height; j++)
        for (u64 rest = rows[j]; rest; rest &= rest - 1) {
            int x = __builtin_ctzll(rest), y = j;
            orient(orientation, width, height, &x, &y);
            shape->rows[y] |= 1ULL << x;
        }
}

static int same(const Shape *a, const Shape *b) {
    int equal = a->width == b->width && a->height == b->height;
    for (int y = 0; y < a->height && equal; y++) equal = a->rows[y] == b->rows[y];
    return equal;
}

// The leftmost column at which the shape fits on the rows from `taken` on, or -1. Tries 64 columns at a time.
static int leftmost(const u64 *taken, int words, int across, const Shape *shape) {
    for (int word = 0; 64 * word <= across - shape->width; word++) {
        int last_column = across - shape->width - 64 * word;
        u64 blocked = last_column < 63 ? ~1ULL << last_column : 0;  // bit n: the shape cannot begin in column n
        for (int y = 0; y < shape->height && ~blocked; y++) {
            u64 low = taken[y * words + word], high = taken[y * words + word + 1];
            for (u64 rest = shape->rows[y]; rest && (low | high) && ~blocked; rest &= rest - 1) {
                int shift = __builtin_ctzll(rest);
                blocked |= low >> shift | high << 1 << (63 - shift);  // in two steps, since a shift by 64 is undefined
            }
        }
        if (~blocked) return 64 * word + __builtin_ctzll(~blocked);
    }
    return -1;
}

// Puts the charts, in `order`, each where its lower edge is highest in a strip `across` cells wide, never over a
// multiple of `page_rows`. taken is u64[down][across / 64 + 2], zeroed. places is Placement[chart]; origins is
// int[down][across], -1, as cut_charts in search/canvas.c reads it. used[0] gets the rows used, or -1 if over `down`.
KERNEL void place(ITEM, const int *order, int count, const int *boxes, const int *starts, const u64 *rows,
                  const int *areas, int canvas_across, int across, int down, int page_rows, int orientations,
                  u64 *taken, int *places, int *origins, int *used) {
    int words = across / 64 + 2, from = 0;
    Shape shapes[ORIENTATIONS], previous = {0, 0};
    used[0] = 0;
    for (int n = 0; n < count; n++) {
        int chart = order[n], lowest = down + 1;
        Placement *best = (Placement *)places + chart;
        const int *box = boxes + BOX * chart;
        int width = box[RIGHT] - box[LEFT], height = box[BOTTOM] - box[TOP];
        for (int o = 0; o < orientations; o++) {
            turn(rows + starts[chart], width, height, o, shapes + o);
            // Where the last chart did not fit, its twin cannot, and one of the same area seldom does.
            if (o == 0 && !same(shapes, &previous))
                from = n && areas[chart] == areas[order[n - 1]] ? MAX(from - LOOK_BACK, 0) : 0;
            int repeated = 0;
            for (int earlier = 0; earlier < o; earlier++) repeated |= same(shapes + earlier, shapes + o);
            for (int y = from; !repeated && y + shapes[o].height < lowest; y++) {
                if (y % page_rows + shapes[o].height > page_rows) continue;
                int x = leftmost(taken + (i64)y * words, words, across, shapes + o);
                if (x >= 0) *best = (Placement){x, y, o}, lowest = y + shapes[o].height;
            }
        }
        if (lowest > down) { used[0] = -1; return; }
        previous = shapes[0], from = MAX(lowest - MAX(width, height), 0), used[0] = MAX(used[0], lowest);
        for (int j = 0; j < height; j++)
            for (u64 rest = rows[starts[chart] + j]; rest; rest &= rest - 1) {
                int x = __builtin_ctzll(rest), y = j, origin = (box[TOP] + y) * canvas_across + box[LEFT] + x;
                orient(best->orientation, width, height, &x, &y);
                x += best->x, y += best->y;
                taken[(i64)y * words + x / 64] |= 1ULL << x % 64;
                origins[(i64)y * across + x] = ORIENTATIONS * origin + best->orientation;
            }
    }
}
