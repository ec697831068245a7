// The taps of a whole tile.
//
// A cell's tap is 4x4 texels. So, with the border that magnifying reads, is each quarter of a larger block's tap. Those
// 16 bytes fit a register, where one shuffle orients them and another hands each lane its four texels.

#include "decode/tile.h"

#if defined(X86) && (LANES == 8 || defined(__AVX512BW__))
#define PADDED_ROW (2 * TAP_PAGE_WIDTH)

// The page is repeated at its right and below, so that no window wraps. Terms are by a tap's sign and vector.
typedef struct { u8 page[TAP_PAGE_HEIGHT + CELL - 1][PADDED_ROW]; int terms[2 * VECTORS][4]; } TapTable;
typedef __m128i TapWindow;

INLINE void ready_page(const u32 *words, TapTable *table) {
    ROLLED for (int row = 0; row < TAP_PAGE_HEIGHT + CELL - 1; row++) UNROLL for (int copy = 0; copy < 2; copy++)
        __builtin_memcpy(table->page[row] + copy * TAP_PAGE_WIDTH,
                         (const u8 *)words + row % TAP_PAGE_HEIGHT * TAP_PAGE_WIDTH, TAP_PAGE_WIDTH);
}

#define ORIENTED(o, i, j) \
    (((o) & TRANSPOSE ? 4 * (i) + (j) : 4 * (j) + (i)) ^ ((o) & MIRROR_X) * 3 ^ ((o) & MIRROR_Y) * 6)
#define ORIENTED_ROW(o, j) ORIENTED(o, 0, j), ORIENTED(o, 1, j), ORIENTED(o, 2, j), ORIENTED(o, 3, j)
#define ORDER(o) {ORIENTED_ROW(o, 0), ORIENTED_ROW(o, 1), ORIENTED_ROW(o, 2), ORIENTED_ROW(o, 3)}

// Of a cell; or of the quarter of a larger block that is at this column and row, each 0 or 1.
INLINE TapWindow tap_window(const TapTable *table, u32 code, int side, int column, int row) {
    static const u8 orders[ORIENTATIONS][16] = {ORDER(0), ORDER(1), ORDER(2), ORDER(3),
                                                ORDER(4), ORDER(5), ORDER(6), ORDER(7)};
    u32 orientation = code >> ORIENTATION_SHIFT & 7, x = code, y = code / TAP_PAGE_WIDTH;
    if (side > CELL) {
        int swapped = (column ^ row) & orientation / TRANSPOSE;
        x += 2 * (column ^ swapped ^ (orientation & MIRROR_X)) - 1;
        y += (2 * (row ^ swapped) ^ (orientation & MIRROR_Y)) - 1;
    }
    const u8 *first = table->page[y % TAP_PAGE_HEIGHT] + x % TAP_PAGE_WIDTH;
    __m128i texels = _mm_setr_epi32(load_bytes(first), load_bytes(first + PADDED_ROW),
                                    load_bytes(first + 2 * PADDED_ROW), load_bytes(first + 3 * PADDED_ROW));
    return _mm_shuffle_epi8(texels, _mm_loadu_si128((const __m128i *)orders[orientation]));
}

// For the patch whose corner is (x, y) in the window's cell or quarter.
INLINE vi window_value(TapWindow window, int side, int x, int y) {
    if (side == CELL) return (vi)X86(cvtepi8_epi32)(y ? _mm_unpackhi_epi64(window, window) : window);
    vi u = (2 * patch_column(x) + 1) * (16 / side) + 4, v = (2 * patch_row(y) + 1) * (16 / side) + 4;  // in eighths
    vi places = (4 * (v >> 3) + (u >> 3)) * 0x01010101 + 0x05040100;
    vi weights = (8 - (u & 7) + ((u & 7) << 8)) * (8 - (v & 7) + ((v & 7) << 16));
#if LANES == 16
    x86_int texels = X86(shuffle_epi8)(_mm512_broadcast_i32x4(window), (x86_int)places);
#else
    x86_int texels = X86(shuffle_epi8)(_mm256_broadcastsi128_si256(window), (x86_int)places);
#endif
    return ((vi)X86(madd_epi16)(X86(maddubs_epi16)((x86_int)weights, texels), X86(set1_epi16)(1)) + 32) >> 6;
}

#else
typedef struct { GLOBAL const u32 *page; int terms[2 * VECTORS][4]; } TapTable;
typedef struct { GLOBAL const u32 *page; int code, x, y; } TapWindow;

INLINE void ready_page(GLOBAL const u32 *words, TapTable *table) { table->page = words; }

INLINE TapWindow tap_window(const TapTable *table, u32 code, int side, int column, int row) {
    TapWindow window = {table->page, (int)code, column * side / 2, row * side / 2};
    return window;
}

INLINE vi window_value(TapWindow window, int side, int x, int y) {
    return tap_value(window.page, window.code, side, patch_column(window.x + x), patch_row(window.y + y));
}
#endif

OUTLINED void ready_tables(const Source *s, TapTable *tables) {
    ROLLED for (int tier = 0; tier < TAP_TIERS * (s->image[TAPS_AT] >= 0); tier++) {
        GLOBAL const u32 *words = s->map + s->image[TABLES_AT + tier];
        ready_page(words, tables + tier);
        ROLLED for (int n = 0; n < 2 * VECTORS; n++)
            UNROLL for (int c = 0; c < CHANNELS; c++) tables[tier].terms[n][c] = tap_term(words, n << SIGN_SHIFT, c);
    }
}

INLINE void add_window(const TapTable *table, u32 code, TapWindow window, int side, int x, int y,
                       vi totals[CELL_PATCHES][CHANNELS]) {
    EACH_PATCH(patch) {
        vi value = window_value(window, side, x + PATCH_X(patch), y + PATCH_Y(patch));
        UNROLL for (int c = 0; c < CHANNELS; c++) totals[patch][c] += value * table->terms[code >> SIGN_SHIFT][c];
    }
}

// A record's blocks, tier after tier.
enum { FIRST_MIDDLE = 4, FIRST_CELL = FIRST_MIDDLE + 16, RECORD_BLOCKS = FIRST_CELL + TILE_CELLS };

// Gives the tile's units, of which block n has those from starts[n] to starts[n + 1]; or null, if it has none.
INLINE GLOBAL const u16 *read_record(const Source *s, const Tile *tile, int *starts) {
    int taps = s->image[TAPS_AT], across = (s->image[WIDTH] + TAP_TILE - 1) / TAP_TILE, *counts = starts + 1;
    u32 at = taps < 0 ? 0 : s->map[taps + tile->top / TAP_TILE * across + tile->left / TAP_TILE];
    if (!at) return 0;
    at += taps;
    u32 head = map_word(s, at++);
    int middle_words = head >> MIDDLE_WORDS_SHIFT & 3, planes = head >> CELL_PLANES_SHIFT & 7;
    UNROLL for (int n = 0; n < FIRST_MIDDLE; n++) counts[n] = head >> 4 * n & 15;
    for (int first = 0; first < 16; first += LANES) {
        vi sum = splat_i(0);
        for (int n = 0; n < 2 * middle_words; n++)
            sum |= (splat_i(map_word(s, at + n / 2) >> (n % 2 * 16 + first)) >> lane_index() & 1) << n;
        store_i(counts + FIRST_MIDDLE + first, sum);
    }
    at += middle_words;
    for (int first = 0; first < TILE_CELLS; first += LANES) {
        vi sum = splat_i(head >> LEAST_COUNT_SHIFT & 127);
        for (int n = 0; n < planes; n++)
            sum += (splat_i(map_word(s, at + 2 * n + first / 32) >> first % 32) >> lane_index() & 1) << n;
        store_i(counts + FIRST_CELL + first, sum);
    }
    at += 2 * planes;
    int total = starts[0] = 0;
    for (int n = 0; n < RECORD_BLOCKS; n++) counts[n] = total += counts[n];
    if ((u64)at + (total + 1) / 2 > (u64)s->image[MAP_SIZE]) return 0;  // a reader has refused such a file
    return (GLOBAL const u16 *)(s->map + at);
}

// The taps of tiers 0 and 1, for the 2x2 cells of one block of tier 1.
INLINE void add_large_taps(const TapTable *tables, GLOBAL const u16 *units, const int *starts, int middle, Tile *tile) {
    int column = middle % 4, row = middle / 4, large = row / 2 * 2 + column / 2;
    int first = 2 * (row * CELLS_ACROSS + column);
    const int *own = starts + FIRST_MIDDLE + middle;
    if (!(tile->cells >> first & (3 | 3 << CELLS_ACROSS))) return;
    if (starts[large] == starts[large + 1] && own[0] == own[1]) return;
    vi totals[4][CELL_PATCHES][CHANNELS];
    UNROLL for (int n = 0; n < 4; n++) EACH_PATCH(patch) UNROLL for (int c = 0; c < CHANNELS; c++)
        totals[n][patch][c] = tile->at[first + n / 2 * CELLS_ACROSS + n % 2][patch][c];
    ROLLED for (int unit = starts[large]; unit < starts[large + 1]; unit++) {
        TapWindow window = tap_window(tables, units[unit], 16, column % 2, row % 2);
        UNROLL for (int n = 0; n < 4; n++)
            add_window(tables, units[unit], window, 16, n % 2 * CELL, n / 2 * CELL, totals[n]);
    }
    ROLLED for (int unit = own[0]; unit < own[1]; unit++)
        UNROLL for (int n = 0; n < 4; n++) {
            TapWindow window = tap_window(tables + 1, units[unit], 8, n % 2, n / 2);
            add_window(tables + 1, units[unit], window, 8, 0, 0, totals[n]);
        }
    UNROLL for (int n = 0; n < 4; n++) EACH_PATCH(patch) UNROLL for (int c = 0; c < CHANNELS; c++)
        tile->at[first + n / 2 * CELLS_ACROSS + n % 2][patch][c] = totals[n][patch][c];
}

INLINE void copy_verbatim(GLOBAL const sample *samples, vi cell[CELL_PATCHES][CHANNELS]) {
    ROLLED for (int patch = 0; patch < CELL_PATCHES; patch++) ROLLED for (int c = 0; c < CHANNELS; c++) {
        lanes_i each;
        ROLLED EACH_LANE(lane) {
            int x = PATCH_X(patch) + lane % PATCH_WIDTH, y = PATCH_Y(patch) + lane / PATCH_WIDTH;
            each.at[lane] = samples[(y * CELL + x) * CHANNELS + c];
        }
        cell[patch][c] = each.all;
    }
}

// Takes the tile from its totals without taps to its samples.
OUTLINED void add_tile_taps(const Source *s, const TapTable *tables, Tile *tile) {
    int starts[RECORD_BLOCKS + 1];
    GLOBAL const u16 *units = read_record(s, tile, starts);
    ROLLED for (int middle = 0; units && middle < 16; middle++) add_large_taps(tables, units, starts, middle, tile);
    EACH_CELL(cell, tile->cells) {
        int first = units ? starts[FIRST_CELL + cell] : 0, count = units ? starts[FIRST_CELL + cell + 1] - first : 0;
        if (count == VERBATIM_COUNT) {
            copy_verbatim((GLOBAL const sample *)(units + first), tile->at[cell]);
            continue;
        }
        vi totals[CELL_PATCHES][CHANNELS];
        EACH_PATCH(patch) UNROLL for (int c = 0; c < CHANNELS; c++) totals[patch][c] = tile->at[cell][patch][c];
        ROLLED for (int unit = first; unit < first + MIN(count, MOST_TAPS); unit++)
            add_window(tables + 2, units[unit], tap_window(tables + 2, units[unit], CELL, 0, 0), CELL, 0, 0, totals);
        EACH_PATCH(patch) UNROLL for (int c = 0; c < CHANNELS; c++)
            tile->at[cell][patch][c] = sample_of(totals[patch][c]);
    }
}
