// One pixel or one filtered sample, for one kind of image. points.c has the arguments.

#include "resident/kind.h"

// A filtered sample blends four pixels, as `filter` does at mip 0.
INLINE void draw_point(const Points *p, Resident resident, int request) {
    Source source = source_of(resident);
    GLOBAL const int *image = source.image;
    float point[2], sums[4] = {0.0f, 0.0f, 0.0f, 0.0f}, colour_weight = 0.0f;
    int at[2], result[4] = {0, 0, 0, 0};
    UNROLL for (int axis = 0; axis < 2; axis++) {
        int side = image[WIDTH + axis];
        if (FILTERS) {
            Number given = read_number(p->xy, request * p->xy_step + axis * p->axis_step, p->xy_is_wide);
            if (!given.is_finite && p->fault) shared_min(p->fault, (u32)request);
            point[axis] = image[REPEAT] ? wrapped(given, side) : clamped(given, side);
            point[axis] = image[NEAREST] ? (int)point[axis] + 1.0f : point[axis] + 0.5f;
        } else {
            at[axis] = whole_position(p, request, axis, side);
        }
    }
    ROLLED for (int corner = 0; corner < (FILTERS ? 4 : 1); corner++) {
        float weight = 1.0f;
        UNROLL for (int axis = 0; axis < 2 * FILTERS; axis++) {
            int side = image[WIDTH + axis], far = corner >> axis & 1, whole = (int)point[axis];
            weight *= far ? point[axis] - whole : 1.0f - (point[axis] - whole);
            at[axis] = image[REPEAT] ? (whole - 1 + far + side) % side : CLAMP(whole - 1 + far, 0, side - 1);
        }
        if (weight <= 0.0f) continue;
        single_pixel(&source, at[0], at[1], result);
        float seen = OUT_ALPHA && image[COVERAGE] ? weight * result[COLOURS] : weight;
        as_result(result);
        colour_weight += seen;
        UNROLL for (int c = 0; c < RESULT_CHANNELS; c++) sums[c] += (c < RESULT_COLOURS ? seen : weight) * result[c];
    }
    UNROLL for (int c = 0; c < RESULT_CHANNELS; c++) {
        union { float value; int bits; } blended = {sums[c]};
        if (c < RESULT_COLOURS && colour_weight > 0.0f) blended.value /= colour_weight;
        i64 place = (i64)request * RESULT_CHANNELS + c;
        store_sample(p->out, place, FILTERS ? blended.bits : result[c], FILTERS ? AS_FLOATS : AS_SAMPLES);
    }
}
