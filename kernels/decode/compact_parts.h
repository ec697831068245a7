// The parts of a pixel in the compact form: a smooth base, its block's entry, and its taps.
//
// The lanes cover a patch within one cell, so they share their base texels and their taps.

#define COMPACT 1
#include "decode/blocks.h"
#include "decode/image.h"
#include "include/taps.h"

INLINE vi patch_column(int x) { return x + (lane_index() & (PATCH_WIDTH - 1)); }
INLINE vi patch_row(int y) { return y + lane_index() / PATCH_WIDTH; }

INLINE void add_entries(const Source *s, int x, int y, vi *totals) {
    GLOBAL const int *shape = s->shape;
    // Where blocks are not made of whole cells, each lane has to find its own.
    int blocks = LANES > 1 && (shape[TILE] >> shape[SPLITS]) % CELL ? LANES : 1;
    ROLLED for (int lane = 0; lane < blocks; lane++) {
        int own_x = MIN(x + lane % PATCH_WIDTH, s->image[WIDTH] - 1);
        int own_y = MIN(y + lane / PATCH_WIDTH, s->image[HEIGHT] - 1);
        Block block = block_at(s, own_x, own_y);
        vi drawn[CHANNELS];
        block_pixels(s->pages, &block, own_x - block.left, own_y - block.top, 0, 0, drawn);
        UNROLL for (int c = 0; c < CHANNELS; c++) {
            lanes_i first = {drawn[c]};
            totals[c] += blocks == 1 ? drawn[c] : pick_i(lane_index() == lane, splat_i(first.at[0]), splat_i(0));
        }
    }
}

INLINE void add_base(GLOBAL const sample *base, int width, int height, int x, int y, vi *totals) {
    int across = ((u32)width + BASE_SIDE - 1) / BASE_SIDE, down = ((u32)height + BASE_SIDE - 1) / BASE_SIDE;
    int u = 2 * x + 1 - BASE_SIDE, v = 2 * y + 1 - BASE_SIDE;  // in 32nds of a texel
    int left = MAX(u >> 5, 0), right = MIN((u >> 5) + 1, across - 1);
    i64 upper = (i64)MAX(v >> 5, 0) * across, lower = (i64)MIN((v >> 5) + 1, down - 1) * across;
    vi fx = (u & 31) + 2 * patch_column(0), fy = (v & 31) + 2 * patch_row(0);
    UNROLL for (int c = 0; c < CHANNELS; c++) {
        int a = base[(upper + left) * CHANNELS + c], b = base[(upper + right) * CHANNELS + c];
        int d = base[(lower + left) * CHANNELS + c], e = base[(lower + right) * CHANNELS + c];
        vi top = 32 * a + (b - a) * fx, blended = 32 * top + (32 * d + (e - d) * fx - top) * fy;
        totals[c] += DEPTH == 8 ? blended << 3 : blended >> 5;
    }
}

// Everything but the taps, for the patch whose corner is (x, y).
INLINE void draw_untapped(const Source *s, int x, int y, vi *totals) {
    GLOBAL const int *image = s->image;
    UNROLL for (int c = 0; c < CHANNELS; c++) totals[c] = splat_i(0);
    if (image[HAS_ENTRIES]) add_entries(s, x, y, totals);
    if (image[BASE_AT] >= 0)
        add_base((GLOBAL const sample *)(s->map + image[BASE_AT]), image[WIDTH], image[HEIGHT], x, y, totals);
}

INLINE u32 map_word(const Source *s, u32 at) { return s->map[MIN(at, (u32)s->image[MAP_SIZE] - 1)]; }
INLINE int map_unit(const Source *s, u32 at) { return map_word(s, at >> 1) >> 16 * (at & 1) & 0xffff; }

typedef struct { u32 first[TAP_TIERS], count[TAP_TIERS]; } CellTaps;  // a cell's units in each tier

#define USUAL_PLANES 3  // of the cells' counts; so many are read without a loop, whose end would be guessed wrong

// The sum of the lowest four 4-bit counts.
#define SUM_OF_NIBBLES(counts) ((((counts) & 0x0f0f) + ((counts) >> 4 & 0x0f0f)) * 0x0101 >> 8 & 255)

INLINE void add_cell_plane(GLOBAL const u32 *planes, int plane, u32 is_there, u32 cell, CellTaps *taps) {
    u64 bits = (planes[2 * plane] | (u64)planes[2 * plane + 1] << 32) & -(u64)is_there;
    taps->first[2] += count_wide_bits(bits & (((u64)1 << cell) - 1)) << plane;
    taps->count[2] += (u32)(bits >> cell & 1) << plane;
}

// The map's spare words cover a record's counts, wherever it starts.
INLINE CellTaps find_taps(const Source *s, u32 x, u32 y) {
    GLOBAL const int *image = s->image;
    CellTaps taps = {{0, 0, 0}, {0, 0, 0}};
    u32 tile = y / TAP_TILE * (((u32)image[WIDTH] + TAP_TILE - 1) / TAP_TILE) + x / TAP_TILE;
    u32 offset = image[TAPS_AT] < 0 ? 0 : s->map[image[TAPS_AT] + tile];
    if (!offset) return taps;
    u32 at = MIN(image[TAPS_AT] + offset, (u32)image[MAP_SIZE] - 1), head = s->map[at];
    u32 middle_words = MIN(head >> MIDDLE_WORDS_SHIFT & 3, 2u), planes = head >> CELL_PLANES_SHIFT & 7;
    x %= TAP_TILE, y %= TAP_TILE;
    u32 large = y / 16 * 2 + x / 16, middle = y / 8 * 4 + x / 8, cell = y / CELL * 8 + x / CELL;
    u32 unit = 2 * (at + 1 + middle_words + 2 * planes);

    taps.first[0] = unit + SUM_OF_NIBBLES(head & ((1u << 4 * large) - 1)), taps.count[0] = head >> 4 * large & 15;
    taps.first[1] = unit += SUM_OF_NIBBLES(head);
    UNROLL for (u32 n = 0; n < 2; n++) {  // a word's upper plane counts twice
        u32 pair = s->map[at + 1 + n] & -(u32)(n < middle_words), before = pair & ((1u << middle) - 1) * 0x10001;
        taps.first[1] += (count_bits(before) + count_bits(before >> 16)) << 2 * n;
        taps.count[1] += ((pair >> middle & 1) + (pair >> (middle + 15) & 2)) << 2 * n;
        unit += (count_bits(pair) + count_bits(pair >> 16)) << 2 * n;
    }
    taps.count[2] = head >> LEAST_COUNT_SHIFT & 127, taps.first[2] = unit + taps.count[2] * cell;
    GLOBAL const u32 *cell_planes = s->map + at + 1 + middle_words;
    UNROLL for (u32 plane = 0; plane < USUAL_PLANES; plane++)
        add_cell_plane(cell_planes, plane, plane < planes, cell, &taps);
    ROLLED for (u32 plane = USUAL_PLANES; plane < planes; plane++) add_cell_plane(cell_planes, plane, 1, cell, &taps);
    return taps;
}

// If the patch's cell is verbatim, this gives its samples and 1.
INLINE int read_verbatim(const Source *s, const CellTaps *taps, int x, int y, vi *pixel) {
    if (taps->count[2] != VERBATIM_COUNT) return 0;
    u32 unit = taps->first[2];
    UNROLL for (int c = 0; c < CHANNELS; c++) {
        lanes_i samples;
        ROLLED EACH_LANE(lane) {
            int at = ((y % CELL + lane / PATCH_WIDTH) * CELL + x % CELL + lane % PATCH_WIDTH) * CHANNELS + c;
            samples.at[lane] = map_unit(s, unit + at * DEPTH / 16) >> at * DEPTH % 16 & PEAK;
        }
        pixel[c] = samples.all;
    }
    return 1;
}

// Takes `pixel` from the totals without taps to the samples.
INLINE void add_taps(const Source *s, const CellTaps *taps, u32 x, u32 y, vi *pixel) {
    UNROLL for (int tier = 0; tier < TAP_TIERS; tier++) {
        GLOBAL const u32 *table = s->map + s->image[TABLES_AT + tier];
        GLOBAL const u16 *units = (GLOBAL const u16 *)s->map + MIN(taps->first[tier], 2 * (u32)s->image[MAP_SIZE]);
        u32 side = tap_block_side(tier);
        ROLLED for (u32 n = 0; n < MIN(taps->count[tier], (u32)MOST_TAPS); n++) {
            vi value = tap_value(table, units[n], side, patch_column(x % side), patch_row(y % side));
            UNROLL for (int c = 0; c < CHANNELS; c++) pixel[c] += value * tap_term(table, units[n], c);
        }
    }
    UNROLL for (int c = 0; c < CHANNELS; c++) pixel[c] = sample_of(pixel[c]);
}

// The stored channels of the patch whose corner is (x, y), in an image whose entries read ordinary pages.
INLINE void unshared_pixels(const Source *s, int x, int y, vi *pixel) {
    CellTaps taps = find_taps(s, x, y);
    if (read_verbatim(s, &taps, x, y, pixel)) return;
    draw_untapped(s, x, y, pixel);
    add_taps(s, &taps, x, y, pixel);
}
