// Several images in one buffer, so that a launch can work on all of them.
//
//   table   int[octave][image][PLACE_NUMBERS]   where each image starts, in pixels, and its size
//   blocks  int[3][stride]                      each block's image, and the x and y of its corner
//   affines float[AFFINE_TERMS][stride]         from an image's pixels to a reference's texels, both at octave 0, with
//                                               centres at whole numbers. So any block can try another's as it is.
//
// The lanes run along the blocks, and `stride` is a multiple of the widest lanes.

enum { FIRST_PIXEL, VIEW_WIDTH, VIEW_HEIGHT, PLACE_NUMBERS };
enum { U_BY_X, U_BY_Y, V_BY_X, V_BY_Y, U_AT_ZERO, V_AT_ZERO, AFFINE_TERMS };

typedef struct { vi image, left, top, first, width, height; } ViewBlocks;

// `table` is that of one octave.
INLINE ViewBlocks load_blocks(GLOBAL const int *blocks, int stride, int at, GLOBAL const int *table) {
    ViewBlocks b;
    b.image = load_i(blocks + at), b.left = load_i(blocks + stride + at), b.top = load_i(blocks + 2 * stride + at);
    b.first = gather_i(table + FIRST_PIXEL, b.image * PLACE_NUMBERS);
    b.width = gather_i(table + VIEW_WIDTH, b.image * PLACE_NUMBERS);
    b.height = gather_i(table + VIEW_HEIGHT, b.image * PLACE_NUMBERS);
    return b;
}

// The index of the blocks' pixels at this column and row. `is_inside` is 1, or 0 where the image has ended.
INLINE vi pixel_index(const ViewBlocks *b, int column, int row, vf *is_inside) {
    vi x = b->left + column, y = b->top + row;
    *is_inside = pick_f((x < b->width) & (y < b->height), splat_f(1.0f), splat_f(0.0f));
    return b->first + min_i(y, b->height - 1) * b->width + min_i(x, b->width - 1);
}

// Where the blocks' centres fall, as the matrix and then u and v, from `affine` or back to it.
INLINE void move_origin(vf *affine, vf x, vf y) {
    affine[U_AT_ZERO] += affine[U_BY_X] * x + affine[U_BY_Y] * y;
    affine[V_AT_ZERO] += affine[V_BY_X] * x + affine[V_BY_Y] * y;
}
