// Candidate search: every block against a bank of patches, by a few low DCT coefficients, in all 8 orientations.
//
// The coefficients are sorted into four classes, by whether they are odd in x and in y. A mirror only flips the sign
// of whole classes, and a transpose only reorders them, so eight orientations cost two dot products.
//
// A patch is a probe (an offset and a matrix) applied in a cell of the page: number = cell * probes + probe.
// Constants: TERMS per class (4 or 6), METRIC, and UPRIGHT (a plain dot product, with no orientations).

#include "quads.h"
#include "tiles.h"

#define CORRELATION 0  // any gain and offset
#define RATIO 1        // a gain alone: the distance between patches, each divided by its mean
#define DISTANCE 2     // neither
#define MEAN_TERM 3    // DISTANCE gives this coefficient's place to the mean; place 0 holds -|patch|^2 / 2
#define DIMS (4 * TERMS)
#define BANK_AT(patch, d) (((i64)((patch) >> 4) * DIMS + (d)) * 16 + ((patch) & 15))

INLINE int transposed(int d) {
    int parity = d / TERMS, term = d % TERMS;
    int swapped = term == 1 ? 2 : term == 2 ? 1 : term < 4 ? term : term ^ 1;
    return (parity == 1 ? 2 : parity == 2 ? 1 : parity) * TERMS + swapped;
}

// One item per LANES blocks of one level. basis is float[size][size][DIMS]; queries is float[DIMS][stride].
KERNEL void describe_blocks(ITEM, GLOBAL const float *guides, GLOBAL const float *means, GLOBAL const int *nodes,
                            int count, int stride, int side, int splits, int tiles, GLOBAL const float *basis,
                            GLOBAL float *queries) {
    Node first = locate(nodes[0], side, splits);
    GLOBAL const float *guide = guides + (i64)first.level * tiles * side * side;
    lanes_i corner;
    EACH_LANE(lane) corner.at[lane] = (int)locate(nodes[MIN(item * LANES + lane, count - 1)], side, splits).corner;
    vf sums[DIMS];
    UNROLL for (int d = 0; d < DIMS; d++) sums[d] = splat_f(0.0f);
    for (int j = 0; j < first.size; j++)
        for (int i = 0; i < first.size; i++, basis += DIMS) {
            vf value = gather_f(guide + j * side + i, corner.all);
            UNROLL for (int d = 1; d < DIMS; d++) sums[d] += value * basis[d];
        }
#if METRIC != CORRELATION
    lanes_f mean;
    EACH_LANE(lane) mean.at[lane] = means[nodes[MIN(item * LANES + lane, count - 1)]];
    UNROLL for (int d = 1; d < DIMS; d++)
        sums[d] /= (METRIC == RATIO ? mean.all + 4.0f : splat_f(128.0f)) * (float)first.size;
    if (METRIC == DISTANCE) sums[MEAN_TERM] = mean.all / 128.0f - 1.0f;
    sums[0] = splat_f(1.0f);
#endif
    UNROLL for (int d = 0; d < DIMS; d++) store_f(queries + d * stride + item * LANES, sums[d]);
}

// One item per LANES patches, each sampled on a grid x grid lattice. cells is int[][2], corners in texels; probes is
// float[GEOMETRY][probe_count]. With `cell` > 0, a patch's corners must lie in cells where `kept` is not 0.
KERNEL void describe_patches(ITEM, GLOBAL const int *quads, int width, int height, GLOBAL const int *cells,
                             GLOBAL const float *probes, int probe_count, int size, int grid, GLOBAL const float *basis,
                             float faint, GLOBAL const int *kept, int cell, GLOBAL float *bank) {
    int patch = item * LANES;
    GLOBAL const float *probe = probes + patch % probe_count;
    vf x = load_f(probe) + (float)cells[patch / probe_count * 2];
    vf y = load_f(probe + probe_count) + (float)cells[patch / probe_count * 2 + 1];
    vf xx = load_f(probe + 2 * probe_count), xy = load_f(probe + 3 * probe_count);
    vf yx = load_f(probe + 4 * probe_count), yy = load_f(probe + 5 * probe_count);
    vf sums[DIMS], squares = splat_f(0.0f), stray = splat_f(0.0f);
    UNROLL for (int d = 0; d < DIMS; d++) sums[d] = splat_f(0.0f);
    float pitch = (float)size / grid, reach = 0.5f * (size - 1);
    for (int j = 0; j < grid; j++)
        for (int i = 0; i < grid; i++, basis += DIMS) {
            float dx = (i - 0.5f * (grid - 1)) * pitch, dy = (j - 0.5f * (grid - 1)) * pitch;
            vf value = sample_quads(quads, width, height, x + xx * dx + xy * dy, y + yx * dx + yy * dy).value;
            squares += value * value;
            UNROLL for (int d = 0; d < DIMS; d++) sums[d] += value * basis[d];
        }
    for (int corner = 0; corner < 4; corner++) {
        float dx = corner & 1 ? reach : -reach, dy = corner & 2 ? reach : -reach;
        vf u = x + xx * dx + xy * dy, v = y + yx * dx + yy * dy;
        vf column = clamp_f(u, 0.0f, (float)(width - 1)), row = clamp_f(v, 0.0f, (float)(height - 1));
        stray += abs_f(u - column) + abs_f(v - row);
        if (cell) {
            vi at =
                to_i((row + 0.5f) / (float)cell) * ((width + cell - 1) / cell) + to_i((column + 0.5f) / (float)cell);
            stray += pick_f(gather_i(kept, at) == 0, splat_f(9.0f), splat_f(0.0f));
        }
    }
    vf energy = max_f(squares - sums[0] * sums[0], splat_f(0.0f));
#if METRIC != CORRELATION
    vf scale = 1.0f / (METRIC == RATIO ? sums[0] + 132.0f * grid : splat_f(128.0f * grid));
    if (METRIC == DISTANCE) sums[MEAN_TERM] = sums[0], energy = squares;
    sums[0] = pick_f(stray > 1.0f, splat_f(-1e9f), -0.5f * energy * scale * scale);
#else  // a faint patch would need more gain than an entry holds, so it counts for less
    vf scale = pick_f(stray > 1.0f, splat_f(0.0f), 1.0f / sqrt_f(energy + faint * faint * grid * grid));
    sums[0] = splat_f(0.0f);
#endif
    UNROLL for (int d = 0; d < DIMS; d++) store_f(bank + BANK_AT(patch, d), d ? sums[d] * scale : sums[d]);
}

INLINE vf best_mirror(const vf *dots) {
#if METRIC != CORRELATION
    return dots[0] + max_f(abs_f(dots[1] + dots[2]) + dots[3], abs_f(dots[1] - dots[2]) - dots[3]);
#else
    return max_f(abs_f(dots[0] + dots[3]) + abs_f(dots[1] + dots[2]),
                 abs_f(dots[0] - dots[3]) + abs_f(dots[1] - dots[2]));
#endif
}

// One item per slice of the bank and LANES blocks: the slice's best patch. A slice is a compact part of the page, so
// the winners of different slices are different matches. scores and winners are [slices][stride].
KERNEL void search(ITEM, GLOBAL const float *queries, int stride, GLOBAL const float *bank, int patches, int slices,
                   GLOBAL float *scores, GLOBAL int *winners) {
    int block = item % (stride / LANES) * LANES, slice = item / (stride / LANES);
    int first = (int)((i64)patches * slice / slices), stop = (int)((i64)patches * (slice + 1) / slices);
    vf query[DIMS], best = splat_f(-NEVER);
    vi winner = splat_i(first);
    UNROLL for (int d = 0; d < DIMS; d++) query[d] = load_f(queries + d * stride + block);
    for (int patch = first; patch < stop; patch++) {
        GLOBAL const float *p = bank + BANK_AT(patch, 0);
        vf straight[4], turned[4];
        UNROLL for (int d = METRIC == CORRELATION; d < DIMS; d++) {
            int parity = d / TERMS, starts = d % TERMS == 0 || (METRIC == CORRELATION && d == 1);
            straight[parity] = starts ? query[d] * p[d * 16] : straight[parity] + query[d] * p[d * 16];
            turned[parity] =
                starts ? query[transposed(d)] * p[d * 16] : turned[parity] + query[transposed(d)] * p[d * 16];
        }
        vf score = UPRIGHT ? straight[0] + straight[1] + straight[2] + straight[3]
                           : max_f(best_mirror(straight), best_mirror(turned));
        winner = pick_i(score > best, splat_i(patch), winner);
        best = max_f(score, best);
    }
    store_f(scores + slice * stride + block, best);
    store_i(winners + slice * stride + block, winner);
}

// One item per slice and block. The block's `wanted` best winners become candidates from `first_slot` on, in their
// best orientation. Ties go to the earlier slice.
KERNEL void keep_best(ITEM, GLOBAL const float *queries, int count, int stride, GLOBAL const float *bank,
                      GLOBAL const float *scores, GLOBAL const int *winners, int slices, GLOBAL const int *cells,
                      GLOBAL const float *probes, int probe_count, int first_slot, int wanted, int slots,
                      GLOBAL float *candidates) {
    int block = item % count, slice = item / count, rank = 0, patch = winners[slice * stride + block];
    float own = scores[slice * stride + block];
    for (int other = 0; other < slices && rank < wanted; other++) {
        float score = scores[other * stride + block];
        rank += (score > own) | ((score == own) & (other < slice));
    }
    if (rank >= wanted) return;
    float best = -NEVER;
    int orientation = 0;
    UNROLL for (int turn = 0; turn < 2 && !UPRIGHT; turn++) {
        float dots[4] = {0.0f, 0.0f, 0.0f, 0.0f};
        UNROLL for (int d = 0; d < DIMS; d++)
            dots[d / TERMS] += queries[d * stride + block] * bank[BANK_AT(patch, turn ? transposed(d) : d)];
        UNROLL for (int mirror = 0; mirror < 4; mirror++) {
            float sx = mirror & 1 ? -1.0f : 1.0f, sy = mirror & 2 ? -1.0f : 1.0f;
            float score = dots[0] + sx * dots[1] + sy * dots[2] + sx * sy * dots[3];
            if (METRIC == CORRELATION) score = fabsf(score);
            if (score > best) best = score, orientation = 4 * turn + mirror;
        }
    }
    GLOBAL const float *probe = probes + patch % probe_count;
    GLOBAL float *out = candidates + (i64)block * GEOMETRY * slots + first_slot + rank;
    UNROLL for (int axis = 0; axis < 2; axis++) {
        GLOBAL const float *row = probe + (2 + 2 * axis) * probe_count;
        out[axis * slots] = probe[axis * probe_count] + cells[patch / probe_count * 2 + axis];
        out[(2 + 2 * axis) * slots] = (orientation & 1 ? -1.0f : 1.0f) * row[orientation & 4 ? probe_count : 0];
        out[(3 + 2 * axis) * slots] = (orientation & 2 ? -1.0f : 1.0f) * row[orientation & 4 ? 0 : probe_count];
    }
}
