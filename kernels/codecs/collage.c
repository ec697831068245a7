// Draws overlapping pieces (pieces.h): the set codec's prediction, and one iteration of the fractal decoder.

#include "codecs/pieces.h"

#define CELL 8  // covers holds, for each cell of pixels, where its list of pieces begins in `lists`
enum { WIDTH, HEIGHT, SOURCE_WIDTH, SOURCE_HEIGHT, OUT_WIDTH, OUT_HEIGHT };  // `sizes`: as coded, and as drawn

// Ratios of the drawn size to the coded one and back, in 24 bits.
typedef struct { i64 grow_x, grow_y, shrink_x, shrink_y; } Zoom;

INLINE Zoom zoom_of(GLOBAL const i64 *ratios) {
    Zoom zoom = {ratios[0], ratios[1], ratios[2], ratios[3]};
    return zoom;
}

INLINE void fetch(GLOBAL const sample *source, GLOBAL const int *sizes, Zoom zoom, GLOBAL const int *piece, int dx,
                  int dy, int *values) {
    i64 u = mapped(piece[X], piece[XX], piece[XY], dx, dy), v = mapped(piece[Y], piece[YX], piece[YY], dx, dy);
    u = ((u + 128) * zoom.grow_x >> 24) - 128, v = ((v + 128) * zoom.grow_y >> 24) - 128;
    bicubic(source, sizes[SOURCE_WIDTH], sizes[SOURCE_HEIGHT], u, v, values);
}

// One item per piece: the mean of the first plane under the pixels that are at least half its own.
KERNEL void piece_means(ITEM, GLOBAL const sample *source, GLOBAL const int *sizes, GLOBAL const i64 *ratios,
                        GLOBAL const int *pieces, GLOBAL int *pivots) {
    GLOBAL const int *piece = pieces + (i64)item * PIECE;
    int core = piece[SIDE] - piece[RAMP] / 2 * 2, sum = 0, wanted = 0, values[PAGE_COLOURS];
    UNROLL for (int c = 0; c < COLOURS; c++) wanted |= piece[TERMS_AT + c * COLOUR_TERMS + GAIN];
    for (int j = 0; j < core && wanted; j++)
        for (int i = 0; i < core; i++) {
            fetch(source, sizes, zoom_of(ratios), piece, (2 * i + 1 - core) * 128, (2 * j + 1 - core) * 128, values);
            sum += values[0];
        }
    pivots[item] = sum / (core * core);
}

// One pixel as drawn, in 256ths of a level: the weighted mean of the pieces over it.
INLINE void blend(GLOBAL const sample *source, GLOBAL const int *sizes, Zoom zoom, GLOBAL const int *pieces,
                  GLOBAL const int *pivots, GLOBAL const int *covers, GLOBAL const int *lists, int column, int row,
                  int *pixel) {
    int x = (int)((256 * (i64)column + 128) * zoom.shrink_x >> 24);
    int y = (int)((256 * (i64)row + 128) * zoom.shrink_y >> 24);
    int cell = y / 256 / CELL * ((sizes[WIDTH] + CELL - 1) / CELL) + x / 256 / CELL, total = 0;
    UNROLL for (int c = 0; c < COLOURS; c++) pixel[c] = 0;
    for (int n = covers[cell]; n < covers[cell + 1]; n++) {
        GLOBAL const int *piece = pieces + (i64)lists[n] * PIECE;
        int reach = 128 * piece[SIDE], dx = x - 256 * piece[LEFT] - reach, dy = y - 256 * piece[TOP] - reach;
        if (dx < -reach || dx >= reach || dy < -reach || dy >= reach) continue;
        int weight = weight_in_piece(dx, dy, piece[SIDE], piece[RAMP]), values[PAGE_COLOURS];
        fetch(source, sizes, zoom, piece, dx, dy, values);
        UNROLL for (int c = 0; c < COLOURS; c++) {
            GLOBAL const int *terms = piece + TERMS_AT + c * COLOUR_TERMS;
            int varying = terms[GAIN] * (values[c % PAGE_COLOURS] - pivots[lists[n]]);
            varying += terms[SLOPE_X] * dx + terms[SLOPE_Y] * dy;
            pixel[c] += weight * CLAMP(terms[OFFSET] + ((varying + 128) >> 8), 0, WHITE);
        }
        total += weight;
    }
    UNROLL for (int c = 0; c < COLOURS; c++) pixel[c] = (pixel[c] + total / 2) / MAX(total, 1);
}

// One item per pixel as drawn.
KERNEL void draw_pixels(ITEM, GLOBAL const sample *source, GLOBAL const int *sizes, GLOBAL const i64 *ratios,
                        GLOBAL const int *pieces, GLOBAL const int *pivots, GLOBAL const int *covers,
                        GLOBAL const int *lists, GLOBAL u8 *image) {
    int pixel[COLOURS], column = item % sizes[OUT_WIDTH], row = item / sizes[OUT_WIDTH];
    blend(source, sizes, zoom_of(ratios), pieces, pivots, covers, lists, column, row, pixel);
    UNROLL for (int c = 0; c < COLOURS; c++) image[(i64)item * COLOURS + c] = (u8)((pixel[c] + 128) >> 8);
}

// One item per texel of a grey source of half the drawn size: its next state, and how far that has moved.
KERNEL void draw_source(ITEM, GLOBAL const sample *source, GLOBAL const int *sizes, GLOBAL const i64 *ratios,
                        GLOBAL const int *pieces, GLOBAL const int *pivots, GLOBAL const int *covers,
                        GLOBAL const int *lists, GLOBAL sample *next, GLOBAL u8 *moves) {
    int sum = 2, pixel[COLOURS];
    ROLLED for (int part = 0; part < 4; part++) {
        int column = MIN(item % sizes[SOURCE_WIDTH] * 2 + (part & 1), sizes[OUT_WIDTH] - 1);
        int row = MIN(item / sizes[SOURCE_WIDTH] * 2 + (part >> 1), sizes[OUT_HEIGHT] - 1);
        blend(source, sizes, zoom_of(ratios), pieces, pivots, covers, lists, column, row, pixel);
        sum += pixel[0];
    }
    int move = sum / 4 - source[item];
    next[item] = (sample)(sum / 4), moves[item] = (u8)MIN(MAX(move, -move), 255);
}
