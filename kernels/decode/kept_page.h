// Reads a shared page where there are lanes.
//
// Neighbouring pixels read neighbouring texels. So an item keeps the page's blocks that it has decoded, in a rectangle
// that wraps. A texel has room for four channels there, so that a row of a cubic read is 16 samples side by side.

#include "decode/shared.h"
#include "decode/whole_block.h"

#define KEPT_COLUMNS 16
#define KEPT_ROWS 8  // the format's bound on a matrix keeps what 8x8 pixels read within 5x5 blocks
#define KEPT_WIDTH (KEPT_COLUMNS * BLOCK_SIDE)
#define KEPT_HEIGHT (KEPT_ROWS * BLOCK_SIDE)
#define KEPT_MARGIN 4  // the first columns and rows are repeated after the last, so that a read does not wrap
#define KEPT_STRIDE (4 * (KEPT_WIDTH + KEPT_MARGIN))
#define TEXEL_WORDS (DEPTH / 8)

typedef struct {
    Source page;
    int held[KEPT_ROWS * KEPT_COLUMNS];  // which block of the page each place has
    union {
        sample samples[(KEPT_HEIGHT + KEPT_MARGIN) * KEPT_STRIDE];
        int words[(KEPT_HEIGHT + KEPT_MARGIN) * KEPT_STRIDE / 4 * TEXEL_WORDS];
    } texels;
} KeptPage;

INLINE void start_page(const Source *s, KeptPage *kept) {
    kept->page = shared_page(s);
    for (int n = 0; n < KEPT_ROWS * KEPT_COLUMNS; n++) kept->held[n] = -1;
}

OUTLINED void keep_block(KeptPage *kept, int column, int row) {
    int totals[CHANNELS * BLOCK_PIXELS], stride = KEPT_STRIDE / 4 * TEXEL_WORDS;
    int left = column % KEPT_COLUMNS * BLOCK_SIDE, top = row % KEPT_ROWS * BLOCK_SIDE;
    int *corner = kept->texels.words + top * stride + left * TEXEL_WORDS;
    start_with_base(&kept->page, column, row, totals);
    add_residual(&kept->page, column, row, totals);
    EACH_VECTOR(n) {
        lanes_i words[TEXEL_WORDS];
        UNROLL for (int word = 0; word < TEXEL_WORDS; word++) words[word].all = splat_i(0);
        UNROLL for (int c = 0; c < CHANNELS; c++)
            words[c * DEPTH / 32].all |= sample_of(load_i(totals + c * BLOCK_PIXELS + n)) << c * DEPTH % 32;
        int *first = corner + n / BLOCK_SIDE * stride + n % BLOCK_SIDE * TEXEL_WORDS;
        if (TEXEL_WORDS == 1) store_i(first, words[0].all);
        else EACH_LANE(lane) first[2 * lane] = words[0].at[lane], first[2 * lane + 1] = words[TEXEL_WORDS - 1].at[lane];
    }
    for (int y = 0; y < BLOCK_SIDE; y++) {
        int *own = corner + y * stride, *below = own + KEPT_HEIGHT * stride, is_on_top = top + y < KEPT_MARGIN;
        if (is_on_top) copy_words(below, own, BLOCK_SIDE * TEXEL_WORDS);
        if (!left) copy_words(own + KEPT_WIDTH * TEXEL_WORDS, own, KEPT_MARGIN * TEXEL_WORDS);
        if (!left && is_on_top) copy_words(below + KEPT_WIDTH * TEXEL_WORDS, own, KEPT_MARGIN * TEXEL_WORDS);
    }
}

// Positions change evenly over a square, so the least and the most are at its corners.
INLINE void keep_footprint(KeptPage *kept, const Block *b, int x, int y, int side) {
    const int *f = b->field;
    int last = side - 1;
    int left = page_u(b, x + last * (f[XX] < 0), y + last * (f[XY] < 0));
    int right = page_u(b, x + last * (f[XX] > 0), y + last * (f[XY] > 0));
    int top = page_v(b, x + last * (f[YX] < 0), y + last * (f[YY] < 0));
    int bottom = page_v(b, x + last * (f[YX] > 0), y + last * (f[YY] > 0));
    u32 last_column = (u32)MIN((right >> 8) + 2, b->width - 1) / BLOCK_SIDE;
    u32 last_row = (u32)MIN((bottom >> 8) + 2, b->height - 1) / BLOCK_SIDE;
    for (u32 row = (u32)MAX((top >> 8) - 1, 0) / BLOCK_SIDE; row <= last_row; row++)
        for (u32 column = (u32)MAX((left >> 8) - 1, 0) / BLOCK_SIDE; column <= last_column; column++) {
            int *held = kept->held + row % KEPT_ROWS * KEPT_COLUMNS + column % KEPT_COLUMNS;
            if (*held != (int)(row << 16 | column)) keep_block(kept, column, row);
            *held = row << 16 | column;
        }
}

INLINE vi load_samples(const sample *first) {
    lanes_i wide;
    UNROLL EACH_LANE(lane) wide.at[lane] = first[lane];
    return wide.all;
}

// The sums of one cubic read, which go to `sums[channel][at]`. A texel without weight may hold anything.
INLINE void read_cubic(const sample *first, GLOBAL const int *across, GLOBAL const int *down, int *sums, int at) {
#if defined(X86) && DEPTH == 8
    // In 16 bits, a row is one register. Less half its range, a column's sum fits; on the way there it may wrap.
    __m256i columns = _mm256_set1_epi16(-128 * 128);
    UNROLL for (int row = 0; row < 4; row++) {
        __m256i texels = _mm256_cvtepu8_epi16(_mm_loadu_si128((const void *)(first + row * KEPT_STRIDE)));
        columns = _mm256_add_epi16(columns, _mm256_mullo_epi16(texels, _mm256_set1_epi32(down[PAIRED + row])));
    }
    __m128i order = _mm_setr_epi8(0, 1, 8, 9, 2, 3, 10, 11, 4, 5, 12, 13, 6, 7, 14, 15);
    __m256i side_by_side = _mm256_broadcastsi128_si256(order);
    __m256i weights = _mm256_loadu_si256((const void *)(across + PAIRED + 4));
    __m256i halves = _mm256_madd_epi16(_mm256_shuffle_epi8(columns, side_by_side), weights);
    __v4si both = (__v4si)_mm_add_epi32(_mm256_castsi256_si128(halves), _mm256_extracti128_si256(halves, 1));
    UNROLL for (int c = 0; c < CHANNELS; c++) sums[c * 64 + at] = (both + 128 * 128 * 128)[c];
#else
    lanes_i total = {splat_i(0)};
    UNROLL for (int n = 0; n < 16; n += LANES) {
        vi column = splat_i(0);
        UNROLL for (int row = 0; row < 4; row++) column += load_samples(first + row * KEPT_STRIDE + n) * down[4 * row];
        total.all += column * load_i(across + n);
    }
    UNROLL for (int c = 0; c < CHANNELS; c++) {
        int sum = 0;
        UNROLL for (int n = c; n < LANES; n += 4) sum += total.at[n];
        sums[c * 64 + at] = sum;
    }
#endif
}

// The samples of a square of 4 or 8 pixels a side at (x, y) in its entry's block, as int[CHANNELS][64] in reading
// order.
OUTLINED void read_square(KeptPage *kept, const Block *block, int x, int y, int side, int *samples) {
    const int *f = block->field;
    GLOBAL const int *cubics = kept->page.tables + CUBICS_AT;
    int firsts[64], across[64], down[64], shift = side == 8 ? 3 : 2;
    keep_footprint(kept, block, x, y, side);
    for (int n = 0; n < side * side; n += LANES) {
        vi dx = 2 * (x + ((n + lane_index()) & (side - 1))) + 1 - block->size;
        vi dy = 2 * (y + ((n + lane_index()) >> shift)) + 1 - block->size;
        vi u = clamp_i(WARP(f[X], f[XX], f[XY], dx, dy), 0, (block->width - 1) * 256);
        vi v = clamp_i(WARP(f[Y], f[YX], f[YY], dx, dy), 0, (block->height - 1) * 256);
        vi top = ((v >> 8) - 1) & (KEPT_HEIGHT - 1), left = ((u >> 8) - 1) & (KEPT_WIDTH - 1);
        store_i(firsts + n, top * KEPT_STRIDE + left * 4);
        store_i(across + n, CUBIC_WORDS * (CUBIC_PHASE(u) + (AT_AN_EDGE(u, block->width) & 64)));
        store_i(down + n, CUBIC_WORDS * (CUBIC_PHASE(v) + (AT_AN_EDGE(v, block->height) & 64)));
    }
    for (int n = 0; n < side * side; n++)
        read_cubic(kept->texels.samples + firsts[n], cubics + across[n], cubics + down[n], samples, n);
    UNROLL for (int c = 0; c < CHANNELS; c++)
        for (int n = c * 64; n < c * 64 + side * side; n += LANES)
            store_i(samples + n, entry_sample(block, c, cubic_value(load_i(samples + n))));
}
