// What the exhaustive matchers share: their walk over the source, and each block's list of its best windows.
//
// The source's windows are taken in steps of STEP side by side, in reading order. The steps are divided into slices,
// each with lists of its own, and a launch scans only a stretch of every slice. The lists hold all that is needed to go
// on, so launches stay short without having fewer items. Constants: SIZE, CHANNELS, DEPTH.

#include "include/samples.h"

#define STEP MAX(LANES, 8)
#define NO_MATCH ((i64)(~(u64)0 >> 1))
#define LARGEST_INT 0x7fffffff

enum { SOURCE_WIDTH, STEPS, SLICE_STEPS, LIST_LENGTH, LIST_STRIDE };  // `scan`; the lists are [slice][length][stride]

typedef struct { int x, y, step, left; } Walk;  // the next step's first window and number, and how many are left

// Over the steps `from` to `to` of one slice.
INLINE Walk start_walk(GLOBAL const int *scan, int slice, int from, int to) {
    int row_steps = (scan[SOURCE_WIDTH] - SIZE) / STEP + 1, first = slice * scan[SLICE_STEPS] + from;
    Walk walk = {first % row_steps * STEP, first / row_steps, first, MIN(to - from, scan[STEPS] - first)};
    return walk;
}

INLINE void advance(Walk *walk, int width) {
    walk->step++, walk->left--, walk->x += STEP;
    if (walk->x > width - SIZE) walk->x = 0, walk->y++;
}

// A bit for each of the step's windows that may match. `allowed` has a word for each step, or is null to allow all.
INLINE u32 open_windows(GLOBAL const u32 *allowed, Walk walk) { return allowed ? allowed[walk.step] : ~0u; }

// A list is `k` distances and places, `stride` apart, best first. Places arrive in rising order, so ties keep theirs.
// Gives the list's new worst.
INLINE i64 insert(GLOBAL i64 *distances, GLOBAL int *places, int stride, int k, i64 distance, int place) {
    int at = k - 1;
    ROLLED for (; at > 0 && distances[(i64)(at - 1) * stride] > distance; at--) {
        distances[(i64)at * stride] = distances[(i64)(at - 1) * stride];
        places[(i64)at * stride] = places[(i64)(at - 1) * stride];
    }
    distances[(i64)at * stride] = distance, places[(i64)at * stride] = place;
    return distances[(i64)(k - 1) * stride];
}

INLINE GLOBAL const sample *block_at(GLOBAL const sample *image, int width, int block) {
    return image + ((i64)(block / (width / SIZE)) * width + block % (width / SIZE)) * SIZE * CHANNELS;
}
