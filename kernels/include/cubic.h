// Cubic reads of a shared page (docs/format/version-3.md). Positions are in 256ths of a texel, and weights in 128ths.

#include "include/samples.h"

#define CUBIC_PHASE(position) (((position) & 255) >> 2)
#define AT_AN_EDGE(position, side) (((position) < 256) | (((position) >> 8) + 2 >= (side)))  // where a read is linear

// From the sum of 16 samples by both their weights, to a value scaled to 16 bits.
INLINE vi cubic_value(vi total) { return clamp_i((total + (1 << (DEPTH - 3))) >> (DEPTH - 2), 0, 65535); }

// The weights of the four texels around each position, as shares of 1.
INLINE void cubic_shares(vi position, int side, vf *shares) {
    vf t = to_f(CUBIC_PHASE(position)) * (1.0f / 64), s = 1.0f - t;
    vf bend = pick_f(AT_AN_EDGE(position, side), splat_f(0.0f), t * s);
    shares[0] = -0.75f * bend * s, shares[3] = -0.75f * bend * t;
    shares[2] = t + bend * (t - s) - shares[0], shares[1] = 1.0f - shares[0] - shares[2] - shares[3];
}
