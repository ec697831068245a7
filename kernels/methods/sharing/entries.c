// The colour side of sharing: the entries that aligned blocks would get, what they would cost, and the refit of the
// page.
//
// PAGE_COLOURS is COLOURS. Alpha is only ever copied, with a gain of 1, so that what is clear or opaque stays so.

#include "include/cubic.h"
#include "include/sampling.h"
#include "include/logs.h"
#include "methods/sharing/views.h"

#define CELL 4
#define MARGIN 1  // pixels before the first of some views' `samples`; see views.py
#define CELL_PIXELS 16
#define PIVOT 128.0f  // in code values
#define PIXEL_WORDS ((TEXEL_BYTES + 3) / 4)
#define BY_OFFSET 256.0f  // an offset's units in a code value

enum { COST, SLOPE, DETAIL, CONTRAST, BLOCK_FACTS };
enum { CELL_ERROR, CELL_ENERGY, CELL_CARRY, CELL_FACTS };

// The residual's cost, error included, goes by its coefficients: COEFFICIENT_BITS * ln(1 + the square of each,
// in a unit that makes a small one cost just its error). A cell's luma is transformed. Its other channels are taken to
// have their energy in OTHER_COEFFICIENTS.
#define OTHER_COEFFICIENTS 4.0f

// The orthonormal DCT of four samples: what sample i gives to coefficient u.
INLINE float dct_term(int u, int i) {
    float outer = i % 3 == 0, sign = i < 2 ? 1.0f : -1.0f;
    if (u % 2 == 0) return u == 0 ? 0.5f : outer - 0.5f;
    return sign * (u == 1 ? 0.2706f + 0.3827f * outer : 0.9239f * outer - 0.6533f);
}

// Beyond the image, its edge repeats.
INLINE int sample_at(GLOBAL const sample *image, int width, int height, int channels, int x, int y, int channel) {
    return image[((i64)MIN(y, height - 1) * width + MIN(x, width - 1)) * channels + channel];
}

// One item per pixel. The grey is stretched by `scale` from `darkest` on, in code values.
KERNEL void store_view(ITEM, GLOBAL const sample *image, int width, int height, int channels,
                       float darkest, float scale, int first, GLOBAL sample *samples, GLOBAL u8 *greys) {
    float sum = 0.0f;
    UNROLL for (int c = 0; c < CHANNELS; c++) {
        int value = sample_at(image, width, height, channels, item % width, item / width, c);
        samples[(i64)(MARGIN + first + item) * CHANNELS + c] = (sample)value;
        sum += c < COLOURS ? (value * TO_8_BIT - darkest) * scale : value * TO_8_BIT;
    }
    greys[item] = (u8)CLAMP(sum / CHANNELS + 0.5f, 0.0f, 255.0f);
}

// One item per texel of some cells of the page, which come from one image. `cells` is int[cell][4]: a corner in the
// image, and one in the page.
KERNEL void copy_cells(ITEM, GLOBAL const sample *image, int width, int height, int channels, GLOBAL const int *cells,
                       int side, int page_width, int page_height, GLOBAL sample *page) {
    GLOBAL const int *cell = cells + item / (side * side) * 4;
    int i = item % side, j = item / side % side;
    if (cell[2] + i >= page_width || cell[3] + j >= page_height) return;
    page += ((i64)(cell[3] + j) * page_width + cell[2] + i) * CHANNELS;
    UNROLL for (int c = 0; c < CHANNELS; c++)
        page[c] = (sample)sample_at(image, width, height, channels, cell[0] + i, cell[1] + j, c);
}

// The nearest value that a field can hold. `fields` is int[FIELDS][FIELD_COLUMNS].
INLINE vf snapped(GLOBAL const int *fields, int field, vf value) {
    GLOBAL const int *own = fields + field * FIELD_COLUMNS;
    vf code = clamp_f((value - (float)own[BASE]) / (float)own[STEP] + 0.5f, 0.0f, (float)own[LARGEST_CODE]);
    return to_f(to_i(code) * own[STEP] + own[BASE]);
}

typedef struct {
    ViewBlocks blocks;
    GLOBAL const u8 *samples, *page;
    int side, width, height, is_cubic;
    vi geometry[GAIN];
} Pairs;

INLINE vf channel_of(const vi *words, int c) { return to_f((words[c * DEPTH / 32] >> (c * DEPTH % 32)) & PEAK); }

// What the page gives at these positions, in samples; and the share of white noise in the page that comes through.
INLINE vf read_page(const Pairs *p, vi u, vi v, vf *values) {
    u = clamp_i(u, 0, (p->width - 1) * 256), v = clamp_i(v, 0, (p->height - 1) * 256);
    vf across[4], down[4], carry_across = splat_f(0.0f), carry_down = splat_f(0.0f);
    cubic_shares(u, p->width, across), cubic_shares(v, p->height, down);
    UNROLL for (int n = 0; n < 4; n++) carry_across += across[n] * across[n], carry_down += down[n] * down[n];
    if (!p->is_cubic) {
        vi wide[PLANES];
        fetch(p->page, p->width, p->height, u, v, wide);
        UNROLL for (int c = 0; c < CHANNELS; c++) values[c] = to_f(wide[c]) * (1.0f / (1 << (16 - DEPTH)));
        return carry_across * carry_down;
    }
    UNROLL for (int c = 0; c < CHANNELS; c++) values[c] = splat_f(0.0f);
    ROLLED for (int row = 0; row < 4; row++) {
        // A row's four texels lie side by side. One that is outside the page has no weight, and the page has margins.
        vi first = (clamp_i((v >> 8) - 1 + row, 0, p->height - 1) * p->width + (u >> 8)) * TEXEL_BYTES;
        vi words[TEXEL_BYTES];
        vf weight = row == 0 ? down[0] : row == 1 ? down[1] : row == 2 ? down[2] : down[3];
        UNROLL for (int n = 0; n < TEXEL_BYTES; n++) words[n] = gather_bytes(p->page - TEXEL_BYTES + 4 * n, first);
        UNROLL for (int c = 0; c < CHANNELS; c++) {
            vf sum = splat_f(0.0f);
            UNROLL for (int column = 0; column < 4; column++)
                sum += across[column] * channel_of(words, column * CHANNELS + c);
            values[c] += weight * sum;
        }
    }
    return carry_across * carry_down;
}

// A pixel of each block and what its entry reads, in code values about the pivot. Gives 1 if it is in the image.
INLINE vf read_pair(const Pairs *p, int column, int row, vf *own, vf *read, vf *carry) {
    const vi *g = p->geometry;
    int dx = 2 * column + 1 - p->side, dy = 2 * row + 1 - p->side;
    vf is_inside;
    vi at = pixel_index(&p->blocks, column, row, &is_inside) * TEXEL_BYTES, words[PIXEL_WORDS];
    UNROLL for (int word = 0; word < PIXEL_WORDS; word++) words[word] = gather_bytes(p->samples + 4 * word, at);
    *carry = read_page(p, WARP(g[X], g[XX], g[XY], dx, dy), WARP(g[Y], g[YX], g[YY], dx, dy), read);
    UNROLL for (int c = 0; c < CHANNELS; c++) {
        own[c] = (channel_of(words, c) * TO_8_BIT - PIVOT) * is_inside;
        read[c] = (read[c] * TO_8_BIT - PIVOT) * is_inside;
    }
    return is_inside;
}

// Finds three fields from `first` on, as luma, orange and green, for a value of each colour. The chroma is snapped
// first, and the luma makes up for it where the weights are largest. `values` become what the fields give.
INLINE void snap_colour(GLOBAL const int *fields, int first, const vf *weights, vf *values, vf *terms) {
    terms[1] = terms[2] = splat_f(0.0f);
#if COLOURS == 3
    terms[1] = snapped(fields, first + 1, 0.5f * (values[0] - values[2]));
    terms[2] = snapped(fields, first + 2, 0.5f * values[1] - 0.25f * (values[0] + values[2]));
#endif
    vf chroma[3] = {splat_f(0.0f), terms[1], terms[2]}, sum = splat_f(0.0f), weight = splat_f(0.0f);
    TO_RGB(vf, chroma);
    UNROLL for (int c = 0; c < COLOURS; c++) sum += weights[c] * (values[c] - chroma[c]), weight += weights[c];
    terms[0] = snapped(fields, first, sum / weight);
    UNROLL for (int c = 0; c < COLOURS; c++) values[c] = terms[0] + chroma[c];
}

// One item per LANES blocks. It snaps `affines` to the fields, in place, and gives the entries as int[FIELDS][stride].
// `facts` is float[BLOCK_FACTS][stride], with costs in bits, and `cells`, if it is not null,
// float[cell][CELL_FACTS][stride]. A cell with no entry has an error of its energy times `share_alone`.
// `water_levels` has one for each image, in squared code values.
KERNEL void fit_blocks(ITEM, GLOBAL const sample *samples, GLOBAL const int *table, GLOBAL const int *blocks,
                         int stride, int side, GLOBAL const sample *page, int width, int height, int is_cubic,
                         GLOBAL const int *fields, GLOBAL const float *water_levels, float rate_slope,
                         float coefficient_bits, float page_noise, float share_alone, float gain_stiffness,
                         GLOBAL float *affines, GLOBAL int *entries, GLOBAL float *facts, GLOBAL float *cells) {
    int at = item * LANES;
    Pairs p = {load_blocks(blocks, stride, at, table), (GLOBAL const u8 *)(samples + MARGIN * CHANNELS),
               (GLOBAL const u8 *)(page + MARGIN * CHANNELS),
               side, width, height, is_cubic};
    vf x = to_f(p.blocks.left) + 0.5f * (side - 1), y = to_f(p.blocks.top) + 0.5f * (side - 1), affine[AFFINE_TERMS];
    UNROLL for (int k = 0; k < AFFINE_TERMS; k++) affine[k] = load_f(affines + (i64)k * stride + at);
    move_origin(affine, x, y);
    p.geometry[PAGE] = splat_i(0);
    UNROLL for (int k = 0; k < AFFINE_TERMS; k++) {
        int field = k < U_AT_ZERO ? XX + k : X + k - U_AT_ZERO;
        float one = k < U_AT_ZERO ? MATRIX_ONE : 256;
        vf value = snapped(fields, field, affine[k] * one);
        p.geometry[field] = to_i(value), affine[k] = value / one;
    }
    move_origin(affine, -x, -y);
    UNROLL for (int k = 0; k < AFFINE_TERMS; k++) store_f(affines + (i64)k * stride + at, affine[k]);

    vf own[CHANNELS], read[CHANNELS], carry, count = splat_f(1e-6f), detail = splat_f(0.0f), before;
    vf own_sums[COLOURS], read_sums[COLOURS], squares[COLOURS], products[COLOURS];
    UNROLL for (int c = 0; c < COLOURS; c++) own_sums[c] = read_sums[c] = squares[c] = products[c] = splat_f(0.0f);
    ROLLED for (int row = 0; row < side; row++)
        ROLLED for (int column = 0; column < side; column++) {
            vf is_inside = read_pair(&p, column, row, own, read, &carry);
            UNROLL for (int c = 0; c < COLOURS; c++) {
                own_sums[c] += own[c], read_sums[c] += read[c];
                squares[c] += read[c] * read[c], products[c] += read[c] * (own[c] - read[c]);
            }
            if (column) detail += (read[COLOURS / 2] - before) * (read[COLOURS / 2] - before) * is_inside;
            count += is_inside, before = read[COLOURS / 2];
        }
    vf water_level = gather_f(water_levels, p.blocks.image), contrast = splat_f(0.0f);
    vf gains[3], offsets[3], terms[2][3], even[COLOURS];
    UNROLL for (int c = 0; c < COLOURS; c++) {
        vf mean = read_sums[c] / count, variance = max_f(squares[c] - mean * read_sums[c], splat_f(0.0f));
        contrast += variance, squares[c] = variance + gain_stiffness * water_level, even[c] = splat_f(1.0f);
        gains[c] = 256.0f * (1.0f + (products[c] - mean * (own_sums[c] - read_sums[c])) / squares[c]);
    }
    snap_colour(fields, GAIN, squares, gains, terms[0]);
    UNROLL for (int c = 0; c < COLOURS; c++)
        gains[c] *= 1.0f / 256, offsets[c] = BY_OFFSET * (PIVOT + (own_sums[c] - gains[c] * read_sums[c]) / count);
    snap_colour(fields, OFFSET, even, offsets, terms[1]);
    UNROLL for (int f = 0; f < FIELDS; f++) {
        vi value = f < GAIN ? p.geometry[f] : splat_i(fields[f * FIELD_COLUMNS + BASE]);
        if (f >= GAIN && (f - GAIN) % 4 < COLOURS) value = to_i(terms[(f - GAIN) / 4][(f - GAIN) % 4]);
        store_i(entries + (i64)f * stride + at, value);
    }

    vf cost = splat_f(0.0f), slope = splat_f(0.0f), gain = gains[COLOURS / 2];
    ROLLED for (int cell = 0; cell < side * side / CELL_PIXELS; cell++) {
        vf error = splat_f(0.0f), energy = splat_f(0.0f), pixels = splat_f(1e-6f), sums[CHANNELS];
        UNROLL for (int c = 0; c < CHANNELS; c++) sums[c] = splat_f(0.0f);
        vf lumas[CELL_PIXELS], luma_error = splat_f(0.0f);
        UNROLL for (int n = 0; n < CELL_PIXELS; n++) lumas[n] = splat_f(0.0f);
        ROLLED for (int j = 0; j < CELL; j++) {
            vf row[CELL];
            UNROLL for (int u = 0; u < CELL; u++) row[u] = splat_f(0.0f);
            ROLLED for (int i = 0; i < CELL; i++) {
                vf luma = splat_f(0.0f);
                vf is_inside =
                    read_pair(&p, cell % (side / CELL) * CELL + i, cell / (side / CELL) * CELL + j, own, read, &carry);
                UNROLL for (int c = 0; c < CHANNELS; c++) {
                    vf drawn = c < COLOURS ? gains[c] * read[c] + (offsets[c] / BY_OFFSET - PIVOT) * is_inside
                                           : read[c];
                    error += (own[c] - drawn) * (own[c] - drawn), energy += own[c] * own[c], sums[c] += own[c];
                    if (c < COLOURS) luma += (own[c] - drawn) * (COLOURS == 3 ? 0.57735f : 1.0f);
                }
                UNROLL for (int u = 0; u < CELL; u++) row[u] += luma * dct_term(u, i);
                pixels += is_inside, luma_error += luma * luma;
            }
            UNROLL for (int n = 0; n < CELL_PIXELS; n++) lumas[n] += row[n % CELL] * dct_term(n / CELL, j);
        }
        UNROLL for (int c = 0; c < CHANNELS; c++) energy -= sums[c] * sums[c] / pixels;
        energy = max_f(energy, splat_f(0.0f)) * share_alone, carry *= gain * gain;
        if (cells) {
            GLOBAL float *own_facts = cells + (i64)cell * CELL_FACTS * stride + at;
            store_f(own_facts + CELL_ERROR * stride, error), store_f(own_facts + CELL_ENERGY * stride, energy);
            store_f(own_facts + CELL_CARRY * stride, carry);
        }
        vf noise = min_f(energy, page_noise * water_level) * carry, unit = rate_slope / coefficient_bits / water_level;
        UNROLL for (int n = 0; n < CELL_PIXELS; n += 4) {
            vf product = splat_f(1.0f);
            UNROLL for (int k = n; k < n + 4; k++)
                product *= min_f(1.0f + (lumas[k] * lumas[k] + noise / CELL_PIXELS) * unit, splat_f(1e9f));
            cost += log_f(product);
        }
        cost += OTHER_COEFFICIENTS * log_f(1.0f + max_f(error - luma_error, splat_f(0.0f)) * unit / OTHER_COEFFICIENTS);
        error = (error + noise) / water_level;
        slope += pixels / max_f(error, splat_f(1.0f));
    }
    vf found[BLOCK_FACTS] = {cost * coefficient_bits, slope / water_level * rate_slope / count,
                             detail * gain * gain * (float)COLOURS, contrast};
    UNROLL for (int k = 0; k < BLOCK_FACTS; k++) store_f(facts + (i64)k * stride + at, found[k]);
}

INLINE void add_to(GLOBAL u32 *sum, float value) {
    u32 whole = (u32)(int)(value + (value < 0.0f ? -0.5f : 0.5f));
#ifdef BACKEND_CPU  // a page is too large for each thread to have a copy, as `tally` would need
    __atomic_fetch_add(sum, whole, __ATOMIC_RELAXED);
#else
    shared_add(sum, whole);
#endif
}

// One item per cell of the blocks, whose entries and `cells` are fit_blocks's. Each pixel pulls on its four texels,
// by less where the residual will mend the cell anyway. `pulls` is int[texel][COLOURS + 1],
// with the weight last, in `unit`s.
KERNEL void pull_page(ITEM, GLOBAL const sample *samples, GLOBAL const int *table, GLOBAL const int *blocks, int stride,
                      int side, GLOBAL const sample *page, int width, int height, GLOBAL const int *entries,
                      GLOBAL const float *cells, GLOBAL const float *water_levels, float lowest_level, float unit,
                      GLOBAL u32 *pulls) {
    int across = side / CELL, block = item / (across * across), cell = item % (across * across), f[FIELDS];
    GLOBAL const int *place = table + blocks[block] * PLACE_NUMBERS;
    samples += MARGIN * CHANNELS, page += MARGIN * CHANNELS;
    UNROLL for (int n = 0; n < FIELDS; n++) f[n] = entries[(i64)n * stride + block];
    if (COLOURS == 3) {
        TO_RGB(int, f + GAIN);
        TO_RGB(int, f + OFFSET);
    }
    float error = cells[((i64)cell * CELL_FACTS + CELL_ERROR) * stride + block], gain = f[GAIN + COLOURS / 2] / 256.0f;
    float weight = unit * lowest_level / (water_levels[blocks[block]] + error);
    GLOBAL const sample *own = samples + (i64)place[FIRST_PIXEL] * CHANNELS;
    ROLLED for (int n = 0; n < CELL_PIXELS; n += LANES) {
        vi column = cell % across * CELL + ((n + lane_index()) & 3);
        vi row = cell / across * CELL + ((n + lane_index()) >> 2);
        vi x = blocks[stride + block] + column, y = blocks[2 * stride + block] + row;
        vi is_inside = (x < place[VIEW_WIDTH]) & (y < place[VIEW_HEIGHT]);
        vi dx = 2 * column + 1 - side, dy = 2 * row + 1 - side;
        lanes_i offsets = {pick_i(is_inside, y * place[VIEW_WIDTH] + x, splat_i(-1))};
        vi u = clamp_i(WARP(f[X], f[XX], f[XY], dx, dy), 0, (width - 1) * 256);
        vi v = clamp_i(WARP(f[Y], f[YX], f[YY], dx, dy), 0, (height - 1) * 256);
        Pairs p;
        vf values[CHANNELS];
        p.page = (GLOBAL const u8 *)page, p.width = width, p.height = height, p.is_cubic = 1;
        read_page(&p, u, v, values);
        lanes_i us = {u}, vs = {v};
        lanes_f rests[COLOURS];
        UNROLL for (int c = 0; c < COLOURS; c++) {
            lanes_f own_values;
            EACH_LANE(lane) own_values.at[lane] = own[MAX(offsets.at[lane], 0) * CHANNELS + c];
            float own_gain = f[GAIN + c] / 256.0f;
            vf drawn = own_gain * (values[c] * TO_8_BIT - PIVOT) + f[OFFSET + c] / BY_OFFSET;
            rests[c].all = own_gain * (own_values.all * TO_8_BIT - drawn);
        }
        EACH_LANE(lane) if (offsets.at[lane] >= 0) {
            int fx = us.at[lane] & 255, fy = vs.at[lane] & 255;
            UNROLL for (int k = 0; k < 4; k++) {
                float share = (k % 2 ? fx : 256 - fx) * (k / 2 ? fy : 256 - fy) * (weight / 65536);
                i64 texel = (i64)((vs.at[lane] >> 8) + k / 2) * width + (us.at[lane] >> 8) + k % 2;
                if (share == 0.0f) continue;
                UNROLL for (int c = 0; c < COLOURS; c++)
                    add_to(pulls + texel * (COLOURS + 1) + c, share * rests[c].at[lane]);
                add_to(pulls + texel * (COLOURS + 1) + COLOURS, share * gain * gain);
            }
        }
    }
}

// One item per cell of the page. It moves the texels by `step` times their mean pull, and gives each cell's mean
// weight. Only opaque texels move, since the others' colour may not be what was read.
KERNEL void move_page(ITEM, GLOBAL const u32 *pulls, int width, int height, float step, float damping,
                      GLOBAL sample *page, GLOBAL float *weights) {
    int across = (width + CELL - 1) / CELL;
    float total = 0.0f;
    ROLLED for (int n = 0; n < CELL_PIXELS; n++) {
        int x = item % across * CELL + n % CELL, y = item / across * CELL + n / CELL;
        if (x >= width || y >= height) continue;
        i64 at = (i64)y * width + x;
        float weight = pulls[at * (COLOURS + 1) + COLOURS];
        total += weight;
        if (ALPHA && page[at * CHANNELS + CHANNELS - 1] != PEAK) continue;
        UNROLL for (int c = 0; c < COLOURS; c++) {
            float move = step * (int)pulls[at * (COLOURS + 1) + c] / (weight + damping) / TO_8_BIT;
            page[at * CHANNELS + c] = (sample)CLAMP(page[at * CHANNELS + c] + move + 0.5f, 0.0f, (float)PEAK);
        }
    }
    weights[item] = total / CELL_PIXELS;
}
