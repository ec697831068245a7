// Forssén and Johansson's search: local histograms of orientation, matched whatever their turn, then aligned.
//
// A field is float[y][x][16]. The Fourier transform of a histogram commutes with its blurring, so a field holds the
// transform: w0, then the real and imaginary parts of w1 to w5. circle is float[TURN][2], cosines and sines.

#define BINS 10
#define HARMONICS (BINS / 2)
#define TURN 1280  // a multiple of the bins, and of the 256 angles of a stream
#define TO_TURNS 0.15915494f
#define FIELD 16

INLINE GLOBAL const float *on_circle(GLOBAL const float *circle, float turns) {
    return circle + (int)((turns - floorf(turns)) * TURN + 0.5f) % TURN * 2;
}

INLINE GLOBAL const float *field_at(GLOBAL const float *fields, int width, int height, int x, int y, int scale) {
    return fields + ((scale * height + MIN(y, height - 1)) * width + MIN(x, width - 1)) * FIELD;
}

// One item per value of a field, for a part of the image.
KERNEL void spread_grey(ITEM, GLOBAL const u8 *grey, int stride, int left, int top, int width, GLOBAL float *field) {
    field[item] = grey[(i64)(top + item / FIELD / width) * stride + left + item / FIELD % width];
}

// One item per LANES values: a filter along one axis, whose taps are float[2 reach + 1][16]. The edge repeats.
KERNEL void filter_field(ITEM, GLOBAL const float *source, int width, int height, int vertical,
                         GLOBAL const float *taps, int reach, GLOBAL float *target) {
    int part = item * LANES % FIELD, pixel = item * LANES / FIELD, n = vertical ? pixel / width : pixel % width;
    vf sum = splat_f(0.0f);
    for (int k = -reach; k <= reach; k++) {
        int step = (CLAMP(n + k, 0, (vertical ? height : width) - 1) - n) * (vertical ? width : 1);
        sum += load_f(source + (pixel + step) * FIELD + part) * load_f(taps + (k + reach) * FIELD + part);
    }
    store_f(target + item * LANES, sum);
}

// One item per pixel, whose gradient is in its first two values. Its double angle is shared by two bins.
KERNEL void bin_orientations(ITEM, GLOBAL const float *circle, GLOBAL float *field) {
    GLOBAL float *own = field + item * FIELD;
    float strength = sqrtf(own[0] * own[0] + own[1] * own[1]);
    float at = (2.0f * TO_TURNS * atan2f(own[1], own[0] + 1e-9f) + 2.0f) * BINS;
    int bin = (int)at;
    float lower = strength * 0.5f * (1.0f + on_circle(circle, 0.5f * (at - bin))[0]), upper = strength - lower;
    own[0] = strength;
    for (int k = 1; k <= HARMONICS; k++) {
        GLOBAL const float *a = circle + k * bin % BINS * (TURN / BINS) * 2;
        GLOBAL const float *b = circle + k * (bin + 1) % BINS * (TURN / BINS) * 2;
        own[2 * k - 1] = lower * a[0] + upper * b[0], own[2 * k] = -lower * a[1] - upper * b[1];
    }
}

// One item per point, (x, y, scale) in fields, float[scale][y][x][16]: the magnitudes of its histogram's transform, as
// a unit vector of 16 values, of which value d goes to (item / run * 16 + d) * run + item % run.
KERNEL void describe_histograms(ITEM, GLOBAL const float *fields, int width, int height, GLOBAL const int *points,
                                int run, GLOBAL float *out) {
    GLOBAL const int *point = points + 3 * item;
    GLOBAL const float *own = field_at(fields, width, height, point[0], point[1], point[2]);
    float powers[HARMONICS + 1], sum = 1e-12f;
    UNROLL for (int k = 0; k <= HARMONICS; k++) {
        float real = own[MAX(2 * k - 1, 0)], imaginary = k ? own[2 * k] : 0.0f;
        powers[k] = (k % HARMONICS ? 2.0f : 1.0f) * (real * real + imaginary * imaginary);  // with its negative twin
        sum += powers[k];
    }
    UNROLL for (int d = 0; d < 16; d++)
        out[(item / run * 16 + d) * run + item % run] = d <= HARMONICS ? sqrtf(powers[MIN(d, HARMONICS)] / sum) : 0.0f;
}

// One item per block, match and mirror: equations 9 to 12 give the turn, up to a half. matches is the search's
// float[block][6][count], whose matrix holds the scale's number. Two candidates result, as int[4]: x, y, scale,
// and twice the angle plus the mirror.
KERNEL void align_histograms(ITEM, GLOBAL const float *fields, int width, int height, GLOBAL const int *points,
                             GLOBAL const float *matches, int count, GLOBAL const float *circle, GLOBAL int *found) {
    int mirror = item & 1, block = item / 2 / count;
    GLOBAL const float *match = matches + block * 6 * count + item / 2 % count;
    int x = MIN((int)match[0], width - 1), y = MIN((int)match[count], height - 1), scale = (int)match[2 * count];
    GLOBAL const float *h = field_at(fields, width, height, points[3 * block], points[3 * block + 1], 0);
    GLOBAL const float *g = field_at(fields, width, height, x, y, scale);
    float theta = 0.0f, sum_real = 1e-20f, sum_imaginary = 0.0f;
    for (int k = 1; k <= HARMONICS; k++) {
        float a = h[2 * k - 1], b = mirror ? -h[2 * k] : h[2 * k];
        float real = a * g[2 * k - 1] + b * g[2 * k], imaginary = b * g[2 * k - 1] - a * g[2 * k];
        float excess = TO_TURNS * atan2f(imaginary, real + 1e-20f) - k * theta;
        float size = sqrtf(real * real + imaginary * imaginary);
        GLOBAL const float *unwrapped = on_circle(circle, theta + (excess - floorf(excess + 0.5f)) / k);
        sum_real += size * unwrapped[0], sum_imaginary += size * unwrapped[1];
        theta = TO_TURNS * atan2f(sum_imaginary, sum_real);
    }
    UNROLL for (int half_turn = 0; half_turn < 2; half_turn++) {
        GLOBAL int *own = found + (2 * item + half_turn) * 4;
        own[0] = x, own[1] = y, own[2] = scale;
        own[3] = ((int)(128.0f * theta + 256.5f + 128 * half_turn) & 255) * 2 + mirror;
    }
}
