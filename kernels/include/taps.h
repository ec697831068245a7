// Taps: the arithmetic of docs/compact-format.md, shared by encoder and decoder.
//
// A tap adds one window of a small grey page to a block, times a vector with a term for each channel. A tile has blocks
// of 16, 8 and 4 pixels, which are its tiers 0 to 2; the smallest are called cells. Each tier has a table: its page,
// then its vectors. Sums are kept in TOTAL_BITS, whatever the depth, and rounded once.

#include "include/orientations.h"
#include "include/sampling.h"

#define TAP_TILE 32
#define TAP_TIERS 3
#define CELL 4
#define TILE_CELLS 64
#define MOST_TAPS 15
#define VERBATIM_COUNT (CHANNELS * DEPTH)  // the 16-bit units of a cell's own samples
#define TAP_PAGE_WIDTH 32
#define TAP_PAGE_HEIGHT 16
#define TAP_PAGE_TEXELS (TAP_PAGE_WIDTH * TAP_PAGE_HEIGHT)
#define VECTORS 8
#define BASE_SIDE 16  // pixels for each texel of the base

// A tap's code, from its lowest bit: the window's x and y, its orientation, a sign, and the vector.
enum { ORIENTATION_SHIFT = 9, SIGN_SHIFT = 12, VECTOR_SHIFT = 13 };
// A record's first word, above the four counts of tier 0.
enum { MIDDLE_WORDS_SHIFT = 16, CELL_PLANES_SHIFT = 18, LEAST_COUNT_SHIFT = 21 };

INLINE int tap_block_side(int tier) { return TAP_TILE / 2 >> tier; }
INLINE int tap_sign(int code) { return 1 - 2 * (code >> SIGN_SHIFT & 1); }

// Turns a pixel's column and row in its block into those of the window.
INLINE void orient_tap(int code, int side, vi *column, vi *row) {
    int orientation = code >> ORIENTATION_SHIFT;
    vi swap = (*column ^ *row) & -((orientation & TRANSPOSE) != 0);  // masks, since branches would be guessed wrong
    *column ^= swap ^ ((side - 1) & -((orientation & MIRROR_X) != 0));
    *row ^= swap ^ ((side - 1) & -((orientation & MIRROR_Y) != 0));
}

// The page wraps.
INLINE vi tap_page_index(int code, vi across, vi down) {
    vi x = (across + code) & (TAP_PAGE_WIDTH - 1), y = (down + code / TAP_PAGE_WIDTH) & (TAP_PAGE_HEIGHT - 1);
    return y * TAP_PAGE_WIDTH + x;
}

INLINE vi tap_page_texel(GLOBAL const u32 *table, int code, vi across, vi down) {
#if LANES == 1
    return (signed char)((GLOBAL const u8 *)table)[tap_page_index(code, across, down)];
#else
    return gather_bytes((GLOBAL const u8 *)table, tap_page_index(code, across, down)) << 24 >> 24;
#endif
}

// A window is 4x4 texels at any tier, so a larger block magnifies it.
INLINE vi tap_value(GLOBAL const u32 *table, int code, int side, vi column, vi row) {
    orient_tap(code, side, &column, &row);
    if (side == CELL) return tap_page_texel(table, code, column, row);
    vi u = (2 * column + 1) * (16 / side) - 4, v = (2 * row + 1) * (16 / side) - 4, rows[2];  // in eighths
    UNROLL for (int below = 0; below < 2; below++) {
        vi left = tap_page_texel(table, code, u >> 3, (v >> 3) + below);
        rows[below] = 8 * left + (tap_page_texel(table, code, (u >> 3) + 1, (v >> 3) + below) - left) * (u & 7);
    }
    return (8 * rows[0] + (rows[1] - rows[0]) * (v & 7) + 32) >> 6;
}

INLINE int tap_term(GLOBAL const u32 *table, int code, int channel) {
    GLOBAL const short *vectors = (GLOBAL const short *)(table + TAP_PAGE_TEXELS / 4);
    return tap_sign(code) * vectors[4 * (code >> VECTOR_SHIFT) + channel];
}

INLINE vi sample_of(vi total) { return clamp_i((total + (1 << (TOTAL_SHIFT - 1))) >> TOTAL_SHIFT, 0, PEAK); }
