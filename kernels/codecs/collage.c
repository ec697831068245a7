// Draws overlapping pieces (pieces.h): the set codec's prediction, and one iteration of the fractal decoder.

#include "codecs/pieces.h"

#define CELL 8  // covers holds, for each cell of pixels, where its list of pieces begins in `lists`
enum { WIDTH, HEIGHT, SOURCE_WIDTH, SOURCE_HEIGHT, OUT_WIDTH, OUT_HEIGHT };  // `sizes`: as coded, and as drawn

// The source, and how it is zoomed: the ratios of the drawn size to the coded one and back, in 24 bits.
typedef struct { GLOBAL const sample *source; GLOBAL const int *sizes; i64 grow_x, grow_y, shrink_x, shrink_y; } View;
// The pieces, the value about which each one's gain turns, and the lists of those that meet each cell.
typedef struct { GLOBAL const int *pieces, *pivots, *covers, *lists; } Collage;

INLINE View view_of(GLOBAL const sample *source, GLOBAL const int *sizes, GLOBAL const i64 *ratios) {
    View view = {source, sizes, ratios[0], ratios[1], ratios[2], ratios[3]};
    return view;
}

// The source's planes under a point (dx, dy) 256ths of a pixel from a piece's centre.
INLINE void fetch(View view, GLOBAL const int *piece, int dx, int dy, int *values) {
    i64 u = mapped(piece[X], piece[XX], piece[XY], dx, dy), v = mapped(piece[Y], piece[YX], piece[YY], dx, dy);
    u = ((u + 128) * view.grow_x >> 24) - 128, v = ((v + 128) * view.grow_y >> 24) - 128;
    bicubic(view.source, view.sizes[SOURCE_WIDTH], view.sizes[SOURCE_HEIGHT], u, v, values);
}

// One item per piece: the mean of the first plane under the pixels that are at least half its own.
KERNEL void piece_means(ITEM, GLOBAL const sample *source, GLOBAL const int *sizes, GLOBAL const i64 *ratios,
                        GLOBAL const int *pieces, GLOBAL int *pivots) {
    View view = view_of(source, sizes, ratios);
    GLOBAL const int *piece = pieces + (i64)item * PIECE;
    int core = piece[SIDE] - piece[RAMP] / 2 * 2, sum = 0, wanted = 0, values[PAGE_COLOURS];
    UNROLL for (int c = 0; c < COLOURS; c++) wanted |= piece[TERMS_AT + c * COLOUR_TERMS + GAIN];
    for (int j = 0; j < core && wanted; j++)
        for (int i = 0; i < core; i++) {
            fetch(view, piece, (2 * i + 1 - core) * 128, (2 * j + 1 - core) * 128, values);
            sum += values[0];
        }
    pivots[item] = sum / (core * core);
}

// One pixel as drawn, in 256ths of a code value: the weighted mean of the pieces over it.
INLINE void blend(View view, Collage collage, int column, int row, int *pixel) {
    int x = (int)((256 * (i64)column + 128) * view.shrink_x >> 24);
    int y = (int)((256 * (i64)row + 128) * view.shrink_y >> 24);
    int cell = y / 256 / CELL * ((view.sizes[WIDTH] + CELL - 1) / CELL) + x / 256 / CELL, total = 0;
    UNROLL for (int c = 0; c < COLOURS; c++) pixel[c] = 0;
    for (int n = collage.covers[cell]; n < collage.covers[cell + 1]; n++) {
        GLOBAL const int *piece = collage.pieces + (i64)collage.lists[n] * PIECE;
        int reach = 128 * piece[SIDE], dx = x - 256 * piece[LEFT] - reach, dy = y - 256 * piece[TOP] - reach;
        if (dx < -reach || dx >= reach || dy < -reach || dy >= reach) continue;
        int weight = weight_in_piece(dx, dy, piece[SIDE], piece[RAMP]), values[PAGE_COLOURS];
        fetch(view, piece, dx, dy, values);
        UNROLL for (int c = 0; c < COLOURS; c++) {
            GLOBAL const int *terms = piece + TERMS_AT + c * COLOUR_TERMS;
            int varying = terms[GAIN] * (values[c % PAGE_COLOURS] - collage.pivots[collage.lists[n]]);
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
    Collage collage = {pieces, pivots, covers, lists};
    int pixel[COLOURS], column = item % sizes[OUT_WIDTH], row = item / sizes[OUT_WIDTH];
    blend(view_of(source, sizes, ratios), collage, column, row, pixel);
    UNROLL for (int c = 0; c < COLOURS; c++) image[(i64)item * COLOURS + c] = (u8)((pixel[c] + 128) >> 8);
}

// One item per texel of a grey source of half the drawn size: its next state, and how far that has moved.
KERNEL void draw_source(ITEM, GLOBAL const sample *source, GLOBAL const int *sizes, GLOBAL const i64 *ratios,
                        GLOBAL const int *pieces, GLOBAL const int *pivots, GLOBAL const int *covers,
                        GLOBAL const int *lists, GLOBAL sample *next, GLOBAL u8 *moves) {
    Collage collage = {pieces, pivots, covers, lists};
    int sum = 2, pixel[COLOURS];
    ROLLED for (int part = 0; part < 4; part++) {
        int column = MIN(item % sizes[SOURCE_WIDTH] * 2 + (part & 1), sizes[OUT_WIDTH] - 1);
        int row = MIN(item / sizes[SOURCE_WIDTH] * 2 + (part >> 1), sizes[OUT_HEIGHT] - 1);
        blend(view_of(source, sizes, ratios), collage, column, row, pixel);
        sum += pixel[0];
    }
    int move = sum / 4 - source[item];
    next[item] = (sample)(sum / 4), moves[item] = (u8)MIN(MAX(move, -move), 255);
}
