// What the rate controls share. A price is the squared error that a bit is worth.

#include "include/logs.h"

// Equal tiles would all change at one price, and the target could fall in the gap.
INLINE float price_spread(int tile) { return 1.0f + ((u32)tile * 2654435761u >> 22) * (0.02f / 1024); }

// What an error in a cell of 4x4 pixels comes to once taps have mended it, their bits included. Below the knee no tap
// pays. Above it each takes away a like share of the error, so the cost grows only with the logarithm.
INLINE vf cost_with_taps(vf error, float knee) {
    return pick_f(error > knee, knee * (1.0f + log_f(max_f(error / knee, splat_f(1.0f)))), error);
}
