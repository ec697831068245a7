// The decoder of one kind of image in a collection. A kernel has a copy of this for each kind.

#if LANES == 1
#include "decode/pixels.h"
#else
#include "decode/stream.h"
#endif

INLINE Source source_of(Resident r) {
    GLOBAL const u32 *map = (GLOBAL const u32 *)(r.data + address_in(r.row, ROW_MAP));
    GLOBAL const u8 *pages = r.data + address_in(r.row, ROW_PAGES);
    Source source = {r.shapes + TABLE_WORDS + r.row[ROW_SHAPE], map, pages, r.row + ROW_IMAGE, r.shapes};
    return source;
}

// Grey is repeated, a missing alpha is opaque, and 8 bits are stretched to 16. Labels keep their numbers.
INLINE void as_result(vi *pixel) {
    vi alpha = OUT_ALPHA ? pixel[COLOURS] : splat_i(PEAK);
    UNROLL for (int c = COLOURS; c < RESULT_COLOURS; c++) pixel[c] = pixel[0];
    pixel[RESULT_COLOURS] = alpha;
    UNROLL for (int c = 0; c < RESULT_CHANNELS; c++)
        if (!KEEPS_NUMBERS || c == RESULT_COLOURS) pixel[c] *= RESULT_PEAK / PEAK;
}
