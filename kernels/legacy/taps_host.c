// Version 2, a pixel at a time (docs/format/version-2.md). It has one lane, and every read of the map is clamped.

#include "decode/blocks.h"
#include "include/normals.h"

// `image` holds these. An address of -1 means that there is none.
enum {
    WIDTH, HEIGHT, MAP_SIZE, HAS_ENTRIES, BASE_AT, TAPS_AT, TABLES_AT, REBUILDS_Z = TABLES_AT + 3, START, TILES_ACROSS
};

#define TOTAL_SHIFT (21 - DEPTH)
#define MOST_TAPS 15

typedef struct { const u32 *words; i64 size; } Map;

INLINE u32 word_at(Map m, i64 at) { return m.words[MIN(at, m.size - 1)]; }

// Up to 16 bits that do not straddle two words, counted from the word `start`.
INLINE int bits_at(Map m, i64 start, i64 bit, int count) {
    return word_at(m, start + bit / 32) >> bit % 32 & ((1 << count) - 1);
}

static void add_entry(const int *shape, Map m, const u8 *pages, const int *image, int x, int y, int *totals) {
    int column = x / shape[TILE], row = y / shape[TILE];
    Block b = find_block(shape, m.words, m.size, image[START], image[TILES_ACROSS], column, row, x, y);
    int *f = b.field, dx = 2 * (x - b.left) + 1 - b.size, dy = 2 * (y - b.top) + 1 - b.size, values[4];
    if (b.copy >= 0) {
        block_pixels(pages, &b, x - b.left, y - b.top, 0, 0, values);
        for (int c = 0; c < CHANNELS; c++) totals[c] += values[c] << TOTAL_SHIFT;
        return;
    }
    fetch(pages + f[PAGE] * b.width * b.height * TEXEL_BYTES, b.width, b.height, WARP(f[X], f[XX], f[XY], dx, dy),
          WARP(f[Y], f[YX], f[YY], dx, dy), values);
    for (int c = 0; c < CHANNELS; c++)
        totals[c] += (f[GAIN + TERM_OF(c)] * (values[PLANE_OF(c)] - b.pivot) + 256 * f[OFFSET + TERM_OF(c)]) >> 3;
}

static void add_base(Map m, const int *image, int x, int y, int *totals) {
    int across = (image[WIDTH] + 15) / 16, down = (image[HEIGHT] + 15) / 16, u = 2 * x - 15, v = 2 * y - 15;
    for (int c = 0; c < CHANNELS; c++) {
        int sum = 0;
        for (int n = 0; n < 4; n++) {
            i64 texel = (i64)CLAMP((v >> 5) + n / 2, 0, down - 1) * across + CLAMP((u >> 5) + n % 2, 0, across - 1);
            int weight = (n % 2 ? u & 31 : 32 - (u & 31)) * (n / 2 ? v & 31 : 32 - (v & 31));
            sum += weight * bits_at(m, image[BASE_AT], (texel * CHANNELS + c) * DEPTH, DEPTH);
        }
        totals[c] += DEPTH == 8 ? sum << 3 : sum >> 5;
    }
}

static void add_tap(Map m, i64 table, int tap, int side, int i, int j, int *totals) {
    int column = tap >> 11 & 1 ? j : i, row = tap >> 11 & 1 ? i : j, sum = 0;
    if (tap >> 9 & 1) column = side - 1 - column;
    if (tap >> 10 & 1) row = side - 1 - row;
    int u = 8 * (tap & 31) + (2 * column + 1) * 16 / side - 4, v = 8 * (tap >> 5 & 15) + (2 * row + 1) * 16 / side - 4;
    for (int n = 0; n < 4; n++) {
        int texel = (((v >> 3) + n / 2) & 15) * 32 + (((u >> 3) + n % 2) & 31);
        int weight = (n % 2 ? u & 7 : 8 - (u & 7)) * (n / 2 ? v & 7 : 8 - (v & 7));
        sum += weight * (signed char)bits_at(m, table, 8 * texel, 8);
    }
    for (int c = 0; c < CHANNELS; c++)
        totals[c] += ((sum + 32) >> 6) * (short)bits_at(m, table + 128, 16 * (4 * (tap >> 13) + c), 16) *
                     (tap >> 12 & 1 ? -1 : 1);
}

// The sum of the counts of a tier's blocks before this one.
static int units_before(Map m, i64 record, int tier, int block) {
    u32 head = word_at(m, record);
    int middle_words = head >> 16 & 3, sum = tier == 2 ? block * (head >> 21 & 127) : 0;
    for (int n = 0; n < block && tier == 0; n++) sum += head >> 4 * n & 15;
    for (int plane = 0; plane < 2 * middle_words && tier == 1; plane++)
        sum += count_bits(bits_at(m, record + 1, 16 * plane, 16) & ((1 << block) - 1)) << plane;
    for (int plane = 0; plane < (int)(head >> 18 & 7) && tier == 2; plane++) {
        i64 at = record + 1 + middle_words + 2 * plane;
        u64 bits = word_at(m, at) | (u64)word_at(m, at + 1) << 32;
        sum += count_wide_bits(block < 64 ? bits & (((u64)1 << block) - 1) : bits) << plane;
    }
    return sum;
}

// A verbatim cell's samples replace the totals.
static void add_taps(Map m, const int *image, int x, int y, int *totals) {
    u32 offset = word_at(m, image[TAPS_AT] + (i64)(y / 32) * ((image[WIDTH] + 31) / 32) + x / 32);
    i64 record = (i64)image[TAPS_AT] + offset;
    i64 units = record + 1 + (word_at(m, record) >> 16 & 3) + 2 * (word_at(m, record) >> 18 & 7);
    for (int tier = 0, earlier = 0; tier < 3 && offset;
         earlier += units_before(m, record, tier, 4 << 2 * tier), tier++) {
        int side = 16 >> tier, block = y % 32 / side * (32 / side) + x % 32 / side;
        int before = units_before(m, record, tier, block), count = units_before(m, record, tier, block + 1) - before;
        i64 first_bit = 16 * (i64)(earlier + before);
        if (tier == 2 && count == DEPTH * CHANNELS) {
            for (int c = 0; c < CHANNELS; c++)
                totals[c] =
                    bits_at(m, units, first_bit + ((y % 4 * 4 + x % 4) * CHANNELS + c) * DEPTH, DEPTH) << TOTAL_SHIFT;
            return;
        }
        for (int n = 0; n < MIN(count, MOST_TAPS); n++)
            add_tap(m, image[TABLES_AT + tier], bits_at(m, units, first_bit + 16 * n, 16),
                    side, x % side, y % side, totals);
    }
}

// One item per row. A shared page has been decoded already, and is `pages`.
KERNEL void draw_version_2(ITEM, GLOBAL const int *shape, GLOBAL const u32 *map, GLOBAL const u8 *pages,
                           GLOBAL const int *image, GLOBAL sample *out) {
    Map m = {map, image[MAP_SIZE]};
    for (int x = 0; x < image[WIDTH]; x++) {
        int pixel[4] = {0, 0, 0, 0};
        if (image[HAS_ENTRIES]) add_entry(shape, m, pages, image, x, item, pixel);
        if (image[BASE_AT] >= 0) add_base(m, image, x, item, pixel);
        if (image[TAPS_AT] >= 0) add_taps(m, image, x, item, pixel);
        for (int c = 0; c < CHANNELS; c++)
            pixel[c] = CLAMP((pixel[c] + (1 << (TOTAL_SHIFT - 1))) >> TOTAL_SHIFT, 0, PEAK);
        if (COLOURS == 3 && image[REBUILDS_Z]) pixel[2] = rebuilt_z(pixel[0], pixel[1]);
        finish(pixel);
        for (int c = 0; c < OUT_CHANNELS; c++)
            out[((i64)item * image[WIDTH] + x) * OUT_CHANNELS + c] = (sample)pixel[c];
    }
}
