// Turns candidates into map entries: rounds the geometry, fits and rounds the colour terms, and measures the very
// pixels that the decoder would give.

#include "include/lists.h"
#include "include/sampling.h"

enum { LEAST_SQUARES, MEAN_RATIO };  // how the colour terms are fitted
enum { NO_COVERAGE, COVERAGE, EXACT_COVERAGE };  // the second aims to keep clear and opaque, and the last promises to
// A CPU keeps the texels of a block's first pixels from the fit for the measurement; a GPU has no room for them.
#define KEPT_PIXELS (LANES > 1 ? 256 : 0)

// What the phases share.
typedef struct {
    GLOBAL const sample *pixels;  // the block's, with rows `side` apart
    GLOBAL const u8 *weights;
    int side, size;
    float rim;
    Team team;
    GLOBAL const sample *page;
    GLOBAL const int *quads;
    int width, height;
    GLOBAL const int *layout;  // of the block's size
    int pivot, coverage;
} Job;

// Weighted sums over the block. They count from the centre texel and the first pixel, so that floats keep their digits.
typedef struct {
    vi centre[PLANES];
    vf patch[PLANES], patch_squares[PLANES], cross[CHANNELS];
    float block[CHANNELS], weight;
} Moments;

INLINE vi nearest_code(vf value, GLOBAL const int *field) {
    vf code = clamp_f((value - (float)field[BASE]) / (float)field[STEP] + 0.5f, 0.0f, (float)field[LARGEST_CODE]);
    return to_i(code) * field[STEP] + field[BASE];
}

// The nearest position that keeps a patch, `reach` to either side, on a page of `extent` texels.
INLINE vi position_on_page(vf wanted, vi reach, int extent, GLOBAL const int *field) {
    vi last = (extent - 1) * 256 - reach, at = nearest_code(min_f(max_f(wanted, to_f(reach)), to_f(last)), field);
    vi step = splat_i(field[STEP]), none = splat_i(0);
    vi largest = splat_i(field[BASE] + field[STEP] * field[LARGEST_CODE]);
    at += pick_i((at < reach) & (at < largest), step, none);
    return at - pick_i((at > last) & (at > field[BASE]), step, none);
}

// Rounds red, green and blue terms into the entry's fields, and leaves in `ideal` what those decode to. Chroma goes
// first, so that luma can make up for it, as far as each channel's `stiffness` says.
INLINE void round_terms(vf *ideal, const vf *stiffness, GLOBAL const int *fields, int luma_chroma, vi *terms) {
    UNROLL for (int k = 0; k < 4; k++) terms[k] = splat_i(fields[k * FIELD_COLUMNS + BASE]);
    UNROLL for (int c = 0; c < CHANNELS; c++)
        terms[TERM_OF(c)] = nearest_code(ideal[c], fields + TERM_OF(c) * FIELD_COLUMNS);
#if COLOURS == 3
    if (luma_chroma) {
        terms[1] = nearest_code(0.5f * (ideal[0] - ideal[2]), fields + FIELD_COLUMNS);
        terms[2] = nearest_code((2.0f * ideal[1] - ideal[0] - ideal[2]) * 0.25f, fields + 2 * FIELD_COLUMNS);
        vf rgb[3] = {splat_f(0.0f), to_f(terms[1]), to_f(terms[2])}, luma = splat_f(0.0f);
        TO_RGB(vf, rgb);
        UNROLL for (int c = 0; c < 3; c++) luma += (ideal[c] - rgb[c]) * stiffness[c];
        terms[0] = nearest_code(luma / (stiffness[0] + stiffness[1] + stiffness[2]), fields);
        UNROLL for (int c = 0; c < 3; c++) ideal[c] = rgb[c] + to_f(terms[0]);
    }
#endif
    UNROLL for (int c = 0; c < CHANNELS; c++)
        if (COLOURS == 1 || c == COLOURS || !luma_chroma) ideal[c] = to_f(terms[TERM_OF(c)]);
}

// Fills in the entry's position and matrix. Gives the mask of patches that leave the page.
INLINE vi round_geometry(const Job *job, GLOBAL const float *candidate, int slots, vi *e) {
    vi off_page = splat_i(0);
    e[PAGE] = splat_i(0);
    UNROLL for (int f = XX; f <= YY; f++)
        e[f] = nearest_code(load_f(candidate + (f - X) * slots) * (float)MATRIX_ONE, job->layout + f * FIELD_COLUMNS);
    UNROLL for (int axis = 0; axis < 2; axis++) {
        int extent = axis ? job->height : job->width;
        vi reach = ((abs_i(e[XX + 2 * axis]) + abs_i(e[XY + 2 * axis])) * (job->size - 1) + 8) >> 4;
        vf wanted = load_f(candidate + axis * slots) * 256.0f;
        e[X + axis] = position_on_page(wanted, reach, extent, job->layout + (X + axis) * FIELD_COLUMNS);
        off_page = off_page | (e[X + axis] < reach) | (e[X + axis] + reach > (extent - 1) * 256);
    }
    return off_page;
}

// The texels for the pixel (dx, dy) half pixels from the block's centre.
INLINE void fetch_patch(const Job *job, const vi *e, int dx, int dy, vi *values) {
    vi u = WARP(e[X], e[XX], e[XY], dx, dy), v = WARP(e[Y], e[YX], e[YY], dx, dy);
#if TEXEL_BYTES == 1  // the quads are then the page itself, and one read brings all four texels
    u = clamp_i(u, 0, (job->width - 1) * 256), v = clamp_i(v, 0, (job->height - 1) * 256);
    vi quad = gather_i(job->quads, (v >> 8) * job->width + (u >> 8)), pairs[2][PAIR_WORDS] = {{quad}, {quad >> 16}};
    blend(pairs, u & 255, v & 255, values);
#else
    fetch((GLOBAL const u8 *)job->page, job->width, job->height, u, v, values);
#endif
}

INLINE void sum_moments(const Job *job, const vi *e, int overshoot, vi kept[][PLANES], Moments *m) {
    int size = job->size;
    fetch_patch(job, e, 0, 0, m->centre);
    UNROLL for (int c = 0; c < CHANNELS; c++)
        m->patch[PLANE_OF(c)] = m->patch_squares[PLANE_OF(c)] = m->cross[c] = splat_f(0.0f), m->block[c] = 0.0f;
    m->weight = 1e-6f;
    for (int j = 0; j < size; j++)
        for (int i = job->team.member; i < size; i += job->team.size) {
            int dx = 2 * i + 1 - size, dy = 2 * j + 1 - size, at = j * job->side + i;
            float weight = weight_in_block(job->weights[at], dx, dy, size, job->rim);
            vi values[PLANES];
            vf weighted[PLANES];
            fetch_patch(job, e, dx, dy, values);
            UNROLL for (int p = 0; p < PLANES; p++) {
                if (KEPT_PIXELS && j * size + i < KEPT_PIXELS) kept[j * size + i][p] = values[p];
                vf patch = to_f(values[p] - m->centre[p]);
                weighted[p] = patch * weight, m->patch[p] += weighted[p], m->patch_squares[p] += weighted[p] * patch;
            }
            UNROLL for (int c = 0; c < CHANNELS; c++) {
                int value = job->pixels[at * CHANNELS + c];
                float target = (value - job->pixels[c]) * (1 << (16 - DEPTH));
                if (c == COLOURS && overshoot) target += ((value == PEAK) - (value == 0)) * ALPHA_OVERSHOOT * 256;
                m->block[c] += target * weight, m->cross[c] += weighted[PLANE_OF(c)] * target;
            }
            m->weight += weight;
        }
    EACH_PARTNER(job->team, gap) {
        UNROLL for (int p = 0; p < PLANES; p++) ADD_PARTNER(m->patch[p], gap), ADD_PARTNER(m->patch_squares[p], gap);
        UNROLL for (int c = 0; c < CHANNELS; c++) ADD_PARTNER(m->cross[c], gap), ADD_PARTNER(m->block[c], gap);
        ADD_PARTNER(m->weight, gap);
    }
}

// Fills in the entry's gains and offsets, and gives each channel's as the decoder will have them.
INLINE void fit_colour(const Job *job, const Moments *m, int fit, float largest_gain, int luma_chroma, vi *e, vf *gain,
                       vf *offset) {
    vf variance[CHANNELS], patch_mean[CHANNELS], even[CHANNELS];
    float block_mean[CHANNELS];
    UNROLL for (int c = 0; c < CHANNELS; c++) {
        int p = PLANE_OF(c);
        vf mean = m->patch[p] / m->weight;
        patch_mean[c] = mean + to_f(m->centre[p] - job->pivot), even[c] = splat_f(1.0f);
        block_mean[c] = m->block[c] / m->weight + job->pixels[c] * (1 << (16 - DEPTH));
        variance[c] = max_f(m->patch_squares[p] - mean * m->patch[p], splat_f(0.0f)) +
            m->weight * (DEPTH == 8 ? 1000.0f : 1.0f);
        gain[c] = 256.0f *
            (fit == MEAN_RATIO ? min_f((block_mean[c] + 1.0f) / (patch_mean[c] + 1.0f), splat_f(largest_gain))
                               : (m->cross[c] - mean * m->block[c]) / variance[c]);
    }
    round_terms(gain, variance, job->layout + GAIN * FIELD_COLUMNS, luma_chroma, e + GAIN);
    UNROLL for (int c = 0; c < CHANNELS; c++) offset[c] = block_mean[c] - gain[c] * patch_mean[c] * (1.0f / 256);
    round_terms(offset, even, job->layout + OFFSET * FIELD_COLUMNS, luma_chroma, e + OFFSET);
}

typedef struct { vf plain, weighted, excess; float samples; } Errors;  // excess: over what the guards allow

INLINE Errors measure(const Job *job, const vi *e, const vf *gain, const vf *offset, vi kept[][PLANES], int max_error,
                      int premultiplied) {
    int size = job->size, always_guarded = max_error < NO_LIMIT || job->coverage == EXACT_COVERAGE;
    Errors sum = {splat_f(0.0f), splat_f(0.0f), splat_f(0.0f), 0.0f};
    Shading shading[CHANNELS];
    UNROLL for (int c = 0; c < CHANNELS; c++) shading[c] = shading_of(to_i(gain[c]), to_i(offset[c]), job->pivot);
    for (int j = 0; j < size; j++)
        for (int i = job->team.member; i < size; i += job->team.size) {
            int dx = 2 * i + 1 - size, dy = 2 * j + 1 - size, at = j * job->side + i, weight = job->weights[at];
            if (!weight) continue;
            vi values[PLANES], decoded[CHANNELS];
            if (KEPT_PIXELS && j * size + i < KEPT_PIXELS) {
                UNROLL for (int p = 0; p < PLANES; p++) values[p] = kept[j * size + i][p];
            } else fetch_patch(job, e, dx, dy, values);
            vf squared = splat_f(0.0f), miss[CHANNELS];
            UNROLL for (int c = 0; c < CHANNELS; c++) decoded[c] = shaded(values[PLANE_OF(c)], shading[c]);
            UNROLL for (int c = 0; c < CHANNELS; c++) {
                if (ALPHA && premultiplied && c < COLOURS) decoded[c] = min_i(decoded[c], decoded[CHANNELS - 1]);
                miss[c] = to_f(decoded[c] - (int)job->pixels[at * CHANNELS + c]);
                squared += miss[c] * miss[c];
            }
            sum.plain += squared, sum.weighted += squared * weight_in_block(weight, dx, dy, size, job->rim);
            sum.samples += CHANNELS;
            if (!always_guarded && !(weight & PROTECTED)) continue;
            UNROLL for (int c = 0; c < CHANNELS; c++) {
                int value = job->pixels[at * CHANNELS + c], is_an_end = value == 0 || value == PEAK;
                int exact = weight & PROTECTED || (c == COLOURS && job->coverage == EXACT_COVERAGE && is_an_end);
                sum.excess += max_f(abs_f(miss[c]) - (float)(exact ? 0 : max_error), splat_f(0.0f));
            }
        }
    EACH_PARTNER(job->team, gap) {
        ADD_PARTNER(sum.plain, gap), ADD_PARTNER(sum.weighted, gap);
        ADD_PARTNER(sum.excess, gap), ADD_PARTNER(sum.samples, gap);
    }
    return sum;
}

// One team per LANES candidates of a listed block. The layout's first row is for `first_tier`. Writes
// entries, int[block][FIELDS][slots], and errors, float[block][2][slots]: the plain squared error in code values, then
// the weighted one, which is NEVER if the patch leaves the page or breaks a guard. No sample may be off by more than
// `max_error`, nor the block's RMS by more than `tolerance`.
KERNEL void score(ITEM, GLOBAL const sample *pixels, GLOBAL const u8 *weights, float rim, GLOBAL const int *nodes,
                  int side, int splits, GLOBAL const sample *page, GLOBAL const int *quads, int width, int height,
                  GLOBAL const int *layout, int first_tier, int pivot, int luma_chroma, int fit, float largest_gain,
                  int max_error, float tolerance, int coverage, int premultiplied, int slots,
                  GLOBAL const float *candidates, GLOBAL int *entries, GLOBAL float *errors) {
    Share share = share_of(item, nodes, side, slots);
    if (share.team.member < 0) return;
    Node n = locate(listed_node(nodes, share.block), side, splits);
    Job job = {pixels + n.corner * CHANNELS, weights + n.corner, side, n.size, rim, share.team, page, quads, width,
               height, layout + (n.tier - first_tier) * FIELDS * FIELD_COLUMNS, pivot, coverage};
    vi e[FIELDS], kept[MAX(KEPT_PIXELS, 1)][PLANES];
    vf gain[CHANNELS], offset[CHANNELS];
    Moments moments;

    vi off_page = round_geometry(&job, candidates + (i64)share.block * GEOMETRY * slots + share.slot, slots, e);
    sum_moments(&job, e, coverage && fit == LEAST_SQUARES, kept, &moments);
    fit_colour(&job, &moments, fit, largest_gain, luma_chroma, e, gain, offset);
    entries += (i64)share.block * FIELDS * slots + share.slot;
    UNROLL for (int f = 0; f < FIELDS; f++) if (!share.team.member) store_i(entries + f * slots, e[f]);
    Errors sum = measure(&job, e, gain, offset, kept, max_error, premultiplied);

    if (share.team.member) return;
    vi broken = off_page | (sum.excess > 0.0f) | (sum.plain > tolerance * tolerance * sum.samples);
    errors += (i64)share.block * 2 * slots + share.slot;
    store_f(errors, sum.plain * (TO_8_BIT * TO_8_BIT));
    store_f(errors + slots, pick_f(broken, splat_f(NEVER), sum.weighted * (TO_8_BIT * TO_8_BIT / PLAIN_WEIGHT)));
}
