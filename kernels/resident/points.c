// Single pixels, or with the constant FILTERS filtered samples, from any images of a resident collection.
//
// Points share nothing, so this is built with one lane on every back end.

#include "decode/numbers.h"
#include "resident/table.h"

typedef struct { GLOBAL const void *xy; i64 first, axis_step; int is_wide, number; GLOBAL u32 *fault; } Request;

#if LANES == 1
#include "resident/kind_points.h" KINDS
#endif

// One item per point. ids is [items] and xy [items][2], with these steps between their numbers. out is
// [items][RESULT_CHANNELS]. Positions and results are floats with FILTERS, and else integers.
KERNEL void points(ITEM, GLOBAL const int *table, int images, GLOBAL const int *shapes, GLOBAL const u8 *data,
                   GLOBAL const void *ids, int ids_are_wide, i64 id_step, GLOBAL const void *xy, int xy_is_wide,
                   i64 xy_step, i64 axis_step, GLOBAL void *out, GLOBAL u32 *fault) {
#if LANES == 1
    Resident resident = {row_of(table, images, read_integer(ids, item * id_step, ids_are_wide)), shapes, data};
    Request request = {xy, item * xy_step, axis_step, xy_is_wide, item, fault};
    int result[4] = {0, 0, 0, 0};
#define DRAW(n) if (KINDS == 1 || resident.row[ROW_KIND] == n) draw_point_##n(resident, request, result);
    EACH_OF_KINDS(DRAW)
    UNROLL for (int c = 0; c < RESULT_CHANNELS; c++)
        store_sample(out, (i64)item * RESULT_CHANNELS + c, result[c], FILTERS ? AS_FLOATS : AS_SAMPLES);
#endif
}
