// Exact repeats: polynomial hashes of blocks in 8 orientations, looked up from every window of the canvas.
//
// A window's hash is the sum of scramble(texel) * ACROSS^(columns to its right) * DOWN^(rows below), modulo 2^64.

#include "include/sampling.h"

#define ACROSS 0x9e3779b97f4a7c15UL
#define DOWN 0xc2b2ae3d27d4eb4fUL

INLINE u64 texel_bits(GLOBAL const sample *canvas, i64 at) {
    u64 bits = 0;
    UNROLL for (int p = 0; p < PLANES; p++) bits = bits << DEPTH | canvas[at * PLANES + p];
    return bits;
}

INLINE u64 scramble(u64 bits) {
    bits = (bits ^ bits >> 31 ^ 0x2545f4914f6cdd1dUL) * 0xbf58476d1ce4e5b9UL;
    return bits ^ bits >> 29;
}

INLINE u64 power(u64 base, int exponent) {
    u64 result = 1;
    for (; exponent; exponent >>= 1, base *= base) result *= exponent & 1 ? base : 1;
    return result;
}

// One item per block; blocks is int[][4]: its window's corner, and how many of the window's columns and rows come
// before the block. hashes is u64[][8]: those of the windows that would give the block after each orientation (mirror
// x, mirror y, then transpose). flat is 1 for a block of one colour.
KERNEL void hash_blocks(ITEM, GLOBAL const sample *canvas, int width, int height, GLOBAL const int *blocks, int size,
                        GLOBAL u64 *hashes, GLOBAL u64 *colours, GLOBAL u8 *flat) {
    GLOBAL const int *block = blocks + 4 * (i64)item;
    u64 colour = texel_bits(canvas, (i64)(block[1] + block[3]) * width + block[0] + block[2]), differs = 0, sums[8];
    u64 row_down = 1, row_across = 1;
    UNROLL for (int o = 0; o < 8; o++) sums[o] = 0;
    for (int j = 0; j < size; j++, row_down *= DOWN, row_across *= ACROSS) {
        u64 row[4] = {0, 0, 0, 0}, across = 1, down = 1;
        for (int i = 0; i < size; i++, across *= ACROSS, down *= DOWN) {
            u64 bits = texel_bits(canvas, (i64)MIN(block[1] + j, height - 1) * width + MIN(block[0] + i, width - 1));
            u64 mixed = scramble(bits);
            if (i >= block[2] && j >= block[3]) differs |= bits ^ colour;
            row[0] = row[0] * ACROSS + mixed, row[1] += mixed * across, row[2] = row[2] * DOWN + mixed;
            row[3] += mixed * down;
        }
        UNROLL for (int mirror = 0; mirror < 2; mirror++) {
            sums[mirror] = sums[mirror] * DOWN + row[mirror], sums[2 + mirror] += row[mirror] * row_down;
            sums[4 + mirror] = sums[4 + mirror] * ACROSS + row[2 + mirror];
            sums[6 + mirror] += row[2 + mirror] * row_across;
        }
    }
    UNROLL for (int o = 0; o < 8; o++) hashes[8 * (i64)item + o] = sums[o];
    colours[item] = colour, flat[item] = !differs;
}

// One item per row of a band and `run` of its windows: the hashes of one-row windows, u64[rows][width].
KERNEL void hash_rows(ITEM, GLOBAL const sample *canvas, int width, int top, int size, int run, GLOBAL u64 *rows) {
    int runs = (width - size) / run + 1, y = item / runs, first = item % runs * run;
    i64 at = (i64)(top + y) * width;
    u64 sum = 0, oldest = power(ACROSS, size - 1);
    for (int x = first; x < first + size - 1; x++) sum = sum * ACROSS + scramble(texel_bits(canvas, at + x));
    for (int x = first; x < MIN(first + run, width - size + 1); x++) {
        sum = sum * ACROSS + scramble(texel_bits(canvas, at + x + size - 1));
        rows[(i64)y * width + x] = sum;
        sum -= oldest * scramble(texel_bits(canvas, at + x));
    }
}

// One item per column of a band and `run` of its `count` rows of windows. keys is sorted, and directory says where
// the keys with each value of the top bits begin. places is u32[key][2]: the first window with that hash, and the
// complement of the last.
KERNEL void find_windows(ITEM, GLOBAL const u64 *rows, int width, int top, int count, int size, int run,
                         GLOBAL const u64 *keys, GLOBAL const int *directory, int shift, GLOBAL u32 *places) {
    int x = item % (width - size + 1), first = item / (width - size + 1) * run;
    u64 sum = 0, oldest = power(DOWN, size - 1);
    for (int y = first; y < first + size - 1; y++) sum = sum * DOWN + rows[(i64)y * width + x];
    for (int y = first; y < MIN(first + run, count); y++) {
        sum = sum * DOWN + rows[(i64)(y + size - 1) * width + x];
        for (int k = directory[sum >> shift]; k < directory[(sum >> shift) + 1]; k++)
            if (keys[k] == sum) {
                shared_min(places + 2 * (i64)k, (u32)(top + y) * width + x);
                shared_min(places + 2 * (i64)k + 1, ~((u32)(top + y) * width + x));
            }
        sum -= oldest * rows[(i64)y * width + x];
    }
}
