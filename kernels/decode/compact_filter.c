// Mips and filtered samples of the compact form.
//
// Nothing short of its pixels gives the mean of a block with taps. So a texel of mips 1 to 3 is defined as the mean of
// the pixels under it, with colour in linear light and weighed by coverage.

#include "decode/compact.h"

#define WIDEN (65535 / PEAK)  // takes a sample to 16 bits

// The curve gives each 8-bit code value's light in 24 bits, and is straight between them. Light has 257 times that.
INLINE u32 light_of(GLOBAL const int *curve, int value) {
    int code = MIN(value * WIDEN / 257, 254), rest = value * WIDEN - 257 * code;
    return 257u * curve[code] + (u32)(curve[code + 1] - curve[code]) * rest;
}

INLINE int value_of(GLOBAL const int *curve, u32 light) {
    int code = 0;
    UNROLL for (int step = 128; step; step >>= 1)
        code += code + step < 255 && 257u * curve[MIN(code + step, 255)] <= light ? step : 0;
    u32 rise = curve[code + 1] - curve[code], rest = (light - 257u * curve[code] + rise / 2) / rise;
    return (257 * code + rest + WIDEN / 2) / WIDEN;
}

// Two straight pieces, which keep clear and opaque, and take `pivot` to the cutoff.
INLINE int with_cutoff(u32 alpha, u32 pivot, u32 cutoff) {
    if (alpha < pivot) return alpha * cutoff / pivot;
    return alpha == PEAK ? PEAK : cutoff + (alpha - pivot) * (PEAK - cutoff) / (PEAK - pivot);
}

INLINE void mapped_texel(const Source *s, int mip, int x, int y, int *texel) {
    GLOBAL const int *image = s->image, *curve = image + SRGB_CURVE;
    int across = mip_side(image[WIDTH], mip), down = mip_side(image[HEIGHT], mip), is_srgb = mip && image[IS_SRGB];
    int left = x, right = x + 1, top = y, bottom = y + 1;
    if (mip) {
        left = (i64)x * image[WIDTH] / across, right = (i64)(x + 1) * image[WIDTH] / across;
        top = (i64)y * image[HEIGHT] / down, bottom = (i64)(y + 1) * image[HEIGHT] / down;
    }
    u64 sums[OUT_CHANNELS], colour_weight = 0;
    UNROLL for (int c = 0; c < OUT_CHANNELS; c++) sums[c] = 0;
    KeptCells kept;
    forget_cells(&kept);
    for (int j = top - top % PATCH_HEIGHT; j < bottom; j += PATCH_HEIGHT)
        for (int i = left - left % PATCH_WIDTH; i < right; i += PATCH_WIDTH) {
            vi pixel[4];
            lanes_i channels[OUT_CHANNELS];
            compact_pixels(s, &kept, i, j, pixel);
            finish(pixel);
            UNROLL for (int c = 0; c < OUT_CHANNELS; c++) channels[c].all = pixel[c];
            for (int row = MAX(top - j, 0); row < MIN(bottom - j, PATCH_HEIGHT); row++)
                for (int column = MAX(left - i, 0); column < MIN(right - i, PATCH_WIDTH); column++) {
                    int lane = LANES == 1 ? 0 : row * PATCH_WIDTH + column;
                    u64 weight = OUT_ALPHA && image[COVERAGE] && mip ? channels[OUT_CHANNELS - 1].at[lane] : 1;
                    UNROLL for (int c = 0; c < OUT_CHANNELS; c++) {
                        u32 value = channels[c].at[lane];
                        sums[c] += c < COLOURS ? weight * (is_srgb ? light_of(curve, value) : value) : value;
                    }
                    colour_weight += weight;
                }
        }
    UNROLL for (int c = 0; c < OUT_CHANNELS; c++) {
        u64 count = c < COLOURS ? MAX(colour_weight, (u64)1) : (u64)((right - left) * (bottom - top));
        u32 mean = (u32)(mip ? (sums[c] + count / 2) / count : sums[c]);
        texel[c] = c < COLOURS && is_srgb ? value_of(curve, mean) : (int)mean;
    }
    if (OUT_ALPHA && mip && image[ALPHA_CUTOFF])
        texel[OUT_CHANNELS - 1] = with_cutoff(texel[OUT_CHANNELS - 1], image[ALPHA_CUTOFF + mip], image[ALPHA_CUTOFF]);
}

#include "decode/filter.h"
