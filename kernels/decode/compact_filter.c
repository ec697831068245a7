// Mips and filtered samples of the compact form.
//
// A texel of mips 1 to 3 is the mean of the pixels under it, with colour in linear light and weighed by coverage.
// These kernels have one lane.

#include "decode/pixels.h"

#define STRETCHES_MIPS 1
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

// The pixels under a texel of mips 1 to 3, and what those so far add up to.
typedef struct { int left, top, right, bottom; u64 sums[OUT_CHANNELS], colour_weight; } Mean;

INLINE Mean start_mean(GLOBAL const int *image, int mip, int x, int y) {
    i64 width = image[WIDTH], height = image[HEIGHT];
    int across = mip_side(image[WIDTH], mip), down = mip_side(image[HEIGHT], mip);
    Mean mean;
    mean.left = (int)(x * width / across), mean.right = (int)((x + 1) * width / across);
    mean.top = (int)(y * height / down), mean.bottom = (int)((y + 1) * height / down);
    UNROLL for (int c = 0; c < OUT_CHANNELS; c++) mean.sums[c] = 0;
    mean.colour_weight = 0;
    return mean;
}

INLINE void add_to_mean(GLOBAL const int *image, Mean *mean, const int *pixel) {
    u64 weight = OUT_ALPHA && image[COVERAGE] ? pixel[OUT_CHANNELS - 1] : 1;
    UNROLL for (int c = 0; c < OUT_CHANNELS; c++) {
        u32 value = c < COLOURS && image[IS_SRGB] ? light_of(image + SRGB_CURVE, pixel[c]) : pixel[c];
        mean->sums[c] += c < COLOURS ? weight * value : value;
    }
    mean->colour_weight += weight;
}

INLINE void finish_mean(GLOBAL const int *image, int mip, const Mean *mean, int *texel) {
    u64 pixels = (mean->right - mean->left) * (mean->bottom - mean->top);
    UNROLL for (int c = 0; c < OUT_CHANNELS; c++) {
        u64 count = c < COLOURS ? MAX(mean->colour_weight, (u64)1) : pixels;
        u32 value = (u32)((mean->sums[c] + count / 2) / count);
        texel[c] = c < COLOURS && image[IS_SRGB] ? value_of(image + SRGB_CURVE, value) : (int)value;
    }
    if (OUT_ALPHA && image[ALPHA_CUTOFF])
        texel[OUT_CHANNELS - 1] = with_cutoff(texel[OUT_CHANNELS - 1], image[ALPHA_CUTOFF + mip], image[ALPHA_CUTOFF]);
}

// Through a shared page each pixel needs a window of that, and a GPU has no registers for two.
#define SIDE (SHARED ? 1 : CELL)

INLINE void mapped_texel(const Source *s, int mip, int x, int y, int *texel) {
    Mean mean = start_mean(s->image, mip, x, y);
    ROLLED for (int top = mean.top; top < mean.bottom; top += SIDE)
        ROLLED for (int left = mean.left; left < mean.right; left += SIDE) {
            Pixels window;
            residual_window(s, left, top, SIDE, &window);
            ROLLED for (int n = 0; n < (mip ? SIDE * SIDE : 1); n++) {
                int i = left + n % SIDE, j = top + n / SIDE, is_under = i < mean.right && j < mean.bottom, pixel[4];
                next_pixel(s, &window, SIDE, i, j, is_under, pixel);
                if (is_under && mip) add_to_mean(s->image, &mean, pixel);
                UNROLL for (int c = 0; c < OUT_CHANNELS; c++) texel[c] = pixel[c];
            }
        }
    if (mip) finish_mean(s->image, mip, &mean, texel);
}

// One item per texel of a rectangle of mips 1 to 3, from the decoded pixels under it. `pixels` is `stride` wide, and
// starts at (first_x, first_y) of the image.
KERNEL void shrink(ITEM, GLOBAL const int *image, GLOBAL const sample *pixels, int first_x, int first_y, int stride,
                   int mip, int left, int top, int width, GLOBAL sample *out) {
    Mean mean = start_mean(image, mip, left + item % width, top + item / width);
    int pixel[OUT_CHANNELS];
    for (int y = mean.top; y < mean.bottom; y++)
        for (int x = mean.left; x < mean.right; x++) {
            GLOBAL const sample *own = pixels + ((i64)(y - first_y) * stride + x - first_x) * OUT_CHANNELS;
            UNROLL for (int c = 0; c < OUT_CHANNELS; c++) pixel[c] = own[c];
            add_to_mean(image, &mean, pixel);
        }
    finish_mean(image, mip, &mean, pixel);
    UNROLL for (int c = 0; c < OUT_CHANNELS; c++) out[(i64)item * OUT_CHANNELS + c] = (sample)pixel[c];
}

#include "decode/filter.h"
