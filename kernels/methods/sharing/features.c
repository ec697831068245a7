// Grey pyramids, and the corners by which two views of one thing are first brought together.
//
// A feature is the strongest corner in one square of an octave, turned towards its brighter side. Its descriptor is 8x8
// samples of the next octave, less their mean and their slope, at one length. Reversing its rows gives the descriptor
// of the mirrored image.

#include "include/quads.h"

#define SIDE 8
#define TERMS_OF_FEATURE (SIDE * SIDE)
#define WORDS_OF_FEATURE (TERMS_OF_FEATURE / 4)
#define LENGTH 256.0f  // of a descriptor
#define REACH 5  // texels, of the disc that gives a feature its direction

enum { FEATURE_X, FEATURE_Y, FEATURE_COS, FEATURE_SIN, STRENGTH, FEATURE_NUMBERS };

INLINE int quad_at(GLOBAL const int *quads, int width, int height, int x, int y) {
    return quads[CLAMP(y, 0, height - 1) * width + CLAMP(x, 0, width - 1)];
}

// One item per texel of the smaller octave, which is filtered by 1 3 3 1 along each axis.
KERNEL void halve_octave(ITEM, GLOBAL const int *quads, int first, int width, int height, GLOBAL u8 *greys) {
    int across = (width + 1) / 2, x = item % across * 2, y = item / across * 2, sum = 0;
    UNROLL for (int j = 0; j < 4; j++) UNROLL for (int i = 0; i < 4; i++)
        sum += (quad_at(quads + first, width, height, x + i - 1, y + j - 1) & 255) * (i % 3 ? 3 : 1) * (j % 3 ? 3 : 1);
    greys[item] = (u8)((sum + 32) >> 6);
}

// One item per texel.
KERNEL void pack_quads(ITEM, GLOBAL const u8 *greys, int width, int height, int first, GLOBAL int *quads) {
    int right = item % width + 1 < width, below = item / width + 1 < height ? width : 0;
    quads[first + item] =
        greys[item] | greys[item + right] << 8 | greys[item + below] << 16 | (u32)greys[item + below + right] << 24;
}

// The harmonic mean of the slopes' energy along their two axes, over 4x4 quads around (x + 0.5, y + 0.5) - 0.5.
INLINE float corner_strength(GLOBAL const int *quads, int width, int x, int y) {
    int xx = 0, xy = 0, yy = 0;
    UNROLL for (int j = 0; j < 4; j++) UNROLL for (int i = 0; i < 4; i++) {
        u32 quad = quads[(y + j - 2) * width + x + i - 2];
        int falling = (int)(quad >> 24) - (int)(quad & 255), rising = (int)(quad >> 8 & 255) - (int)(quad >> 16 & 255);
        int weight = (i % 3 ? 2 : 1) * (j % 3 ? 2 : 1);
        xx += weight * falling * falling, xy += weight * falling * rising, yy += weight * rising * rising;
    }
    return ((float)xx * yy - (float)xy * xy) / (xx + yy + 1);
}

INLINE float grey_at(GLOBAL const int *quads, int width, int height, float x, float y) {
    Quads page = {quads, width, height};
    return first_lane(sample_quads(&page, splat_f(x), splat_f(y)).value);
}

// One item per square of `pitch` texels. `found` is float[item][FEATURE_NUMBERS], in this octave's texels.
KERNEL void find_corners(ITEM, GLOBAL const int *quads, int first, int width, int height, int pitch,
                         GLOBAL float *found) {
    quads += first, found += item * FEATURE_NUMBERS;
    int across = (width + pitch - 1) / pitch, left = item % across * pitch, top = item / across * pitch;
    int best_x = 0, best_y = 0;
    float best = 0.0f, towards_x = 0.0f, towards_y = 0.0f;
    ROLLED for (int y = MAX(top, REACH); y < MIN(top + pitch, height - REACH); y++)
        ROLLED for (int x = MAX(left, REACH); x < MIN(left + pitch, width - REACH); x++) {
            float strength = corner_strength(quads, width, x, y);
            if (strength > best) best = strength, best_x = x, best_y = y;
        }
    ROLLED for (int j = -REACH; j <= REACH; j++)
        ROLLED for (int i = -REACH; i <= REACH; i++) {
            int grey = quad_at(quads, width, height, best_x + i, best_y + j) & 255;
            int weight = MAX((REACH + 1) * (REACH + 1) - i * i - j * j, 0);
            towards_x += (float)(grey * weight * i), towards_y += (float)(grey * weight * j);
        }
    towards_x += towards_x == 0.0f && towards_y == 0.0f;
    float length = sqrtf(towards_x * towards_x + towards_y * towards_y);
    found[FEATURE_X] = best_x, found[FEATURE_Y] = best_y, found[STRENGTH] = best;
    found[FEATURE_COS] = towards_x / length, found[FEATURE_SIN] = towards_y / length;
}

// One item per feature; the quads are those of the octave above its own. `scratch` is float[item][TERMS_OF_FEATURE].
// A descriptor's terms are signed bytes, with 128 added.
KERNEL void describe(ITEM, GLOBAL const int *quads, int first, int width, int height, GLOBAL const float *found,
                     GLOBAL float *scratch, GLOBAL u8 *descriptors) {
    found += item * FEATURE_NUMBERS, scratch += item * TERMS_OF_FEATURE;
    float x = 0.5f * found[FEATURE_X] - 0.25f, y = 0.5f * found[FEATURE_Y] - 0.25f;
    float sum = 0.0f, slope = 0.0f, squares = 0.0f, middle = 0.5f * (SIDE - 1);
    ROLLED for (int n = 0; n < TERMS_OF_FEATURE; n++) {
        float i = n % SIDE - middle, j = n / SIDE - middle, c = found[FEATURE_COS], s = found[FEATURE_SIN];
        scratch[n] = grey_at(quads + first, width, height, x + c * i - s * j, y + s * i + c * j);
        sum += scratch[n], slope += scratch[n] * i;
    }
    slope /= TERMS_OF_FEATURE * (SIDE * SIDE - 1) / 12.0f;
    ROLLED for (int n = 0; n < TERMS_OF_FEATURE; n++) {
        scratch[n] -= sum / TERMS_OF_FEATURE + slope * (n % SIDE - middle);
        squares += scratch[n] * scratch[n];
    }
    float scale = LENGTH / sqrtf(squares + 1.0f);
    ROLLED for (int n = 0; n < TERMS_OF_FEATURE; n++)
        descriptors[item * TERMS_OF_FEATURE + n] = (u8)CLAMP(scratch[n] * scale + 128.5f, 1.0f, 255.0f);
}

INLINE int row_of(int row, int is_mirrored) { return SIDE * (is_mirrored ? SIDE - 1 - row : row); }

// From 0 for equal descriptors to 2 for unrelated ones.
INLINE float descriptor_distance(GLOBAL const u8 *one, GLOBAL const u8 *other, int is_mirrored) {
    int sum = 0;
    UNROLL for (int row = 0; row < SIDE; row++)
        for (int n = 0; n < SIDE; n++) {
            int apart = one[SIDE * row + n] - other[row_of(row, is_mirrored) + n];
            sum += apart * apart;
        }
    return sum / (LENGTH * LENGTH);
}

// One item per LANES features of `ours`, which is int[word][stride] and has their terms as signed bytes.
// A match is twice the index of the nearest of `theirs`, plus 1 if that is mirrored. All are of one length, so the
// nearest has the largest product.
KERNEL void match_features(ITEM, GLOBAL const int *ours, int stride, GLOBAL const u32 *theirs, int count,
                           GLOBAL int *matches, GLOBAL float *distances) {
    vi words[WORDS_OF_FEATURE], most = splat_i(-(1 << 30)), best = splat_i(0), bias = splat_i(0);
    UNROLL for (int n = 0; n < WORDS_OF_FEATURE; n++) {
        words[n] = load_i(ours + (i64)n * stride + item * LANES);
        bias = dot_bytes(bias, 0x80808080u, words[n]);
    }
    ROLLED for (int other = 0; other < 2 * count; other++) {
        vi product = -bias;
        int mirror = other % 2 * (WORDS_OF_FEATURE - 2);  // a row is two words
        UNROLL for (int n = 0; n < WORDS_OF_FEATURE; n++)
            product = dot_bytes(product, theirs[other / 2 * WORDS_OF_FEATURE + (n ^ mirror)], words[n]);
        best = pick_i(product > most, splat_i(other), best), most = max_i(product, most);
    }
    store_i(matches + item * LANES, best);
    store_f(distances + item * LANES, 2.0f - to_f(most) * (2.0f / (LENGTH * LENGTH)));
}

// One item per feature and its mirror image, numbered as matches are. Each bit of a code says on which side of a random
// plane the descriptor lies. `planes` is int[term][32], of 1 and -1.
KERNEL void hash_features(ITEM, GLOBAL const u8 *descriptors, GLOBAL const int *planes, GLOBAL u32 *codes) {
    GLOBAL const u8 *own = descriptors + (i64)(item / 2) * TERMS_OF_FEATURE;
    u32 code = 0;
    ROLLED for (int first = 0; first < 32; first += LANES) {
        lanes_i sums = {splat_i(0)};
        ROLLED for (int n = 0; n < TERMS_OF_FEATURE; n++)
            sums.all += (own[row_of(n / SIDE, item % 2) + n % SIDE] - 128) * load_i(planes + n * 32 + first);
        EACH_LANE(lane) code = 2 * code + (sums.at[lane] > 0);
    }
    codes[item] = code;
}

// One item per neighbouring pair of `order`, which has features numbered as matches are.
KERNEL void compare_in_order(ITEM, GLOBAL const u8 *descriptors, GLOBAL const int *order, GLOBAL float *distances) {
    int one = order[item], other = order[item + 1];
    distances[item] = descriptor_distance(descriptors + (i64)(one / 2) * TERMS_OF_FEATURE,
                                          descriptors + (i64)(other / 2) * TERMS_OF_FEATURE, (one ^ other) & 1);
}
