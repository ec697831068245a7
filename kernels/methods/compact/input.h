// One block of the images whose residual is being coded. Constant: DEPTH.
//
// A strip's items are blocks here, tile by tile. Every tile has all 16, though some may lie outside the image.

#include "include/care.h"
#include "include/residual.h"
#include "include/strips.h"

// `settings` holds these; see coder.py.
enum {
    SOURCE_CHANNELS, COLOUR_COUNT, HAS_ALPHA, COVERAGE_RULE, IS_GUARDED, MAX_ERROR, REBUILDS_BLUE, SLOPE, TIERS_TRIED,
    CODES_EACH_TIER, CODES_EACH_SCAN, TRIES_SAMPLES
};
enum { NO_COVERAGE, COVERAGE, EXACT_COVERAGE };  // as in measure.c

typedef struct {
    GLOBAL const int *settings;
    GLOBAL const sample *source;
    GLOBAL const u8 *protect, *ignored;
    i64 first_pixel;  // the block's, in the strip
    int image, stride, image_height, left, top;
    int width, height;  // of the part of the block that lies in the image; 0 or less if none does
    int may_not_care;   // about some pixel of that part
} Input;

INLINE Input input_for(GLOBAL const i64 *strip, int images, int block, GLOBAL const int *settings,
                       GLOBAL const sample *source, GLOBAL const u8 *protect, GLOBAL const u8 *ignored) {
    StripImage image = image_of_item(strip, images, block);
    int tile = (block - image.first_item) / TILE_BLOCKS, across = (image.width + TILE_SIDE - 1) / TILE_SIDE;
    int left = tile % across * TILE_SIDE + block % 4 * BLOCK_SIDE;
    int top = tile / across * TILE_SIDE + block / 4 % 4 * BLOCK_SIDE;
    Input in = {settings, source, protect, ignored, image.first_pixel + (i64)top * image.width + left,
                image.index, image.width, image.height, left, top,
                MIN(image.width - left, BLOCK_SIDE), MIN(image.height - top, BLOCK_SIDE),
                ignored || settings[COVERAGE_RULE]};
    return in;
}

INLINE i64 pixel_number(const Input *in, int x, int y) { return in->first_pixel + (i64)y * in->stride + x; }

INLINE GLOBAL const sample *pixel_of(const Input *in, int x, int y) {
    return in->source + pixel_number(in, x, y) * in->settings[SOURCE_CHANNELS];
}

INLINE int is_protected(const Input *in, int x, int y) { return in->protect && in->protect[pixel_number(in, x, y)]; }

// Nobody sees a pixel that is UNSEEN, nor the colour under a coverage of 0. But a guard holds for that too.
INLINE int is_cared(const Input *in, int x, int y, int is_alpha) {
    if (is_protected(in, x, y)) return 1;
    if (in->ignored && in->ignored[pixel_number(in, x, y)] == UNSEEN) return 0;
    if (is_alpha || !in->settings[COVERAGE_RULE] || in->settings[IS_GUARDED]) return 1;
    return pixel_of(in, x, y)[in->settings[COLOUR_COUNT]] != 0;
}
