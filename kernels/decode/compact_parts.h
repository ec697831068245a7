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
    int across = (width + BASE_SIDE - 1) / BASE_SIDE, down = (height + BASE_SIDE - 1) / BASE_SIDE;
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

typedef struct { int before, own, all; } Counts;  // of the blocks before one, of that one, and of all in its tile

// `bits` has one bit of the counts of up to 32 blocks, among which ours is at `place`, or would be.
INLINE void add_plane(u32 bits, int plane, int place, Counts *counts) {
    u32 before = place >= 32 ? bits : bits & ((1u << MAX(place, 0)) - 1);
    counts->before += count_bits(before) << plane, counts->all += count_bits(bits) << plane;
    counts->own += (place >= 0 && place < 32 ? bits >> (place & 31) & 1 : 0) << plane;
}

INLINE u32 map_word(const Source *s, u32 at) { return s->map[MIN(at, (u32)s->image[MAP_SIZE] - 1)]; }
INLINE int map_unit(const Source *s, u32 at) { return map_word(s, at >> 1) >> 16 * (at & 1) & 0xffff; }

// Gives the first unit of the record's taps.
INLINE u32 read_counts(const Source *s, u32 record, int x, int y, Counts *counts) {
    u32 head = map_word(s, record++);
    int large = y / 16 * 2 + x / 16, middle = y / 8 * 4 + x / 8, cell = y / CELL * 8 + x / CELL;
    int least = head >> LEAST_COUNT_SHIFT & 127;
    Counts none = {0, 0, 0}, cells = {least * cell, least, 0};
    counts[0] = counts[1] = none, counts[2] = cells;
    UNROLL for (int n = 0; n < 4; n++) {
        int count = head >> 4 * n & 15;
        counts[0].before += count * (n < large), counts[0].own += count * (n == large), counts[0].all += count;
    }
    for (int n = 0; n < (int)(head >> MIDDLE_WORDS_SHIFT & 3); n++) {
        u32 planes = map_word(s, record++);
        add_plane(planes & 0xffff, 2 * n, middle, counts + 1), add_plane(planes >> 16, 2 * n + 1, middle, counts + 1);
    }
    for (int n = 0; n < 2 * (int)(head >> CELL_PLANES_SHIFT & 7); n++)
        add_plane(map_word(s, record++), n / 2, cell - n % 2 * 32, counts + 2);
    return 2 * record;
}

typedef struct { Counts counts[TAP_TIERS]; u32 first_unit; } CellTaps;

INLINE CellTaps find_taps(const Source *s, int x, int y) {
    GLOBAL const int *image = s->image;
    CellTaps taps = {{{0, 0, 0}, {0, 0, 0}, {0, 0, 0}}, 0};
    int tile = y / TAP_TILE * ((image[WIDTH] + TAP_TILE - 1) / TAP_TILE) + x / TAP_TILE;
    u32 record = image[TAPS_AT] < 0 ? 0 : s->map[image[TAPS_AT] + tile];
    if (record) taps.first_unit = read_counts(s, image[TAPS_AT] + record, x % TAP_TILE, y % TAP_TILE, taps.counts);
    return taps;
}

// If the patch's cell is verbatim, this gives its samples and 1.
INLINE int read_verbatim(const Source *s, const CellTaps *taps, int x, int y, vi *pixel) {
    if (taps->counts[2].own != VERBATIM_COUNT) return 0;
    u32 unit = taps->first_unit + taps->counts[0].all + taps->counts[1].all + taps->counts[2].before;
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
INLINE void add_taps(const Source *s, const CellTaps *taps, int x, int y, vi *pixel) {
    u32 unit = taps->first_unit;
    UNROLL for (int tier = 0; tier < TAP_TIERS; tier++) {
        GLOBAL const u32 *table = s->map + s->image[TABLES_AT + tier];
        int side = tap_block_side(tier);
        ROLLED for (int n = 0; n < MIN(taps->counts[tier].own, MOST_TAPS); n++) {
            int code = map_unit(s, unit + taps->counts[tier].before + n);
            vi value = tap_value(table, code, side, patch_column(x % side), patch_row(y % side));
            UNROLL for (int c = 0; c < CHANNELS; c++) pixel[c] += value * tap_term(table, code, c);
        }
        unit += taps->counts[tier].all;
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
