// An item's part of a crop, for one kind of image. crops.c says what an item is.

#include "resident/kind.h"
#if LANES > 1
#include "decode/rectangle.h"
#endif

INLINE void draw_crop(Resident resident, Target target, Request request) {
    Source source = source_of(resident);
    int image_width = source.image[WIDTH], image_height = source.image[HEIGHT];
    int left = target.left = held_within(request.x, image_width - request.width, request.fault, request.number);
    int top = target.top = held_within(request.y, image_height - request.height, request.fault, request.number);
    int right = left + request.width, bottom = top + request.height;
#if LANES == 1
    int x = left - left % WARP_WIDTH + request.column, y = top - top % WARP_HEIGHT + request.row;
    int pixel[4] = {0, 0, 0, 0};
    if (x < left || x >= right || y < top || y >= bottom) return;
    if (x < image_width && y < image_height) single_pixel(&source, x, y, pixel), as_result(pixel);
    i64 at = place_in(&target, x, y);
    UNROLL for (int c = 0; c < RESULT_CHANNELS; c++) {
        int bits = target.type == AS_SAMPLES ? pixel[c] : share_bits(pixel[c], target.type);
        store_sample(target.out, at + c * target.channel_step, bits, target.type);
    }
#else
    left += request.column, right = MIN(right, left + CROP_SPAN);
    top += request.row, bottom = MIN(bottom, top + CROP_SPAN);
    if (right > image_width || bottom > image_height) clear_rectangle(&target, left, top, right, bottom);
    right = MIN(right, image_width), bottom = MIN(bottom, image_height);
    if (left < right && top < bottom) draw_rectangle(&source, left, top, right, bottom, &target);
#endif
}
