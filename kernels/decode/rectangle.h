// A rectangle of an image, block by block, where there are lanes.
//
// The file that includes this defines RESULT_CHANNELS and RESULT_DEPTH; `as_result`, which brings lanes of the image's
// own channels to those; and `store_row`, which takes a row of packed pixels to a `Target`. Version 1 is the case of
// neither base nor residual.

#include "decode/shared.h"
#include "decode/whole_block.h"
#if SHARED
#include "decode/kept_page.h"
#else
typedef struct { int unused; } KeptPage;
#endif

#define RESULT_WORDS ((RESULT_CHANNELS * RESULT_DEPTH + 31) / 32)

// The part of a block that is wanted, in the image's pixels, and the block's own corner.
typedef struct { int left, top, right, bottom, corner_x, corner_y; } Wanted;

// Lanes of samples, as rows of `width`, become the totals from this pixel of a block on.
INLINE void store_rows(int *totals, int x, int y, vi samples, int width) {
    lanes_i shifted = {samples << TOTAL_SHIFT};
    UNROLL for (int row = 0; row < LANES / width; row++)
        copy_words(totals + (y + row) * BLOCK_SIDE + x, shifted.at + row * width, width);
}

// A square of one entry's block, whose corner is (x, y) in the image.
INLINE void draw_square(const Source *s, KeptPage *kept, const Block *block, int x, int y, int side, int *totals) {
#if SHARED
    int samples[CHANNELS * 64];
    read_square(kept, block, x - block->left, y - block->top, side, samples);
    UNROLL for (int c = 0; c < CHANNELS; c++)
        for (int n = 0; n < side * side; n += LANES) {
            int *own = totals + c * BLOCK_PIXELS;
            vi lanes = load_i(samples + c * 64 + n);
            if (side == 8) store_rows(own, x % BLOCK_SIDE + n % 8, y % BLOCK_SIDE + n / 8, lanes, MIN(8, LANES));
            else store_rows(own, x % BLOCK_SIDE, y % BLOCK_SIDE + n / CELL, lanes, CELL);
        }
#else
    for (int j = y; j < y + side; j += PATCH_HEIGHT)
        for (int i = x; i < x + side; i += PATCH_WIDTH) {
            vi pixel[CHANNELS];
            block_pixels(s->pages, block, i - block->left, j - block->top, 0, 0, pixel);
            UNROLL for (int c = 0; c < CHANNELS; c++)
                store_rows(totals + c * BLOCK_PIXELS, (u32)i % BLOCK_SIDE, (u32)j % BLOCK_SIDE, pixel[c], PATCH_WIDTH);
        }
#endif
}

// For layouts whose blocks are not made of whole cells: a row of one entry's block at a time.
OUTLINED void draw_ragged_entries(const Source *s, const Wanted *w, int *totals) {
    for (int y = w->top; y < w->bottom; y++)
        for (int x = w->left; x < w->right;) {
            Block block = block_at(s, x, y);
            int count = MIN(MIN(block.left + block.size, w->right) - x, PATCH_WIDTH);
            vi pixel[CHANNELS];
            block_pixels(s->pages, &block, x - block.left, y - block.top, 0, 0, pixel);
            UNROLL for (int c = 0; c < CHANNELS; c++) {
                lanes_i row = {pixel[c] << TOTAL_SHIFT};
                int *first = totals + c * BLOCK_PIXELS + (y - w->corner_y) * BLOCK_SIDE + x - w->corner_x;
                for (int n = 0; n < count && block.has_entry; n++) first[n] = row.at[n];
            }
            x += count;
        }
}

// In squares of 8 pixels, or of 4 where an entry's block does not cover one.
OUTLINED void draw_entries(const Source *s, KeptPage *kept, const Wanted *w, int *totals) {
    Block block;
    block.left = block.top = block.size = 0;
    for (int z = 0; z < BLOCK_CELLS;) {
        int x = w->corner_x + CELL * even_bits(z), y = w->corner_y + CELL * even_bits(z >> 1), side = CELL;
        if (x < w->right && y < w->bottom && x + 2 * CELL > w->left && y + 2 * CELL > w->top) {
            if ((u32)(x - block.left) >= (u32)block.size || (u32)(y - block.top) >= (u32)block.size)
                block = block_at(s, x, y);
            if (z % 4 == 0 && x + 8 <= block.left + block.size && y + 8 <= block.top + block.size) side = 8;
            if (block.has_entry) draw_square(s, kept, &block, x, y, side, totals);
        }
        z += side == 8 ? 4 : 1;
    }
}

INLINE void pack_block(const Source *s, const int *totals, const Wanted *w, int *packed) {
    for (int n = (w->top - w->corner_y) * BLOCK_SIDE; n < (w->bottom - w->corner_y) * BLOCK_SIDE; n += LANES) {
        vi pixel[4];
        UNROLL for (int c = 0; c < CHANNELS; c++) pixel[c] = sample_of(load_i(totals + c * BLOCK_PIXELS + n));
        finish_compact(s, pixel);
        as_result(pixel);
        UNROLL for (int word = 0; word < RESULT_WORDS; word++) {
            vi bits = splat_i(0);
            UNROLL for (int c = 0; c < RESULT_CHANNELS; c++)
                if (c * RESULT_DEPTH / 32 == word) bits |= pixel[c] << (c * RESULT_DEPTH % 32);
            store_i(packed + word * PACKED_WORD_STRIDE + (u32)n / BLOCK_SIDE * PACKED_WIDTH + (u32)n % BLOCK_SIDE,
                    bits);
        }
    }
}

// `store_row` gets positions in the image. The rectangle must lie in it.
INLINE void draw_rectangle(const Source *s, int left, int top, int right, int bottom, const Target *target) {
    int totals[CHANNELS * BLOCK_PIXELS], packed[RESULT_WORDS * PACKED_WORD_STRIDE + LANES];
    int is_ragged = !SHARED && (s->shape[TILE] >> s->shape[SPLITS]) % CELL;
    int is_all_entries = s->image[HAS_ENTRIES] && !s->shape[HOLES];
    KeptPage kept;
#if SHARED
    start_page(s, &kept);
#endif
    for (int first = left - left % BLOCK_SIDE; first < right; first += PACKED_WIDTH)
        for (int y = top - top % BLOCK_SIDE; y < bottom; y += BLOCK_SIDE) {
            int from = MAX(left, first), to = MIN(right, first + PACKED_WIDTH);
            for (int x = first; x < to; x += BLOCK_SIDE) {
                Wanted w = {MAX(x, left), MAX(y, top), MIN(x + BLOCK_SIDE, right), MIN(y + BLOCK_SIDE, bottom), x, y};
                if (!is_all_entries) start_with_base(s, x / BLOCK_SIDE, y / BLOCK_SIDE, totals);
                if (s->image[HAS_ENTRIES] && is_ragged) draw_ragged_entries(s, &w, totals);
                else if (s->image[HAS_ENTRIES]) draw_entries(s, &kept, &w, totals);
                add_residual(s, x / BLOCK_SIDE, y / BLOCK_SIDE, totals);
                pack_block(s, totals, &w, packed + x - first);
            }
            for (int row = MAX(top, y); row < MIN(bottom, y + BLOCK_SIDE); row++)
                store_row(target, from, row, to - from, packed + (row - y) * PACKED_WIDTH + from - first);
        }
}
