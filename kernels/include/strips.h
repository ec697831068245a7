// A strip: images that lie end to end in one buffer, so that one launch serves them all.
//
// `strip` is i64[image][STRIP_COLUMNS]; see Strip.table.

enum { STRIP_FIRST_ITEM, STRIP_FIRST_PIXEL, STRIP_WIDTH, STRIP_HEIGHT, STRIP_COLUMNS };

typedef struct { i64 first_pixel; int width, height, index, first_item; } StripImage;

INLINE StripImage strip_image(GLOBAL const i64 *strip, int index) {
    GLOBAL const i64 *row = strip + (i64)index * STRIP_COLUMNS;
    StripImage image = {row[STRIP_FIRST_PIXEL], (int)row[STRIP_WIDTH], (int)row[STRIP_HEIGHT], index,
                        (int)row[STRIP_FIRST_ITEM]};
    return image;
}

INLINE StripImage image_of_item(GLOBAL const i64 *strip, int images, int item) {
    int low = 0, high = images - 1;
    while (low < high) {
        int middle = (low + high + 1) / 2;
        if (strip[(i64)middle * STRIP_COLUMNS + STRIP_FIRST_ITEM] <= item) low = middle;
        else high = middle - 1;
    }
    return strip_image(strip, low);
}
