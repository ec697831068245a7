// A piece of a collage: a square of the image, drawn from a source through an affine map and a grey map, under a
// window that overlaps its neighbours'. All is integer arithmetic (docs/format/epz.md).
//
// Constants: DEPTH, of the source (16 bits count 256ths of a code value), PAGE_COLOURS, its planes, and COLOURS.

#include "include/samples.h"

enum { LEFT, TOP, SIDE, RAMP, X, Y, XX, XY, YX, YY, TERMS_AT };  // then the terms of each colour:
enum { GAIN, OFFSET, SLOPE_X, SLOPE_Y, COLOUR_TERMS };           // 256ths: of 1, of a code value, of one per pixel
#define PIECE (TERMS_AT + COLOUR_TERMS * COLOURS)
#define WHITE (255 * 256)

// Catmull-Rom weights, in 1024ths, at t 256ths past the second of four texels.
INLINE void cubic_weights(int t, int *weights) {
    int u = 256 - t;
    weights[0] = -((t * u * u + 16384) >> 15), weights[3] = -((t * t * u + 16384) >> 15);
    weights[1] = (2 * 256 * 256 * 256 + t * t * (3 * t - 5 * 256) + 16384) >> 15;
    weights[2] = 1024 - weights[0] - weights[1] - weights[3];
}

// The source's planes, in 256ths of a code value, at (u, v) in 256ths of a texel. The edge repeats.
INLINE void bicubic(GLOBAL const sample *source, int width, int height, i64 u, i64 v, int *values) {
    int x = (int)CLAMP(u, 0, (width - 1) * 256), y = (int)CLAMP(v, 0, (height - 1) * 256), across[4], down[4], at[4];
    if (((x | y) & 255) == 0) {  // the same result, sooner
        UNROLL for (int p = 0; p < PAGE_COLOURS; p++)
            values[p] = source[((i64)(y >> 8) * width + (x >> 8)) * PAGE_COLOURS + p] << (16 - DEPTH);
        return;
    }
    cubic_weights(x & 255, across), cubic_weights(y & 255, down);
    UNROLL for (int i = 0; i < 4; i++) at[i] = CLAMP((x >> 8) + i - 1, 0, width - 1) * PAGE_COLOURS;
    UNROLL for (int p = 0; p < PAGE_COLOURS; p++) values[p] = 512;
    UNROLL for (int j = 0; j < 4; j++) {
        GLOBAL const sample *row = source + (i64)CLAMP((y >> 8) + j - 1, 0, height - 1) * width * PAGE_COLOURS;
        UNROLL for (int p = 0; p < PAGE_COLOURS; p++) {
            int sum = 1 << (DEPTH - 7);
            UNROLL for (int i = 0; i < 4; i++) sum += row[at[i] + p] * across[i];
            values[p] += (sum >> (DEPTH - 6)) * down[j];
        }
    }
    UNROLL for (int p = 0; p < PAGE_COLOURS; p++) values[p] >>= 10;
}

// A source coordinate, in 256ths of a texel, at (dx, dy) 256ths of a pixel from the piece's centre.
INLINE i64 mapped(int centre, int along_x, int along_y, int dx, int dy) {
    return centre + (((i64)along_x * dx + (i64)along_y * dy + 1024) >> 11);
}

// From 0 to 256, at `inside` 256ths of a pixel from a piece's edge: it rises as a squared sine over `ramp` pixels.
INLINE int window(int inside, int ramp) {
    if (inside >= 256 * ramp) return 256;
    int u = 8 * inside / ramp - 1024, square = u * u >> 10;
    return 128 + u * (6433 - square * (2635 - 298 * square / 1024) / 1024) / 32768;
}

// From 1 to 256, within the piece.
INLINE int weight_in_piece(int dx, int dy, int side, int ramp) {
    int across = window(128 * side - MAX(dx, -dx), ramp), down = window(128 * side - MAX(dy, -dy), ramp);
    return MAX(across * down >> 8, 1);
}

// For the encoders.
INLINE int nearest(float x) { return (int)floorf(CLAMP(x, -1e8f, 1e8f) + 0.5f); }

INLINE GLOBAL const u8 *pixel_at(GLOBAL const u8 *image, int width, int height, int x, int y) {
    return image + ((i64)MIN(y, height - 1) * width + MIN(x, width - 1)) * COLOURS;
}
