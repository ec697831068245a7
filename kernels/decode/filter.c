// Mips and filtered samples, as the shaders give them. These kernels use the first lane only.
//
// A texel of mip 1 or 2 lies within one block, and is the mean of one or four taps between its pixels. The taps stay
// inside the block's own patch, so the pages need neither gutters nor mips. Later mips are stored in the map.

#include "decode/blocks.h"
#include "decode/numbers.h"

enum { START, TILES_ACROSS, WIDTH, HEIGHT, COVERAGE, MIPS, MAPPED_MIPS, REPEAT, NEAREST, LAST_MIP };  // `image`
enum { BAD_POSITION, BAD_LOD, NO_SUCH_MIP, NO_FAULT };

INLINE int mip_side(int side, int mip) { return MAX(side >> mip, 1); }

INLINE void mip_texel(GLOBAL const int *shape, GLOBAL const u32 *map, GLOBAL const u8 *pages, GLOBAL const int *image,
                        int mip, int x, int y, int *texel) {
    int width = image[WIDTH], height = image[HEIGHT];
    if (mip > image[MAPPED_MIPS]) {
        i64 at = (i64)y * mip_side(width, mip) + x;
        for (int n = image[MAPPED_MIPS] + 1; n < mip; n++) at += (i64)mip_side(width, n) * mip_side(height, n);
        UNROLL for (int c = 0; c < OUT_CHANNELS; c++)
            texel[c] = ((GLOBAL const sample *)(map + image[MIPS]))[at * OUT_CHANNELS + c];
        return;
    }
    x <<= mip, y <<= mip;
    Block block = find_block(shape, map, image[START], image[TILES_ACROSS], x / shape[TILE], y / shape[TILE], x, y);
    // A tap between pixels would blend in hidden colour, and a verbatim block has nothing between its pixels.
    int weighed = ALPHA && !PREMULTIPLIED && image[COVERAGE], step = mip && block.copy < 0 && !weighed ? 2 : 1;
    int across = MIN(1 << mip, width - x), down = MIN(1 << mip, height - y);
    u64 sums[CHANNELS], colour_weight = 0, taps = 0;
    UNROLL for (int c = 0; c < CHANNELS; c++) sums[c] = 0;
    vi pixel[4];
    lanes_i first;
    for (int j = 0; j < down; j += step)
        for (int i = 0; i < across; i += step, taps++) {
            block_pixels(pages, &block, x + i - block.left, y + j - block.top, step == 2 && i + 1 < across,
                         step == 2 && j + 1 < down, pixel);
            first.all = pixel[CHANNELS - 1];
            u64 weight = weighed && mip ? first.at[0] : 1;
            UNROLL for (int c = 0; c < CHANNELS; c++)
                first.all = pixel[c], sums[c] += first.at[0] * (c < COLOURS ? weight : 1);
            colour_weight += weight;
        }
    UNROLL for (int c = 0; c < CHANNELS; c++) {
        u64 count = MAX(c < COLOURS ? colour_weight : taps, (u64)1);
        pixel[c] = splat_i((int)((sums[c] + count / 2) / count));
    }
    finish(pixel);
    UNROLL for (int c = 0; c < OUT_CHANNELS; c++) first.all = pixel[c], texel[c] = first.at[0];
}

// One item per texel of a rectangle of one mip.
KERNEL void draw_mip(ITEM, GLOBAL const int *shape, GLOBAL const u32 *map, GLOBAL const u8 *pages,
                      GLOBAL const int *image, int mip, int left, int top, int width, GLOBAL sample *out) {
    int texel[OUT_CHANNELS];
    mip_texel(shape, map, pages, image, mip, left + item % width, top + item / width, texel);
    UNROLL for (int c = 0; c < OUT_CHANNELS; c++) out[(i64)item * OUT_CHANNELS + c] = (sample)texel[c];
}

// One item per point. Each of the four nearest texels of two mips goes through the map by itself, so the blend is
// continuous across block borders. xy is [items][2], and lods has one for every `lod_step` of 1 or 0; both are floats
// or doubles. out is float[items][OUT_CHANNELS]. `fault` starts as NO_FAULT, and ends as the least that any point has.
KERNEL void filter(ITEM, GLOBAL const int *shape, GLOBAL const u32 *map, GLOBAL const u8 *pages,
                   GLOBAL const int *image, GLOBAL const void *xy, int xy_is_double, GLOBAL const void *lods,
                   int lod_is_double, int lod_step, GLOBAL float *out, GLOBAL u32 *fault) {
    Number wanted = read_number(lods, (i64)item * lod_step, lod_is_double);
    if (!wanted.is_finite) shared_min(fault, BAD_LOD);
    if (image[LAST_MIP] < 0 && wanted.digits && !wanted.is_negative) shared_min(fault, NO_SUCH_MIP);
    float sums[OUT_CHANNELS], point[2], colour_weight = 0.0f, lod = clamped(wanted, MAX(image[LAST_MIP], 0));
    UNROLL for (int axis = 0; axis < 2; axis++) {
        Number given = read_number(xy, 2 * (i64)item + axis, xy_is_double);
        if (!given.is_finite) shared_min(fault, BAD_POSITION);
        point[axis] = image[REPEAT] ? wrapped(given, image[WIDTH + axis]) : clamped(given, image[WIDTH + axis]);
    }
    UNROLL for (int c = 0; c < OUT_CHANNELS; c++) sums[c] = 0.0f;
    for (int tap = 0; tap < 8; tap++) {
        int mip = (int)lod + (tap >> 2), at[2], texel[OUT_CHANNELS];
        float weight = tap >> 2 ? lod - (int)lod : 1.0f - (lod - (int)lod);
        UNROLL for (int axis = 0; axis < 2; axis++) {
            int side = mip_side(image[WIDTH + axis], mip), far = tap >> axis & 1;
            float scale =
                image[REPEAT] || mip > image[MAPPED_MIPS] ? (float)side / image[WIDTH + axis] : 1.0f / (1 << mip);
            float position = point[axis] * scale + 0.5f;
            if (image[NEAREST] && lod == 0.0f) position = (int)point[axis] + 1.0f;
            weight *= far ? position - (int)position : 1.0f - (position - (int)position);
            at[axis] = (int)position - 1 + far;
            at[axis] = image[REPEAT] ? (at[axis] + side) % side : CLAMP(at[axis], 0, side - 1);
        }
        if (weight <= 0.0f) continue;
        mip_texel(shape, map, pages, image, mip, at[0], at[1], texel);
        float seen = OUT_ALPHA && image[COVERAGE] ? weight * texel[OUT_CHANNELS - 1] : weight;
        colour_weight += seen;
        UNROLL for (int c = 0; c < OUT_CHANNELS; c++) sums[c] += (c < COLOURS ? seen : weight) * texel[c];
    }
    UNROLL for (int c = 0; c < OUT_CHANNELS; c++)
        out[(i64)item * OUT_CHANNELS + c] = c < COLOURS && colour_weight > 0.0f ? sums[c] / colour_weight : sums[c];
}
