// Draws a tile of the compact form at once, where there are lanes.
//
// A pixel by itself must find its block, count the taps before its own, and decode each of them. A tile does each of
// those once, in passes over totals that stay in the cache: the base, the entries, and the taps. A mask with a bit for
// each cell says which are wanted. Version 1 is the case of neither base nor taps, and rounds to the same samples.

#include "decode/compact_parts.h"

#define CELLS_ACROSS (TAP_TILE / CELL)
#define CELL_PATCHES (CELL * CELL / LANES)
#define PATCH_X(patch) ((patch) % (CELL / PATCH_WIDTH) * PATCH_WIDTH)
#define PATCH_Y(patch) ((patch) / (CELL / PATCH_WIDTH) * PATCH_HEIGHT)
#define CELL_X(cell) ((cell) % CELLS_ACROSS * CELL)
#define CELL_Y(cell) ((cell) / CELLS_ACROSS * CELL)
#define EACH_CELL(cell, cells) \
    for (u64 rest_ = (cells), cell; rest_ && (cell = lowest_bit(rest_), 1); rest_ &= rest_ - 1)
#if LANES >= 8
#define EACH_PATCH(patch) UNROLL for (int patch = 0; patch < CELL_PATCHES; patch++)
#else  // four copies are slow to compile
#define EACH_PATCH(patch) ROLLED for (int patch = 0; patch < CELL_PATCHES; patch++)
#endif

typedef struct {
    int left, top;
    u64 cells;
    vi at[TILE_CELLS][CELL_PATCHES][CHANNELS];  // totals, until the taps' pass makes them samples
} Tile;

// The tile's cells that meet a rectangle of the image. The rectangle must meet the tile.
INLINE u64 cells_within(const Tile *tile, int left, int top, int right, int bottom) {
    u32 first_column = (u32)MAX(left - tile->left, 0) / CELL, first_row = (u32)MAX(top - tile->top, 0) / CELL;
    u32 last_column = (u32)MIN(right - 1 - tile->left, TAP_TILE - 1) / CELL;
    u32 last_row = (u32)MIN(bottom - 1 - tile->top, TAP_TILE - 1) / CELL;
    u64 row = (2u << last_column) - (1u << first_column), all = ~(u64)0;
    return row * (all / 255) & all << CELLS_ACROSS * first_row & all >> CELLS_ACROSS * (CELLS_ACROSS - 1 - last_row);
}

OUTLINED void start_tile(const Source *s, Tile *tile) {
    int at = s->image[BASE_AT], width = s->image[WIDTH], height = s->image[HEIGHT], left = tile->left, top = tile->top;
    GLOBAL const sample *base = (GLOBAL const sample *)(s->map + MAX(at, 0));
    EACH_CELL(cell, tile->cells) EACH_PATCH(patch) {
        vi totals[CHANNELS];
        UNROLL for (int c = 0; c < CHANNELS; c++) totals[c] = splat_i(0);
        int x = left + CELL_X(cell) + PATCH_X(patch), y = top + CELL_Y(cell) + PATCH_Y(patch);
        if (at >= 0) add_base(base, width, height, x, y, totals);
        UNROLL for (int c = 0; c < CHANNELS; c++) tile->at[cell][patch][c] = totals[c];
    }
}

typedef struct { Block block; u64 cells; } TileBlock;

// Lists the blocks of the wanted cells, and gives their number. They must be made of whole cells.
OUTLINED int list_blocks(const Source *s, const Tile *tile, TileBlock *blocks) {
    int count = 0;
    for (u64 rest = tile->cells; rest; count++) {
        u32 cell = lowest_bit(rest);
        Block block = block_at(s, tile->left + CELL_X(cell), tile->top + CELL_Y(cell));
        u64 cells = rest & cells_within(tile, block.left, block.top, block.left + block.size, block.top + block.size);
        blocks[count].block = block, blocks[count].cells = cells;
        rest &= ~cells;
    }
    return count;
}

OUTLINED void add_tile_entries(const Source *s, Tile *tile) {
    if (!s->image[HAS_ENTRIES]) return;
    int left = tile->left, top = tile->top;
    if ((s->shape[TILE] >> s->shape[SPLITS]) % CELL) {
        EACH_CELL(cell, tile->cells) ROLLED for (int patch = 0; patch < CELL_PATCHES; patch++) {
            int x = left + CELL_X(cell) + PATCH_X(patch), y = top + CELL_Y(cell) + PATCH_Y(patch);
            add_entries(s, x, y, tile->at[cell][patch]);
        }
        return;
    }
    TileBlock blocks[TILE_CELLS];
    GLOBAL const u8 *pages = s->pages;
    for (int n = 0, count = list_blocks(s, tile, blocks); n < count; n++) {
        const Block *block = &blocks[n].block;
        EACH_CELL(cell, blocks[n].cells) ROLLED for (int patch = 0; patch < CELL_PATCHES; patch++) {
            int x = left + CELL_X(cell) + PATCH_X(patch), y = top + CELL_Y(cell) + PATCH_Y(patch);
            vi drawn[CHANNELS];
            block_pixels(pages, block, x - block->left, y - block->top, 0, 0, drawn);
            UNROLL for (int c = 0; c < CHANNELS; c++) tile->at[cell][patch][c] += drawn[c];
        }
    }
}

// Packs a patch's channels into words, and stores them in rows of `stride`. Further words lie `word_stride` apart.
INLINE void store_packed(int *first, int stride, int word_stride, const vi *pixel, int channels, int depth) {
    UNROLL for (int word = 0; word < (channels * depth + 31) / 32; word++) {
        lanes_i packed = {splat_i(0)};
        UNROLL for (int c = 0; c < channels; c++)
            if (c * depth / 32 == word) packed.all |= pixel[c] << (c * depth % 32);
        UNROLL for (int row = 0; row < PATCH_HEIGHT; row++)
            copy_words(first + word * word_stride + row * stride, packed.at + row * PATCH_WIDTH, PATCH_WIDTH);
    }
}
