// Exhaustive block matching with a fused top-K, exact in integers.
//
// At 8 bits the squared distance is |window|^2 - 2 window . block + |block|^2, and the dot products take four bytes
// an instruction. `match_dense` makes them all, which suits a GPU: its threads are blocks, all of a warp meet the same
// windows, and each keeps a tile of sums in registers. A CPU does better with match_pruned.c. Sixteen bits use only
// `match_deep`, `clear` and `merge`.

#include "search/match.h"

#define ROW_WORDS ((SIZE * CHANNELS + 3) / 4)
#define GROUPS 4  // of LANES blocks, to an item: with STEP windows, 32 dot products for 12 reads

// One item per entry of the lists. A match must come under its block's bound, if there are `bounds`, i64[stride].
KERNEL void clear(ITEM, GLOBAL const i64 *bounds, int stride, GLOBAL i64 *distances, GLOBAL int *places) {
    distances[item] = bounds ? bounds[item % stride] : NO_MATCH;
    places[item] = 0;
}

// One item per sample: the source as a bilinear read sees it from (right, down) 256ths of a pixel further on.
KERNEL void shift_source(ITEM, GLOBAL const sample *source, int width, int height, int right, int down,
                         GLOBAL sample *shifted) {
    int pixel = item / CHANNELS;
    int beside = pixel % width < width - 1 ? CHANNELS : 0, below = pixel / width < height - 1 ? width * CHANNELS : 0;
    source += item;
    u32 upper = source[0] * (256 - right) + source[beside] * right;
    u32 lower = source[below] * (256 - right) + source[below + beside] * right;
    shifted[item] = (sample)((upper * (256 - down) + lower * down + 32768) >> 16);
}

// One item per byte of the source, and a few spare: the word that starts there, so that a GPU's reads are aligned.
KERNEL void spread_words(ITEM, GLOBAL const sample *source, int bytes, GLOBAL u32 *words) {
    u32 word = 0;
    UNROLL for (int n = 0; n < 4; n++) word |= (u32)(item + n < bytes ? source[item + n] : 0) << 8 * n;
    words[item] = word;
}

// One item per pixel, and a few spare: the sum of s (s - 256) over the samples of its window's first row.
KERNEL void row_energies(ITEM, GLOBAL const sample *source, int pixels, GLOBAL int *energies) {
    int sum = 0;
    if (item + SIZE <= pixels)
        for (int n = 0; n < SIZE * CHANNELS; n++)
            sum += source[item * CHANNELS + n] * (source[item * CHANNELS + n] - 256);
    energies[item] = sum;
}

// One item per pixel with a whole window's rows below it: the window's part of the distance.
KERNEL void window_energies(ITEM, GLOBAL const int *rows, int width, GLOBAL int *energies) {
    int sum = 0;
    UNROLL for (int j = 0; j < SIZE; j++) sum += rows[item + j * width];
    energies[item] = sum;
}

// One item per block, padded to `stride`: its samples less 128 as signed bytes, int[SIZE][ROW_WORDS][stride].
KERNEL void pack_blocks(ITEM, GLOBAL const sample *image, int width, int first, int count, int stride,
                        GLOBAL int *blocks, GLOBAL int *energies) {
    GLOBAL const sample *block = block_at(image, width, first + MIN(item, count - 1));
    int energy = 0;
    for (int j = 0; j < SIZE; j++)
        for (int w = 0; w < ROW_WORDS; w++) {
            u32 word = 0;
            UNROLL for (int n = 0; n < 4; n++) if (4 * w + n < SIZE * CHANNELS) {
                int value = block[(i64)j * width * CHANNELS + 4 * w + n];
                word |= (u32)(value ^ 128) << 8 * n, energy += value * value;
            }
            blocks[(i64)(j * ROW_WORDS + w) * stride + item] = (int)word;
        }
    energies[item] = energy;
}

// One item per slice and GROUPS * LANES blocks. The groups lie apart, so that neighbouring threads read neighbours.
KERNEL void match_dense(ITEM, GLOBAL const int *blocks, GLOBAL const int *block_energies, GLOBAL const u32 *words,
                        GLOBAL const int *energies, GLOBAL const int *scan, GLOBAL const u32 *allowed, int from_step,
                        int to_step, GLOBAL i64 *distances, GLOBAL int *places) {
    int width = scan[SOURCE_WIDTH], k = scan[LIST_LENGTH], stride = scan[LIST_STRIDE], apart = stride / GROUPS;
    int first = item % (apart / LANES) * LANES, slice = item / (apart / LANES);
    i64 list = (i64)slice * k * stride + first;
    blocks += first, block_energies += first, distances += list, places += list;
    lanes_i worst[GROUPS];  // less the block's own energy
    UNROLL for (int g = 0; g < GROUPS; g++) UNROLL EACH_LANE(lane) {
        int at = g * apart + lane;
        worst[g].at[lane] = (int)MIN(distances[(i64)(k - 1) * stride + at] - block_energies[at], (i64)LARGEST_INT);
    }
    for (Walk walk = start_walk(scan, slice, from_step, to_step); walk.left > 0; advance(&walk, width)) {
        u32 open = open_windows(allowed, walk);
        if (!open) continue;
        int place = walk.y * width + walk.x;
        vi dots[GROUPS][STEP];
        UNROLL for (int g = 0; g < GROUPS; g++) UNROLL for (int n = 0; n < STEP; n++) dots[g][n] = splat_i(0);
        GLOBAL const int *block = blocks;
        ROLLED for (int j = 0; j < SIZE; j++) {
            GLOBAL const u32 *row = words + (place + j * width) * CHANNELS;
            for (int w = 0; w < ROW_WORDS; w++, block += stride)
                UNROLL for (int g = 0; g < GROUPS; g++) UNROLL for (int n = 0; n < STEP; n++)
                    dots[g][n] = dot_bytes(dots[g][n], row[n * CHANNELS + 4 * w], load_i(block + g * apart));
        }
        UNROLL for (int g = 0; g < GROUPS; g++) {
            vi least = splat_i(LARGEST_INT);
            UNROLL for (int n = 0; n < STEP; n++) {
                dots[g][n] = energies[place + n] - 2 * dots[g][n];
                least = min_i(least, dots[g][n]);
            }
            if (__builtin_expect(!any_lane(least < worst[g].all), 1)) continue;
            ROLLED for (int n = 0; n < STEP && walk.x + n <= width - SIZE; n++) {
                lanes_i found;
                found.all = dots[g][0];
                UNROLL for (int m = 1; m < STEP; m++) dots[g][m - 1] = dots[g][m];  // registers cannot be indexed
                ROLLED EACH_LANE(lane) if (found.at[lane] < worst[g].at[lane] && open >> n & 1) {
                    int at = g * apart + lane, own = block_energies[at];
                    i64 last = insert(distances + at, places + at, stride, k, found.at[lane] + own, place + n);
                    worst[g].at[lane] = (int)MIN(last - own, (i64)LARGEST_INT);
                }
            }
        }
    }
}

// One item per slice and each of the `count` blocks: 16-bit distances need 64-bit sums.
KERNEL void match_deep(ITEM, GLOBAL const sample *image, int image_width, int first, int count,
                       GLOBAL const sample *source, GLOBAL const int *scan, GLOBAL const u32 *allowed, int from_step,
                       int to_step, GLOBAL i64 *distances, GLOBAL int *places) {
    int width = scan[SOURCE_WIDTH], k = scan[LIST_LENGTH], stride = scan[LIST_STRIDE], slice = item / count;
    GLOBAL const sample *block = block_at(image, image_width, first + item % count);
    i64 list = (i64)slice * k * stride + item % count, worst = distances[list + (i64)(k - 1) * stride];
    for (Walk walk = start_walk(scan, slice, from_step, to_step); walk.left > 0; advance(&walk, width))
        for (int x = walk.x; x < walk.x + STEP && x <= width - SIZE; x++) {
            if (!(open_windows(allowed, walk) >> (x - walk.x) & 1)) continue;
            int place = walk.y * width + x;
            i64 distance = 0;
            for (int j = 0; j < SIZE && distance < worst; j++)
                for (int n = 0; n < SIZE * CHANNELS; n++) {
                    u32 miss = source[(place + j * width) * CHANNELS + n] - block[(i64)j * image_width * CHANNELS + n];
                    distance += miss * miss;
                }
            if (distance < worst) worst = insert(distances + list, places + list, stride, k, distance, place);
        }
}

// One item per block: merges its slices' lists into the first.
KERNEL void merge(ITEM, int stride, int slices, int k, int width, GLOBAL i64 *distances, GLOBAL int *places,
                  GLOBAL int *xy, GLOBAL i64 *ssd) {
    distances += item, places += item;
    for (int slice = 1; slice < slices; slice++)
        for (i64 at = (i64)slice * k * stride; at < (i64)(slice + 1) * k * stride; at += stride) {
            if (distances[at] >= distances[(i64)(k - 1) * stride]) break;
            insert(distances, places, stride, k, distances[at], places[at]);
        }
    for (int n = 0; n < k; n++) {
        i64 to = (i64)item * k + n;
        xy[2 * to] = places[(i64)n * stride] % width, xy[2 * to + 1] = places[(i64)n * stride] / width;
        ssd[to] = distances[(i64)n * stride];
    }
}
