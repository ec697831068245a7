// The search's view of a page: one grey value per texel, stored with its right, lower and diagonal neighbours in
// one word, so that a bilinear sample is one read.
//
// A sample is a long chain of dependent steps: place, read, blend. Loops that take each step for several samples before
// the next keep a CPU far busier than loops over sample_quads.

typedef struct { GLOBAL const int *quads; int width, height; } Quads;
typedef struct { vi texel; vf fx, fy; } Place;
typedef struct { vf value, along_x, along_y; } Slope;

INLINE Place place_on(const Quads *page, vf x, vf y) {
    x = clamp_f(x, 0.0f, (float)(page->width - 1)), y = clamp_f(y, 0.0f, (float)(page->height - 1));
    vi column = to_i(x), row = to_i(y);
    Place place = {row * page->width + column, x - to_f(column), y - to_f(row)};
    return place;
}

INLINE Slope blend_quad(vi quad, vf fx, vf fy) {
    vf top_left = to_f(byte_of(quad, 0)), bottom_left = to_f(byte_of(quad, 2));
    vf top_step = to_f(byte_of(quad, 1)) - top_left, bottom_step = to_f(byte_of(quad, 3)) - bottom_left;
    vf top = top_left + fx * top_step;
    Slope s;
    s.along_y = bottom_left + fx * bottom_step - top;
    s.along_x = top_step + fy * (bottom_step - top_step);
    s.value = top + fy * s.along_y - 128.0f;
    return s;
}

INLINE Slope sample_quads(const Quads *page, vf x, vf y) {
    Place place = place_on(page, x, y);
    return blend_quad(gather_i(page->quads, place.texel), place.fx, place.fy);
}
