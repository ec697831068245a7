// Single pixels, or with the constant FILTERS filtered samples, from any images of a resident collection.
//
// It has one lane: a point's time goes into parsing its block's stream, which is serial.

#include "decode/numbers.h"
#include "resident/table.h"

typedef struct {
    GLOBAL const int *table, *shapes;
    GLOBAL const u8 *data;
    GLOBAL const void *ids, *xy;
    i64 id_step, xy_step, axis_step;
    int count, images, ids_are_wide, xy_is_wide;
    GLOBAL void *out;
    GLOBAL u32 *fault;
} Points;

INLINE Resident resident_for(const Points *p, int request) {
    i64 id = read_integer(p->ids, request * p->id_step, p->ids_are_wide);
    Resident resident = {row_of(p->table, p->images, id), p->shapes, p->data};
    return resident;
}

INLINE int whole_position(const Points *p, int request, int axis, int side) {
    i64 given = read_integer(p->xy, request * p->xy_step + axis * p->axis_step, p->xy_is_wide);
    return held_within(given, side - 1, p->fault, request);
}

#include "resident/kind_points.h" KINDS

// One item for each of the `count` points. ids is [count] and xy [count][2], with these steps between their numbers.
// out is [count][RESULT_CHANNELS]. Positions and results are floats with FILTERS, and else integers.
KERNEL void points(ITEM, GLOBAL const int *table, int images, GLOBAL const int *shapes, GLOBAL const u8 *data,
                   GLOBAL const void *ids, int ids_are_wide, i64 id_step, GLOBAL const void *xy, int xy_is_wide,
                   i64 xy_step, i64 axis_step, int count, GLOBAL void *out, GLOBAL u32 *fault) {
    Points p = {table, shapes, data, ids, xy, id_step, xy_step, axis_step, count, images, ids_are_wide, xy_is_wide,
                out, fault};
    Resident resident = resident_for(&p, item);
#define DRAW(n) if (KINDS == 1 || resident.row[ROW_KIND] == n) draw_point_##n(&p, resident, item);
    EACH_OF_KINDS(DRAW)
}
