// How many of its taps each cell keeps at a price, and the tiles' records that then hold them.
//
// A tile's counts take as many planes as its largest needs, so the choice is made for each number of planes, and the
// cheapest is kept.

#include "methods/compact/cells.h"
#include "methods/prices.h"

#define VERBATIM_PLANES (VERBATIM_COUNT < 16 ? 4 : VERBATIM_COUNT < 32 ? 5 : VERBATIM_COUNT < 64 ? 6 : 7)
#define PLANE_CHOICES 6  // 0 to 4 planes of taps alone, or those that a verbatim cell needs

typedef struct { vf cost, error, count; } Choice;  // of a cell, or summed over a tile

INLINE int planes_of(int choice) { return choice < PLANE_CHOICES - 1 ? choice : VERBATIM_PLANES; }

INLINE void consider(Choice *best, float error, float weight, int count, vf price) {
    vf cost = error * weight + price * (TAP_BITS * count);
    vi is_better = cost < best->cost;
    best->cost = min_f(cost, best->cost), best->error = pick_f(is_better, splat_f(error), best->error);
    best->count = pick_f(is_better, splat_f((float)count), best->count);
}

// The cell's best with each choice of planes.
INLINE void choose_count(GLOBAL const float *errors, int longest, float weight, vf price, Choice *choices) {
    Choice best = {splat_f(NEVER), splat_f(0.0f), splat_f(0.0f)};
    UNROLL for (int choice = 0; choice < PLANE_CHOICES - 1; choice++) {
        ROLLED for (int count = 1 << choice >> 1; count < MIN(1 << choice, longest + 1); count++)
            if (errors[count] != RULED_OUT) consider(&best, errors[count], weight, count, price);
        choices[choice] = best;
    }
    consider(&best, 0.0f, weight, VERBATIM_COUNT, price);
    choices[PLANE_CHOICES - 1] = best;
}

typedef struct {
    GLOBAL const u8 *counts;
    GLOBAL const float *errors, *weights;
    GLOBAL const float *importance;  // what each cell's error counts for in the sums, or null
} Tile;

INLINE void choose_cell(const Tile *t, int cell, vf price, Choice *choices) {
    int longest = t->counts[first_block(2) + cell] + 1;
    choose_count(t->errors + cell * (MOST_TAPS + 1), longest, t->weights[cell], price, choices);
    if (t->importance) UNROLL for (int n = 0; n < PLANE_CHOICES; n++) choices[n].error *= t->importance[cell];
}

// Gives the sums of the best choice of planes, and which that is.
INLINE Choice choose_planes(const Tile *t, vf price, vf *chosen) {
    Choice sums[PLANE_CHOICES], own[PLANE_CHOICES];
    UNROLL for (int n = 0; n < PLANE_CHOICES; n++)
        sums[n].cost = price * (float)(TILE_CELLS * planes_of(n)), sums[n].error = sums[n].count = splat_f(0.0f);
    ROLLED for (int cell = 0; cell < TILE_CELLS; cell++) {
        choose_cell(t, cell, price, own);
        UNROLL for (int n = 0; n < PLANE_CHOICES; n++)
            sums[n].cost += own[n].cost, sums[n].error += own[n].error, sums[n].count += own[n].count;
    }
    Choice best = sums[0];
    *chosen = splat_f(0.0f);
    UNROLL for (int n = 1; n < PLANE_CHOICES; n++) {
        vi is_better = sums[n].cost < best.cost;
        best.cost = min_f(sums[n].cost, best.cost), best.error = pick_f(is_better, sums[n].error, best.error);
        best.count = pick_f(is_better, sums[n].count, best.count), *chosen = pick_f(is_better, splat_f(n), *chosen);
    }
    return best;
}

// What a record's first word says, and how many units it has.
typedef struct { int middle_words, planes, least, units; } Head;

INLINE Head large_blocks_head(GLOBAL const u8 *counts) {
    Head head = {0, 0, 0, 0};
    ROLLED for (int block = 0; block < first_block(2); block++) {
        head.units += counts[block];
        if (block >= first_block(1))
            head.middle_words = MAX(head.middle_words, (counts[block] > 0) + (counts[block] > 3));
    }
    return head;
}

INLINE Head head_of(GLOBAL const u8 *counts, GLOBAL const u8 *kept) {
    Head head = large_blocks_head(counts);
    int most = 0;
    head.least = VERBATIM_COUNT;
    ROLLED for (int cell = 0; cell < TILE_CELLS; cell++)
        head.least = MIN(head.least, kept[cell]), most = MAX(most, kept[cell]), head.units += kept[cell];
    while ((most - head.least) >> head.planes) head.planes++;
    return head;
}

// One item per tile and LANES of the `count` prices of its image. outcomes is float[tile][2][count]: the squared error,
// and about the bytes; or 0, where the prices are.
KERNEL void try_counts(ITEM, GLOBAL const u8 *counts, GLOBAL const float *errors, GLOBAL const float *weights,
                       GLOBAL const float *importance, GLOBAL const int *tiles, GLOBAL const float *prices,
                       int count, GLOBAL float *outcomes) {
    i64 tile = item / (count / LANES);
    int first = item % (count / LANES) * LANES;
    Tile t = {counts + tile * TILE_BLOCKS, errors + tile * TILE_CELLS * (MOST_TAPS + 1), weights + tile * TILE_CELLS,
              importance ? importance + tile * TILE_CELLS : importance};
    GLOBAL const int *facts = tiles + tile * TILE_FACTS;
    vf planes, price = load_f(prices + facts[TILE_PRICE] * count + first) * price_spread(facts[TILE_RANK]);
    outcomes += tile * 2 * count + first;
    if (first_lane(price) == 0.0f) {
        store_f(outcomes, price), store_f(outcomes + count, price);
        return;
    }
    Choice best = choose_planes(&t, price, &planes);
    Head head = large_blocks_head(t.counts);
    vf units = best.count + (float)head.units, record = 2.0f * units + 8.0f * planes + (5.0f + 4 * head.middle_words);
    store_f(outcomes, best.error), store_f(outcomes + count, 4.0f + pick_f(units > 0.0f, record, splat_f(0.0f)));
}

// One item per tile. kept is u8[tile][cell], each cell's count at its image's price; sizes has each record's words.
KERNEL void decide_counts(ITEM, GLOBAL const u8 *counts, GLOBAL const float *errors, GLOBAL const float *weights,
                          GLOBAL const int *tiles, GLOBAL const float *prices, GLOBAL u8 *kept,
                          GLOBAL int *sizes) {
    i64 tile = item;
    Tile t = {counts + tile * TILE_BLOCKS, errors + tile * TILE_CELLS * (MOST_TAPS + 1), weights + tile * TILE_CELLS};
    GLOBAL const int *facts = tiles + tile * TILE_FACTS;
    vf planes, price = splat_f(prices[facts[TILE_PRICE]]) * price_spread(facts[TILE_RANK]);
    choose_planes(&t, price, &planes);
    kept += tile * TILE_CELLS;
    ROLLED for (int cell = 0; cell < TILE_CELLS; cell++) {
        Choice choices[PLANE_CHOICES];
        choose_cell(&t, cell, price, choices);
        vf count = splat_f(0.0f);  // by a sum, since an index would put the choices on a GPU's stack
        UNROLL for (int n = 0; n < PLANE_CHOICES; n++) count += choices[n].count * (float)(n == first_lane(planes));
        kept[cell] = (u8)first_lane(count);
    }
    Head head = head_of(t.counts, kept);
    sizes[tile] = head.units ? 1 + head.middle_words + 2 * head.planes + (head.units + 1) / 2 : 0;
}

// One bit of each of some counts, less `least`.
INLINE u32 plane_of(GLOBAL const u8 *counts, int blocks, int least, int plane) {
    u32 bits = 0;
    ROLLED for (int block = 0; block < blocks; block++) bits |= (u32)((counts[block] - least) >> plane & 1) << block;
    return bits;
}

// One item per tile of a strip, whose first tile is `first` of all. An image's words begin at its place in `starts`: an
// offset for each of its tiles, which `offsets` has too, and then their records. They are 0 until now.
KERNEL void write_records(ITEM, GLOBAL const u8 *counts, GLOBAL const u8 *kept, GLOBAL const u16 *codes,
                          GLOBAL const int *tiles, int first, GLOBAL const i64 *strip, GLOBAL const sample *source,
                          int channels, int premultiply, GLOBAL const int *starts, GLOBAL const int *offsets,
                          GLOBAL u32 *words) {
    i64 tile = first + item;
    if (!offsets[tile]) return;
    int number = tiles[tile * TILE_FACTS + TILE_NUMBER];
    StripImage image = strip_image(strip, tiles[tile * TILE_FACTS + TILE_IMAGE]);
    counts += tile * TILE_BLOCKS, kept += tile * TILE_CELLS, codes += tile * TILE_BLOCKS * MOST_TAPS;
    words += starts[image.index], words[number] = offsets[tile];
    GLOBAL u32 *word = words + offsets[tile];
    Head head = head_of(counts, kept);
    *word++ = counts[0] | counts[1] << 4 | counts[2] << 8 | counts[3] << 12 | head.middle_words << MIDDLE_WORDS_SHIFT |
        head.planes << CELL_PLANES_SHIFT | head.least << LEAST_COUNT_SHIFT;
    GLOBAL const u8 *middle = counts + first_block(1);
    ROLLED for (int n = 0; n < head.middle_words; n++)
        *word++ = plane_of(middle, 16, 0, 2 * n) | plane_of(middle, 16, 0, 2 * n + 1) << 16;
    ROLLED for (int n = 0; n < 2 * head.planes; n++) *word++ = plane_of(kept + n % 2 * 32, 32, head.least, n / 2);

    GLOBAL u16 *unit = (GLOBAL u16 *)word;
    int width = image.width, height = image.height, across = (width + TAP_TILE - 1) / TAP_TILE;
    source += image.first_pixel * channels;
    ROLLED for (int block = 0; block < TILE_BLOCKS; block++) {
        int cell = block - first_block(2), count = cell < 0 ? counts[block] : kept[cell];
        if (cell >= 0 && count == VERBATIM_COUNT) {
            int left = number % across * TAP_TILE + cell % 8 * CELL, top = number / across * TAP_TILE + cell / 8 * CELL;
            ROLLED for (int n = 0; n < CELL_VALUES; n++) {
                int x = left + n / CHANNELS % CELL, y = top + n / CHANNELS / CELL;
                int value = stored_sample(source, width, height, channels, premultiply, x, y, n % CHANNELS);
                ((GLOBAL sample *)unit)[n] = (sample)value;
            }
        } else {
            ROLLED for (int n = 0; n < count; n++) unit[n] = codes[block * MOST_TAPS + n];
        }
        unit += count;
    }
}
