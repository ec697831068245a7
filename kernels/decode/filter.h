// Mips and filtered samples, as the shaders give them. The file that includes this defines `mapped_texel`, for the
// mips that come through the map, and whether it STRETCHES_MIPS of that kind; the later ones are stored in the map.

#include "decode/image.h"
#include "decode/numbers.h"

enum { BAD_POSITION, BAD_LOD, NO_SUCH_MIP, NO_FAULT };

INLINE void mip_texel(const Source *s, int mip, int x, int y, int *texel) {
    GLOBAL const int *image = s->image;
    if (mip <= image[MAPPED_MIPS]) {
        mapped_texel(s, mip, x, y, texel);
        return;
    }
    int width = image[WIDTH], height = image[HEIGHT];
    i64 at = (i64)y * mip_side(width, mip) + x;
    for (int n = image[MAPPED_MIPS] + 1; n < mip; n++) at += (i64)mip_side(width, n) * mip_side(height, n);
    UNROLL for (int c = 0; c < OUT_CHANNELS; c++)
        texel[c] = ((GLOBAL const sample *)(s->map + image[MIPS]))[at * OUT_CHANNELS + c];
}

// One item per texel of a rectangle of one mip.
KERNEL void draw_mip(ITEM, GLOBAL const int *shape, GLOBAL const u32 *map, GLOBAL const u8 *pages,
                      GLOBAL const int *image, GLOBAL const int *tables, int mip, int left, int top, int width,
                      GLOBAL sample *out) {
    Source source = {shape, map, pages, image, tables};
    int texel[OUT_CHANNELS];
    mip_texel(&source, mip, left + item % width, top + item / width, texel);
    UNROLL for (int c = 0; c < OUT_CHANNELS; c++) out[(i64)item * OUT_CHANNELS + c] = (sample)texel[c];
}

// One item per point. Each of the four nearest texels of two mips goes through the map by itself, so the blend is
// continuous across block borders. xy is [items][2], and lods has one for every `lod_step` of 1 or 0; both are floats
// or doubles. out is float[items][OUT_CHANNELS]. `fault` starts as NO_FAULT, and ends as the least that any point has.
KERNEL void filter(ITEM, GLOBAL const int *shape, GLOBAL const u32 *map, GLOBAL const u8 *pages,
                   GLOBAL const int *image, GLOBAL const int *tables, GLOBAL const void *xy, int xy_is_double,
                   GLOBAL const void *lods, int lod_is_double, int lod_step, GLOBAL float *out, GLOBAL u32 *fault) {
    Source source = {shape, map, pages, image, tables};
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
    ROLLED for (int tap = 0; tap < 8; tap++) {
        int mip = (int)lod + (tap >> 2), at[2], texel[OUT_CHANNELS];
        float weight = tap >> 2 ? lod - (int)lod : 1.0f - (lod - (int)lod);
        UNROLL for (int axis = 0; axis < 2; axis++) {
            int side = mip_side(image[WIDTH + axis], mip), far = tap >> axis & 1;
            int is_stretched = STRETCHES_MIPS || image[REPEAT] || mip > image[MAPPED_MIPS];
            float scale = is_stretched ? (float)side / image[WIDTH + axis] : 1.0f / (1 << mip);
            float position = point[axis] * scale + 0.5f;
            if (image[NEAREST] && lod == 0.0f) position = (int)point[axis] + 1.0f;
            weight *= far ? position - (int)position : 1.0f - (position - (int)position);
            at[axis] = (int)position - 1 + far;
            at[axis] = image[REPEAT] ? (at[axis] + side) % side : CLAMP(at[axis], 0, side - 1);
        }
        if (weight <= 0.0f) continue;
        mip_texel(&source, mip, at[0], at[1], texel);
        float seen = OUT_ALPHA && image[COVERAGE] ? weight * texel[OUT_CHANNELS - 1] : weight;
        colour_weight += seen;
        UNROLL for (int c = 0; c < OUT_CHANNELS; c++) sums[c] += (c < COLOURS ? seen : weight) * texel[c];
    }
    UNROLL for (int c = 0; c < OUT_CHANNELS; c++)
        out[(i64)item * OUT_CHANNELS + c] = c < COLOURS && colour_weight > 0.0f ? sums[c] / colour_weight : sums[c];
}
