// What the rate controls share. A price is the squared error that a bit is worth.

// Equal tiles would all change at one price, and the target could fall in the gap.
INLINE float price_spread(int tile) { return 1.0f + ((u32)tile * 2654435761u >> 22) * (0.02f / 1024); }
