// Normal maps that store only red and green.

#include "include/samples.h"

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
