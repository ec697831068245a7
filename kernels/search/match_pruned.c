// Exhaustive matching of 8-bit blocks for a CPU, which skips most windows by an exact lower bound.
//
// A block is divided into a grid of cells. If the sums of a cell's n samples differ by d between block and window,
// those samples add at least d^2 / n to the distance. That takes a twelfth of the products of the distance itself, and
// only windows whose bound is under the block's worst match are measured. The lanes are windows side by side: they pass
// or fail together, and where all pass, as in noise, the work is that of a plain search.
//
// Samples are widened to 16 bits once, and stored in pairs for dot_pairs.

#include "search/match.h"

#define BLOCKS 16  // to an item, so that a window's cells are read once for many
#define GRID (SIZE < 8 ? SIZE / 2 * 2 : SIZE < 16 ? 4 : 8)
#define CELL (SIZE / MAX(GRID, 1))
#define CELL_SAMPLES (CELL * CELL * CHANNELS)
#define CELL_PAIRS (GRID * GRID / 2)
#define ROW_PAIRS ((SIZE + 1) / 2)
// Cells' sums are cut to 12 bits, so that the squares of 64 fit a word.
#define CELL_SHIFT ((CELL_SAMPLES > 16) + (CELL_SAMPLES > 32) + (CELL_SAMPLES > 64) + (CELL_SAMPLES > 128))

// A packed block: the energies of its samples and of its cells, then pairs of cells and of samples less 128, times -2.
enum { OWN_ENERGY, CELL_ENERGY, CELLS_AT, SAMPLES_AT = CELLS_AT + CELL_PAIRS };
#define BLOCK_WORDS (SAMPLES_AT + CHANNELS * SIZE * ROW_PAIRS)

INLINE int pair_of(int low, int high) { return (int)((u32)low & 0xffff | (u32)high << 16); }

INLINE int cell_sum(GLOBAL const sample *corner, int width) {
    int sum = 0;
    for (int j = 0; j < CELL; j++)
        for (int n = 0; n < CELL * CHANNELS; n++) sum += corner[(i64)j * width * CHANNELS + n];
    return sum >> CELL_SHIFT;
}

// From a window's corner to one of its pairs of cells.
INLINE int pair_offset(int pair, int width) {
    return (pair / MAX(GRID / 2, 1) * width + pair % MAX(GRID / 2, 1) * 2) * CELL;
}

// One item per pixel, and a few spare, which make `plane`. pairs is int[CHANNELS][plane]: a sample and the one to its
// right. cells is int[plane]: the sum of the cell that starts there, and of the next.
KERNEL void widen_source(ITEM, GLOBAL const sample *source, int width, int pixels, int plane, GLOBAL int *pairs,
                         GLOBAL int *cells) {
    GLOBAL const sample *pixel = source + (i64)item * CHANNELS;
    UNROLL for (int c = 0; c < CHANNELS; c++) {
        int own = item < pixels ? pixel[c] : 0, right = item + 1 < pixels ? pixel[CHANNELS + c] : 0;
        pairs[(i64)c * plane + item] = pair_of(own, right);
    }
    int is_inside = item + (CELL - 1) * width + 2 * CELL <= pixels;
    cells[item] = is_inside ? pair_of(cell_sum(pixel, width), cell_sum(pixel + CELL * CHANNELS, width)) : 0;
}

// One item per pixel with a whole window's rows below it: the sum of the squares of the window's cells.
KERNEL void cell_energies(ITEM, GLOBAL const int *cells, int width, GLOBAL int *energies) {
    int sum = 0;
    for (int pair = 0; pair < CELL_PAIRS; pair++) {
        int both = cells[item + pair_offset(pair, width)];
        sum += (both & 0xffff) * (both & 0xffff) + (both >> 16) * (both >> 16);
    }
    energies[item] = sum;
}

// One item per block. blocks is int[block][BLOCK_WORDS], and is read up to a multiple of BLOCKS.
KERNEL void widen_blocks(ITEM, GLOBAL const sample *image, int width, int first, GLOBAL int *blocks) {
    GLOBAL const sample *block = block_at(image, width, first + item);
    GLOBAL int *packed = blocks + (i64)item * BLOCK_WORDS;
    int own_energy = 0, cell_energy = 0, at = CELLS_AT;
    for (int pair = 0; pair < CELL_PAIRS; pair++) {
        GLOBAL const sample *corner = block + (i64)pair_offset(pair, width) * CHANNELS;
        int left = cell_sum(corner, width), right = cell_sum(corner + CELL * CHANNELS, width);
        packed[at++] = pair_of(-2 * left, -2 * right);
        cell_energy += left * left + right * right;
    }
    for (int j = 0; j < SIZE; j++)
        for (int c = 0; c < CHANNELS; c++)
            for (int i = 0; i < SIZE; i += 2) {
                GLOBAL const sample *pixel = block + ((i64)j * width + i) * CHANNELS + c;
                int left = pixel[0], has_right = i + 1 < SIZE, right = has_right ? pixel[CHANNELS] : 0;
                packed[at++] = pair_of(-2 * (left - 128), -2 * (right - 128) * has_right);
                own_energy += left * left + right * right;
            }
    packed[OWN_ENERGY] = own_energy, packed[CELL_ENERGY] = cell_energy;
}

// A window can beat `worst` only if its cells' squared differences, less the block's cell energy, are under this.
INLINE int cell_limit(GLOBAL const int *block, i64 worst) {
    i64 limit = MIN(worst, (i64)LARGEST_INT) * CELL_SAMPLES;
    if (CELL_SHIFT && worst) {  // cutting moves each difference by under 1, and so their length by under GRID
        float length = sqrtf((float)limit) / (1 << CELL_SHIFT) + GRID;
        limit = (i64)(length * length * 1.0001f) + 1;
    }
    return (int)MIN(limit, (i64)LARGEST_INT) - block[CELL_ENERGY];
}

// The distances of LANES windows, from the one that `pairs` points at.
INLINE vi measure_windows(GLOBAL const int *block, GLOBAL const int *pairs, int plane, int width, vi energies) {
    vi sums[2] = {energies, splat_i(block[OWN_ENERGY])};
    block += SAMPLES_AT;
    ROLLED for (int j = 0; j < SIZE; j++, pairs += width)
        UNROLL for (int c = 0; c < CHANNELS; c++, block += ROW_PAIRS)
            for (int n = 0; n < ROW_PAIRS; n += 2) {
                GLOBAL const int *row = pairs + (i64)c * plane + 2 * n;
                sums[0] = dot_pairs(sums[0], block[n], load_i(row));
                if (n + 1 < ROW_PAIRS) sums[1] = dot_pairs(sums[1], block[n + 1], load_i(row + 2));
            }
    return sums[0] + sums[1];
}

// One item per slice and BLOCKS of the `count` blocks.
KERNEL void match_pruned(ITEM, GLOBAL const int *blocks, int count, GLOBAL const int *pairs, int plane,
                         GLOBAL const int *energies, GLOBAL const int *cells, GLOBAL const int *window_cell_energies,
                         GLOBAL const int *scan, GLOBAL const u32 *allowed, int from_step, int to_step,
                         GLOBAL i64 *distances, GLOBAL int *places) {
    int width = scan[SOURCE_WIDTH], k = scan[LIST_LENGTH], stride = scan[LIST_STRIDE];
    int groups = (count + BLOCKS - 1) / BLOCKS, first = item % groups * BLOCKS, slice = item / groups;
    int last = MIN(BLOCKS, count - first) - 1;
    i64 list = (i64)slice * k * stride + first;
    blocks += (i64)first * BLOCK_WORDS, distances += list, places += list;
    GLOBAL const i64 *worsts = distances + (i64)(k - 1) * stride;
    int limits[BLOCKS];
    UNROLL for (int b = 0; b < BLOCKS; b++)
        limits[b] = cell_limit(blocks + MIN(b, last) * BLOCK_WORDS, worsts[MIN(b, last)]);

    for (Walk walk = start_walk(scan, slice, from_step, to_step); walk.left > 0; advance(&walk, width))
        ROLLED for (int x = walk.x; x < walk.x + STEP && x <= width - SIZE; x += LANES) {
            u32 open = open_windows(allowed, walk) >> (x - walk.x) & ((1u << LANES) - 1);
            if (!open) continue;
            int place = walk.y * width + x;
            vi window_cells[CELL_PAIRS + 1], cell_energy = load_i(window_cell_energies + place);
            UNROLL for (int pair = 0; pair < CELL_PAIRS; pair++)
                window_cells[pair] = load_i(cells + place + pair_offset(pair, width));
            u32 passed = 0;  // a bit for each block; branching on each would be guessed wrong too often
            UNROLL for (int b = 0; b < BLOCKS; b++) {
                GLOBAL const int *own = blocks + b * BLOCK_WORDS + CELLS_AT;
                vi bound = cell_energy;
                UNROLL for (int pair = 0; pair < CELL_PAIRS; pair++)
                    bound = dot_pairs(bound, own[pair], window_cells[pair]);
                passed |= (u32)any_lane(bound < limits[b]) << b;
            }
            for (passed &= (2u << last) - 1; passed; passed &= passed - 1) {
                int b = count_bits(~passed & (passed - 1));
                GLOBAL const int *block = blocks + b * BLOCK_WORDS;
                lanes_i found;
                found.all = measure_windows(block, pairs + place, plane, width, load_i(energies + place));
                if (!any_lane(found.all < (int)MIN(worsts[b], (i64)LARGEST_INT))) continue;
                ROLLED EACH_LANE(lane)
                    if (found.at[lane] < worsts[b] && x + lane <= width - SIZE && open >> lane & 1)
                        insert(distances + b, places + b, stride, k, found.at[lane], place + lane);
                int limit = cell_limit(block, worsts[b]);
                UNROLL for (int n = 0; n < BLOCKS; n++) limits[n] = n == b ? limit : limits[n];
            }
        }
}
