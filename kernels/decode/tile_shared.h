// The entries of a whole tile, where they read a shared page.
//
// Neighbouring blocks read neighbouring texels. So an item keeps what it has decoded of the page, in a rectangle of
// tiles that wraps. Blocks ask for their cells until two want one place; then all that is missing is decoded, a tile at
// a time, and those blocks are drawn.

#include "decode/shared.h"
#include "decode/tile_taps.h"

#define KEPT_COLUMNS 8
#define KEPT_ROWS 4
#define KEPT_WIDTH (KEPT_COLUMNS * TAP_TILE)
#define KEPT_HEIGHT (KEPT_ROWS * TAP_TILE)
#define KEPT_MARGIN 8  // the first columns are repeated at the right, so that a patch's reads do not wrap
#define KEPT_STRIDE (KEPT_WIDTH + KEPT_MARGIN)
#define KEPT_REACH (KEPT_HEIGHT - TAP_TILE)  // so many texels never want one place twice; no cell reads as many

typedef struct { int left, top; u64 held, wanted; } KeptTile;
typedef struct {
    Source page;
    TapTable tables[TAP_TIERS];
    KeptTile tiles[KEPT_ROWS * KEPT_COLUMNS];
    u32 in_use;  // a bit for each of `tiles` that a waiting block reads
    int texels[TEXEL_WORDS][KEPT_HEIGHT * KEPT_STRIDE];
} KeptPage;

typedef struct { int left, top, right, bottom; } Footprint;  // the last two are inclusive

INLINE void start_page(const Source *s, KeptPage *kept) {
    kept->page = shared_page(s), kept->in_use = 0;
    ready_tables(&kept->page, kept->tables);
    for (int n = 0; n < KEPT_ROWS * KEPT_COLUMNS; n++) kept->tiles[n].left = -1;
}

// The texels that have any weight for a rectangle of a block's pixels, which is given from the block's corner.
INLINE Footprint footprint_of(const Block *block, int x, int y, int width, int height) {
    const int *f = block->field;
    int dx = 2 * x + 1 - block->size, dy = 2 * y + 1 - block->size, across = 2 * width - 2, down = 2 * height - 2;
    int last_u = (block->width - 1) * 256, last_v = (block->height - 1) * 256;
    int left = WARP(f[X], f[XX], f[XY], dx + across * (f[XX] < 0), dy + down * (f[XY] < 0));
    int right = WARP(f[X], f[XX], f[XY], dx + across * (f[XX] > 0), dy + down * (f[XY] > 0));
    int top = WARP(f[Y], f[YX], f[YY], dx + across * (f[YX] < 0), dy + down * (f[YY] < 0));
    int bottom = WARP(f[Y], f[YX], f[YY], dx + across * (f[YX] > 0), dy + down * (f[YY] > 0));
    Footprint read = {CLAMP(left, 0, last_u) >> 8, CLAMP(top, 0, last_v) >> 8,
                      (CLAMP(right, 0, last_u) + 255) >> 8, (CLAMP(bottom, 0, last_v) + 255) >> 8};
    return read;
}

INLINE Footprint footprint_of_cells(const Tile *tile, const Block *block, u64 cells) {
    u32 columns = (u32)(cells | cells >> 32);
    columns |= columns >> 16, columns = (columns | columns >> 8) & 255;
    int left = lowest_bit(columns) * CELL, top = CELL_Y(lowest_bit(cells));
    int width = (highest_bit(columns) + 1) * CELL - left, height = CELL_Y(highest_bit(cells)) + CELL - top;
    return footprint_of(block, tile->left + left - block->left, tile->top + top - block->top, width, height);
}

// Gives 0 if a waiting block reads another tile in one of the places.
INLINE int ask_for(KeptPage *kept, Tile *scratch, Footprint read) {
    for (u32 row = (u32)read.top / TAP_TILE; row <= (u32)read.bottom / TAP_TILE; row++)
        for (u32 column = (u32)read.left / TAP_TILE; column <= (u32)read.right / TAP_TILE; column++) {
            int place = row % KEPT_ROWS * KEPT_COLUMNS + column % KEPT_COLUMNS;
            KeptTile *own = kept->tiles + place, fresh = {(int)column * TAP_TILE, (int)row * TAP_TILE, 0, 0};
            if (own->left != fresh.left || own->top != fresh.top) {
                if (kept->in_use >> place & 1) return 0;
                *own = fresh;
            }
            scratch->left = fresh.left, scratch->top = fresh.top;
            own->wanted |= cells_within(scratch, read.left, read.top, read.right + 1, read.bottom + 1);
            kept->in_use |= 1u << place;
        }
    return 1;
}

OUTLINED void decode_missing(KeptPage *kept, Tile *tile) {
    for (; kept->in_use; kept->in_use &= kept->in_use - 1) {
        KeptTile *own = kept->tiles + lowest_bit(kept->in_use);
        tile->left = own->left, tile->top = own->top, tile->cells = own->wanted & ~own->held;
        if (!tile->cells) continue;
        own->held = own->wanted;
        start_tile(&kept->page, tile);
        add_tile_entries(&kept->page, tile);
        add_tile_taps(&kept->page, kept->tables, tile);
        u32 left = (u32)own->left % KEPT_WIDTH, top = (u32)own->top % KEPT_HEIGHT;
        EACH_CELL(cell, tile->cells) EACH_PATCH(patch) {
            u32 x = left + CELL_X(cell) + PATCH_X(patch), y = top + CELL_Y(cell) + PATCH_Y(patch);
            ROLLED for (; x < KEPT_STRIDE; x += KEPT_WIDTH)
                store_packed(kept->texels[0] + y * KEPT_STRIDE + x, KEPT_STRIDE, KEPT_HEIGHT * KEPT_STRIDE,
                             tile->at[cell][patch], CHANNELS, DEPTH);
        }
    }
}

// The four texels from (x, y) on, as [corner]. One that has no weight may be anything.
INLINE void kept_corners(const int *texels, vi x, vi y, vi *corners) {
#if defined(X86) && LANES == 16  // permutes are far quicker than gathers, and few patches read more than 8x6 texels
    int left = MIN(MIN(x[0], x[3]), MIN(x[12], x[15])), top = MIN(MIN(y[0], y[3]), MIN(y[12], y[15]));
    if (!any_lane((x - left > KEPT_MARGIN - 2) | (y - top > 4))) {
        __m512i pairs[3];
        UNROLL for (int n = 0; n < 3; n++) {
            const int *upper = texels + (u32)(top + 2 * n) % KEPT_HEIGHT * KEPT_STRIDE + (u32)left % KEPT_WIDTH;
            const int *lower = texels + (u32)(top + 2 * n + 1) % KEPT_HEIGHT * KEPT_STRIDE + (u32)left % KEPT_WIDTH;
            pairs[n] = _mm512_inserti64x4(_mm512_castsi256_si512(_mm256_loadu_si256((const void *)upper)),
                                          _mm256_loadu_si256((const void *)lower), 1);
        }
        UNROLL for (int corner = 0; corner < 4; corner++) {
            x86_int at = (x86_int)((y - top + corner / 2) * KEPT_MARGIN + x - left + corner % 2);
            __mmask16 is_last = _mm512_test_epi32_mask(at, (x86_int)splat_i(32));
            corners[corner] = (vi)_mm512_mask_permutexvar_epi32(_mm512_permutex2var_epi32(pairs[0], at, pairs[1]),
                                                                is_last, at, pairs[2]);
        }
        return;
    }
#endif
    UNROLL for (int corner = 0; corner < 4; corner++) {
        vi row = (y + corner / 2) & (KEPT_HEIGHT - 1);
        corners[corner] = kept_words(texels + corner % 2, row * KEPT_STRIDE + (x & (KEPT_WIDTH - 1)));
    }
}

// One channel of them.
INLINE vi blend_corners(vi words[TEXEL_WORDS][4], int c, vi fx, vi fy) {
#if defined(HAS_WINDOWS) && DEPTH == 8
    __m512i bytes = (__m512i)((4 * lane_index() + c) * 0x10001 + (64 << 16)), rows[2];
    UNROLL for (int row = 0; row < 2; row++)
        rows[row] = _mm512_maskz_permutex2var_epi8(0x5555555555555555, (__m512i)words[0][2 * row], bytes,
                                                   (__m512i)words[0][2 * row + 1]);
    return bilinear_of_halves(rows[0], rows[1], fx, fy);
#else
    vi samples[2][2];
    UNROLL for (int n = 0; n < 4; n++)
        samples[n / 2][n % 2] =
            DEPTH == 8 ? byte_of(words[0][n], c) : words[c / 2 % TEXEL_WORDS][n] >> c % 2 * 16 & PEAK;
    return bilinear(samples, fx, fy);
#endif
}

INLINE void add_shared_block(const KeptPage *kept, const Block *block, u64 cells, Tile *tile) {
    const int *field = block->field;
    EACH_CELL(cell, cells) ROLLED for (int patch = 0; patch < CELL_PATCHES; patch++) {
        vi dx = 2 * patch_column(tile->left + CELL_X(cell) + PATCH_X(patch) - block->left) + 1 - block->size;
        vi dy = 2 * patch_row(tile->top + CELL_Y(cell) + PATCH_Y(patch) - block->top) + 1 - block->size;
        vi u = clamp_i(WARP(field[X], field[XX], field[XY], dx, dy), 0, (block->width - 1) * 256);
        vi v = clamp_i(WARP(field[Y], field[YX], field[YY], dx, dy), 0, (block->height - 1) * 256);
        vi words[TEXEL_WORDS][4];
        UNROLL for (int word = 0; word < TEXEL_WORDS; word++)
            kept_corners(kept->texels[word], u >> 8, v >> 8, words[word]);
        UNROLL for (int c = 0; c < CHANNELS; c++)
            tile->at[cell][patch][c] += entry_total(block, c, blend_corners(words, c, u & 255, v & 255));
    }
}

OUTLINED void add_shared_entries(const Source *s, KeptPage *kept, Tile *tile) {
    TileBlock blocks[TILE_CELLS];
    Tile scratch;
    int count = list_blocks(s, tile, blocks);
    for (int drawn = 0, asked = 0; drawn < count;) {
        while (asked < count) {
            TileBlock *next = blocks + asked;
            Footprint read = footprint_of_cells(tile, &next->block, next->cells);
            if (MAX(read.right - read.left, read.bottom - read.top) >= KEPT_REACH) {  // its first cell goes by itself
                blocks[count] = *next;
                blocks[count].cells &= next->cells - 1;
                next->cells ^= blocks[count++].cells;
            } else if (ask_for(kept, &scratch, read)) asked++;
            else break;
        }
        decode_missing(kept, &scratch);
        for (; drawn < asked; drawn++) add_shared_block(kept, &blocks[drawn].block, blocks[drawn].cells, tile);
    }
}
