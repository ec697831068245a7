// Random access to the compact form: any rectangle of pixels, of one image or of many.

#include "include/strips.h"

#if LANES == 1
#define MOST_CHANNELS (COLOURS + ALPHA)
#include "decode/kept_column.h"
#include "decode/column.h"
#else
#include "decode/image.h"
#include "decode/packed.h"
#endif

typedef struct { GLOBAL sample *out; int left, top, width; } Target;

INLINE GLOBAL sample *place_in(const Target *t, int x, int y) {
    return t->out + ((i64)(y - t->top) * t->width + x - t->left) * OUT_CHANNELS;
}

#if LANES == 1
// The rectangle must be part of one column of a block.
INLINE void draw_rectangle(const Source *s, int left, int top, int right, int bottom, const Target *target) {
    KEPT(KeptColumn, column, 1);
    draw_column(s, left, top, bottom, column->words);
    ROLLED for (int y = top; y < bottom; y++) {
        int pixel[4];
        column_pixel(s, column->words, y, pixel);
        UNROLL for (int c = 0; c < OUT_CHANNELS; c++) place_in(target, left, y)[c] = (sample)pixel[c];
    }
}
#else
#define RESULT_CHANNELS OUT_CHANNELS
#define RESULT_DEPTH DEPTH

INLINE void as_result(vi *pixel) {}

INLINE void store_row(const Target *t, int x, int y, int count, const int *packed) {
    store_pixels((GLOBAL u8 *)place_in(t, x, y), packed, count, OUT_CHANNELS, DEPTH);
}

#include "decode/rectangle.h"
#endif

// A row of `regions`: where its image's map starts in `map`, the region's corner, and what image.h calls `image`.
enum { REGION_MAP, REGION_LEFT, REGION_TOP, REGION_IMAGE, REGION_NUMBERS = REGION_IMAGE + MIPS };

// Regions of images that have one `shape` and the same pages. `out` holds them as the strip says. Each has an item for
// every span x span square of its image that it meets. With one lane the span is a block, and has an item for each
// column, so that the threads which parse one stream run side by side.
KERNEL void reconstruct_compact(ITEM, GLOBAL const i64 *strip, int images, GLOBAL const int *regions,
                                GLOBAL const int *shape, GLOBAL const u32 *map, GLOBAL const u8 *pages,
                                GLOBAL const int *tables, int span, GLOBAL sample *out) {
    StripImage own = image_of_item(strip, images, item);
    GLOBAL const int *region = regions + (i64)own.index * REGION_NUMBERS;
    Source source = {shape, map + region[REGION_MAP], pages, region + REGION_IMAGE, tables};
    Target target = {out + own.first_pixel * OUT_CHANNELS, region[REGION_LEFT], region[REGION_TOP], own.width};
    int right = target.left + own.width, bottom = target.top + own.height;
    int square_items = LANES == 1 ? BLOCK_SIDE : 1, square = (item - own.first_item) / square_items;
    int across = (right - 1) / span - target.left / span + 1;
    int x = (target.left / span + square % across) * span + item % square_items;
    int y = (target.top / span + square / across) * span;
    int left = MAX(x, target.left), top = MAX(y, target.top);
    right = MIN(x + span / square_items, right), bottom = MIN(y + span, bottom);
    if (left < right && top < bottom) draw_rectangle(&source, left, top, right, bottom, &target);
}
