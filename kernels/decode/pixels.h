// Pixels of the compact form with one lane: a window's residual, plus each pixel's entry or else its base.

#include "decode/shared.h"
#include "decode/window.h"

// The 16 texels that a cubic read takes are one window of the page.
INLINE void read_shared_page(const Source *s, const Block *block, int column, int row, int *pixel) {
    Source page = shared_page(s);
    int u = page_u(block, column, row), v = page_v(block, column, row), left = (u >> 8) - 1, top = (v >> 8) - 1;
    GLOBAL const int *across = cubic_weights(s->tables, u, block->width);
    GLOBAL const int *down = cubic_weights(s->tables, v, block->height);
    Pixels window;
    residual_window(&page, left, top, CELL, &window);
    UNROLL for (int c = 0; c < CHANNELS; c++) pixel[c] = 0;
    ROLLED for (int n = 0; n < WINDOW_PIXELS; n++) {
        int texel[CHANNELS], weight = across[n % CELL * 4] * down[n / CELL * 4];
        base_pixel(&page, left + n % CELL, top + n / CELL, texel);
        take_pixel(&window, CELL, texel);
        UNROLL for (int c = 0; c < CHANNELS; c++) pixel[c] += weight * texel[c];
    }
    UNROLL for (int c = 0; c < CHANNELS; c++) pixel[c] = entry_sample(block, c, cubic_value(pixel[c]));
}

// Gives 0 if the pixel has none.
INLINE int entry_pixel(const Source *s, int x, int y, int *totals) {
    if (!s->image[HAS_ENTRIES]) return 0;
    Block block = block_at(s, x, y);
    if (!block.has_entry) return 0;
    if (SHARED) read_shared_page(s, &block, x - block.left, y - block.top, totals);
    else block_pixels(s->pages, &block, x - block.left, y - block.top, 0, 0, totals);
    UNROLL for (int c = 0; c < CHANNELS; c++) totals[c] <<= TOTAL_SHIFT;
    return 1;
}

// Takes the next pixel of a residual window, which is (x, y), in the image's own channels. One that is not wanted, or
// lies outside the image, is only passed over.
INLINE void next_pixel(const Source *s, Pixels *window, int side, int x, int y, int is_wanted, int *pixel) {
    UNROLL for (int c = 0; c < CHANNELS; c++) pixel[c] = 0;
    if (is_wanted && !entry_pixel(s, x, y, pixel)) base_pixel(s, x, y, pixel);
    take_pixel(window, side, pixel);
    finish_compact(s, pixel);
}

INLINE void single_pixel(const Source *s, int x, int y, int *pixel) {
    Pixels window;
    residual_window(s, x, y, 1, &window);
    next_pixel(s, &window, 1, x, y, 1, pixel);
}
