// Entries that read a shared page, each of whose texels is itself a base plus a residual.
//
// Further constant: SHARED, if the image's do.

#include "decode/stream.h"
#include "include/cubic.h"

#ifndef SHARED
#define SHARED 0
#endif
#define SHAPE_NUMBERS (LAYOUT + 4 * FIELD_COLUMNS * 16)  // after these, `shape` has the shared page's `image`

INLINE Source shared_page(const Source *s) {
    Source page = {s->shape, s->map, s->pages, s->shape + SHAPE_NUMBERS, s->tables};
    return page;
}

// Where the pixel at this column and row of a block falls on the page, in 256ths of a texel.
INLINE int page_u(const Block *b, int column, int row) {
    int u = WARP(b->field[X], b->field[XX], b->field[XY], 2 * column + 1 - b->size, 2 * row + 1 - b->size);
    return CLAMP(u, 0, (b->width - 1) * 256);
}

INLINE int page_v(const Block *b, int column, int row) {
    int v = WARP(b->field[Y], b->field[YX], b->field[YY], 2 * column + 1 - b->size, 2 * row + 1 - b->size);
    return CLAMP(v, 0, (b->height - 1) * 256);
}

// The weights of the four texels around a position, each four times.
INLINE GLOBAL const int *cubic_weights(GLOBAL const int *tables, int position, int side) {
    return tables + CUBICS_AT + CUBIC_WORDS * (CUBIC_PHASE(position) + (AT_AN_EDGE(position, side) ? 64 : 0));
}
