// Random access: any rectangle of pixels, straight from the pages and the map.

#include "decode/blocks.h"

// One item per span x span square that meets the region: a pixel on a GPU, a whole tile where there are lanes.
// out is sample[height][width][OUT_CHANNELS].
KERNEL void reconstruct(ITEM, GLOBAL const int *shape, GLOBAL const u32 *map, GLOBAL const u8 *pages, int map_size,
                        int start, int tiles_across, int left, int top, int width, int height, GLOBAL sample *out) {
    int span = LANES == 1 ? 1 : shape[TILE], unit = LANES == 1 ? 1 : span >> shape[SPLITS];
    int across = (left + width - 1) / span - left / span + 1, units = LANES == 1 ? 1 : 1 << 2 * shape[SPLITS];
    int span_x = (left / span + item % across) * span, span_y = (top / span + item / across) * span;
    int column = span_x / shape[TILE], row = span_y / shape[TILE];
    for (int z = 0; z < units;) {
        int x0 = span_x + even_bits(z) * unit, y0 = span_y + even_bits(z >> 1) * unit;
        Block block = find_block(shape, map, map_size, start, tiles_across, column, row, x0, y0);
        int side = MIN(block.size, span);
        int right = MIN(x0 + side - left, width), bottom = MIN(y0 + side - top, height);
        for (int y = y0 - top; y < bottom; y += PATCH_HEIGHT)
            for (int x = x0 - left; x < right; x += PATCH_WIDTH) {
                vi pixel[4];
                block_pixels(pages, &block, x + left - block.left, y + top - block.top, 0, 0, pixel);
                finish(pixel);
                store_patch(out, width, pixel, x, y, right, bottom);
            }
        z += MAX(units >> 2 * block.tier, 1);
    }
}
