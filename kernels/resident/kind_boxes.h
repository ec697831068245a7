// What resized.c needs of one kind of image.

#include "resident/kind.h"
#if LANES > 1
#include "decode/rectangle.h"
#endif

INLINE void measure(Image *image) {
    Source source = source_of(image->resident);
    image->width = source.image[WIDTH], image->height = source.image[HEIGHT];
}

// A window of a shared page beside one of the image, both with alpha, would not fit in the registers. Each pixel there
// costs a window of the page anyway.
#define WINDOW_SIDE (SHARED && ALPHA ? 1 : CELL)

// With one lane, the members of the team take the windows in turn.
INLINE void draw_part(const Image *image, const Target *target) {
    const Rectangle *r = &target->in_image;
#if LANES == 1
    for (int place = own_team().member;; place += TEAM) {
        int down = (r->bottom - 1) / WINDOW_SIDE - r->top / WINDOW_SIDE + 1;
        int left = (r->left / WINDOW_SIDE + place / down) * WINDOW_SIDE;
        int top = (r->top / WINDOW_SIDE + place % down) * WINDOW_SIDE;
        if (left >= r->right) return;
        Source source = source_of(image->resident);
        Pixels window;
        residual_window(&source, left, top, WINDOW_SIDE, &window);
        ROLLED for (int n = 0; n < WINDOW_SIDE * WINDOW_SIDE; n++) {
            int x = left + n % WINDOW_SIDE, y = top + n / WINDOW_SIDE, pixel[4];
            int is_wanted = x >= r->left && x < r->right && y >= r->top && y < r->bottom;
            next_pixel(&source, &window, WINDOW_SIDE, x, y, is_wanted, pixel);
            as_result(pixel);
            if (is_wanted) store_pixel(target, x, y, pixel);
        }
    }
#else
    Source source = source_of(image->resident);
    draw_rectangle(&source, r->left, r->top, r->right, r->bottom, target);
#endif
}
