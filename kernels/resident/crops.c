// Rectangles of one size, from any images of a resident collection.

#include "decode/kept_column.h"
#include "decode/packed.h"
#include "resident/table.h"

// With one lane a part is a block, and has an item for each of its columns.
#define PART_ITEMS (LANES == 1 ? 16 : 1)
#define CROP_SPAN (LANES == 1 ? 16 : PACKED_WIDTH)  // pixels a side of a part

typedef struct { i64 x, y; int width, height, column, row, number; GLOBAL u32 *fault; KeptColumn *kept; } Request;
typedef struct { GLOBAL void *out; i64 first, channel_step; int pixel_step, width, type, left, top; } Target;

INLINE i64 place_in(const Target *t, int x, int y) {
    return t->first + ((i64)(y - t->top) * t->width + x - t->left) * t->pixel_step;
}

#if LANES > 1
INLINE void store_lanes(const Target *t, i64 at, vi samples, int count, int type) {
    lanes_i bits = {type == AS_SAMPLES ? samples : share_bits(samples, type)};
    GLOBAL void *out = t->out;
    int step = t->pixel_step;
    if (step == 1 && count >= LANES) EACH_LANE(lane) store_sample(out, at + lane, bits.at[lane], type);
    else for (int lane = 0; lane < MIN(count, LANES); lane++) store_sample(out, at + lane * step, bits.at[lane], type);
}

OUTLINED void store_row(const Target *t, int x, int y, int count, const int *packed) {
    i64 at = place_in(t, x, y);
    if (t->type == AS_SAMPLES && t->channel_step == 1) {
        store_pixels((GLOBAL u8 *)t->out + at * (RESULT_DEPTH / 8), packed, count, RESULT_CHANNELS, RESULT_DEPTH);
        return;
    }
    ROLLED for (int c = 0; c < RESULT_CHANNELS; c++)
        for (int first = 0; first < count; first += LANES) {
            vi words = load_i(packed + c * RESULT_DEPTH / 32 * PACKED_WORD_STRIDE + first);
            vi samples = words >> c * RESULT_DEPTH % 32 & RESULT_PEAK;
            i64 own = at + c * t->channel_step + first * t->pixel_step;
            if (t->type == AS_FLOATS) store_lanes(t, own, samples, count - first, AS_FLOATS);
            else if (t->type == AS_HALVES) store_lanes(t, own, samples, count - first, AS_HALVES);
            else store_lanes(t, own, samples, count - first, AS_SAMPLES);
        }
}

OUTLINED void clear_rectangle(const Target *t, int left, int top, int right, int bottom) {
    for (int y = top; y < bottom; y++)
        for (int x = left; x < right; x++)
            for (int c = 0; c < RESULT_CHANNELS; c++)
                store_sample(t->out, place_in(t, x, y) + c * t->channel_step, 0, t->type);
}
#endif

#include "resident/kind_crops.h" KINDS

// Each crop has `across` by `down` parts, from the corner of the block in which it starts.
// ids is [crops] and xy [crops][2], with these steps between their integers. out is
// [crop][y][x][channel], or with `is_planar` [crop][channel][y][x]. What lies beyond its image is 0.
KERNEL void crops(ITEM, GLOBAL const int *table, int images, GLOBAL const int *shapes, GLOBAL const u8 *data,
                  GLOBAL const void *ids, int ids_are_wide, i64 id_step, GLOBAL const void *xy, int xy_is_wide,
                  i64 xy_step, i64 axis_step, int width, int height, int across, int down, int type, int is_planar,
                  GLOBAL void *out, GLOBAL u32 *fault) {
    int crop = item / PART_ITEMS / (across * down), part = item / PART_ITEMS % (across * down);
    int column = part % across * CROP_SPAN + item % PART_ITEMS, row = part / across * CROP_SPAN;
    Resident resident = {row_of(table, images, read_integer(ids, crop * id_step, ids_are_wide)), shapes, data};
    i64 x = read_integer(xy, crop * xy_step, xy_is_wide), y = read_integer(xy, crop * xy_step + axis_step, xy_is_wide);
    i64 area = (i64)width * height;
    KEPT(KeptColumn, kept, 1);
    Request request = {x, y, width, height, column, row, crop, fault, kept};
    Target target = {out, crop * area * RESULT_CHANNELS, is_planar ? area : 1, is_planar ? 1 : RESULT_CHANNELS, width,
                     type, 0, 0};
#define DRAW(n) if (KINDS == 1 || resident.row[ROW_KIND] == n) draw_crop_##n(resident, target, request);
    EACH_OF_KINDS(DRAW)
}
