// Mips and filtered samples of version 1. These kernels use the first lane only.
//
// A texel of mip 1 or 2 lies within one block, and is the mean of one or four fetches between its pixels. They stay
// inside the block's own patch, so the pages need neither gutters nor mips.

#include "decode/image.h"

#define STRETCHES_MIPS 0

INLINE void mapped_texel(const Source *s, int mip, int x, int y, int *texel) {
    GLOBAL const int *image = s->image;
    int width = image[WIDTH], height = image[HEIGHT];
    x <<= mip, y <<= mip;
    Block block = block_at(s, x, y);
    // A fetch between pixels would blend in hidden colour, and a verbatim block has nothing between its pixels.
    int weighed = ALPHA && !PREMULTIPLIED && image[COVERAGE], step = mip && block.copy < 0 && !weighed ? 2 : 1;
    int across = MIN(1 << mip, width - x), down = MIN(1 << mip, height - y);
    u64 sums[CHANNELS], colour_weight = 0, fetches = 0;
    UNROLL for (int c = 0; c < CHANNELS; c++) sums[c] = 0;
    vi pixel[4];
    lanes_i first;
    for (int j = 0; j < down; j += step)
        for (int i = 0; i < across; i += step, fetches++) {
            block_pixels(s->pages, &block, x + i - block.left, y + j - block.top, step == 2 && i + 1 < across,
                         step == 2 && j + 1 < down, pixel);
            first.all = pixel[CHANNELS - 1];
            u64 weight = weighed && mip ? first.at[0] : 1;
            UNROLL for (int c = 0; c < CHANNELS; c++)
                first.all = pixel[c], sums[c] += first.at[0] * (c < COLOURS ? weight : 1);
            colour_weight += weight;
        }
    UNROLL for (int c = 0; c < CHANNELS; c++) {
        u64 count = MAX(c < COLOURS ? colour_weight : fetches, (u64)1);
        pixel[c] = splat_i((int)((sums[c] + count / 2) / count));
    }
    finish(pixel);
    UNROLL for (int c = 0; c < OUT_CHANNELS; c++) first.all = pixel[c], texel[c] = first.at[0];
}

#include "decode/filter.h"
