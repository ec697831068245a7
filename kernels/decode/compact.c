// Random access to the compact form: any rectangle of pixels.

#include "decode/compact.h"

// One item per span x span square that meets the region: a pixel on a GPU, a whole tile where there are lanes.
// out is sample[height][width][OUT_CHANNELS].
KERNEL void reconstruct_compact(ITEM, GLOBAL const int *shape, GLOBAL const u32 *map, GLOBAL const u8 *pages,
                                GLOBAL const int *image, int left, int top, int width, int height, GLOBAL sample *out) {
    Source source = {shape, map, pages, image};
    int span = LANES == 1 ? 1 : TAP_TILE, across = (left + width - 1) / span - left / span + 1;
    int span_x = (left / span + item % across) * span, span_y = (top / span + item / across) * span;
    KeptCells kept;
    forget_cells(&kept);
    for (int y = MAX(span_y, top - top % PATCH_HEIGHT); y < MIN(span_y + span, top + height); y += PATCH_HEIGHT)
        for (int x = MAX(span_x, left - left % PATCH_WIDTH); x < MIN(span_x + span, left + width); x += PATCH_WIDTH) {
            vi pixel[4];
            compact_pixels(&source, &kept, x, y, pixel);
            finish(pixel);
            store_patch(out, width, pixel, x - left, y - top, width, height);
        }
}
