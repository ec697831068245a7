// A rectangle of an image, tile by tile, where there are lanes.
//
// The file that includes this defines RESULT_CHANNELS and RESULT_DEPTH; `as_result`, which brings a patch of the
// image's own channels to those; and `store_row`, which takes a row of packed pixels to a `Target`.

#include "decode/compact.h"
#include "decode/tile_taps.h"
#if SHARED
#include "decode/tile_shared.h"
#endif

#define RESULT_WORDS ((RESULT_CHANNELS * RESULT_DEPTH + 31) / 32)

// `store_row` gets positions in the image. The rectangle must lie in it.
INLINE void draw_rectangle(const Source *s, int left, int top, int right, int bottom, const Target *target) {
    Tile tile;
    TapTable tables[TAP_TIERS];
    int packed[RESULT_WORDS * PACKED_WORD_STRIDE + LANES];
    ready_tables(s, tables);
#if SHARED
    KeptPage kept;
    start_page(s, &kept);
#endif
    for (tile.top = top - top % TAP_TILE; tile.top < bottom; tile.top += TAP_TILE)
        for (tile.left = left - left % TAP_TILE; tile.left < right; tile.left += TAP_TILE) {
            tile.cells = cells_within(&tile, left, top, right, bottom);
            start_tile(s, &tile);
#if SHARED
            add_shared_entries(s, &kept, &tile);
#else
            add_tile_entries(s, &tile);
#endif
            add_tile_taps(s, tables, &tile);
            EACH_CELL(cell, tile.cells) ROLLED for (int patch = 0; patch < CELL_PATCHES; patch++) {
                vi pixel[4];
                UNROLL for (int c = 0; c < CHANNELS; c++) pixel[c] = tile.at[cell][patch][c];
                rebuild_z(s, pixel);
                finish(pixel);
                as_result(pixel);
                int *first = packed + (CELL_Y(cell) + PATCH_Y(patch)) * TAP_TILE + CELL_X(cell) + PATCH_X(patch);
                store_packed(first, TAP_TILE, PACKED_WORD_STRIDE, pixel, RESULT_CHANNELS, RESULT_DEPTH);
            }
            int x = MAX(left, tile.left), count = MIN(right, tile.left + TAP_TILE) - x;
            for (int y = MAX(top, tile.top); y < MIN(bottom, tile.top + TAP_TILE); y++)
                store_row(target, x, y, count, packed + (y - tile.top) * TAP_TILE + x - tile.left);
        }
}
