// Many images as the decoder takes them. They have the same pages and layout, and may have maps of their own.
//
// `drawn` is int[image][DRAWN_NUMBERS]: where its map starts in `maps`, then what image.h calls `image`, but for mips.

#include "decode/image.h"

#define DRAWN_NUMBERS (1 + MIPS)

INLINE Source drawn_image(GLOBAL const int *shape, GLOBAL const u32 *maps, GLOBAL const u8 *pages,
                          GLOBAL const int *drawn, int index) {
    GLOBAL const int *row = drawn + (i64)index * DRAWN_NUMBERS;
    Source source = {shape, maps + row[0], pages, row + 1};
    return source;
}
