// Random access to the compact form: any rectangle of pixels.

#include "decode/compact.h"

#if LANES > 1
#include "decode/packed.h"
#define RESULT_CHANNELS OUT_CHANNELS
#define RESULT_DEPTH DEPTH

typedef struct { GLOBAL sample *out; int left, top, width; } Target;

INLINE void as_result(vi *pixel) {}

INLINE void store_row(const Target *t, int x, int y, int count, const int *packed) {
    GLOBAL sample *first = t->out + ((i64)(y - t->top) * t->width + x - t->left) * OUT_CHANNELS;
    store_pixels((GLOBAL u8 *)first, packed, count, OUT_CHANNELS, DEPTH);
}

#include "decode/rectangle.h"
#endif

// One item per span x span square that meets the region: a pixel on a GPU, whole tiles where there are lanes.
// out is sample[height][width][OUT_CHANNELS].
KERNEL void reconstruct_compact(ITEM, GLOBAL const int *shape, GLOBAL const u32 *map, GLOBAL const u8 *pages,
                                GLOBAL const int *image, int left, int top, int width, int height, int span,
                                GLOBAL sample *out) {
    Source source = {shape, map, pages, image};
#if LANES == 1
    int pixel[4];
    single_pixel(&source, left + item % width, top + item / width, pixel);
    UNROLL for (int c = 0; c < OUT_CHANNELS; c++) out[(i64)item * OUT_CHANNELS + c] = (sample)pixel[c];
#else
    int across = (left + width - 1) / span - left / span + 1;
    int x = (left / span + item % across) * span, y = (top / span + item / across) * span;
    Target target = {out, left, top, width};
    int right = MIN(x + span, left + width), bottom = MIN(y + span, top + height);
    draw_rectangle(&source, MAX(x, left), MAX(y, top), right, bottom, &target);
#endif
}
