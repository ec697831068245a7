// Random access: pixels and filtered samples, straight from the pages and the map.
//
// Further constants: OUT_ALPHA (the image has an alpha channel, opaque if the pages have none), PREMULTIPLIED.
// Every index that comes from the map is clamped, so no file can steer a read outside a buffer.

#include "sampling.h"

#define OUT_CHANNELS (COLOURS + OUT_ALPHA)
#define PATCH_WIDTH (LANES >= 8 ? 4 : LANES == 4 ? 2 : 1)  // the lanes cover a small rectangle of one block
#define PATCH_HEIGHT (LANES / PATCH_WIDTH)

// `shape` holds these, then the layout.
enum { PAGE_COUNT, PAGE_WIDTH, PAGE_HEIGHT, TILE, SPLITS, WORDS, PIVOT, LUMA_CHROMA, COPIES, MAP_WORDS, LAYOUT };

typedef struct {
    int left, top, size;
    int copy;  // the first texel of a verbatim block, or -1
    int field[FIELDS];
} Block;

INLINE Block find_block(GLOBAL const int *shape, GLOBAL const u32 *map, int start, int tiles_across, int x, int y) {
    Block block;
    int tile = shape[TILE], words = shape[WORDS], level = 0;
    int column = x / tile, row = y / tile, index = row * tiles_across + column;
    block.left = column * tile, block.top = row * tile, block.size = tile;
    u32 at = start + index * words;
    if (shape[SPLITS]) {
        u32 splits = map[start + 2 * index];
        int node = 0, place = 0;
        while (level < shape[SPLITS] && (splits >> node & 1)) {
            block.size >>= 1, level++;
            int right = x >= block.left + block.size, below = y >= block.top + block.size;
            block.left += right * block.size, block.top += below * block.size;
            place = 4 * count_bits(splits & ((1u << node) - 1)) + 1 + right + 2 * below;
            node = 4 * node + 1 + right + 2 * below;
        }
        at = map[start + 2 * index + 1] + (u32)(place - count_bits(splits & ((1u << MIN(node, 21)) - 1))) * words;
    }
    GLOBAL const u32 *entry = map + MIN(at, (u32)(shape[MAP_WORDS] - words));
    GLOBAL const int *layout = shape + LAYOUT + level * FIELDS * FIELD_COLUMNS;
    UNROLL for (int f = 0; f < FIELDS; f++) {
        GLOBAL const int *field = layout + f * FIELD_COLUMNS;
        u64 pair = entry[field[SHIFT] >> 5] | (u64)entry[(field[SHIFT] >> 5) + 1] << 32;  // the map has spare words
        block.field[f] = field[BASE] + field[STEP] * ((int)(pair >> (field[SHIFT] & 31)) & field[LARGEST_CODE]);
    }
    if (COLOURS == 3 && shape[LUMA_CHROMA]) {
        TO_RGB(int, block.field + GAIN);
        TO_RGB(int, block.field + OFFSET);
    }
    block.field[PAGE] = CLAMP(block.field[PAGE], 0, shape[PAGE_COUNT] - 1);
    block.copy = shape[COPIES] && (entry[0] & 1) ? (int)MIN(entry[1], 1u << 30) : -1;
    return block;
}

// The stored channels of the block's pixels (i, j).
INLINE void block_pixels(GLOBAL const int *shape, GLOBAL const u8 *pages, const Block *block, vi i, vi j, vi *pixel) {
    int width = shape[PAGE_WIDTH], height = shape[PAGE_HEIGHT];
    if (block->copy >= 0) {
        vi first = block->copy + (j * block->size + i) * (COLOURS / PAGE_COLOURS);
        UNROLL for (int c = 0; c < CHANNELS; c++) {
            vi texel = first + (c < COLOURS && PAGE_COLOURS == 1 ? c : 0);
            texel = min_i(texel, splat_i(shape[PAGE_COUNT] * width * height - 1));
            pixel[c] = gather_bytes(pages, texel * TEXEL_BYTES + PLANE_OF(c) * DEPTH / 8) & PEAK;
        }
        return;
    }
    const int *field = block->field;
    vi dx = i * 2 - (block->size - 1), dy = j * 2 - (block->size - 1), values[PLANES];
    fetch(pages + field[PAGE] * width * height * TEXEL_BYTES, width, height,
          WARP(field[X], field[XX], field[XY], dx, dy), WARP(field[Y], field[YX], field[YY], dx, dy), values);
    UNROLL for (int c = 0; c < CHANNELS; c++)
        pixel[c] = shade(values[PLANE_OF(c)], splat_i(field[GAIN + TERM_OF(c)]), splat_i(field[OFFSET + TERM_OF(c)]),
                         shape[PIVOT]);
}

// Makes stored channels the image's own: straight colour, and an opaque alpha where none is stored.
INLINE void finish(vi *pixel) {
#if PREMULTIPLIED
    lanes_i alpha, colour;
    alpha.all = pixel[COLOURS];
    UNROLL for (int c = 0; c < COLOURS; c++) {
        colour.all = min_i(pixel[c], alpha.all);
        EACH_LANE(lane) colour.at[lane] = ((u32)colour.at[lane] * PEAK + alpha.at[lane] / 2) / MAX(alpha.at[lane], 1);
        pixel[c] = colour.all;
    }
#elif OUT_ALPHA && !ALPHA
    pixel[COLOURS] = splat_i(PEAK);
#endif
}

// Writes the patch whose corner is (x, y), as far as it lies in [left, right) x [top, bottom).
INLINE void store_patch(GLOBAL sample *out, int stride, const vi *pixel, int x, int y, int left, int top, int right,
                        int bottom) {
#if DEPTH == 8 && OUT_CHANNELS == 3 && LANES >= 8
    if (x >= left && y >= top && x + PATCH_WIDTH <= right && y + PATCH_HEIGHT <= bottom) {
        lanes_i rgb;
        rgb.all = pixel[0] | pixel[1] << 8 | pixel[2] << 16;
        UNROLL for (int row = 0; row < PATCH_HEIGHT; row++) {
            GLOBAL u8 *to = out + ((i64)(y + row) * stride + x) * 3;
            UNROLL for (int n = 0; n < 3; n++) store_bytes(to + 3 * n, rgb.at[4 * row + n]);
            store_bytes(to + 8, (u32)rgb.at[4 * row + 2] >> 16 | (u32)rgb.at[4 * row + 3] << 8);
        }
        return;
    }
#endif
    UNROLL for (int c = 0; c < OUT_CHANNELS; c++) {
        lanes_i channel;
        channel.all = pixel[c];
        EACH_LANE(lane) {
            int column = x + lane % PATCH_WIDTH, row = y + lane / PATCH_WIDTH;
            if (column >= left && column < right && row >= top && row < bottom)
                out[((i64)row * stride + column) * OUT_CHANNELS + c] = (sample)channel.at[lane];
        }
    }
}

// One item per span x span square that meets the region: a pixel on a GPU, a whole tile where there are lanes.
// out is sample[height][width][OUT_CHANNELS].
KERNEL void reconstruct(ITEM, GLOBAL const int *shape, GLOBAL const u32 *map, GLOBAL const u8 *pages, int start,
                        int tiles_across, int left, int top, int width, int height, GLOBAL sample *out) {
    int span = LANES == 1 ? 1 : shape[TILE], unit = LANES == 1 ? 1 : span >> shape[SPLITS];
    int across = (left + width - 1) / span - left / span + 1, units = LANES == 1 ? 1 : 1 << 2 * shape[SPLITS];
    int span_x = (left / span + item % across) * span, span_y = (top / span + item / across) * span;
    for (int z = 0; z < units;) {
        int x0 = span_x + even_bits(z) * unit, y0 = span_y + even_bits(z >> 1) * unit;
        Block block = find_block(shape, map, start, tiles_across, x0, y0);
        int side = MIN(block.size, span);
        int right = MIN(x0 + side - left, width), bottom = MIN(y0 + side - top, height);
        for (int y = y0 - top; y < bottom; y += PATCH_HEIGHT)
            for (int x = x0 - left; x < right; x += PATCH_WIDTH) {
                vi pixel[4];
                block_pixels(shape, pages, &block, (lane_index() & (PATCH_WIDTH - 1)) + (x + left - block.left),
                             lane_index() / PATCH_WIDTH + (y + top - block.top), pixel);
                finish(pixel);
                store_patch(out, width, pixel, x, y, 0, 0, right, bottom);
            }
        int covered = 1;
        for (int size = unit; size < side; size *= 2) covered *= 4;
        z += covered;
    }
}

// One item per position. Each of the four nearest pixels goes through the map by itself, so the blend is
// continuous across block borders. With `coverage`, colour is weighed by alpha. out is float[items][OUT_CHANNELS].
KERNEL void filter(ITEM, GLOBAL const int *shape, GLOBAL const u32 *map, GLOBAL const u8 *pages, int start,
                   int tiles_across, int width, int height, int coverage, GLOBAL const float *xy, GLOBAL float *out) {
    float x = CLAMP(xy[2 * (i64)item] - 0.5f, 0.0f, (float)(width - 1));
    float y = CLAMP(xy[2 * (i64)item + 1] - 0.5f, 0.0f, (float)(height - 1));
    float sums[OUT_CHANNELS], colour_weight = 0.0f;
    UNROLL for (int c = 0; c < OUT_CHANNELS; c++) sums[c] = 0.0f;
    for (int tap = 0; tap < 4; tap++) {
        int column = MIN((int)x + (tap & 1), width - 1), row = MIN((int)y + (tap >> 1), height - 1);
        float fx = x - (int)x, fy = y - (int)y, weight = (tap & 1 ? fx : 1.0f - fx) * (tap >> 1 ? fy : 1.0f - fy);
        Block block = find_block(shape, map, start, tiles_across, column, row);
        vi pixel[4];
        block_pixels(shape, pages, &block, splat_i(column - block.left), splat_i(row - block.top), pixel);
        finish(pixel);
        float seen = OUT_ALPHA && coverage ? weight * first_lane(to_f(pixel[COLOURS])) : weight;
        colour_weight += seen;
        UNROLL for (int c = 0; c < OUT_CHANNELS; c++) sums[c] += (c < COLOURS ? seen : weight) * first_lane(to_f(pixel[c]));
    }
    UNROLL for (int c = 0; c < OUT_CHANNELS; c++)
        out[(i64)item * OUT_CHANNELS + c] = c < COLOURS && colour_weight > 0.0f ? sums[c] / colour_weight : sums[c];
}
