// Entries that read a shared page, each of whose texels is itself a pixel of the compact form.
//
// With one lane, a pixel looks up the one to four texels that have any weight. With more, a look-up gives a whole patch
// of the page, and neighbouring pixels want the same ones. So an item keeps the page's cells that it has decoded, in a
// small square that wraps.

#include "decode/compact_parts.h"

// After the image's own numbers, `shape` has the shared page's, and then its `image`.
#define SHAPE_NUMBERS (LAYOUT + 4 * FIELD_COLUMNS * 16)
#define KEPT_SIDE 16  // cells; the format's bound on a matrix keeps what one patch reads within this
#define TEXEL_WORDS ((CHANNELS * DEPTH + 31) / 32)

INLINE Source shared_page(const Source *s) {
    Source page = {s->shape + SHAPE_NUMBERS, s->map, s->pages, s->shape + 2 * SHAPE_NUMBERS};
    return page;
}

#if SHARED && LANES > 1
typedef struct {
    int cells[KEPT_SIDE * KEPT_SIDE];  // which cell of the page each place holds
    int texels[TEXEL_WORDS][KEPT_SIDE * KEPT_SIDE * CELL * CELL];
} KeptCells;

INLINE void forget_cells(KeptCells *kept) {
    for (int n = 0; n < KEPT_SIDE * KEPT_SIDE; n++) kept->cells[n] = -1;
}

#define KEPT_PLACE(column, row) (((row) & (KEPT_SIDE - 1)) * KEPT_SIDE + ((column) & (KEPT_SIDE - 1)))

INLINE void keep_cell(const Source *page, KeptCells *kept, int column, int row) {
    int place = KEPT_PLACE(column, row);
    if (kept->cells[place] == (row << 16 | column)) return;
    kept->cells[place] = row << 16 | column;
    ROLLED for (int patch = 0; patch < CELL * CELL / LANES; patch++) {
        int i = patch % (CELL / PATCH_WIDTH) * PATCH_WIDTH, j = patch / (CELL / PATCH_WIDTH) * PATCH_HEIGHT;
        if (CELL * column + i >= page->image[WIDTH] || CELL * row + j >= page->image[HEIGHT]) continue;
        vi texel[CHANNELS];
        unshared_pixels(page, CELL * column + i, CELL * row + j, texel);
        UNROLL for (int word = 0; word < TEXEL_WORDS; word++) {
            lanes_i packed = {splat_i(0)};
            UNROLL for (int c = 0; c < CHANNELS; c++)
                if (c * DEPTH / 32 == word) packed.all |= texel[c] << (c * DEPTH % 32);
            int *first = kept->texels[word] + (place * CELL + j) * CELL + i;
            if (PATCH_WIDTH == CELL) store_i(first, packed.all);
            else EACH_LANE(lane) first[lane / PATCH_WIDTH * CELL + lane % PATCH_WIDTH] = packed.at[lane];
        }
    }
}

INLINE vi kept_words(const int *words, vi index) {
#ifdef BACKEND_CPU
    return gather_i(words, index);
#else  // gather_i reads only global memory
    lanes_i from = {index}, to;
    EACH_LANE(lane) to.at[lane] = words[from.at[lane]];
    return to.all;
#endif
}

// Positions change evenly over a patch, so the least and the most are at its corners.
INLINE void span_of(vi positions, int *least, int *most) {
    lanes_i each = {positions};
    int a = each.at[0], b = each.at[PATCH_WIDTH - 1], c = each.at[LANES - PATCH_WIDTH], d = each.at[LANES - 1];
    *least = MIN(MIN(a, b), MIN(c, d)), *most = MAX(MAX(a, b), MAX(c, d));
}

INLINE void page_samples(const Source *page, KeptCells *kept, vi u, vi v, vi samples[CHANNELS][2][2]) {
    int left, right, top, bottom;
    span_of(u, &left, &right), span_of(v, &top, &bottom);
    for (int row = top / (256 * CELL); row <= (bottom + 255) / (256 * CELL); row++)
        for (int column = left / (256 * CELL); column <= (right + 255) / (256 * CELL); column++)
            keep_cell(page, kept, column, row);
    UNROLL for (int corner = 0; corner < 4; corner++) {
        vi x = (u + corner % 2 * 255) >> 8, y = (v + corner / 2 * 255) >> 8, words[TEXEL_WORDS];
        vi index = (KEPT_PLACE(x >> 2, y >> 2) * CELL + (y & 3)) * CELL + (x & 3);
        UNROLL for (int word = 0; word < TEXEL_WORDS; word++) words[word] = kept_words(kept->texels[word], index);
        UNROLL for (int c = 0; c < CHANNELS; c++)
            samples[c][corner / 2][corner % 2] = (words[c * DEPTH / 32] >> (c * DEPTH % 32)) & PEAK;
    }
}

#else
typedef struct { int unused; } KeptCells;

INLINE void forget_cells(KeptCells *kept) {}

#if SHARED
INLINE void page_samples(const Source *page, KeptCells *kept, int u, int v, int samples[CHANNELS][2][2]) {
    int texel[CHANNELS];
    ROLLED for (int corner = 0; corner < 4; corner++) {
        int has_weight = (corner % 2 == 0 || u & 255) && (corner / 2 == 0 || v & 255);
        if (has_weight) unshared_pixels(page, (u >> 8) + corner % 2, (v >> 8) + corner / 2, texel);
        UNROLL for (int c = 0; c < CHANNELS; c++) UNROLL for (int n = 0; n < 4; n++)  // so that they stay in registers
            if (n >= corner) samples[c][n / 2][n % 2] = texel[c];
    }
}
#endif
#endif

#if SHARED
// As unshared_pixels. The format has every block here made of whole cells.
INLINE void shared_pixels(const Source *s, KeptCells *kept, int x, int y, vi *pixel) {
    CellTaps taps = find_taps(s, x, y);
    if (read_verbatim(s, &taps, x, y, pixel)) return;
    Source page = shared_page(s);
    Block block = block_at(s, x, y);
    const int *field = block.field;
    vi dx = 2 * patch_column(x - block.left) + 1 - block.size, dy = 2 * patch_row(y - block.top) + 1 - block.size;
    vi u = clamp_i(WARP(field[X], field[XX], field[XY], dx, dy), 0, (block.width - 1) * 256);
    vi v = clamp_i(WARP(field[Y], field[YX], field[YY], dx, dy), 0, (block.height - 1) * 256);
    vi samples[CHANNELS][2][2];
    page_samples(&page, kept, u, v, samples);
    UNROLL for (int c = 0; c < CHANNELS; c++) pixel[c] = entry_total(&block, c, bilinear(samples[c], u & 255, v & 255));
    if (s->image[BASE_AT] >= 0)
        add_base((GLOBAL const sample *)(s->map + s->image[BASE_AT]), s->image[WIDTH], s->image[HEIGHT], x, y, pixel);
    add_taps(s, &taps, x, y, pixel);
}
#endif
