// A first look at images, before their residual is coded: each block's mean, activity and edges, and then the base.

#include "include/logs.h"
#include "methods/compact/input.h"

// A block's facts. The edges are the products of the changes in red, green and blue from one pixel to the next.
enum { CARED_PIXELS, SUMS, ACTIVITY = SUMS + 4, EDGES, BLOCK_FACTS = EDGES + 6 };

// One item per block. `facts` is float[block][BLOCK_FACTS]. The activity is the mean over the block's cells of the
// logarithm of their mean change plus `calm`, which has a number for each image.
KERNEL void survey_blocks(ITEM, GLOBAL const i64 *strip, int images, GLOBAL const int *settings,
                          GLOBAL const sample *source, GLOBAL const u8 *protect, GLOBAL const u8 *ignored,
                          GLOBAL const float *calm, GLOBAL float *facts) {
    Input in = input_for(strip, images, item, settings, source, protect, ignored);
    int colours = settings[COLOUR_COUNT], green = colours / 2, blue = colours - 1, last = settings[SOURCE_CHANNELS] - 1;
    int sums[4] = {0, 0, 0, 0}, cared = 0, cells = 0;
    float activity = 0.0f, edges[6] = {0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f};
    ROLLED for (int cell = 0; cell < BLOCK_CELLS; cell++) {
        int change = 0, cared_before = cared;
        ROLLED for (int y = cell / 4 * CELL; y < MIN(cell / 4 * CELL + CELL, in.height); y++)
            ROLLED for (int x = cell % 4 * CELL; x < MIN(cell % 4 * CELL + CELL, in.width); x++) {
                if (in.may_not_care && !is_cared(&in, x, y, 0)) continue;
                GLOBAL const sample *own = pixel_of(&in, x, y);
                int has_beside = x + 1 < in.width && (!in.may_not_care || is_cared(&in, x + 1, y, 0));
                int has_below = y + 1 < in.height && (!in.may_not_care || is_cared(&in, x, y + 1, 0));
                GLOBAL const sample *beside = own + has_beside * (last + 1);
                GLOBAL const sample *below = own + has_below * in.stride * (last + 1);
                int across = beside[green] - own[green], down = below[green] - own[green];
                sums[0] += own[0], sums[1] += own[green], sums[2] += own[blue], sums[3] += own[last], cared++;
                change += MAX(across, -across) + MAX(down, -down);
                if ((x ^ y) & 3) continue;  // a cell's diagonal is enough for the edges
                GLOBAL const sample *other = x & 1 ? beside : below;
                float r = other[0] - own[0], g = other[green] - own[green], b = other[blue] - own[blue];
                float weight = 1.0f / (sqrtf(r * r + g * g + b * b) + 5 * calm[in.image]);  // so no few edges decide
                edges[0] += weight * r * r, edges[1] += weight * r * g, edges[2] += weight * r * b;
                edges[3] += weight * g * g, edges[4] += weight * g * b, edges[5] += weight * b * b;
            }
        if (cared == cared_before) continue;
        activity += first_lane(log_f(splat_f((float)change / (cared - cared_before) + calm[in.image])));
        cells++;
    }
    facts += (i64)item * BLOCK_FACTS;
    facts[CARED_PIXELS] = cared, facts[ACTIVITY] = activity / MAX(cells, 1);
    UNROLL for (int c = 0; c < 4; c++) facts[SUMS + c] = sums[c];
    UNROLL for (int n = 0; n < 6; n++) facts[EDGES + n] = edges[n];
}

// Under a texel of the base, one channel's sum over the pixels that the base predicts. Gives their count.
INLINE float under_texel(GLOBAL const float *facts, GLOBAL const u8 *reads, StripImage image, int column, int row,
                         int channel, float *sum) {
    float count = *sum = 0.0f;
    if (column < 0 || row < 0 || column * BASE_SIDE >= image.width || row * BASE_SIDE >= image.height) return count;
    int tile = row / 2 * ((image.width + TILE_SIDE - 1) / TILE_SIDE) + column / 2;
    UNROLL for (int n = 0; n < 4; n++) {
        i64 block = image.first_item + tile * TILE_BLOCKS + (row % 2 * 2 + n / 2) * 4 + column % 2 * 2 + n % 2;
        if (reads && reads[block]) continue;
        count += facts[block * BLOCK_FACTS + CARED_PIXELS], *sum += facts[block * BLOCK_FACTS + SUMS + channel];
    }
    return count;
}

// One item per texel of the images' bases, as `texel_strip` counts them. A texel is a mean, moved away from its four
// neighbours by `sharpening` to make up for the blur of blending. One with nothing under it takes after its neighbours.
KERNEL void make_base(ITEM, GLOBAL const i64 *strip, GLOBAL const i64 *texel_strip, int images,
                      GLOBAL const int *settings, GLOBAL const float *facts, GLOBAL const u8 *reads, float sharpening,
                      GLOBAL sample *bases) {
    StripImage own = image_of_item(texel_strip, images, item), image = strip_image(strip, own.index);
    int across = (own.width + BASE_SIDE - 1) / BASE_SIDE, channels = settings[COLOUR_COUNT] + settings[HAS_ALPHA];
    int column = (item - own.first_item) % across, row = (item - own.first_item) / across;
    ROLLED for (int c = 0; c < channels; c++) {
        int channel = c == settings[COLOUR_COUNT] ? 3 : c;
        float sum, count = under_texel(facts, reads, image, column, row, channel, &sum), mean = sum / MAX(count, 1.0f);
        float contrast = 0.0f, sum_around = 0.0f, count_around = 0.0f;
        ROLLED for (int n = 0; n < 9; n++) {
            float others = under_texel(facts, reads, image, column + n % 3 - 1, row + n / 3 - 1, channel, &sum);
            sum_around += sum, count_around += others;
            if (n % 2 && others > 0.0f) contrast += mean - sum / others;
        }
        // Alpha is mostly flat, and a texel that overshoots would spoil that.
        float value = count > 0.0f ? mean + (channel < 3) * sharpening * contrast
                                   : sum_around / MAX(count_around, 1.0f);
        bases[(i64)item * channels + c] = (sample)CLAMP(value + 0.5f, 0.0f, (float)PEAK);
    }
}
