// One image of an atlas, as the kernels that draw it take it.

#include "decode/blocks.h"

// `image` holds these; see Decoder.arguments. Those from HAS_ENTRIES on are the compact form's, where an address of -1
// means that there is none.
enum {
    START, TILES_ACROSS, WIDTH, HEIGHT, COVERAGE, MIPS, MAPPED_MIPS, REPEAT, NEAREST, LAST_MIP,
    HAS_ENTRIES, BASE_AT, TAPS_AT, TABLES_AT,
    REBUILDS_Z = TABLES_AT + 3, IS_SRGB,
    ALPHA_CUTOFF,  // then, for each of mips 1 to 3, the alpha that becomes the cutoff
    SRGB_CURVE = ALPHA_CUTOFF + 4,
};

typedef struct {
    GLOBAL const int *shape;
    GLOBAL const u32 *map;
    GLOBAL const u8 *pages;
    GLOBAL const int *image;
} Source;

INLINE Block block_at(const Source *s, int x, int y) {
    int tile = s->shape[TILE];
    return find_block(s->shape, s->map, s->image[START], s->image[TILES_ACROSS], x / tile, y / tile, x, y);
}

INLINE int mip_side(int side, int mip) { return MAX(side >> mip, 1); }
