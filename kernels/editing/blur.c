// One axis of a separable blur. Images are sample[y][x][CHANNELS].

#include "include/sampling.h"

// One item per pixel. The image's edge repeats.
KERNEL void tent_filter(ITEM, GLOBAL const sample *image, int width, int height, int vertical, float radius,
                        GLOBAL sample *out) {
    int at = vertical ? item / width : item % width, last = vertical ? height - 1 : width - 1;
    UNROLL for (int c = 0; c < CHANNELS; c++) {
        float sum = 0.0f, total = 0.0f;
        for (int n = -(int)radius; n <= (int)radius; n++) {
            i64 from = item + (i64)(CLAMP(at + n, 0, last) - at) * (vertical ? width : 1);
            float weight = radius - MAX(n, -n);
            sum += weight * image[from * CHANNELS + c], total += weight;
        }
        out[(i64)item * CHANNELS + c] = (sample)(sum / total + 0.5f);
    }
}
