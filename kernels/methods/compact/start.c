// What comes before the taps: the smooth base, and the cells as the base and the entries leave them.

#include "decode/compact_parts.h"
#include "methods/compact/cells.h"
#include "methods/compact/drawn.h"

// One item per texel of each image's base. moments is float[texel][CHANNELS + 1]: the means of its pixels, then the
// variance of their grey in code values.
KERNEL void base_moments(ITEM, GLOBAL const i64 *strip, int images, GLOBAL const sample *source, int channels,
                         GLOBAL float *moments) {
    StripImage image = image_of_item(strip, images, item);
    source += image.first_pixel * channels;
    int width = image.width, height = image.height, texel = item - image.first_item;
    int across = (width + BASE_SIDE - 1) / BASE_SIDE;
    int left = texel % across * BASE_SIDE, top = texel / across * BASE_SIDE;
    int sums[CHANNELS];
    float squares = 0.0f, each = 1.0f / (BASE_SIDE * BASE_SIDE);
    UNROLL for (int c = 0; c < CHANNELS; c++) sums[c] = 0;
    ROLLED for (int y = top; y < top + BASE_SIDE; y++)
        ROLLED for (int x = left; x < left + BASE_SIDE; x++)
            UNROLL for (int c = 0; c < CHANNELS; c++) {
                int value = stored_sample(source, width, height, channels, PREMULTIPLIED, x, y, c);
                sums[c] += value, squares += c == COLOURS / 2 ? (float)value * value : 0.0f;
            }
    moments += (i64)item * (CHANNELS + 1);
    UNROLL for (int c = 0; c < CHANNELS; c++) moments[c] = sums[c] * each;
    float grey = sums[COLOURS / 2] * each;
    moments[CHANNELS] = MAX(squares * each - grey * grey, 0.0f) * (TO_8_BIT * TO_8_BIT);
}

// One item per texel, as above: its means, less `sharpening` of each neighbour's along each axis.
KERNEL void sharpen_base(ITEM, GLOBAL const i64 *strip, int images, GLOBAL const float *moments, float sharpening,
                         GLOBAL sample *texels) {
    StripImage image = image_of_item(strip, images, item);
    int across = (image.width + BASE_SIDE - 1) / BASE_SIDE, down = (image.height + BASE_SIDE - 1) / BASE_SIDE;
    int x = (item - image.first_item) % across, y = (item - image.first_item) / across;
    UNROLL for (int c = 0; c < CHANNELS; c++) {
        float sum = 0.0f, own = 1.0f + 2.0f * sharpening;
        UNROLL for (int j = -1; j < 2; j++) UNROLL for (int i = -1; i < 2; i++) {
            i64 near = image.first_item + CLAMP(y + j, 0, down - 1) * across + CLAMP(x + i, 0, across - 1);
            sum += moments[near * (CHANNELS + 1) + c] * (i ? -sharpening : own) * (j ? -sharpening : own);
        }
        texels[(i64)item * CHANNELS + c] = (sample)CLAMP(sum + 0.5f, 0.0f, (float)PEAK);
    }
}

// One item per patch of the image: the source less its base, about mid-grey. out is sample[height][width][CHANNELS].
KERNEL void subtract_base(ITEM, GLOBAL const sample *source, int width, int height, int channels,
                          GLOBAL const sample *base, GLOBAL sample *out) {
    int across = (width + PATCH_WIDTH - 1) / PATCH_WIDTH;
    int left = item % across * PATCH_WIDTH, top = item / across * PATCH_HEIGHT;
    vi totals[CHANNELS];
    UNROLL for (int c = 0; c < CHANNELS; c++) totals[c] = splat_i(0);
    add_base(base, width, height, left, top, totals);
    UNROLL for (int c = 0; c < CHANNELS; c++) {
        lanes_i smooth = {sample_of(totals[c])};
        ROLLED EACH_LANE(lane) {
            int x = left + lane % PATCH_WIDTH, y = top + lane / PATCH_WIDTH;
            int rest = stored_sample(source, width, height, channels, 0, x, y, c) - smooth.at[lane] + (PEAK + 1) / 2;
            if (x < width && y < height) out[((i64)y * width + x) * CHANNELS + c] = (sample)CLAMP(rest, 0, PEAK);
        }
    }
}

// One item per cell of a batch's tiles in one strip, which come after `first_in_batch` others. Error shows most where
// the source is smooth, so a cell's weight rises there from 1 by up to `emphasis`; `calm` is the variance at half that.
// `importance`, laid out as `weights`, scales that. It and `protect`, which is laid out as the strip, may be null.
KERNEL void start_cells(ITEM, GLOBAL const int *shape, GLOBAL const u32 *maps, GLOBAL const u8 *pages,
                        GLOBAL const int *drawn, GLOBAL const i64 *strip, GLOBAL const sample *source, int channels,
                        GLOBAL const u8 *protect, GLOBAL const int *tiles, GLOBAL const int *order, int first,
                        int first_in_batch, GLOBAL const float *importance, float emphasis, float calm,
                        GLOBAL int *wanted, GLOBAL int *totals, GLOBAL u32 *masks, GLOBAL float *weights) {
    i64 among_tiles = order[first + first_in_batch + item / TILE_CELLS];
    StripImage image = strip_image(strip, tiles[among_tiles * TILE_FACTS + TILE_IMAGE]);
    Source untapped = drawn_image(shape, maps, pages, drawn, image.index);
    source += image.first_pixel * channels;
    if (protect) protect += image.first_pixel;
    int width = image.width, height = image.height, across = (width + TAP_TILE - 1) / TAP_TILE;
    int tile = tiles[among_tiles * TILE_FACTS + TILE_NUMBER], cell = item % TILE_CELLS;
    int left = tile % across * TAP_TILE + cell % 8 * CELL, top = tile / across * TAP_TILE + cell / 8 * CELL;
    i64 own = (i64)first_in_batch * TILE_CELLS + item;
    wanted += own * CELL_VALUES, totals += own * CELL_VALUES;

    u32 mask = 0;
    float sum = 0.0f, squares = 0.0f;
    ROLLED for (int at = 0; at < CELL_PIXELS; at++) {
        int x = left + at % CELL, y = top + at / CELL, is_inside = x < width && y < height;
        UNROLL for (int c = 0; c < CHANNELS; c++)
            wanted[c * CELL_PIXELS + at] = stored_sample(source, width, height, channels, PREMULTIPLIED, x, y, c);
        mask |= (u32)is_inside << at | (u32)(is_inside && protect && protect[(i64)y * width + x]) << (CELL_PIXELS + at);
        // An edge hides error beside it too, so each pixel brings a second one from the 8x8 around the cell.
        x = MAX(x + at % CELL - 2 + at / CELL % 2, 0), y = MAX(y + at / CELL - 2 + at % 2, 0);
        float grey = wanted[COLOURS / 2 * CELL_PIXELS + at] * TO_8_BIT;
        float near = stored_sample(source, width, height, channels, PREMULTIPLIED, x, y, COLOURS / 2) * TO_8_BIT;
        sum += grey + near, squares += grey * grey + near * near;
    }
    float mean = sum / (2 * CELL_PIXELS), variance = MAX(squares / (2 * CELL_PIXELS) - mean * mean, 0.0f);
    i64 among_all = among_tiles * TILE_CELLS + cell;
    weights[among_all] = (1.0f + emphasis * calm / (calm + variance)) * (importance ? importance[among_all] : 1.0f);
    masks[own] = mask;

    ROLLED for (int patch = 0; patch < CELL_PIXELS / LANES; patch++) {
        int i = patch % (CELL / PATCH_WIDTH) * PATCH_WIDTH, j = patch / (CELL / PATCH_WIDTH) * PATCH_HEIGHT;
        vi sums[CHANNELS];
        UNROLL for (int c = 0; c < CHANNELS; c++) sums[c] = splat_i(0);
        if (left + i < width && top + j < height) draw_untapped(&untapped, left + i, top + j, sums);
        UNROLL for (int c = 0; c < CHANNELS; c++) {
            lanes_i each = {sums[c]};
            UNROLL EACH_LANE(lane)
                totals[c * CELL_PIXELS + (j + lane / PATCH_WIDTH) * CELL + i + lane % PATCH_WIDTH] = each.at[lane];
        }
    }
}

// One item per cell of a batch. products is float[cell][CHANNELS][CHANNELS]: the residual's channels times each other,
// in squared code values, as means over its pixels within the image. Beyond the image they are -1.
KERNEL void cell_products(ITEM, GLOBAL const int *wanted, GLOBAL const int *totals, GLOBAL const u32 *masks,
                          GLOBAL float *products) {
    wanted += (i64)item * CELL_VALUES, totals += (i64)item * CELL_VALUES, products += (i64)item * CHANNELS * CHANNELS;
    float sums[CHANNELS * CHANNELS], pixels = count_bits(masks[item] & 0xffff);
    UNROLL for (int n = 0; n < CHANNELS * CHANNELS; n++) sums[n] = 0.0f;
    ROLLED for (int at = 0; at < CELL_PIXELS; at++) {
        float residual[CHANNELS], scale = (masks[item] >> at & 1) * (1.0f / (1 << (TOTAL_BITS - 8)));
        UNROLL for (int c = 0; c < CHANNELS; c++) {
            int total = CLAMP(totals[c * CELL_PIXELS + at], 0, 1 << TOTAL_BITS);
            residual[c] = ((wanted[c * CELL_PIXELS + at] << TOTAL_SHIFT) - total) * scale;
        }
        UNROLL for (int n = 0; n < CHANNELS * CHANNELS; n++) sums[n] += residual[n / CHANNELS] * residual[n % CHANNELS];
    }
    UNROLL for (int n = 0; n < CHANNELS * CHANNELS; n++) products[n] = pixels > 0.0f ? sums[n] / pixels : -1.0f;
}
