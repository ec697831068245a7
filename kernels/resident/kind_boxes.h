// What resized.c needs of one kind of image.

#include "resident/kind.h"
#if LANES == 1
#include "decode/column.h"
#else
#include "decode/rectangle.h"
#endif

INLINE void measure(Image *image) {
    Source source = source_of(image->resident);
    image->width = source.image[WIDTH], image->height = source.image[HEIGHT];
}

// With one lane, each member of the team takes one column, and its pixels are packed in place of their totals.
INLINE void draw_part(const Image *image, const Target *target) {
    const Rectangle *r = &target->in_image;
    Source source = source_of(image->resident);
#if LANES == 1
    int x = target->left + own_team().member, *column = target->chunk->columns[own_team().member].words;
    if (x < r->left || x >= r->right) return;
    draw_column(&source, x, r->top, r->bottom, column);
    ROLLED for (int y = r->top; y < r->bottom; y++) {
        int pixel[4];
        column_pixel(&source, column, y, pixel);
        as_result(pixel);
        store_pixel(target, x, y, pixel);
    }
#else
    draw_rectangle(&source, r->left, r->top, r->right, r->bottom, target);
#endif
}
