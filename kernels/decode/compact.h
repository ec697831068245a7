// The compact form: a pixel is a smooth base, plus its block's entry, plus its taps.
//
// Further constant: SHARED, if the entries read a shared page.

#ifndef SHARED
#define SHARED 0
#endif
#include "decode/shared.h"

// The blue that gives a normal its unit length.
INLINE vi rebuilt_z(vi red, vi green) {
    lanes_i xs = {2 * red - PEAK}, ys = {2 * green - PEAK}, blue;
    ROLLED EACH_LANE(lane) {
        u32 x = xs.at[lane], y = ys.at[lane], rest = (u32)PEAK * PEAK - x * x;
        int is_flat = y * y > rest;  // tested last, since Oclgrind cannot run a subtraction that saturates
        rest -= y * y;
        u32 z = MIN((u32)sqrtf((float)rest) + 1, (u32)PEAK);  // a float's root may be a little off
        z -= z * z > rest;
        z -= z * z > rest;
        blue.at[lane] = (PEAK + (is_flat ? 0 : z) + 1) >> 1;
    }
    return blue.all;
}

INLINE void rebuild_z(const Source *s, vi *pixel) {
#if COLOURS == 3 && !PREMULTIPLIED
    if (s->image[REBUILDS_Z]) pixel[2] = rebuilt_z(pixel[0], pixel[1]);
#endif
}

// The stored channels of the patch whose corner is (x, y). An item calls forget_cells once, before its first patch.
INLINE void compact_pixels(const Source *s, KeptCells *kept, int x, int y, vi *pixel) {
#if SHARED
    shared_pixels(s, kept, x, y, pixel);
#else
    unshared_pixels(s, x, y, pixel);
#endif
    rebuild_z(s, pixel);
}

#if LANES == 1
// In the image's own channels.
INLINE void single_pixel(const Source *s, int x, int y, int *pixel) {
    KeptCells unused;
    compact_pixels(s, &unused, x, y, pixel);
    finish(pixel);
}
#endif
