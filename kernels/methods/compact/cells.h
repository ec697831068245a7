// The encoder's view of a tile of taps.
//
//   wanted, totals  int[tile][cell][CHANNELS][16]   the source's stored samples, and the sums so far in TOTAL_BITS
//   masks           u32[tile][cell]                 a bit for each pixel within the image, then for each protected one
//   counts          u8[tile][TILE_BLOCKS]           codes  u16[tile][TILE_BLOCKS][MOST_TAPS]
//   errors          float[tile][cell][MOST_TAPS + 1], the squared error after each number of taps, or RULED_OUT
//   tiles           int[tile][TILE_FACTS]
//
// A batch is the tiles that `order` lists from `first` on. Only wanted, totals and masks hold no others.

#include "include/strips.h"
#include "include/taps.h"
#include "methods/compact/sizes.h"

enum {
    TILE_NUMBER,  // in its image
    TILE_IMAGE,
    TILE_FAMILY,  // whose tables it uses
    TILE_RANK,    // among that family's tiles
    TILE_PRICE,   // its place in `prices`
    TILE_FACTS,
};

#define CELL_PIXELS 16
#define CELL_VALUES (CHANNELS * CELL_PIXELS)
#define TAP_BITS 16.0f
#define RULED_OUT -1.0f

INLINE int first_block(int tier) { return tier == 0 ? 0 : tier == 1 ? 4 : 20; }
CHECK_SIZE(TILE_BLOCKS, 4 + 16 + TILE_CELLS);

// Beyond the image, its edge repeats.
INLINE int stored_sample(GLOBAL const sample *image, int width, int height, int channels, int premultiply, int x, int y,
                         int channel) {
    GLOBAL const sample *pixel = image + ((i64)MIN(y, height - 1) * width + MIN(x, width - 1)) * channels;
    u32 value = pixel[channel];
    return ALPHA && premultiply && channel < COLOURS ? (value * pixel[COLOURS] + PEAK / 2) / PEAK : value;
}
