// A run of scattered pixels on the cpu back end, for one kind of image that has no shared page.
//
// One at a time, a pixel waits for three reads in a row, and ends three loops where the processor did not expect it.
// So a run goes through each step together. Arithmetic has a pixel in each lane; reads are plain loops, which overlap;
// and the taps of all the pixels go into one list for each tier, where each lane has a tap.

#include "resident/kind.h"

// A run's pixels, as arrays. Lanes beyond `count` hold junk, which is computed on but never used as an address.
typedef struct {
    int count;
    int request[RUN], x[RUN], y[RUN], width[RUN], height[RUN], base[RUN], taps[RUN], rebuilds_z[RUN];
    int record_at[RUN], first_unit[TAP_TIERS][RUN], units[TAP_TIERS][RUN];
    const int *image[RUN];
    const u32 *map[RUN], *records[RUN];
    Channels totals[RUN];
} Run;

#define ROWS_AHEAD 12  // enough to cover a read from memory
#define EACH_POINT(n) for (int n = 0, count_ = run->count; n < count_; n++)
#define EACH_VECTOR(n) for (int n = 0, count_ = run->count; n < count_; n += LANES)

INLINE vi count_lane_bits(vi bits) {
    bits -= bits >> 1 & 0x55555555;
    bits = (bits & 0x33333333) + (bits >> 2 & 0x33333333);
    return ((bits + (bits >> 4)) & 0x0f0f0f0f) * 0x01010101 >> 24;
}

OUTLINED Channels entry_at(const Source *s, int x, int y) {
    Block block = block_at(s, x, y);
    vi drawn[CHANNELS];
    block_pixels(s->pages, &block, x - block.left, y - block.top, 0, 0, drawn);
    Channels totals = {0};
    UNROLL for (int c = 0; c < CHANNELS; c++) totals[c] = drawn[c][0];
    return totals;
}

// Takes the requests that are of this kind, and draws their entries.
INLINE void start_run(Points p, int first, int stop, int kind, Run *run) {
    int n = 0;
    for (int request = first; request < stop; request++) {
        const int *later = resident_for(&p, MIN(request + ROWS_AHEAD, p.count - 1)).row;
        __builtin_prefetch(later), __builtin_prefetch(later + 16);
        Resident resident = resident_for(&p, request);
        if (KINDS > 1 && resident.row[ROW_KIND] != kind) continue;
        Source source = source_of(resident);
        const int *image = source.image;
        int x = whole_position(&p, request, 0, image[WIDTH]), y = whole_position(&p, request, 1, image[HEIGHT]);
        run->request[n] = request, run->x[n] = x, run->y[n] = y, run->image[n] = image, run->map[n] = source.map;
        run->width[n] = image[WIDTH], run->height[n] = image[HEIGHT], run->rebuilds_z[n] = image[REBUILDS_Z];
        run->base[n] = image[BASE_AT], run->taps[n] = image[TAPS_AT], run->totals[n] = (Channels){0};
        if (image[HAS_ENTRIES]) {
            Source own = source_of(resident);  // so that `source` stays in registers
            run->totals[n] = entry_at(&own, x, y);
        }
        n++;
    }
    run->count = n;
}

// As add_base. With no base, a pixel reads the start of its map and gives that no weight.
INLINE void add_bases(Run *run) {
    int places[4][RUN], weights[4][RUN];
    EACH_VECTOR(n) {
        vi across = (load_i(run->width + n) + BASE_SIDE - 1) >> 4;
        vi down = (load_i(run->height + n) + BASE_SIDE - 1) >> 4;
        vi u = 2 * load_i(run->x + n) + 1 - BASE_SIDE, v = 2 * load_i(run->y + n) + 1 - BASE_SIDE;
        vi base = load_i(run->base + n), has_base = base >= 0;
        UNROLL for (int corner = 0; corner < 4; corner++) {
            vi column = corner % 2 ? min_i((u >> 5) + 1, across - 1) : max_i(u >> 5, splat_i(0));
            vi row = corner / 2 ? min_i((v >> 5) + 1, down - 1) : max_i(v >> 5, splat_i(0));
            vi weight = (corner % 2 ? u & 31 : 32 - (u & 31)) * (corner / 2 ? v & 31 : 32 - (v & 31));
            store_i(places[corner] + n, (base * (32 / DEPTH) + (row * across + column) * CHANNELS) & has_base);
            store_i(weights[corner] + n, weight & has_base);
        }
    }
    EACH_POINT(n) {
        Channels sum = {0};
        UNROLL for (int corner = 0; corner < 4; corner++)
            sum += four_samples((const sample *)run->map[n] + places[corner][n], DEPTH) * weights[corner][n];
        run->totals[n] += DEPTH == 8 ? sum << 3 : sum >> 5;
    }
}

// A tile with no taps gets a record of zeros, so that no later step needs a branch for it.
INLINE void find_records(Run *run) {
    static const u32 no_record[1 + 2 + 2 * 7];  // a head, and the most words of counts
    int *at = run->record_at;
    EACH_VECTOR(n) {
        vi across = (load_i(run->width + n) + TAP_TILE - 1) >> 5, taps = load_i(run->taps + n);
        store_i(at + n, (taps + (load_i(run->y + n) >> 5) * across + (load_i(run->x + n) >> 5)) & (taps >= 0));
    }
    EACH_POINT(n) __builtin_prefetch(run->map[n] + at[n]), __builtin_prefetch(run->map[n] + run->base[n]);
    EACH_POINT(n) {
        u32 offset = run->map[n][at[n]] & ~(run->taps[n] >> 31);
        at[n] = MIN(run->taps[n] + offset, (u32)run->image[n][MAP_SIZE] - 1);
        const u32 *choices[2] = {no_record, run->map[n] + at[n]};
        run->records[n] = choices[offset != 0];
        __builtin_prefetch(run->records[n]), __builtin_prefetch(run->records[n] + 16);
    }
}

// As find_taps.
INLINE void count_taps(Run *run) {
    const u32 **records = run->records;
    int *at = run->record_at, heads[RUN], words[2][RUN], any = 0;
    EACH_POINT(n) any |= heads[n] = records[n][0], words[0][n] = records[n][1], words[1][n] = records[n][2];
    EACH_VECTOR(n) {
        vi head = load_i(heads + n), x = load_i(run->x + n) & 31, y = load_i(run->y + n) & 31, one = splat_i(1);
        vi large = (y >> 4) * 2 + (x >> 4), middle = (y >> 3) * 4 + (x >> 3);
        vi middle_words = head >> MIDDLE_WORDS_SHIFT & 3;
        vi unit = 2 * (load_i(at + n) + 1 + middle_words + 2 * (head >> CELL_PLANES_SHIFT & 7)), own = splat_i(0);
        store_i(run->first_unit[0] + n, unit + SUM_OF_NIBBLES(head & ((one << 4 * large) - 1)));
        store_i(run->units[0] + n, head >> 4 * large & 15);
        vi first = unit += SUM_OF_NIBBLES(head);
        UNROLL for (int word = 0; word < 2; word++) {
            vi pair = load_i(words[word] + n) & (word < middle_words), before = pair & ((one << middle) - 1) * 0x10001;
            first += (count_lane_bits(before) + count_lane_bits(before >> 16 & 0xffff)) << 2 * word;
            own += ((pair >> middle & 1) + (pair >> (middle + 15) & 2)) << 2 * word;
            unit += (count_lane_bits(pair) + count_lane_bits(pair >> 16 & 0xffff)) << 2 * word;
        }
        vi least = head >> LEAST_COUNT_SHIFT & 127;
        store_i(run->first_unit[1] + n, first), store_i(run->units[1] + n, own);
        store_i(run->first_unit[2] + n, unit + least * ((y >> 2) * 8 + (x >> 2))), store_i(run->units[2] + n, least);
    }
    EACH_POINT(n) records[n] += 1 + MIN(heads[n] >> MIDDLE_WORDS_SHIFT & 3, 2);
    for (int plane = 0, goes_on = any >> CELL_PLANES_SHIFT & 7; goes_on; plane++) {
        EACH_POINT(n) words[0][n] = records[n][2 * plane], words[1][n] = records[n][2 * plane + 1];
        goes_on = 0;
        EACH_VECTOR(n) {
            vi planes = (load_i(heads + n) >> CELL_PLANES_SHIFT & 7) & (lane_index() + n < run->count);
            vi y = load_i(run->y + n), place = (y & 12) * 2 + (load_i(run->x + n) >> 2 & 7), is_lower = (y & 16) != 0;
            vi upper = load_i(words[0] + n) & (plane < planes), lower = load_i(words[1] + n) & (plane < planes);
            vi own = pick_i(is_lower, lower, upper);
            vi before = count_lane_bits(upper & is_lower) + count_lane_bits(own & ((splat_i(1) << place) - 1));
            store_i(run->first_unit[2] + n, load_i(run->first_unit[2] + n) + (before << plane));
            store_i(run->units[2] + n, load_i(run->units[2] + n) + ((own >> place & 1) << plane));
            goes_on |= any_lane(plane + 1 < planes);
        }
    }
}

INLINE const u16 *units_of(const Run *run, int tier, int n) {
    return (const u16 *)run->map[n] + MIN((u32)run->first_unit[tier][n], 2 * (u32)run->image[n][MAP_SIZE]);
}

// A verbatim cell gives its samples, and no taps.
INLINE void take_verbatim(Run *run) {
    EACH_VECTOR(first) {
        if (!any_lane(load_i(run->units[2] + first) == VERBATIM_COUNT)) continue;
        ROLLED for (int n = first; n < MIN(first + LANES, run->count); n++) {
            if (run->units[2][n] != VERBATIM_COUNT) continue;
            u32 pixel = run->y[n] % CELL * CELL + run->x[n] % CELL;
            u32 at = (u32)run->first_unit[2][n] * (16 / DEPTH) + pixel * CHANNELS;
            at = MIN(at, (u32)run->image[n][MAP_SIZE] * (32 / DEPTH));
            run->totals[n] = four_samples((const sample *)run->map[n] + at, DEPTH) << TOTAL_SHIFT;
            UNROLL for (int tier = 0; tier < TAP_TIERS; tier++) run->units[tier][n] = 0;
        }
    }
}

// As add_taps. Each pixel copies 16 units to the list, and the next one covers those that are not its own.
INLINE void add_run_taps(Run *run, int tier) {
    typedef u16 Units __attribute__((vector_size(32), aligned(2)));
    typedef u16 LaneUnits __attribute__((vector_size(2 * LANES), aligned(2)));
    u16 codes[RUN * MOST_TAPS + 16], owners[RUN * MOST_TAPS + 16];  // an owner has its x and y in its upper byte
    const u32 *tables[RUN];
    int listed = 0, side = tap_block_side(tier), corners = side == CELL ? 1 : 4;
    EACH_POINT(n) {
        *(Units *)(codes + listed) = *(const Units *)units_of(run, tier, n);
        *(Units *)(owners + listed) = (Units){0} + (u16)(n | (run->x[n] & 15) << 8 | run->y[n] << 12);
        tables[n] = run->map[n] + run->image[n][TABLES_AT + tier];
        listed += MIN(run->units[tier][n], MOST_TAPS);
    }
    for (int first = 0; first < listed; first += RUN) {
        int count = MIN(listed - first, RUN), places[4][RUN], weights[4][RUN], signs[RUN], vectors[RUN];
        for (int n = 0; n < count; n += LANES) {
            vi code = __builtin_convertvector(*(const LaneUnits *)(codes + first + n), vi);
            vi owner = __builtin_convertvector(*(const LaneUnits *)(owners + first + n), vi);
            vi orientation = code >> ORIENTATION_SHIFT, transposes = (orientation & TRANSPOSE) != 0;
            vi i = pick_i(transposes, owner >> 12, owner >> 8) ^ ((orientation & MIRROR_X) != 0);
            vi j = pick_i(transposes, owner >> 8, owner >> 12) ^ ((orientation & MIRROR_Y) != 0);
            vi u = (2 * (i & (side - 1)) + 1) * (16 / side) - 4, v = (2 * (j & (side - 1)) + 1) * (16 / side) - 4;
            UNROLL for (int corner = 0; corner < corners; corner++) {
                vi x = (code + (u >> 3) + corner % 2) & (TAP_PAGE_WIDTH - 1);
                vi y = ((code >> 5) + (v >> 3) + corner / 2) & (TAP_PAGE_HEIGHT - 1);
                store_i(places[corner] + n, y * TAP_PAGE_WIDTH + x);
                store_i(weights[corner] + n, (corner % 2 ? u & 7 : 8 - (u & 7)) * (corner / 2 ? v & 7 : 8 - (v & 7)));
            }
            store_i(signs + n, 1 - 2 * (code >> SIGN_SHIFT & 1));
            store_i(vectors + n, TAP_PAGE_TEXELS + 8 * (code >> VECTOR_SHIFT));
        }
        for (int n = 0; n < count; n++) {
            int owner = owners[first + n] & 255, value = 32;
            const signed char *table = (const signed char *)tables[owner];
            UNROLL for (int corner = 0; corner < corners; corner++)
                value += table[places[corner][n]] * weights[corner][n];
            value = side == CELL ? table[places[0][n]] : value >> 6;
            run->totals[owner] += four_terms(table + vectors[n]) * (value * signs[n]);
        }
    }
}

// Draws those of the requests from `first` to `stop` whose images are of this kind.
OUTLINED void draw_points(const Points *p, int first, int stop, int kind) {
    Run all, *run = &all;
    start_run(*p, first, stop, kind, run);
    find_records(run);
    add_bases(run);
    count_taps(run);
    EACH_POINT(n) __builtin_prefetch((const u16 *)run->map[n] + run->first_unit[2][n] + 8);
    take_verbatim(run);
    add_run_taps(run, 0), add_run_taps(run, 1), add_run_taps(run, 2);
    int results[RESULT_CHANNELS][RUN];
    EACH_VECTOR(n) {
        vi pixel[4];
        UNROLL for (int c = 0; c < CHANNELS; c++)
            pixel[c] = sample_of(gather_i((const int *)(run->totals + n) + c, 4 * lane_index()));
#if COLOURS == 3 && !PREMULTIPLIED
        vi rebuilds = load_i(run->rebuilds_z + n) != 0;
        if (any_lane(rebuilds)) pixel[2] = pick_i(rebuilds, rebuilt_z(pixel[0], pixel[1]), pixel[2]);
#endif
        finish(pixel);
        as_result(pixel);
        UNROLL for (int c = 0; c < RESULT_CHANNELS; c++) store_i(results[c] + n, pixel[c]);
    }
    void *out = p->out;
    EACH_POINT(n) UNROLL for (int c = 0; c < RESULT_CHANNELS; c++)
        store_sample(out, (i64)run->request[n] * RESULT_CHANNELS + c, results[c][n], AS_SAMPLES);
}
