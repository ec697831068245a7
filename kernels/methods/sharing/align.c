// Moves blocks of several images to where they fit one reference best, in grey.
//
// A step is one linear regression: of what the block differs by from its patch, on a constant, the patch, and the
// patch's change with each of the six terms. The first two take up the offset and the gain, and what they leave is the
// block's error where it now is.

#include "include/quads.h"
#include "methods/sharing/views.h"

enum { BY_ONE, BY_PATCH, BY_TERMS, DIFFERENCE = BY_TERMS + AFFINE_TERMS, COLUMNS };
#define IS_A_TERM(column) ((column) >= BY_TERMS && (column) < DIFFERENCE)
#define LONGEST_STEP 1.5f  // texels, at a block's centre or its edge
#define STEEPEST 3.5f  // of a matrix's terms; the format allows 4
#define LEAST_GAIN 0.25f
#define MOST_GAIN 3.0f

// The upper triangle of the columns' products, over one pixel in `pitch`. `here` has u and v at the block's centre.
// Unless it `will_move`, only those that give the error are summed, which takes a third of the time.
INLINE void sum_products(const ViewBlocks *b, GLOBAL const int *quads, const Quads *reference, const vf *here, int side,
                         int pitch, int will_move, vf sums[COLUMNS][COLUMNS]) {
    UNROLL for (int i = 0; i < COLUMNS; i++) UNROLL for (int j = 0; j < COLUMNS; j++) sums[i][j] = splat_f(0.0f);
    ROLLED for (int row = 0; row < side; row++)
        ROLLED for (int column = 3 * row & (pitch - 1); column < side; column += pitch) {
            float dx = column - 0.5f * (side - 1), dy = row - 0.5f * (side - 1);
            vf is_inside, own = to_f(gather_i(quads, pixel_index(b, column, row, &is_inside)) & 255) - 128.0f;
            Slope s = sample_quads(reference, here[U_AT_ZERO] + here[U_BY_X] * dx + here[U_BY_Y] * dy,
                                   here[V_AT_ZERO] + here[V_BY_X] * dx + here[V_BY_Y] * dy);
            vf along_u = s.along_x * is_inside, along_v = s.along_y * is_inside;
            vf columns[COLUMNS] = {is_inside, s.value * is_inside, along_u * dx, along_u * dy, along_v * dx,
                                   along_v * dy, along_u, along_v, (own - s.value) * is_inside};
            UNROLL for (int i = 0; i < COLUMNS; i++) UNROLL for (int j = 0; j < COLUMNS; j++)
                if (j >= i && (will_move || (!IS_A_TERM(i) && !IS_A_TERM(j)))) sums[i][j] += columns[i] * columns[j];
        }
    UNROLL for (int i = 0; i < COLUMNS; i++) UNROLL for (int j = 0; j < COLUMNS; j++) sums[i][j] *= (float)pitch;
}

INLINE void eliminate(vf sums[COLUMNS][COLUMNS], int k) {
    UNROLL for (int i = 0; i < COLUMNS; i++) if (i > k) {
        vf factor = sums[k][i] / sums[k][k];
        UNROLL for (int j = 0; j < COLUMNS; j++) if (j >= i) sums[i][j] -= factor * sums[k][j];
    }
}

// One item per LANES blocks and slot, which tries the affine of `pool` that `sources` names, int[slot][stride]. It
// takes up to `steps` steps, and leaves the best that it has seen in `trials`, float[slot][AFFINE_TERMS + 1][stride],
// with its error last. A stiffness is the error that a change of 1 must save.
KERNEL void descend(ITEM, GLOBAL const int *quads, GLOBAL const int *table, GLOBAL const int *blocks, int stride,
                    int side, int octave, GLOBAL const int *reference_quads, int first, int width, int height,
                    GLOBAL const float *pool, int pool_stride, GLOBAL const int *sources, int steps, int pitch,
                    float gain_stiffness, float shift_stiffness, float matrix_stiffness, GLOBAL float *trials) {
    int slot = item / (stride / LANES), at = item % (stride / LANES) * LANES;
    ViewBlocks b = load_blocks(blocks, stride, at, table);
    Quads reference = {reference_quads + first, width, height};
    float scale = 1 << octave;
    vf x = (to_f(b.left) + 0.5f * side) * scale - 0.5f, y = (to_f(b.top) + 0.5f * side) * scale - 0.5f;
    vf here[AFFINE_TERMS], best[AFFINE_TERMS], least = splat_f(NEVER);
    vi source = load_i(sources + (i64)slot * stride + at);
    UNROLL for (int k = 0; k < AFFINE_TERMS; k++) here[k] = gather_f(pool + (i64)k * pool_stride, source);
    move_origin(here, x, y);
    UNROLL for (int k = U_AT_ZERO; k < AFFINE_TERMS; k++) here[k] = (here[k] + 0.5f) / scale - 0.5f;
    UNROLL for (int k = 0; k < AFFINE_TERMS; k++) best[k] = here[k];

    ROLLED for (int step = 0; step <= steps; step++) {
        vf sums[COLUMNS][COLUMNS], change[COLUMNS];
        if (step < steps) sum_products(&b, quads, &reference, here, side, pitch, 1, sums);
        else sum_products(&b, quads, &reference, here, side, pitch, 0, sums);
        sums[BY_ONE][BY_ONE] += 1e-6f, sums[BY_PATCH][BY_PATCH] += gain_stiffness;
        eliminate(sums, BY_ONE);
        vf gain = 1.0f + sums[BY_PATCH][DIFFERENCE] / sums[BY_PATCH][BY_PATCH];
        vf allowed = clamp_f(gain, LEAST_GAIN, MOST_GAIN);
        eliminate(sums, BY_PATCH);
        vf error = sums[DIFFERENCE][DIFFERENCE] + (gain - allowed) * (gain - allowed) * sums[BY_PATCH][BY_PATCH];
        UNROLL for (int k = 0; k < AFFINE_TERMS; k++) best[k] = pick_f(error < least, here[k], best[k]);
        least = min_f(error, least);
        if (step == steps) break;

        UNROLL for (int k = BY_TERMS; k < DIFFERENCE; k++) {
            sums[k][k] = abs_f(sums[k][k]) * 1.01f + (k - BY_TERMS < U_AT_ZERO ? matrix_stiffness : shift_stiffness);
            eliminate(sums, k);
        }
        UNROLL for (int k = DIFFERENCE - 1; k >= BY_TERMS; k--) {
            change[k] = sums[k][DIFFERENCE];
            UNROLL for (int j = 0; j < DIFFERENCE; j++) if (j > k) change[k] -= sums[k][j] * change[j];
            change[k] /= sums[k][k];
        }
        UNROLL for (int k = 0; k < AFFINE_TERMS; k++) {
            float longest = k < U_AT_ZERO ? 2 * LONGEST_STEP / side : LONGEST_STEP;
            here[k] += clamp_f(change[BY_TERMS + k] / allowed, -longest, longest);
            if (k < U_AT_ZERO) here[k] = clamp_f(here[k], -STEEPEST, STEEPEST);
        }
    }
    UNROLL for (int k = U_AT_ZERO; k < AFFINE_TERMS; k++) best[k] = (best[k] + 0.5f) * scale - 0.5f;
    move_origin(best, -x, -y);
    trials += (i64)slot * (AFFINE_TERMS + 1) * stride + at;
    UNROLL for (int k = 0; k < AFFINE_TERMS; k++) store_f(trials + (i64)k * stride, best[k]);
    store_f(trials + (i64)AFFINE_TERMS * stride, least);
}

// One item per block. The first slot stays, unless another is better by `margin`, so that calm areas keep together.
KERNEL void keep_best_trial(ITEM, GLOBAL const float *trials, int stride, int slots, float margin,
                            GLOBAL float *affines) {
    GLOBAL const float *best = trials + item;
    float least = best[(i64)AFFINE_TERMS * stride] - margin;
    ROLLED for (int slot = 1; slot < slots; slot++) {
        GLOBAL const float *own = trials + (i64)slot * (AFFINE_TERMS + 1) * stride + item;
        if (own[(i64)AFFINE_TERMS * stride] < least) best = own, least = own[(i64)AFFINE_TERMS * stride];
    }
    UNROLL for (int k = 0; k < AFFINE_TERMS; k++) affines[(i64)k * stride + item] = best[(i64)k * stride];
}
