// Candidate search: blocks of one size against patches that the caller lists, by their descriptors.
//
// A patch is a probe (an offset and a matrix) applied in a cell of the page: number = cell * probes + probe.

#include "search/descriptors.h"
#include "include/lists.h"

#define PATCH_PITCH 16
#define PATCH_AT(patch) ((i64)((patch) / PATCH_PITCH) * DIMS * PATCH_PITCH + (patch) % PATCH_PITCH)

// One item per LANES listed blocks, all of one size. queries is float[DIMS][stride].
KERNEL void describe_blocks(ITEM, GLOBAL const float *guides, GLOBAL const float *means, GLOBAL const int *nodes,
                            int stride, int side, int splits, int tiles, GLOBAL const float *cosines,
                            GLOBAL float *queries) {
    Node first = locate(listed_node(nodes, 0), side, splits);
    lanes_i node, corner;
    EACH_LANE(lane) {
        node.at[lane] = listed_node(nodes, MIN(item * LANES + lane, nodes[TIERS] - 1));
        corner.at[lane] = (int)locate(node.at[lane], side, splits).corner;
    }
    vf sums[DIMS];
    transform_blocks(guides + (i64)first.tier * tiles * side * side, corner.all, side, first.size, cosines, sums);
#if METRIC != CORRELATION
    vf mean = gather_f(means, node.all);
    UNROLL for (int d = 1; d < DIMS; d++)
        sums[d] /= (METRIC == RATIO ? mean + 4.0f : splat_f(128.0f)) * (float)first.size;
    if (METRIC == DISTANCE) sums[MEAN_TERM] = mean / 128.0f - 1.0f;
    sums[0] = splat_f(1.0f);
#endif
    UNROLL for (int d = 0; d < DIMS; d++) store_f(queries + d * stride + item * LANES, sums[d]);
}

// One item per LANES patches. cells is int[][2], corners in texels; probes is float[GEOMETRY][probe_count]. Given
// `kept`, a patch's corners must lie in its squares of `kept_side` texels that are not 0.
KERNEL void describe_patches(ITEM, GLOBAL const int *quads, int width, int height, GLOBAL const int *cells,
                             GLOBAL const float *probes, int probe_count, int size, int grid,
                             GLOBAL const float *cosines, GLOBAL const int *kept, int kept_side,
                             GLOBAL float *described) {
    Quads page = {quads, width, height};
    int patch = item * LANES;
    vf g[GEOMETRY], sums[DIMS], strays = splat_f(0.0f);
    UNROLL for (int k = 0; k < GEOMETRY; k++) g[k] = load_f(probes + k * probe_count + patch % probe_count);
    UNROLL for (int axis = 0; axis < 2; axis++) g[AT_X + axis] += (float)cells[patch / probe_count * 2 + axis];
    vf squares = transform_patches(&page, g, size, grid, cosines, sums);
    for (int corner = 0; corner < 4; corner++) {
        vf column, row;
        strays += corner_on_page(&page, g, size, corner, &column, &row);
        if (kept) {
            int across = (width + kept_side - 1) / kept_side;
            vi at = to_i((row + 0.5f) / (float)kept_side) * across + to_i((column + 0.5f) / (float)kept_side);
            strays += pick_f(gather_i(kept, at) == 0, splat_f(9.0f), splat_f(0.0f));
        }
    }
    normalise_patch(sums, squares, strays, grid);
    UNROLL for (int d = 0; d < DIMS; d++) store_f(described + PATCH_AT(patch) + d * PATCH_PITCH, sums[d]);
}

// One item per slice of the patches and LANES blocks: the slice's best patch. A slice is a compact part of the page, so
// the winners of different slices are different matches. scores and winners are [slices][stride]. A launch takes each
// slice's patches `from_patch` to `to_patch`, and goes on from the one before.
KERNEL void search(ITEM, GLOBAL const float *queries, int stride, GLOBAL const float *described, int count, int slices,
                   int from_patch, int to_patch, GLOBAL float *scores, GLOBAL int *winners) {
    int block = item % (stride / LANES) * LANES, slice = item / (stride / LANES);
    int first = (int)((i64)count * slice / slices), stop = (int)((i64)count * (slice + 1) / slices);
    scores += slice * stride + block, winners += slice * stride + block;
    vf query[DIMS], best = from_patch ? load_f(scores) : splat_f(-NEVER);
    vi winner = from_patch ? load_i(winners) : splat_i(first);
    UNROLL for (int d = 0; d < DIMS; d++) query[d] = load_f(queries + d * stride + block);
    for (int patch = first + from_patch; patch < MIN(stop, first + to_patch); patch++) {
        vf score = likeness(query, described + PATCH_AT(patch), PATCH_PITCH, TERMS);
        winner = pick_i(score > best, splat_i(patch), winner);
        best = max_f(score, best);
    }
    store_f(scores, best), store_i(winners, winner);
}

// One item per slice and block. The block's `wanted` best winners become candidates from `first_slot` on, in their
// best orientation. Ties go to the earlier slice.
KERNEL void keep_best(ITEM, GLOBAL const float *queries, int count, int stride, GLOBAL const float *described,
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
    GLOBAL const float *probe = probes + patch % probe_count;
    GLOBAL float *out = candidates + (i64)block * GEOMETRY * slots + first_slot + rank;
    UNROLL for (int axis = 0; axis < 2; axis++)
        out[(AT_X + axis) * slots] = probe[(AT_X + axis) * probe_count] + cells[patch / probe_count * 2 + axis];
    int orientation = best_orientation(queries + block, stride, described + PATCH_AT(patch), PATCH_PITCH);
    write_matrix(probe, probe_count, orientation, slots, out);
}
