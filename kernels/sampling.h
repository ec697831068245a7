// From a map entry to a pixel, in integers: the arithmetic of docs/format.md, shared by encoder and decoder.
//
// The convention, "centre to centre": an entry's (x, y) is where the centre of its block falls on the page, with
// texel centres at whole numbers. Its matrix takes a pixel's offset from the block's centre to an offset in texels.
//
// Constants: DEPTH (8 or 16), COLOURS and PAGE_COLOURS (1 or 3), ALPHA (0 or 1).

#include "entry.h"

#define CHANNELS (COLOURS + ALPHA)
#define PLANES (PAGE_COLOURS + ALPHA)
#define PEAK ((1 << DEPTH) - 1)
#define TEXEL_BYTES (PLANES * DEPTH / 8)
#define PLANE_OF(channel) ((channel) == COLOURS ? PAGE_COLOURS : PAGE_COLOURS == 1 ? 0 : (channel))
#define TERM_OF(channel) ((channel) == COLOURS ? 3 : (channel))
#define TO_LEVELS (DEPTH == 8 ? 1.0f : 1.0f / 256)  // the encoder's floats count in 8-bit levels at either depth
#if DEPTH == 8
typedef u8 sample;
#else
typedef u16 sample;
#endif

// The rows of the tap pair at byte `at`, blended by fx / 256. Pages end in spare bytes, so a read may overhang.
INLINE void blend_pair(GLOBAL const u8 *page, vi at, vi fx, vi *blended) {
    vi words[(2 * TEXEL_BYTES + 3) / 4];
    UNROLL for (int word = 0; word < (2 * TEXEL_BYTES + 3) / 4; word++) words[word] = gather_bytes(page + 4 * word, at);
    UNROLL for (int plane = 0; plane < PLANES; plane++) {
        vi left = (words[plane * DEPTH / 32] >> (plane * DEPTH % 32)) & PEAK;
        vi right = (words[(plane + PLANES) * DEPTH / 32] >> ((plane + PLANES) * DEPTH % 32)) & PEAK;
        blended[plane] = (left << 8) + (right - left) * fx;
    }
}

// Bilinear texels at (u, v), in 256ths of a texel and clamped to the page; the values are scaled to 16 bits.
INLINE void fetch(GLOBAL const u8 *page, int width, int height, vi u, vi v, vi *values) {
    u = clamp_i(u, 0, (width - 1) * 256);
    v = clamp_i(v, 0, (height - 1) * 256);
    vi at = ((v >> 8) * width + (u >> 8)) * TEXEL_BYTES, fy = v & 255;
    vi top[PLANES], bottom[PLANES];
    blend_pair(page, at, u & 255, top);
    blend_pair(page, at + pick_i(fy > 0, splat_i(width * TEXEL_BYTES), splat_i(0)), u & 255, bottom);
    UNROLL for (int plane = 0; plane < PLANES; plane++) {
#if DEPTH == 8
        values[plane] = top[plane] + (((bottom[plane] - top[plane]) * fy + 128) >> 8);
#else  // centred, so that the sum fits a signed word
        values[plane] = (((top[plane] - (1 << 23)) * (256 - fy) + (bottom[plane] - (1 << 23)) * fy + 32768) >> 16) + 32768;
#endif
    }
}

INLINE vi shade(vi value, vi gain, vi offset, int pivot) {
    return clamp_i((gain * (value - pivot) + offset * 256 + (1 << (23 - DEPTH))) >> (24 - DEPTH), 0, PEAK);
}

// Turns three luma, orange and green terms into red, green and blue ones.
#define TO_RGB(type, terms) do { \
    type luma_ = (terms)[0], orange_ = (terms)[1], green_ = (terms)[2]; \
    (terms)[0] = luma_ + orange_ - green_, (terms)[1] = luma_ + green_, (terms)[2] = luma_ - orange_ - green_; \
} while (0)
