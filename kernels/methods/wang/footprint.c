// The cells of a page that an entry reads, bilinear support included.

#include "include/entry.h"

// One item per entry of score.c. corners is int[][2], in cells; a mask has bit 8 * row + column for the 8 x 8 cells
// from there, and is 0 if the patch does not fit in them.
KERNEL void footprints(ITEM, GLOBAL const int *entries, int slots, int size, int cell, GLOBAL int *corners,
                       GLOBAL u64 *masks) {
    GLOBAL const int *e = entries + (i64)(item / slots) * FIELDS * slots + item % slots;
    int x = e[X * slots], y = e[Y * slots], xx = e[XX * slots];
    int xy = e[XY * slots], yx = e[YX * slots], yy = e[YY * slots];
    int reach = size - 1, span = 256 * cell;
    int left = MAX(WARP(x, MAX(xx, -xx), MAX(xy, -xy), -reach, -reach), 0) / span;
    int top = MAX(WARP(y, MAX(yx, -yx), MAX(yy, -yy), -reach, -reach), 0) / span;
    u32 to_cell = (1u << 16) / cell + 1;  // divides a texel's small offset exactly
    u64 mask = 0;
    int outside = 0;
    for (int dy = -reach; dy <= reach; dy += 2)
        for (int dx = -reach; dx <= reach; dx += 2) {
            u32 u = WARP(x, xx, xy, dx, dy) - left * span, v = WARP(y, yx, yy, dx, dy) - top * span;
            u32 first_column = (u >> 8) * to_cell >> 16, last_column = ((u + 255) >> 8) * to_cell >> 16;
            u32 first_row = (v >> 8) * to_cell >> 16, last_row = ((v + 255) >> 8) * to_cell >> 16;
            u64 row = 1u << (first_column & 7) | 1u << (last_column & 7);
            mask |= row << 8 * (first_row & 7) | row << 8 * (last_row & 7);
            outside |= (last_column | last_row) > 7;
        }
    corners[2 * (i64)item] = left, corners[2 * (i64)item + 1] = top, masks[item] = outside ? 0 : mask;
}
