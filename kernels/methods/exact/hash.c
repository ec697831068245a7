// Exact repeats: polynomial hashes of blocks in 8 orientations, looked up from every window of the canvas.
//
// A window's hash is the sum of scramble(texel) * ACROSS^(columns to its right) * DOWN^(rows below), modulo 2^64.

#include "include/orientations.h"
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

// The corner of a block's window, and how many of the window's columns and rows come before the block.
typedef struct { int left, top, skipped_columns, skipped_rows; } Block;

// Some values' hash in both directions: with the highest power of a base on the first value, and on the last.
typedef struct { u64 forwards, backwards; } HashPair;

// `weight` is the base to the power of the values so far.
INLINE void append(HashPair *hash, u64 value, u64 base, u64 weight) {
    hash->forwards = hash->forwards * base + value;
    hash->backwards += value * weight;
}

// One item per block; blocks holds a Block for each. hashes is u64[][ORIENTATIONS]: those of the windows that would
// give the block after each orientation. flat is 1 for a block of one colour.
//
// A mirror reverses the powers along one axis, and the transpose swaps the two bases.
KERNEL void hash_blocks(ITEM, GLOBAL const sample *canvas, int width, int height, GLOBAL const int *blocks, int size,
                        GLOBAL u64 *hashes, GLOBAL u64 *colours, GLOBAL u8 *flat) {
    blocks += 4 * (i64)item, hashes += ORIENTATIONS * (i64)item;
    Block block = {blocks[0], blocks[1], blocks[2], blocks[3]};
    u64 colour = texel_bits(canvas, (i64)(block.top + block.skipped_rows) * width + block.left + block.skipped_columns);
    u64 differs = 0;
    HashPair plain = {0, 0}, mirrored = {0, 0}, transposed = {0, 0}, mirrored_transposed = {0, 0};
    u64 row_down = 1, row_across = 1;
    for (int j = 0; j < size; j++, row_down *= DOWN, row_across *= ACROSS) {
        i64 row_start = (i64)MIN(block.top + j, height - 1) * width;
        HashPair as_row = {0, 0}, as_column = {0, 0};
        u64 across = 1, down = 1;
        for (int i = 0; i < size; i++, across *= ACROSS, down *= DOWN) {
            u64 bits = texel_bits(canvas, row_start + MIN(block.left + i, width - 1)), mixed = scramble(bits);
            if (i >= block.skipped_columns && j >= block.skipped_rows) differs |= bits ^ colour;
            append(&as_row, mixed, ACROSS, across);
            append(&as_column, mixed, DOWN, down);
        }
        append(&plain, as_row.forwards, DOWN, row_down);
        append(&mirrored, as_row.backwards, DOWN, row_down);
        append(&transposed, as_column.forwards, ACROSS, row_across);
        append(&mirrored_transposed, as_column.backwards, ACROSS, row_across);
    }
    hashes[0] = plain.forwards;
    hashes[MIRROR_Y] = plain.backwards;
    hashes[MIRROR_X] = mirrored.forwards;
    hashes[MIRROR_X | MIRROR_Y] = mirrored.backwards;
    hashes[TRANSPOSE] = transposed.forwards;
    hashes[TRANSPOSE | MIRROR_Y] = transposed.backwards;
    hashes[TRANSPOSE | MIRROR_X] = mirrored_transposed.forwards;
    hashes[TRANSPOSE | MIRROR_X | MIRROR_Y] = mirrored_transposed.backwards;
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
// complement of the last, so that one atomic minimum finds both.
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
