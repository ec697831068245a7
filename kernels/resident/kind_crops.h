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
    int cell_x = left - left % BLOCK_SIDE + request.column, cell_y = top - top % BLOCK_SIDE + request.row;
    if (cell_x + CELL <= left || cell_x >= right || cell_y + CELL <= top || cell_y >= bottom) return;
    Pixels window;
    residual_window(&source, cell_x, cell_y, CELL, &window);
    ROLLED for (int n = 0; n < WINDOW_PIXELS; n++) {
        int x = cell_x + n % CELL, y = cell_y + n / CELL, pixel[4];
        int is_in_crop = x >= left && x < right && y >= top && y < bottom;
        int is_in_image = x < image_width && y < image_height;
        next_pixel(&source, &window, CELL, x, y, is_in_crop && is_in_image, pixel);
        as_result(pixel);
        if (is_in_crop) UNROLL for (int c = 0; c < RESULT_CHANNELS; c++) {
            int bits = !is_in_image ? 0 : target.type == AS_SAMPLES ? pixel[c] : share_bits(pixel[c], target.type);
            store_sample(target.out, place_in(&target, x, y) + c * target.channel_step, bits, target.type);
        }
    }
#else
    // Parts meet at the borders of blocks, so that none is decoded twice.
    int x = left - left % BLOCK_SIDE + request.column, y = top - top % BLOCK_SIDE + request.row;
    left = MAX(left, x), right = MIN(right, x + CROP_SPAN);
    top = MAX(top, y), bottom = MIN(bottom, y + CROP_SPAN);
    if (right > image_width || bottom > image_height) clear_rectangle(&target, left, top, right, bottom);
    right = MIN(right, image_width), bottom = MIN(bottom, image_height);
    if (left < right && top < bottom) draw_rectangle(&source, left, top, right, bottom, &target);
#endif
}
