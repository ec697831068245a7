// Cubic reads of a shared page (docs/compact-format.md). Positions are in 256ths of a texel, and weights in 128ths.

#include "include/samples.h"

#define CUBIC_PHASE(position) (((position) & 255) >> 2)
#define AT_AN_EDGE(position, side) (((position) < 256) | (((position) >> 8) + 2 >= (side)))  // where a read is linear

// From the sum of 16 samples by both their weights, to a value scaled to 16 bits.
INLINE vi cubic_value(vi total) { return clamp_i((total + (1 << (DEPTH - 3))) >> (DEPTH - 2), 0, 65535); }
