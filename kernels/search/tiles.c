// Cuts images into the encoder's tiles, and reduces each block to the one grey channel that the search sees.

#include "include/sampling.h"
#include "include/tiles.h"

// One item per pixel of the image's tiles. The edge repeats beyond the image. Error shows most where the image is
// smooth, so the weight rises there, by up to `emphasis` times the plain one; `calm` is the variance at half that.
// `protect` may be null.
KERNEL void cut_tiles(ITEM, GLOBAL const sample *image, int width, int height, int channels, GLOBAL const u8 *protect,
                      int premultiply, float emphasis, float calm, int side, int first_tile,
                      GLOBAL sample *pixels, GLOBAL u8 *weights) {
    int across = (width + side - 1) / side, tile = item / (side * side);
    int x = tile % across * side + item % side, y = tile / across * side + item / side % side;
    i64 from = (i64)MIN(y, height - 1) * width + MIN(x, width - 1), to = (i64)first_tile * side * side + item;
    UNROLL for (int c = 0; c < CHANNELS; c++) {
        u32 value = image[from * channels + c];
        if (ALPHA && premultiply && c < COLOURS) value = (value * image[from * channels + COLOURS] + PEAK / 2) / PEAK;
        pixels[to * CHANNELS + c] = (sample)value;
    }
    float squares = 0.0f, sum = 0.0f;
    for (int j = -3; j <= 3; j += 2)
        for (int i = -3; i <= 3; i += 2) {
            GLOBAL const sample *near =
                image + ((i64)CLAMP(y + j, 0, height - 1) * width + CLAMP(x + i, 0, width - 1)) * channels;
            float grey = near[COLOURS / 2] * TO_8_BIT;
            if (ALPHA && premultiply) grey *= near[COLOURS] * (1.0f / PEAK);
            sum += grey, squares += grey * grey;
        }
    float variance = MAX(squares / 16 - sum * sum / 256, 0.0f);
    int weight = MIN((int)(PLAIN_WEIGHT * (1.0f + emphasis * calm / (calm + variance)) + 0.5f), WEIGHT_BITS);
    weights[to] = (u8)(x >= width || y >= height ? 0 : weight | (protect && protect[from] ? PROTECTED : 0));
}

enum { MEAN, AXIS = 4, LOWEST = 8, HIGHEST, ENERGY, OFF_AXIS, HALVING_LOSS, STATISTICS };

// One item per node. Writes the block less its mean, projected on a colour axis, to guides, float[tier][tile][side]
// [side]. A grey page can take any colour, so the axis is the block's principal one; for colour pages it is grey.
// statistics is float[node][STATISTICS], in code values; the energies are sums over the block's samples.
KERNEL void project_blocks(ITEM, GLOBAL const sample *pixels, int side, int splits, int tiles, int principal,
                           float contrast, GLOBAL float *guides, GLOBAL float *statistics) {
    Node n = locate(item, side, splits);
    GLOBAL const sample *block = pixels + n.corner * CHANNELS;
    GLOBAL float *guide = guides + (i64)n.tier * tiles * side * side + n.corner,
                 *out = statistics + (i64)item * STATISTICS;
    float mean[CHANNELS], axis[CHANNELS], moments[CHANNELS][CHANNELS], count = n.size * n.size;
    UNROLL for (int c = 0; c < CHANNELS; c++) {
        mean[c] = 0.0f, axis[c] = 1.0f;
        UNROLL for (int d = 0; d < CHANNELS; d++) moments[c][d] = 0.0f;
    }
    for (int j = 0; j < n.size; j++)
        for (int i = 0; i < n.size; i++) {
            float v[CHANNELS];  // relative to the first pixel, which keeps the sums small
            UNROLL for (int c = 0; c < CHANNELS; c++)
                v[c] = (block[(j * side + i) * CHANNELS + c] - block[c]) * TO_8_BIT;
            UNROLL for (int c = 0; c < CHANNELS; c++) {
                mean[c] += v[c];
                UNROLL for (int d = 0; d < CHANNELS; d++) moments[c][d] += v[c] * v[d];
            }
        }
    float total = 0.0f, along = 0.0f;
    UNROLL for (int c = 0; c < CHANNELS; c++) {
        UNROLL for (int d = 0; d < CHANNELS; d++) moments[c][d] -= mean[c] * mean[d] / count;
        total += moments[c][c];
    }
    float chief[CHANNELS];
    UNROLL for (int c = 0; c < CHANNELS; c++) chief[c] = c < COLOURS ? 1.0f + 0.1f * c * c : 0.0f;
    for (int step = 0; step < 6; step++) {  // power iteration over the colours
        float next[COLOURS], length = 0.0f, sum = 0.0f;
        UNROLL for (int c = 0; c < COLOURS; c++) {
            next[c] = 1e-3f * chief[c];
            UNROLL for (int d = 0; d < COLOURS; d++) next[c] += moments[c][d] * chief[d];
            length += next[c] * next[c], sum += next[c];
        }
        along = sqrtf(MAX(length, 1e-20f));
        UNROLL for (int c = 0; c < COLOURS; c++) chief[c] = (sum < 0.0f ? -next[c] : next[c]) / along;
    }
    UNROLL for (int c = 0; c < CHANNELS; c++) {
        mean[c] = mean[c] / count + block[c] * TO_8_BIT;
        float share = !principal ? 1.0f / COLOURS : c < COLOURS ? chief[c] / sqrtf((float)COLOURS) : 1.0f;
        axis[c] = share / (1 + ALPHA);
    }
    float lowest = 0.0f, highest = 0.0f, loss = 0.0f;
    for (int j = 0; j < n.size; j++)
        for (int i = 0; i < n.size; i++) {
            float value = 0.0f;
            UNROLL for (int c = 0; c < CHANNELS; c++)
                value += axis[c] * (block[(j * side + i) * CHANNELS + c] * TO_8_BIT - mean[c]);
            guide[j * side + i] = value * contrast;
            lowest = MIN(lowest, value), highest = MAX(highest, value);
        }
    for (int j = 1; j < n.size - 1; j++)  // what interpolation cannot give back stands for the loss at half size
        for (int i = 1; i < n.size - 1; i++) {
            GLOBAL const float *g = guide + j * side + i;
            float miss = (*g - 0.25f * (g[-1] + g[1] + g[-side] + g[side])) / contrast;
            loss += miss * miss;
        }
    UNROLL for (int c = 0; c < 4; c++) {
        out[MEAN + c] = c < CHANNELS ? mean[c % CHANNELS] : 0.0f;
        out[AXIS + c] = c < COLOURS ? chief[c % CHANNELS] : 0.0f;
    }
    out[LOWEST] = lowest, out[HIGHEST] = highest, out[ENERGY] = total, out[HALVING_LOSS] = loss * COLOURS;
    out[OFF_AXIS] = MAX(total - along - (ALPHA ? moments[CHANNELS - 1][CHANNELS - 1] : 0.0f), 0.0f);
}

// One item per texel of the page: its word of quads.h.
KERNEL void make_quads(ITEM, GLOBAL const sample *page, int width, int height, float black, float contrast,
                       GLOBAL int *quads) {
    int x = item % width, y = item / width;
    u32 quad = 0;
    UNROLL for (int corner = 0; corner < 4; corner++) {
        GLOBAL const sample *texel =
            page + (MIN(y + (corner >> 1), height - 1) * width + MIN(x + (corner & 1), width - 1)) * PLANES;
        float grey = 0.0f;
        UNROLL for (int p = 0; p < PLANES; p++)
            grey += texel[p] * (TO_8_BIT / (1 + ALPHA) / (p < PAGE_COLOURS ? PAGE_COLOURS : 1));
        quad |= (u32)CLAMP((grey - black) * contrast + 0.5f, 0.0f, 255.0f) << 8 * corner;
    }
    quads[item] = (int)quad;
}

// One item per texel of a page that has grown: old rows are kept, and new ones hold square charts, each a copy of
// the node in `sources`, reduced if that is larger. The node's own match then points at its chart.
KERNEL void seed_charts(ITEM, GLOBAL const sample *old_page, int old_height, int width, int chart,
                         GLOBAL const int *sources, GLOBAL const sample *pixels, GLOBAL const float *statistics,
                         int side, int splits, float black, float contrast, GLOBAL sample *page, GLOBAL int *best) {
    int x = item % width, y = item / width - old_height;
    if (y < 0) {
        UNROLL for (int p = 0; p < PLANES; p++) page[item * PLANES + p] = old_page[item * PLANES + p];
        return;
    }
    int node = sources[y / chart * (width / chart) + x / chart];
    Node n = locate(node, side, splits);
    int reduce = n.size / chart;
    float value[CHANNELS];
    UNROLL for (int c = 0; c < CHANNELS; c++) value[c] = 0.0f;
    for (int j = 0; j < reduce; j++)
        for (int i = 0; i < reduce; i++) {
            i64 from = n.corner + (y % chart * reduce + j) * side + x % chart * reduce + i;
            UNROLL for (int c = 0; c < CHANNELS; c++)
                value[c] += pixels[from * CHANNELS + c] * (TO_8_BIT / (reduce * reduce));
        }
    if (PAGE_COLOURS == 1 && COLOURS == 3) {  // centred on mid grey, where the offsets are smallest
        GLOBAL const float *known = statistics + (i64)node * STATISTICS;
        float grey = 0.0f, middle = CLAMP(black + 128.0f / contrast, -known[LOWEST], 255.0f - known[HIGHEST]);
        UNROLL for (int c = 0; c < COLOURS; c++) grey += known[AXIS + c] * (value[c] - known[MEAN + c]);
        value[0] = middle + grey / sqrtf((float)COLOURS);
    }
    UNROLL for (int p = 0; p < PLANES; p++)
        page[item * PLANES + p] =
            (sample)CLAMP(value[p < PAGE_COLOURS ? p : CHANNELS - 1] / TO_8_BIT + 0.5f, 0.0f, (float)PEAK);
    if (x % chart == 0 && y % chart == 0) {
        GLOBAL int *match = best + (i64)node * FIELDS;
        match[X] = x * 256 + (chart - 1) * 128, match[Y] = (y + old_height) * 256 + (chart - 1) * 128;
        match[XX] = match[YY] = MATRIX_ONE / reduce, match[XY] = match[YX] = 0;
    }
}
