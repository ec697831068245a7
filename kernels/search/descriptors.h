// Descriptors: a few low DCT coefficients, by which a block is compared with a patch in all 8 orientations at once.
//
// The coefficients are sorted into four classes, by whether they are odd in x and in y. A mirror only flips the sign
// of whole classes, and a transpose only reorders them, so eight orientations cost two dot products.
//
// Constants: TERMS per class (4 or 6), METRIC, and UPRIGHT (a plain dot product, with no orientations).

#include "include/orientations.h"
#include "include/quads.h"
#include "include/tiles.h"

#define CORRELATION 0  // any gain and offset
#define RATIO 1        // a gain alone: the distance between patches, each divided by its mean
#define DISTANCE 2     // neither
#define MEAN_TERM 3    // DISTANCE gives this coefficient's place to the mean; place 0 holds -|patch|^2 / 2
#define FAINT 1.5f     // code values of contrast; a fainter patch counts less: it would need too much gain
#define DIMS (4 * TERMS)
#define FREQUENCIES 6  // `cosines` is float[grid - 1][point][FREQUENCIES], with as many points as the grid has

// Coefficient d is term d % TERMS of class d / TERMS. Bit 0 of a class is its parity in x, and bit 1 in y. A frequency
// is that parity plus the term's even part. Every caller's loop is unrolled, so these tables cost nothing.
INLINE int frequency_x(int d) {
    const int even_part[6] = {0, 2, 0, 2, 4, 0};
    return even_part[d % TERMS] + (d / TERMS & 1);
}

INLINE int frequency_y(int d) {
    const int even_part[6] = {0, 0, 2, 2, 0, 4};
    return even_part[d % TERMS] + (d / TERMS >> 1);
}

// The coefficient with the two frequencies swapped.
INLINE int transposed(int d) {
    const int classes[4] = {0, 2, 1, 3}, terms[6] = {0, 2, 1, 3, 5, 4};
    return classes[d / TERMS] * TERMS + terms[d % TERMS];
}

// The DCT of `value`, an expression in the column i and the row j of a grid: along each row first, then down.
#define TRANSFORM(sums, cosines, grid, value) do { \
    GLOBAL const float *cosines_ = (cosines) + (grid) * ((grid) - 1) / 2 * FREQUENCIES; \
    UNROLL for (int d = 0; d < DIMS; d++) (sums)[d] = splat_f(0.0f); \
    for (int j = 0; j < (grid); j++) { \
        vf row_[FREQUENCIES]; \
        UNROLL for (int f = 0; f < FREQUENCIES; f++) row_[f] = splat_f(0.0f); \
        for (int i = 0; i < (grid); i++) { \
            vf value_ = (value); \
            UNROLL for (int f = 0; f < FREQUENCIES; f++) row_[f] += value_ * cosines_[i * FREQUENCIES + f]; \
        } \
        UNROLL for (int d = 0; d < DIMS; d++) \
            (sums)[d] += row_[frequency_x(d)] * cosines_[j * FREQUENCIES + frequency_y(d)]; \
    } \
} while (0)

// Of LANES blocks, whose first pixels are at `corners` in the guide.
INLINE void transform_blocks(GLOBAL const float *guide, vi corners, int side, int size, GLOBAL const float *cosines,
                             vf *sums) {
    TRANSFORM(sums, cosines, size, gather_f(guide + j * side + i, corners));
    sums[0] = splat_f(0.0f);
}

// The sample of a patch at (dx, dy) from its centre, whose square is added to `squares`.
INLINE vf patch_sample(const Quads *page, const vf *g, float dx, float dy, vf *squares) {
    vf value = sample_quads(page, g[AT_X] + g[X_BY_X] * dx + g[X_BY_Y] * dy,
                            g[AT_Y] + g[Y_BY_X] * dx + g[Y_BY_Y] * dy).value;
    *squares += value * value;
    return value;
}

// Of LANES patches with the geometry `g`, each sampled on a grid x grid lattice. Gives the sum of the squared samples.
INLINE vf transform_patches(const Quads *page, const vf *g, int size, int grid, GLOBAL const float *cosines, vf *sums) {
    float pitch = (float)size / grid, middle = 0.5f * (grid - 1);
    vf squares = splat_f(0.0f);
    TRANSFORM(sums, cosines, grid, patch_sample(page, g, (i - middle) * pitch, (j - middle) * pitch, &squares));
    return squares;
}

// Moves one corner of each patch onto the page, and gives how far that was.
INLINE vf corner_on_page(const Quads *page, const vf *g, int size, int corner, vf *column, vf *row) {
    float reach = 0.5f * (size - 1), dx = corner & 1 ? reach : -reach, dy = corner & 2 ? reach : -reach;
    vf u = g[AT_X] + g[X_BY_X] * dx + g[X_BY_Y] * dy, v = g[AT_Y] + g[Y_BY_X] * dx + g[Y_BY_Y] * dy;
    *column = clamp_f(u, 0.0f, (float)(page->width - 1)), *row = clamp_f(v, 0.0f, (float)(page->height - 1));
    return abs_f(u - *column) + abs_f(v - *row);
}

// Scales a patch's sums into its descriptor; one that `strays` over a texel from the page never wins.
INLINE void normalise_patch(vf *sums, vf squares, vf strays, int grid) {
    vf energy = max_f(squares - sums[0] * sums[0], splat_f(0.0f));
#if METRIC != CORRELATION
    vf scale = 1.0f / (METRIC == RATIO ? sums[0] + 132.0f * grid : splat_f(128.0f * grid));
    if (METRIC == DISTANCE) sums[MEAN_TERM] = sums[0], energy = squares;
    sums[0] = pick_f(strays > 1.0f, splat_f(-1e9f), -0.5f * energy * scale * scale);
#else
    vf scale = pick_f(strays > 1.0f, splat_f(0.0f), 1.0f / sqrt_f(energy + FAINT * FAINT * grid * grid));
    sums[0] = splat_f(0.0f);
#endif
    UNROLL for (int d = 1; d < DIMS; d++) sums[d] *= scale;
}

// The best sum of the four classes' dot products, over the signs that mirrors (and for CORRELATION, a gain) give them.
INLINE vf best_mirror(const vf *dots) {
#if METRIC != CORRELATION
    return dots[0] + max_f(abs_f(dots[1] + dots[2]) + dots[3], abs_f(dots[1] - dots[2]) - dots[3]);
#else
    return max_f(abs_f(dots[0] + dots[3]) + abs_f(dots[1] + dots[2]),
                 abs_f(dots[0] - dots[3]) + abs_f(dots[1] - dots[2]));
#endif
}

// How like LANES blocks are to one patch in its best orientation, by the first `terms` of each class. The patch's
// coefficients are `pitch` apart; if that is 1, they start at a multiple of 16 bytes.
INLINE vf likeness(const vf *query, GLOBAL const float *patch, int pitch, int terms) {
    vf straight[4], turned[4];
    UNROLL for (int d = METRIC == CORRELATION; d < DIMS; d++) if (d % TERMS < terms) {
        int parity = d / TERMS, starts = d % TERMS == 0 || (METRIC == CORRELATION && d == 1);
        float own = pitch == 1 ? float_in_fours(patch, d) : patch[d * pitch];
        straight[parity] = starts ? query[d] * own : straight[parity] + query[d] * own;
        turned[parity] = starts ? query[transposed(d)] * own : turned[parity] + query[transposed(d)] * own;
    }
    return UPRIGHT ? straight[0] + straight[1] + straight[2] + straight[3]
                   : max_f(best_mirror(straight), best_mirror(turned));
}

INLINE int best_orientation(GLOBAL const float *query, int query_pitch, GLOBAL const float *patch, int pitch) {
    float best = -NEVER;
    int orientation = 0;
    UNROLL for (int turn = 0; turn < 2 && !UPRIGHT; turn++) {
        float dots[4] = {0.0f, 0.0f, 0.0f, 0.0f};
        UNROLL for (int d = 0; d < DIMS; d++)
            dots[d / TERMS] += query[d * query_pitch] * patch[(turn ? transposed(d) : d) * pitch];
        UNROLL for (int mirror = 0; mirror < 4; mirror++) {
            float sx = mirror & MIRROR_X ? -1.0f : 1.0f, sy = mirror & MIRROR_Y ? -1.0f : 1.0f;
            float score = dots[0] + sx * dots[1] + sy * dots[2] + sx * sy * dots[3];
            if (METRIC == CORRELATION) score = fabsf(score);
            orientation = score > best ? TRANSPOSE * turn + mirror : orientation;
            best = MAX(score, best);
        }
    }
    return orientation;
}

// Writes a candidate's matrix: that of a patch's geometry, whose numbers are `pitch` apart, in this orientation.
INLINE void write_matrix(GLOBAL const float *geometry, int pitch, int orientation, int slots, GLOBAL float *candidate) {
    int swap = orientation & TRANSPOSE ? pitch : 0;
    UNROLL for (int row = X_BY_X; row <= Y_BY_X; row += Y_BY_X - X_BY_X) {
        candidate[row * slots] = (orientation & MIRROR_X ? -1.0f : 1.0f) * geometry[row * pitch + swap];
        candidate[(row + 1) * slots] = (orientation & MIRROR_Y ? -1.0f : 1.0f) * geometry[(row + 1) * pitch - swap];
    }
}
