// Affine KLT: Gauss-Newton steps on each candidate's six parameters, with a free gain and offset.
//
// The steps are forward additive, on the slope of the bilinear surface itself. Unlike the inverse compositional form
// that needs no table per block, and it minimises the true error even where the match is poor.
//
// The block is regressed on 1, on the patch, and on the patch's slope along each axis times 1, dx and dy. The last six
// are the unknowns, numbered 3 * axis + power.

#include "include/lists.h"
#include "include/quads.h"

#define DAMPING 0.02f
#define LONGEST_STEP 1.0f  // texels, at the block's edge
#define DENSEST_SIDE 24    // of a larger block, only every second or third pixel takes part
#define UNKNOWNS 6
#define RUN 4  // pixels of a row that are sampled and summed together

enum { ONE, DX, DY, DX_DX, DX_DY, DY_DY, POWERS };  // of a pixel's offset from the block's centre
enum { WITH_ONE, WITH_PATCH, WITH_BLOCK, PARTNERS };

INLINE int product_of(int a, int b) { return a == ONE ? b : b == ONE ? a : a + b + 1; }
INLINE vf slope_along(Slope s, int axis) { return axis ? s.along_y : s.along_x; }
INLINE int geometry_of(int axis, int power) { return power == ONE ? AT_X + axis : X_BY_X + 2 * axis + power - DX; }

typedef struct {
    vf slopes[3][POWERS];         // products of two slopes, by the sum of their axes
    vf with[PARTNERS][UNKNOWNS];  // each unknown's regressor times another
    vf patch, patch_squares, cross;
    float block;
    int count;
} Sums;

typedef struct { Slope patch[RUN]; float dx[RUN], block[RUN], dy; } Run;

// Samples the columns from `first` on, `skip` apart. Those beyond the block become zeros, which add nothing.
INLINE void sample_run(const Quads *page, const vf *g, GLOBAL const float *row, int size, int first, int skip,
                       Run *run) {
    vf row_x = g[AT_X] + g[X_BY_Y] * run->dy, row_y = g[AT_Y] + g[Y_BY_Y] * run->dy;
    Place places[RUN];
    vi quads[RUN];
    UNROLL for (int n = 0; n < RUN; n++) {
        run->dx[n] = first - 0.5f * (size - 1) + n * (float)skip;
        places[n] = place_on(page, row_x + g[X_BY_X] * run->dx[n], row_y + g[Y_BY_X] * run->dx[n]);
    }
    UNROLL for (int n = 0; n < RUN; n++) quads[n] = gather_i(page->quads, places[n].texel);
    UNROLL for (int n = 0; n < RUN; n++) run->patch[n] = blend_quad(quads[n], places[n].fx, places[n].fy);
    UNROLL for (int n = 0; n < RUN; n++) run->block[n] = row[MIN(first + n * skip, size - 1)];
    if (__builtin_expect(first + (RUN - 1) * skip < size, 1)) return;
    UNROLL for (int n = 1; n < RUN; n++) if (first + n * skip >= size)
        run->patch[n].value = run->patch[n].along_x = run->patch[n].along_y = splat_f(0.0f), run->block[n] = 0.0f;
}

#define ADD_OR_START(sum, n, value) ((sum) = (n) ? (sum) + (value) : (value))

// One family of sums at a time, which keeps few in registers. They are summed without dy first, since a run has one.
INLINE void add_run(const Run *run, Sums *sums) {
    const Slope *patch = run->patch;
    float dy = run->dy;
    UNROLL for (int axes = 0; axes < 3; axes++) {
        vf plain, by_dx, *total = sums->slopes[axes];
        UNROLL for (int n = 0; n < RUN; n++) {
            vf product = slope_along(patch[n], axes / 2) * slope_along(patch[n], (axes + 1) / 2);
            ADD_OR_START(plain, n, product), ADD_OR_START(by_dx, n, product * run->dx[n]);
            total[DX_DX] += product * (run->dx[n] * run->dx[n]);
        }
        total[ONE] += plain, total[DY] += plain * dy, total[DY_DY] += plain * (dy * dy);
        total[DX] += by_dx, total[DX_DY] += by_dx * dy;
    }
    UNROLL for (int axis = 0; axis < 2; axis++) {
        vf plain[PARTNERS];
        UNROLL for (int n = 0; n < RUN; n++) {
            vf slope = slope_along(patch[n], axis), by_dx = slope * run->dx[n];
            ADD_OR_START(plain[WITH_ONE], n, slope);
            ADD_OR_START(plain[WITH_PATCH], n, slope * patch[n].value);
            ADD_OR_START(plain[WITH_BLOCK], n, slope * run->block[n]);
            sums->with[WITH_ONE][3 * axis + DX] += by_dx;
            sums->with[WITH_PATCH][3 * axis + DX] += by_dx * patch[n].value;
            sums->with[WITH_BLOCK][3 * axis + DX] += by_dx * run->block[n];
        }
        UNROLL for (int partner = 0; partner < PARTNERS; partner++) {
            sums->with[partner][3 * axis + ONE] += plain[partner];
            sums->with[partner][3 * axis + DY] += plain[partner] * dy;
        }
    }
    UNROLL for (int n = 0; n < RUN; n++) {
        sums->patch += patch[n].value, sums->patch_squares += patch[n].value * patch[n].value;
        sums->cross += patch[n].value * run->block[n], sums->block += run->block[n];
    }
}

// Over every `pitch`th pixel of every `pitch`th row, staggered. A team's members take the columns in turn.
INLINE void sum_block(const Quads *page, const vf *g, GLOBAL const float *guide, int side, int size, int pitch,
                      Team team, Sums *sums) {
    UNROLL for (int a = 0; a < 3; a++)
        UNROLL for (int b = 0; b < UNKNOWNS; b++) sums->slopes[a][b] = sums->with[a][b] = splat_f(0.0f);
    sums->patch = sums->patch_squares = sums->cross = splat_f(0.0f), sums->block = 0.0f, sums->count = 0;
    int skip = team.size * pitch;
    for (int j = pitch / 2, stagger = 0; j < size; j += pitch, stagger = stagger + 1 < pitch ? stagger + 1 : 0)
        for (int first = stagger + team.member * pitch; first < size; first += RUN * skip) {
            Run run;
            run.dy = j - 0.5f * (size - 1);
            sample_run(page, g, guide + j * side, size, first, skip, &run);
            add_run(&run, sums);
            UNROLL for (int n = 0; n < RUN; n++) sums->count += first + n * skip < size;
        }
    EACH_PARTNER(team, gap) {
        UNROLL for (int a = 0; a < 3; a++) UNROLL for (int b = 0; b < UNKNOWNS; b++)
            ADD_PARTNER(sums->slopes[a][b], gap), ADD_PARTNER(sums->with[a][b], gap);
        ADD_PARTNER(sums->patch, gap), ADD_PARTNER(sums->patch_squares, gap), ADD_PARTNER(sums->cross, gap);
        ADD_PARTNER(sums->block, gap), ADD_PARTNER(sums->count, gap);
    }
}

// Solves a symmetric system from its upper triangle; the answer replaces b.
INLINE void solve(vf a[UNKNOWNS][UNKNOWNS], vf *b) {
    UNROLL for (int k = 0; k < UNKNOWNS; k++) {
        a[k][k] = 1.0f / a[k][k];
        UNROLL for (int i = 0; i < UNKNOWNS; i++) if (i > k) {
            vf factor = a[k][i] * a[k][k];
            UNROLL for (int j = 0; j < UNKNOWNS; j++) if (j >= i) a[i][j] -= factor * a[k][j];
            b[i] -= factor * b[k];
        }
    }
    UNROLL for (int k = UNKNOWNS - 1; k >= 0; k--) {
        UNROLL for (int j = 0; j < UNKNOWNS; j++) if (j > k) b[k] -= a[k][j] * b[j];
        b[k] *= a[k][k];
    }
}

// Eliminates the offset and the gain, and solves for the rest. The floors under the diagonal keep a flat patch still.
INLINE void find_move(Sums *sums, float half_size, int affine, vf *move) {
    float count = sums->count, per_pixel = 1.0f / count;
    vf mean = sums->patch * per_pixel, *with_one = sums->with[WITH_ONE], *with_patch = sums->with[WITH_PATCH];
    vf per_variance = 1.0f / (max_f(sums->patch_squares - mean * sums->patch, splat_f(0.0f)) + 0.05f * count);
    vf gain = (sums->cross - mean * sums->block) * per_variance, system[UNKNOWNS][UNKNOWNS];
    UNROLL for (int k = 0; k < UNKNOWNS; k++) {
        with_patch[k] -= mean * with_one[k];
        move[k] = sums->with[WITH_BLOCK][k] - with_one[k] * (sums->block * per_pixel) - gain * with_patch[k];
    }
    UNROLL for (int k = 0; k < UNKNOWNS; k++) {
        float least = k % 3 == ONE ? 0.02f * count : affine ? 0.006f * count * half_size * half_size : 1e20f;
        vf by_offset = with_one[k] * per_pixel, by_gain = with_patch[k] * per_variance;
        UNROLL for (int m = 0; m < UNKNOWNS; m++) if (m >= k) {
            vf own = sums->slopes[k / 3 + m / 3][product_of(k % 3, m % 3)];
            if (m == k) own = own * (1.0f + DAMPING) + least;
            system[k][m] = own - by_offset * with_one[m] - by_gain * with_patch[m];
        }
    }
    solve(system, move);
    vf per_gain = gain / (gain * gain + 1e-5f);
    UNROLL for (int k = 0; k < UNKNOWNS; k++) move[k] *= per_gain;
}

// One team per LANES candidates of a listed block. Slots before `first_slot` stay as they are. Without `affine`, only
// the position moves.
KERNEL void klt(ITEM, GLOBAL const float *guides, GLOBAL const int *nodes, int side, int splits, int tiles,
                GLOBAL const int *quads, int width, int height, int slots, int first_slot, int steps, int affine,
                GLOBAL float *candidates) {
    Share share = share_of(item, nodes, side, slots);
    if (share.team.member < 0) return;
    Node n = locate(listed_node(nodes, share.block), side, splits);
    Quads page = {quads, width, height};
    GLOBAL const float *guide = guides + (i64)n.tier * tiles * side * side + n.corner;
    GLOBAL float *candidate = candidates + (i64)share.block * GEOMETRY * slots + share.slot;
    vf g[GEOMETRY];
    UNROLL for (int k = 0; k < GEOMETRY; k++) g[k] = load_f(candidate + k * slots);
    int pitch = 1 + n.size / DENSEST_SIDE;
    float half_size = 0.5f * n.size, longest[2] = {LONGEST_STEP * pitch, LONGEST_STEP * pitch / half_size};

    for (int step = 0; step < steps; step++) {
        Sums sums;
        vf move[UNKNOWNS];
        sum_block(&page, g, guide, side, n.size, pitch, share.team, &sums);
        find_move(&sums, half_size, affine, move);
        UNROLL for (int k = 0; k < UNKNOWNS; k++) {
            vf short_move = clamp_f(move[k], -longest[k % 3 != ONE], longest[k % 3 != ONE]);
            g[geometry_of(k / 3, k % 3)] += pick_f(lane_index() + share.slot >= first_slot, short_move, splat_f(0.0f));
        }
    }
    UNROLL for (int k = 0; k < GEOMETRY; k++) if (!share.team.member) store_f(candidate + k * slots, g[k]);
}
