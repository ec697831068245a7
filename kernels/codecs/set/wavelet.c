// The set codec's residual: an orthonormal colour transform, the 9/7 wavelet and a quantiser (docs/format/epz.md).
//
// Planes are int[COLOURS][height][width], in 64ths of a code value. All but `quantise_planes` is exact, in integers.

#define ROOT_THIRD 37837  // in 65536ths
#define ROOT_HALF 46341
#define ROOT_SIXTH 26755
#define LARGEST_COEFFICIENT (1 << 24)

INLINE int rounded(i64 value, int bits) { return (int)((value + ((i64)1 << (bits - 1))) >> bits); }

// One item per pixel: the image less the prediction.
KERNEL void split_colours(ITEM, GLOBAL const u8 *image, GLOBAL const u8 *prediction, int pixels, GLOBAL int *planes) {
    i64 d[COLOURS];
    UNROLL for (int c = 0; c < COLOURS; c++)
        d[c] = image[(i64)item * COLOURS + c] - prediction[(i64)item * COLOURS + c];
#if COLOURS == 3
    planes[item] = rounded((d[0] + d[1] + d[2]) * ROOT_THIRD, 10);
    planes[pixels + item] = rounded((d[0] - d[2]) * ROOT_HALF, 10);
    planes[2 * (i64)pixels + item] = rounded((d[0] - 2 * d[1] + d[2]) * ROOT_SIXTH, 10);
#else
    planes[item] = (int)d[0] * 64;
#endif
}

// One item per pixel: the prediction plus the planes.
KERNEL void join_colours(ITEM, GLOBAL const int *planes, GLOBAL const u8 *prediction, int pixels, GLOBAL u8 *image) {
#if COLOURS == 3
    i64 grey = (i64)planes[item] * ROOT_THIRD, warm = (i64)planes[pixels + item] * ROOT_HALF;
    i64 purple = (i64)planes[2 * (i64)pixels + item] * ROOT_SIXTH;
    i64 d[3] = {grey + warm + purple, grey - 2 * purple, grey - warm + purple};
#else
    i64 d[1] = {(i64)planes[item] * 65536};
#endif
    UNROLL for (int c = 0; c < COLOURS; c++) {
        int value = prediction[(i64)item * COLOURS + c] + rounded(d[c], 22);
        image[(i64)item * COLOURS + c] = (u8)CLAMP(value, 0, 255);
    }
}

INLINE int mirrored(int n, int length) {
    if (n >= 0 && n < length) return n;
    n = MAX(n, -n) % (2 * length - 2);
    return MIN(n, 2 * length - 2 - n);
}

// Where sample n goes when the even ones, the low band, come first.
INLINE int sorted(int n, int length) { return (n >> 1) + (n & 1) * ((length + 1) >> 1); }

// One item per sample of the planes' top-left `columns` x `rows`: one octave along one axis, forward or back.
// taps is int[2][5], from the centre outwards, for even and for odd samples.
KERNEL void filter_axis(ITEM, GLOBAL const int *source, int width, int height, int columns, int rows, int vertical,
                        int back, GLOBAL const int *taps, GLOBAL int *target) {
    int x = item % columns, y = item / columns, length = vertical ? rows : columns, n = vertical ? y : x;
    int stride = vertical ? width : 1, line = vertical ? x : y * width, at[9];
    UNROLL for (int k = 0; k < 9; k++) {
        int m = length > 1 ? mirrored(n + k - 4, length) : 0;
        at[k] = line + (back ? sorted(m, length) : m) * stride;
    }
    taps += 5 * (n & 1);
    UNROLL for (int c = 0; c < COLOURS; c++, source += width * height, target += width * height) {
        i64 sum = (i64)source[at[4]] * taps[0];
        UNROLL for (int k = 1; k < 5; k++) sum += ((i64)source[at[4 - k]] + source[at[4 + k]]) * taps[k];
        target[line + (back ? n : sorted(n, length)) * stride] = length > 1 ? rounded(sum, 16) : source[at[4]];
    }
}

// One item per coefficient. What is under `threshold` steps becomes 0. A lone coefficient is costly to code, so the
// threshold is higher by up to `lone_penalty` where the neighbours are small.
KERNEL void quantise_planes(ITEM, GLOBAL const int *planes, int width, int count, int step, float threshold,
                            float lone_penalty, GLOBAL int *codes) {
    float size = fabsf((float)planes[item]) / step, support = 0.0f;
    if (size >= threshold && size < threshold + lone_penalty) {
        for (int j = -2; j <= 2; j++)
            for (int i = -2; i <= 2; i++) {
                float other = fabsf((float)planes[CLAMP(item + j * width + i, 0, count - 1)]) / step;
                if (i || j) support += CLAMP(2.0f * other - 1.0f, 0.0f, 1.5f) / (i * i + j * j);
            }
    }
    int code = size < threshold + lone_penalty / (1.0f + support) ? 0 : MAX((int)(size + 0.43f), 1);
    codes[item] = planes[item] < 0 ? -code : code;
}

// One item per coefficient.
KERNEL void restore_planes(ITEM, GLOBAL const int *codes, int step, GLOBAL int *planes) {
    planes[item] = (int)CLAMP((i64)codes[item] * step, -LARGEST_COEFFICIENT, LARGEST_COEFFICIENT);
}

// One item per coefficient of the prediction: in quarter steps, as a context for the entropy coder.
KERNEL void coarsen_planes(ITEM, GLOBAL const int *planes, int step, GLOBAL int *guides) {
    guides[item] = 4 * planes[item] / step;
}
