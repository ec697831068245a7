// What resized.c needs of one kind of image. A position or a rectangle lies in the image.

#include "resident/kind.h"
#if LANES > 1
#include "decode/rectangle.h"
#endif

INLINE void measure(Image *image) {
    Source source = source_of(image->resident);
    image->width = source.image[WIDTH], image->height = source.image[HEIGHT];
}

#if LANES == 1
INLINE void draw_pixel(Resident resident, int x, int y, int *pixel) {
    Source source = source_of(resident);
    single_pixel(&source, x, y, pixel), as_result(pixel);
}
#else
INLINE void draw_part(Resident resident, int left, int top, int right, int bottom, const Target *target) {
    Source source = source_of(resident);
    draw_rectangle(&source, left, top, right, bottom, target);
}
#endif
