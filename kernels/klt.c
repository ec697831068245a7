// Affine KLT: Gauss-Newton steps on each candidate's six parameters, with a free gain and offset.
//
// The steps are forward additive, on the slope of the bilinear surface itself. Unlike the inverse compositional form
// that needs no table per block, and it minimises the true error even where the match is poor.

#include "quads.h"
#include "tiles.h"

#define DAMPING 0.02f
#define LONGEST_STEP 1.0f  // texels, at the block's edge

// Solves a symmetric system from its upper triangle; the answer replaces b.
INLINE void solve(vf a[6][6], vf *b) {
    UNROLL for (int k = 0; k < 6; k++) {
        a[k][k] = 1.0f / a[k][k];
        UNROLL for (int i = 0; i < 6; i++) if (i > k) {
            vf factor = a[k][i] * a[k][k];
            UNROLL for (int j = 0; j < 6; j++) if (j >= i) a[i][j] -= factor * a[k][j];
            b[i] -= factor * b[k];
        }
    }
    UNROLL for (int k = 5; k >= 0; k--) {
        UNROLL for (int j = 0; j < 6; j++) if (j > k) b[k] -= a[k][j] * b[j];
        b[k] *= a[k][k];
    }
}

// One item per LANES candidates of one block. Slots before `first_slot` stay as they are. Every `pitch`th pixel takes
// part. Without `affine`, only the position moves.
KERNEL void klt(ITEM, GLOBAL const float *guides, GLOBAL const int *nodes, int side, int splits, int tiles,
                GLOBAL const int *quads, int width, int height, int slots, int first_slot, int steps, int pitch,
                int affine, GLOBAL float *candidates) {
    int block = item / (slots / LANES), slot = item % (slots / LANES) * LANES;
    if (slot + LANES <= first_slot) return;
    Node n = locate(nodes[block], side, splits);
    GLOBAL const float *guide = guides + (i64)n.level * tiles * side * side + n.corner;
    GLOBAL float *candidate = candidates + (i64)block * GEOMETRY * slots + slot;
    vf g[GEOMETRY];
    UNROLL for (int k = 0; k < GEOMETRY; k++) g[k] = load_f(candidate + k * slots);
    float half_size = 0.5f * n.size;

    for (int step = 0; step < steps; step++) {
        // The regressors are the slopes along x and y, each times 1, dx and dy. Rows are summed first, without dy.
        // outer: the slopes' products times 1, dx, dy, dx dx, dx dy, dy dy. with: the regressors times 1, the
        // patch and the block.
        vf outer[3][6], with[3][6], zero = splat_f(0.0f), patch_sum = zero, patch_squares = zero, cross = zero;
        float block_sum = 0.0f, count = 0.0f;
        UNROLL for (int a = 0; a < 3; a++) UNROLL for (int b = 0; b < 6; b++) outer[a][b] = with[a][b] = zero;
        for (int j = pitch / 2; j < n.size; j += pitch) {
            float dy = j + 0.5f - half_size;
            vf row_x = g[0] + g[3] * dy, row_y = g[1] + g[5] * dy, row_outer[3][3], row_with[3][4];
            UNROLL for (int a = 0; a < 3; a++)
                UNROLL for (int b = 0; b < 4; b++) row_outer[a][b % 3] = row_with[a][b] = zero;
            for (int i = j / pitch % pitch; i < n.size; i += pitch) {
                float dx = i + 0.5f - half_size, target = guide[j * side + i];
                Slope s = sample_quads(quads, width, height, row_x + g[2] * dx, row_y + g[4] * dx);
                vf slope[4] = {s.along_x, s.along_x * dx, s.along_y, s.along_y * dx};
                UNROLL for (int a = 0; a < 3; a++) {
                    int left = a == 2 ? 2 : 0, right = a == 0 ? 0 : 2;
                    row_outer[a][0] += slope[left] * slope[right];
                    row_outer[a][1] += slope[left + 1] * slope[right];
                    row_outer[a][2] += slope[left + 1] * slope[right + 1];
                }
                UNROLL for (int b = 0; b < 4; b++) {
                    row_with[0][b] += slope[b], row_with[1][b] += slope[b] * s.value;
                    row_with[2][b] += slope[b] * target;
                }
                patch_sum += s.value, patch_squares += s.value * s.value, cross += s.value * target;
                block_sum += target, count += 1.0f;
            }
            UNROLL for (int a = 0; a < 3; a++) {
                outer[a][0] += row_outer[a][0], outer[a][1] += row_outer[a][1], outer[a][2] += row_outer[a][0] * dy;
                outer[a][3] += row_outer[a][2], outer[a][4] += row_outer[a][1] * dy;
                outer[a][5] += row_outer[a][0] * (dy * dy);
                UNROLL for (int axis = 0; axis < 2; axis++) {
                    with[a][3 * axis] += row_with[a][2 * axis], with[a][3 * axis + 1] += row_with[a][2 * axis + 1];
                    with[a][3 * axis + 2] += row_with[a][2 * axis] * dy;
                }
            }
        }

        // Eliminate the offset and the gain, which leaves six unknowns.
        vf mean = patch_sum / count, inverse = 1.0f / (max_f(patch_squares - mean * patch_sum, zero) + 0.05f * count);
        vf gain = (cross - mean * block_sum) * inverse, system[6][6], move[6];
        UNROLL for (int k = 0; k < 6; k++) {
            with[1][k] -= mean * with[0][k];
            move[k] = with[2][k] - with[0][k] * (block_sum / count) - gain * with[1][k];
        }
        UNROLL for (int k = 0; k < 6; k++) {
            UNROLL for (int m = 0; m < 6; m++) if (m >= k) {
                int low = MIN(k % 3, m % 3), high = MAX(k % 3, m % 3);
                system[k][m] = outer[k / 3 + m / 3][low == 0 ? high : low + high + 1];
                float least = k % 3 == 0 ? 0.02f * count : affine ? 0.006f * count * half_size * half_size : 1e20f;
                if (m == k) system[k][k] += DAMPING * system[k][k] + least;
                system[k][m] -= with[0][k] * with[0][m] * (1.0f / count) + with[1][k] * with[1][m] * inverse;
            }
        }
        solve(system, move);
        vf scale = pick_f(lane_index() + slot >= first_slot, gain / (gain * gain + 1e-5f), zero);
        UNROLL for (int k = 0; k < 6; k++) {
            float longest = k % 3 == 0 ? LONGEST_STEP * pitch : LONGEST_STEP * pitch / half_size;
            g[k % 3 == 0 ? k / 3 : 1 + k % 3 + k / 3 * 2] += clamp_f(move[k] * scale, -longest, longest);
        }
    }
    UNROLL for (int k = 0; k < GEOMETRY; k++) store_f(candidate + k * slots, g[k]);
}
