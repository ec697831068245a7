// Decodes the images of a strip in one launch, each from its own map, by the decoder's own code.

#include "decode/compact.c"
#include "include/strips.h"
#include "methods/compact/drawn.h"

// One item per span x span square of each image. `out` is laid out as the strip.
KERNEL void reconstruct_strip(ITEM, GLOBAL const i64 *strip, int images, GLOBAL const int *shape,
                              GLOBAL const u32 *maps, GLOBAL const u8 *pages, GLOBAL const int *drawn, int span,
                              GLOBAL sample *out) {
    StripImage image = image_of_item(strip, images, item);
    Source source = drawn_image(shape, maps, pages, drawn, image.index);
    reconstruct_compact(item - image.first_item, worker, shape, source.map, pages, source.image, 0, 0, image.width,
                        image.height, span, out + image.first_pixel * OUT_CHANNELS);
}
