// The margin around the pixels that count: those that a bilinear read of a mip takes in.

#include "include/care.h"

// The first pixel of a texel of the mip.
INLINE int edge_of(int texel, int pixels, int texels) { return (int)((i64)texel * pixels / texels); }

INLINE int inside(int place, int pixels, int repeats) {
    return repeats ? (place % pixels + pixels) % pixels : CLAMP(place, 0, pixels - 1);
}

// One item per texel of the mip, which is `across` by `down`. A read takes it in from up to `reach` pixels beyond its
// edges. `counted` and `ignored` are u8[y][x].
KERNEL void add_margin(ITEM, GLOBAL const u8 *counted, int width, int height, int across, int down, int reach,
                       int repeats, GLOBAL u8 *ignored) {
    int left = edge_of(item % across, width, across), right = edge_of(item % across + 1, width, across);
    int top = edge_of(item / across, height, down), bottom = edge_of(item / across + 1, height, down);
    int is_read = 0;
    ROLLED for (int y = top - reach; y < bottom + reach && !is_read; y++) {
        GLOBAL const u8 *row = counted + (i64)inside(y, height, repeats) * width;
        ROLLED for (int x = left - reach; x < right + reach; x++) is_read |= row[inside(x, width, repeats)];
    }
    ROLLED for (int y = top; y < bottom; y++)
        ROLLED for (int x = left; x < right; x++)
            ignored[(i64)y * width + x] = counted[(i64)y * width + x] ? COUNTED : is_read ? MARGIN : UNSEEN;
}
