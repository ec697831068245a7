// An item's part of a crop, for one kind of image. crops.c says what an item is.

#include "resident/kind.h"
#if LANES == 1
#include "decode/column.h"
#else
#include "decode/rectangle.h"
#endif

INLINE void draw_crop(Resident resident, Target target, Request request) {
    Source source = source_of(resident);
    int image_width = source.image[WIDTH], image_height = source.image[HEIGHT];
    int left = target.left = held_within(request.x, image_width - request.width, request.fault, request.number);
    int top = target.top = held_within(request.y, image_height - request.height, request.fault, request.number);
    int right = left + request.width, bottom = top + request.height;
    // Parts meet at the borders of blocks, so that none is decoded twice.
    int x = left - left % BLOCK_SIDE + request.column, y = top - top % BLOCK_SIDE + request.row;
    left = MAX(left, x), right = MIN(right, x + CROP_SPAN / PART_ITEMS);
    top = MAX(top, y), bottom = MIN(bottom, y + CROP_SPAN);
#if LANES == 1
    if (left >= right) return;
    int drawn_bottom = x < image_width ? MIN(bottom, image_height) : top;
    if (top < drawn_bottom) draw_column(&source, x, top, drawn_bottom, request.kept->words);
    ROLLED for (y = top; y < bottom; y++) {
        int pixel[4] = {0, 0, 0, 0};
        if (y < drawn_bottom) column_pixel(&source, request.kept->words, y, pixel), as_result(pixel);
        UNROLL for (int c = 0; c < RESULT_CHANNELS; c++) {
            int bits = target.type == AS_SAMPLES ? pixel[c] : share_bits(pixel[c], target.type);
            store_sample(target.out, place_in(&target, x, y) + c * target.channel_step, bits, target.type);
        }
    }
#else
    if (right > image_width || bottom > image_height) clear_rectangle(&target, left, top, right, bottom);
    right = MIN(right, image_width), bottom = MIN(bottom, image_height);
    if (left < right && top < bottom) draw_rectangle(&source, left, top, right, bottom, &target);
#endif
}
