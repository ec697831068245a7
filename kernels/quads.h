// The search's view of a page: one grey level per texel, stored with its right, lower and diagonal neighbours in
// one word, so that a bilinear sample is one read.

typedef struct { vf value, along_x, along_y; } Slope;

INLINE Slope sample_quads(GLOBAL const int *quads, int width, int height, vf x, vf y) {
    x = clamp_f(x, 0.0f, (float)(width - 1)), y = clamp_f(y, 0.0f, (float)(height - 1));
    vi column = to_i(x), row = to_i(y), quad = gather_i(quads, row * width + column);
    vf fx = x - to_f(column), fy = y - to_f(row);
    vf top_left = to_f(quad & 255), bottom_left = to_f((quad >> 16) & 255);
    vf top_step = to_f((quad >> 8) & 255) - top_left, bottom_step = to_f((quad >> 24) & 255) - bottom_left;
    vf top = top_left + fx * top_step;
    Slope s;
    s.along_y = bottom_left + fx * bottom_step - top;
    s.along_x = top_step + fy * (bottom_step - top_step);
    s.value = top + fy * s.along_y - 128.0f;
    return s;
}
