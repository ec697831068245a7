// Finds taps by matching pursuit: each takes away the most that it can of what the others have left.
//
// The large blocks go first, and take a tap only where it saves the cells more than it costs. Each cell then keeps a
// beam of its best few lists, since the best first tap is often not the start of the best list. Its error is recorded
// after every tap, so that a target can be met afterwards by cutting the lists short.

#include "methods/compact/windows.h"
#include "methods/prices.h"

#define MOST_LARGE_TAPS 7  // each is a fetch for many pixels
#define MOST_CELL_TAPS MIN(MOST_TAPS, VERBATIM_COUNT - 1)
#define PAST_THE_END 4.0f  // code values beyond clear or opaque that a tap aims for, so that the clamp gives them
#define TO_CODE_VALUES (1.0f / (1 << (TOTAL_BITS - 8)))
#define WIDEST_BEAM 16
#define LIST_WORDS (64 + 16)  // a list's totals, then its codes
#define FIRST_KEY 0x7fffffff
CHECK_SIZE(BEAM_WORDS, 4 + 2 * LIST_WORDS);

#if LANES == 1
#define DECLARE_WORK(words, most) GLOBAL float *work = scratch + (i64)item * (words)
#else
#define DECLARE_WORK(words, most) float work[most]
#endif

// `rules` holds these. Clear and opaque must stay so if there is coverage.
enum { MAX_ERROR, TOLERANCE, HAS_COVERAGE, IS_PREMULTIPLIED };

typedef struct {
    GLOBAL const int *wanted;
    u32 mask;
    GLOBAL const float *rules;
} Cell;

INLINE vi has_bit(u32 mask, int at) { return (splat_i((int)(mask >> at & 0xffff)) >> lane_index() & 1) > 0; }

// The most that each of these samples may be off by.
INLINE vi limit_of(const Cell *cell, int at, int c, vi wanted) {
    vi is_exact = has_bit(cell->mask, CELL_PIXELS + at);
    if (c == COLOURS && cell->rules[HAS_COVERAGE] > 0.0f) is_exact = is_exact | (wanted == 0) | (wanted == PEAK);
    return pick_i(is_exact, splat_i(0), splat_i((int)cell->rules[MAX_ERROR]));
}

// What taps should add, in code values: nothing where a clamp hides the error, and more where a guard is broken.
INLINE vf residual_of(const Cell *cell, int at, int c, vi total) {
    vi wanted = load_i(cell->wanted + c * CELL_PIXELS + at), miss = (wanted << TOTAL_SHIFT) - total;
    vi shows = has_bit(cell->mask, at) & ((wanted > 0) | (miss < 0)) & ((wanted < PEAK) | (miss > 0));
    vf residual = to_f(miss) * TO_CODE_VALUES;
    if (ALPHA && c < COLOURS && cell->rules[IS_PREMULTIPLIED] > 0.0f)
        shows = shows & (load_i(cell->wanted + COLOURS * CELL_PIXELS + at) > 0);
    if (c == COLOURS || cell->rules[MAX_ERROR] < NO_LIMIT) {
        vi limit = limit_of(cell, at, c, wanted), is_an_end = (wanted == 0) | (wanted == PEAK);
        vf past_the_end = pick_f(miss > 0, splat_f(PAST_THE_END), splat_f(-PAST_THE_END));
        vf further = pick_f(is_an_end, past_the_end, 0.5f * residual);
        residual += pick_f(abs_i(sample_of(total) - wanted) > limit, further, splat_f(0.0f));
    }
    return pick_f(shows, residual, splat_f(0.0f));
}

// The squared error of the pixels that a decoder would give, or RULED_OUT if they break a guard.
INLINE float error_of(const Cell *cell, WORK const int *totals) {
    int is_guarded = ALPHA || cell->rules[MAX_ERROR] < NO_LIMIT || cell->mask >> CELL_PIXELS, is_broken = 0;
    vf squares = splat_f(0.0f);
    EACH_PART(at) UNROLL for (int c = 0; c < CHANNELS; c++) {
        vi wanted = load_i(cell->wanted + c * CELL_PIXELS + at), got = sample_of(load_i(totals + c * CELL_PIXELS + at));
        if (ALPHA && c < COLOURS && cell->rules[IS_PREMULTIPLIED] > 0.0f)
            got = min_i(got, sample_of(load_i(totals + COLOURS * CELL_PIXELS + at)));
        vi miss = pick_i(has_bit(cell->mask, at), abs_i(got - wanted), splat_i(0));
        squares += to_f(miss) * to_f(miss);
        if (is_guarded) is_broken |= any_lane(miss > limit_of(cell, at, c, wanted));
    }
    float error = sum_lanes(squares), samples = CHANNELS * count_bits(cell->mask & 0xffff);
    is_broken |= error > cell->rules[TOLERANCE] * cell->rules[TOLERANCE] * samples;
    return is_broken ? RULED_OUT : error * (TO_8_BIT * TO_8_BIT);
}

INLINE void copy_totals(WORK int *to, GLOBAL const int *from) {
    EACH_PART(at) UNROLL for (int c = 0; c < CHANNELS; c++)
        store_i(to + c * CELL_PIXELS + at, load_i(from + c * CELL_PIXELS + at));
}

// `to` and `from` are a cell's totals, and may be the same.
INLINE void add_cell_tap(GLOBAL const u32 *table, int code, WORK const int *from, WORK int *to) {
    EACH_PART(at) {
        vi value = tap_value(table, code, CELL, pixel_column(at), pixel_row(at));
        UNROLL for (int c = 0; c < CHANNELS; c++)
            store_i(to + c * CELL_PIXELS + at, load_i(from + c * CELL_PIXELS + at) + value * tap_term(table, code, c));
    }
}

// A block of any tier.
typedef struct {
    GLOBAL const int *wanted;  // these four are its tile's
    GLOBAL int *totals;
    GLOBAL const u32 *masks;
    GLOBAL const float *weights, *rules;
    int first_cell, side, family;
    i64 tile, index;  // the latter in `counts`
    float price;
} Block;

INLINE Block block_of(int item, int tier, GLOBAL const int *wanted, GLOBAL int *totals, GLOBAL const u32 *masks,
                      GLOBAL const float *weights, GLOBAL const float *rules, GLOBAL const int *tiles,
                      GLOBAL const float *prices, GLOBAL const int *batch) {
    int side = tap_block_side(tier), across = TAP_TILE / side, number = item % (across * across);
    i64 in_batch = item / (across * across), tile = batch[in_batch];
    GLOBAL const int *facts = tiles + tile * TILE_FACTS;
    Block block = {wanted + in_batch * TILE_CELLS * CELL_VALUES, totals + in_batch * TILE_CELLS * CELL_VALUES,
                   masks + in_batch * TILE_CELLS, weights + tile * TILE_CELLS, rules,
                   (number / across * 8 + number % across) * (side / CELL), side, facts[TILE_FAMILY], tile,
                   tile * TILE_BLOCKS + first_block(tier) + number, prices[facts[TILE_PRICE]]};
    return block;
}

// Adds `times` this tap to the block, and reduces its residual to the 4x4 means at RESIDUAL. Gives what its cells cost
// if their own taps follow. `knee` is in bits; see cost_with_taps.
INLINE float sweep_block(const Block *block, GLOBAL const u32 *table, int code, int times, float knee,
                         WORK float *work) {
    int side = block->side, across = side / CELL;
    float cost = 0.0f;
    EACH_PART(at) UNROLL for (int c = 0; c < CHANNELS; c++)
        store_f(work + RESIDUAL + c * CELL_PIXELS + at, splat_f(0.0f));
    ROLLED for (int n = 0; n < across * across; n++) {
        int left = n % across * CELL, top = n / across * CELL, index = block->first_cell + n / across * 8 + n % across;
        Cell cell = {block->wanted + index * CELL_VALUES, block->masks[index], block->rules};
        GLOBAL int *totals = block->totals + index * CELL_VALUES;
        EACH_PART(at) if (times) {
            vi value = times * tap_value(table, code, side, pixel_column(at) + left, pixel_row(at) + top);
            UNROLL for (int c = 0; c < CHANNELS; c++) {
                GLOBAL int *own = totals + c * CELL_PIXELS + at;
                store_i(own, load_i(own) + value * tap_term(table, code, c));
            }
        }
        vf squares = splat_f(0.0f);
        UNROLL for (int c = 0; c < CHANNELS; c++) {
            WORK float *reduced = work + RESIDUAL + c * CELL_PIXELS, *own = side == CELL ? reduced : work + PROJECTED;
            EACH_PART(at) {
                vf residual = residual_of(&cell, at, c, load_i(totals + c * CELL_PIXELS + at));
                squares += residual * residual, store_f(own + at, residual);
            }
            UNROLL for (int quarter = 0; quarter < 4; quarter++) if (side > CELL) {
                int i = quarter % 2 * 2, j = quarter / 2 * 2, shift = side / 8;
                WORK const float *corner = own + CELL * j + i;
                float sum = (corner[0] + corner[1]) + (corner[CELL] + corner[CELL + 1]);
                reduced[((top + j) >> shift) * CELL + ((left + i) >> shift)] += sum * (side == 8 ? 0.25f : 0.0625f);
            }
        }
        cost += first_lane(cost_with_taps(splat_f(sum_lanes(squares) * block->weights[index]), knee * block->price));
    }
    return cost;
}

// One item per block of tier 0 or 1 in a batch of tiles. A tap must save `least_saving` bits.
KERNEL void find_large_taps(ITEM, GLOBAL const int *wanted, GLOBAL int *totals, GLOBAL const u32 *masks,
                            GLOBAL const float *weights, GLOBAL const float *rules, GLOBAL const int *tiles,
                            GLOBAL const float *prices, GLOBAL const int *order, int first, int tier,
                            GLOBAL const u32 *table, GLOBAL const float *search, int tries, float knee,
                            float least_saving, GLOBAL float *scratch, GLOBAL u8 *counts, GLOBAL u16 *codes) {
    DECLARE_WORK(WINDOW_WORK, WINDOW_WORK);
    Block block = block_of(item, tier, wanted, totals, masks, weights, rules, tiles, prices, order + first);
    table += block.family * TABLE_WORDS, search += (i64)block.family * SEARCH_FLOATS;
    if (!search[IS_USED]) return;
    float cost = NEVER, least = least_saving * block.price;
    float scale = block.side * block.side / CELL_PIXELS * block.weights[block.first_cell];  // of a reduced error
    int count = -1, times = 0;  // the first turn only measures
    Tap tap = {0, 0.0f};
    while (1) {
        float after = sweep_block(&block, table, tap.code, times, knee, work);
        if (times < 0) break;
        if (after > cost - least) {
            times = -1;  // takes it back
            continue;
        }
        if (times) codes[block.index * MOST_TAPS + count] = (u16)tap.code;
        cost = after, count++, times = 1;
        if (count == MOST_LARGE_TAPS || project_residual(search, work) * scale < least) break;
        scan_windows(search, work);
        tap.gain = -NEVER;
        ROLLED for (int n = 0, key = FIRST_KEY; n < tries; n++) {
            Tap other = next_tap(search, work, &key);
            if (other.gain > tap.gain) tap = other;
        }
        if (tap.gain * scale < least) break;
    }
    counts[block.index] = (u8)count;
}

// The best few ways to lengthen the beam's lists by a tap, in order.
typedef struct {
    WORK float *errors;
    WORK int *lists, *codes;
    int count, room;
} Steps;

INLINE void offer_step(Steps *steps, float error, int list, int code) {
    int place = 0;
    ROLLED for (int n = 0; n < steps->count; n++) {
        if (fabsf(steps->errors[n] - error) <= 1e-4f * error) return;  // the same taps in another order
        place += steps->errors[n] < error;
    }
    if (place == steps->room) return;
    steps->count = MIN(steps->count + 1, steps->room);
    ROLLED for (int n = steps->count - 1; n > place; n--) {
        steps->errors[n] = steps->errors[n - 1];
        steps->lists[n] = steps->lists[n - 1], steps->codes[n] = steps->codes[n - 1];
    }
    steps->errors[place] = error, steps->lists[place] = list, steps->codes[place] = code;
}

INLINE void find_steps(const Cell *cell, GLOBAL const float *search, WORK const int *lists, int count, int tries,
                       WORK float *work, Steps *steps) {
    steps->count = 0;
    ROLLED for (int list = 0; list < count; list++) {
        EACH_PART(at) UNROLL for (int c = 0; c < CHANNELS; c++) {
            vi total = load_i(lists + list * LIST_WORDS + c * CELL_PIXELS + at);
            store_f(work + RESIDUAL + c * CELL_PIXELS + at, residual_of(cell, at, c, total));
        }
        float energy = project_residual(search, work);
        scan_windows(search, work);
        // A list that has the beam to itself must fill it.
        ROLLED for (int n = 0, key = FIRST_KEY; n < (count > 1 ? tries : MAX(tries, steps->room)); n++) {
            Tap tap = next_tap(search, work, &key);
            offer_step(steps, energy - tap.gain, list, tap.code);
        }
    }
}

// One item per cell of a batch of tiles, with WINDOW_WORK + beam * BEAM_WORDS of scratch. Its count is the best at its
// image's price, and its totals are left at that; its list may go one tap further.
KERNEL void find_cell_taps(ITEM, GLOBAL const int *wanted, GLOBAL int *totals, GLOBAL const u32 *masks,
                           GLOBAL const float *weights, GLOBAL const float *rules, GLOBAL const int *tiles,
                           GLOBAL const float *prices, GLOBAL const int *order, int first, GLOBAL const u32 *table,
                           GLOBAL const float *search, int tries, int beam, GLOBAL float *scratch, GLOBAL u8 *counts,
                           GLOBAL u16 *codes, GLOBAL float *errors) {
    DECLARE_WORK(WINDOW_WORK + beam * BEAM_WORDS, WINDOW_WORK + WIDEST_BEAM * BEAM_WORDS);
    Block block = block_of(item, TAP_TIERS - 1, wanted, totals, masks, weights, rules, tiles, prices, order + first);
    Cell cell = {wanted + (i64)item * CELL_VALUES, masks[item], rules};
    totals += (i64)item * CELL_VALUES, codes += block.index * MOST_TAPS;
    table += block.family * TABLE_WORDS, search += (i64)block.family * SEARCH_FLOATS;
    errors += (block.tile * TILE_CELLS + item % TILE_CELLS) * (MOST_TAPS + 1);
    WORK int *words = (WORK int *)(work + WINDOW_WORK), *lists = words + 4 * beam, *longer = lists + beam * LIST_WORDS;
    Steps steps = {work + WINDOW_WORK, words + beam, words + 2 * beam, 1, beam};

    float tap_price = TAP_BITS * block.price / block.weights[block.first_cell];
    copy_totals(lists, totals);
    float error = error_of(&cell, lists);
    int count = 0, length = 0;  // of the best list, and of the one that is kept
    // No taps make a protected pixel exact, and none can pay for an error that is below their price.
    while (!(cell.mask >> CELL_PIXELS) && length < MOST_CELL_TAPS && (error == RULED_OUT || error > tap_price)) {
        find_steps(&cell, search, lists, steps.count, tries, work, &steps);
        ROLLED for (int n = 0; n < steps.count; n++) {
            WORK int *from = lists + steps.lists[n] * LIST_WORDS, *to = longer + n * LIST_WORDS;
            add_cell_tap(table, steps.codes[n], from, to);
            EACH_PART(at) store_i(to + 64 + at, pick_i(lane_index() + at < length, load_i(from + 64 + at), splat_i(0)));
            to[64 + length] = steps.codes[n];
        }
        WORK int *shorter = lists;
        lists = longer, longer = shorter;
        float after = error_of(&cell, lists);
        int pays = error == RULED_OUT || (after != RULED_OUT && after < error - tap_price);
        if (pays || steps.lists[0] == 0) {
            length++;
            ROLLED for (int n = 0; n < length; n++) codes[n] = (u16)lists[64 + n];
        }
        if (!pays) break;
        error = after, count = length;
    }

    copy_totals(lists, totals);
    ROLLED for (int n = 0; n <= MOST_TAPS; n++) {
        if (n && n <= length) add_cell_tap(table, codes[n - 1], lists, lists);
        errors[n] = n <= length ? error_of(&cell, lists) : RULED_OUT;
        if (n == count) EACH_PART(at) UNROLL for (int c = 0; c < CHANNELS; c++)
            store_i(totals + c * CELL_PIXELS + at, load_i(lists + c * CELL_PIXELS + at));
    }
    counts[block.index] = (u8)count;
}

// `sums` holds these: for each texel and for each vector, the residual along it, and its weight.
enum { TEXEL_PULLS = 0, TEXEL_WEIGHTS = TAP_PAGE_TEXELS, VECTOR_SUMS = 2 * TAP_PAGE_TEXELS };  // [VECTORS][4 + 1]
enum { TAP_COUNT = VECTOR_SUMS + 5 * VECTORS };
CHECK_SIZE(TABLE_SUMS, TAP_COUNT + 1);
#define SUM_UNIT 64.0f

INLINE void tally_float(GLOBAL i64 *sum, float value) { tally(sum, (int)CLAMP(value * SUM_UNIT, -1e9f, 1e9f)); }

// One item per block of a tier whose taps have just been found: what a step of least squares on its table needs.
// Samples count in roots of their family's price. sums is i64[copies][families][TABLE_SUMS].
KERNEL void tally_table(TALLYING_ITEM, GLOBAL const int *wanted, GLOBAL int *totals, GLOBAL const u32 *masks,
                        GLOBAL const float *weights, GLOBAL const float *rules, GLOBAL const int *tiles,
                        GLOBAL const float *prices, GLOBAL const int *order, int first, int tier,
                        GLOBAL const float *search, GLOBAL float *scratch, GLOBAL const u8 *counts,
                        GLOBAL const u16 *codes, int families, GLOBAL i64 *sums) {
    DECLARE_WORK(WINDOW_WORK, WINDOW_WORK);
    Block block = block_of(item, tier, wanted, totals, masks, weights, rules, tiles, prices, order + first);
    if (!counts[block.index] || counts[block.index] == MOST_CELL_TAPS) return;  // the latter will be verbatim
    sweep_block(&block, 0, 0, 0, 1.0f, work);
    sums += ((i64)worker * families + block.family) * TABLE_SUMS, search += (i64)block.family * SEARCH_FLOATS;
    tally(sums + TAP_COUNT, counts[block.index]);
    float weight = block.weights[block.first_cell], unit = 1.0f / sqrtf(block.price);
    ROLLED for (int n = 0; n < counts[block.index]; n++) {
        int code = codes[block.index * MOST_TAPS + n], vector = code >> VECTOR_SHIFT;
        GLOBAL const float *terms = search + VECTOR_TERMS + 4 * vector;
        float dots[CHANNELS], length = 0.0f;
        tally_float(sums + VECTOR_SUMS + 5 * vector + 4, weight * correlate(search, work, code, dots));
        UNROLL for (int c = 0; c < CHANNELS; c++) {
            tally_float(sums + VECTOR_SUMS + 5 * vector + c, weight * unit * tap_sign(code) * dots[c]);
            length += terms[c] * terms[c];
        }
        EACH_PART(at) {
            lanes_i texels = {seen_index(code, at)};
            lanes_f pulls = {splat_f(0.0f)};
            UNROLL for (int c = 0; c < CHANNELS; c++)
                pulls.all += load_f(work + RESIDUAL + c * CELL_PIXELS + at) * (tap_sign(code) * terms[c]);
            ROLLED EACH_LANE(lane) {
                tally_float(sums + TEXEL_PULLS + texels.at[lane], weight * unit * unit * pulls.at[lane]);
                tally_float(sums + TEXEL_WEIGHTS + texels.at[lane], weight * unit * unit * length);
            }
        }
    }
}

// A texel in code values. A block that magnifies the page shows it blurred, once that block is reduced to 4x4.
INLINE float seen_texel(GLOBAL const u32 *table, int texel, int is_magnified) {
    int sum = 0;
    UNROLL for (int down = -1; down < 2; down++) UNROLL for (int across = -1; across < 2; across++) {
        int x = (texel + across) & (TAP_PAGE_WIDTH - 1), y = (texel / TAP_PAGE_WIDTH + down) & (TAP_PAGE_HEIGHT - 1);
        int weight = is_magnified ? (across ? 1 : 6) * (down ? 1 : 6) : 64 * (!across && !down);
        sum += weight * (signed char)((GLOBAL const u8 *)table)[y * TAP_PAGE_WIDTH + x];
    }
    return sum * (1.0f / (64 * TEXEL_UNIT));
}

// One item per texel of each family's stored table: all of `search` but the folded windows. is_used is u8[family].
KERNEL void unpack_tables(ITEM, GLOBAL const u32 *table, GLOBAL const u8 *is_used, int is_magnified,
                          GLOBAL float *search) {
    int family = item / TAP_PAGE_TEXELS, texel = item % TAP_PAGE_TEXELS, vector = texel;
    table += family * TABLE_WORDS, search += (i64)family * SEARCH_FLOATS;
    search[SEEN_PAGE + texel] = seen_texel(table, texel, is_magnified);
    if (texel == 0) search[IS_USED] = is_used[family];
    if (vector >= VECTORS) return;
    float terms[4], squares = 0.0f;
    UNROLL for (int c = 0; c < 4; c++) {
        terms[c] = tap_term(table, vector << VECTOR_SHIFT, c) * (1.0f / TERM_UNIT);
        squares += terms[c] * terms[c];
    }
    UNROLL for (int c = 0; c < 4; c++) {
        search[VECTOR_TERMS + 4 * vector + c] = terms[c];
        search[DIRECTIONS + 4 * vector + c] = terms[c] / (sqrtf(squares) + 1e-6f);
    }
}

// One item per LANES windows of each family: its even and odd parts, as [mirror][texel of a quarter].
KERNEL void fold_windows(ITEM, GLOBAL float *search) {
    int window = item % (TAP_PAGE_TEXELS / LANES) * LANES;
    search += (i64)(item / (TAP_PAGE_TEXELS / LANES)) * SEARCH_FLOATS;
    vf parts[4][4], squares = splat_f(0.0f);
    UNROLL for (int texel = 0; texel < 4; texel++) {
        vf even[2], odd[2];
        UNROLL for (int lower = 0; lower < 2; lower++) {
            vi row = splat_i(lower ? 3 - texel / 2 : texel / 2);
            vf left = gather_f(search + SEEN_PAGE, tap_page_index(window, lane_index() + texel % 2, row));
            vf right = gather_f(search + SEEN_PAGE, tap_page_index(window, lane_index() + 3 - texel % 2, row));
            even[lower] = left + right, odd[lower] = left - right;
        }
        parts[0][texel] = even[0] + even[1], parts[MIRROR_X][texel] = odd[0] + odd[1];
        parts[MIRROR_Y][texel] = even[0] - even[1], parts[MIRROR_X | MIRROR_Y][texel] = odd[0] - odd[1];
    }
    UNROLL for (int n = 0; n < 16; n++) squares += parts[n / 4][n % 4] * parts[n / 4][n % 4];
    lanes_f length = {squares};
    UNROLL EACH_LANE(lane) length.at[lane] = sqrtf(length.at[lane]) + 1e-6f;
    GLOBAL float *folded = search + FOLDED_WINDOWS + window / SLICES * SLICES * 16 + window % SLICES;
    UNROLL for (int n = 0; n < 16; n++) store_f(folded + n * SLICES, parts[n / 4][n % 4] / length.all);
}
