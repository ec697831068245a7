// From a map entry to a pixel, in integers: the arithmetic of docs/format/README.md, shared by encoder and decoder.
//
// The convention, "centre to centre": an entry's (x, y) is where the centre of its block falls on the page, with
// texel centres at whole numbers. Its matrix takes a pixel's offset from the block's centre to an offset in texels.
//
// Constants: DEPTH (8 or 16), COLOURS (1 or 3), PAGE_COLOURS (1 to 3; with 2, blue reads red's plane), ALPHA (0 or 1).

#include "include/entry.h"
#include "include/samples.h"

#define CHANNELS (COLOURS + ALPHA)
#define PLANES (PAGE_COLOURS + ALPHA)
#define TEXEL_BYTES (PLANES * DEPTH / 8)
#define PLANE_OF(channel) ((channel) == COLOURS ? PAGE_COLOURS : (channel) % PAGE_COLOURS)
#define TERM_OF(channel) ((channel) == COLOURS ? 3 : (channel))
#define TO_8_BIT (DEPTH == 8 ? 1.0f : 1.0f / 256)  // the encoder's floats count in 8-bit code values at either depth

#define PAIR_WORDS ((2 * TEXEL_BYTES + 3) / 4)  // of two texels side by side

// The second half of `bilinear`.
INLINE vi between_rows(vi rows[2], vi fy) {
#if DEPTH == 8
    return rows[0] + (((rows[1] - rows[0]) * fy + 128) >> 8);
#else  // centred, so that the sum fits a signed word
    return (((rows[0] - (1 << 23)) * (256 - fy) + (rows[1] - (1 << 23)) * fy + 32768) >> 16) + 32768;
#endif
}

// Four samples, as [row][column], weighed in 256ths. The value is scaled to 16 bits.
INLINE vi bilinear(vi samples[2][2], vi fx, vi fy) {
    vi rows[2];
    UNROLL for (int row = 0; row < 2; row++)
        rows[row] = (samples[row][0] << 8) + (samples[row][1] - samples[row][0]) * fx;
    return between_rows(rows, fy);
}

#if defined(HAS_WINDOWS) && DEPTH == 8
// The same, where each row's two samples are the halves of a word. One instruction then blends them.
INLINE vi bilinear_of_halves(__m512i upper, __m512i lower, vi fx, vi fy) {
    __m512i weights = (__m512i)((256 - fx) | fx << 16);
    vi rows[2] = {(vi)_mm512_madd_epi16(upper, weights), (vi)_mm512_madd_epi16(lower, weights)};
    return between_rows(rows, fy);
}
#endif

// Blends the upper and the lower pair of texels.
INLINE void blend(vi pairs[2][PAIR_WORDS], vi fx, vi fy, vi *values) {
    UNROLL for (int plane = 0; plane < PLANES; plane++) {
        vi samples[2][2];
        UNROLL for (int row = 0; row < 2; row++) UNROLL for (int column = 0; column < 2; column++) {
            int bit = (column * PLANES + plane) * DEPTH;
            samples[row][column] = (pairs[row][bit / 32] >> (bit % 32)) & PEAK;
        }
        values[plane] = bilinear(samples, fx, fy);
    }
}

// Bilinear texels at (u, v), in 256ths of a texel and clamped to the page. Pages end in spare bytes, so a read of a
// texel that has no weight may overhang.
INLINE void fetch(GLOBAL const u8 *page, int width, int height, vi u, vi v, vi *values) {
    u = clamp_i(u, 0, (width - 1) * 256), v = clamp_i(v, 0, (height - 1) * 256);
    vi upper = ((v >> 8) * width + (u >> 8)) * TEXEL_BYTES, pairs[2][PAIR_WORDS];
    vi lower = upper + pick_i((v & 255) > 0, splat_i(width * TEXEL_BYTES), splat_i(0));
    UNROLL for (int word = 0; word < PAIR_WORDS; word++)
        pairs[0][word] = gather_bytes(page + 4 * word, upper), pairs[1][word] = gather_bytes(page + 4 * word, lower);
    blend(pairs, u & 255, v & 255, values);
}

#if defined(HAS_WINDOWS) && TEXEL_BYTES <= 4
#define NEAR (6 * 256)

// As fetch, on a page of at least 8 rows, for positions from (least_u, least_v) to NEAR beyond.
INLINE void fetch_near(const u8 *page, int width, int height, vi u, vi v, int least_u, int least_v, vi *values) {
    int row_bytes = TEXEL_BYTES == 1 ? 8 : 32;
    int left = CLAMP(least_u >> 8, 0, width - 1), top = CLAMP(least_v >> 8, 0, height - 8);
    Window window = load_window(page + (top * width + left) * TEXEL_BYTES, width * TEXEL_BYTES, row_bytes);
    u = clamp_i(u, 0, (width - 1) * 256), v = clamp_i(v, 0, (height - 1) * 256);
    vi upper = (v >> 8) * row_bytes + (u >> 8) * TEXEL_BYTES - (top * row_bytes + left * TEXEL_BYTES);
#if DEPTH == 8  // a plane's four samples come as one word, with the upper two in its even bytes
    int corners = row_bytes << 8 | TEXEL_BYTES << 16 | (row_bytes + TEXEL_BYTES) << 24;
    UNROLL for (int plane = 0; plane < PLANES; plane++) {
        vi word = window_bytes(&window, upper & 255, corners + plane * 0x01010101, row_bytes);
        __m512i even = (__m512i)(word & 0x00ff00ff), odd = _mm512_srli_epi16((__m512i)word, 8);
        values[plane] = bilinear_of_halves(even, odd, u & 255, v & 255);
    }
#else
    vi pairs[2][PAIR_WORDS];
    UNROLL for (int row = 0; row < 2; row++) UNROLL for (int word = 0; word < PAIR_WORDS; word++)
        pairs[row][word] = window_bytes(&window, (upper + row * row_bytes + 4 * word) & 255, 0x03020100, row_bytes);
    blend(pairs, u & 255, v & 255, values);
#endif
}
#endif

// A gain and an offset, with all that does not depend on the texel folded into one term.
typedef struct { vi gain, bias; } Shading;

INLINE Shading shading_of(vi gain, vi offset, int pivot) {
    Shading shading = {gain, offset * 256 + (1 << (23 - DEPTH)) - gain * pivot};
    return shading;
}

INLINE vi shaded(vi value, Shading shading) {
    return clamp_i((shading.gain * value + shading.bias) >> (24 - DEPTH), 0, PEAK);
}

INLINE vi shade(vi value, vi gain, vi offset, int pivot) { return shaded(value, shading_of(gain, offset, pivot)); }

// Turns three luma, orange and green terms into red, green and blue ones.
#define TO_RGB(type, terms) do { \
    type luma_ = (terms)[0], orange_ = (terms)[1], green_ = (terms)[2]; \
    (terms)[0] = luma_ + orange_ - green_, (terms)[1] = luma_ + green_, (terms)[2] = luma_ - orange_ - green_; \
} while (0)
