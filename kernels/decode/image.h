// One image of an atlas, as the kernels that draw it take it.

#include "decode/blocks.h"

// `image` holds these; see decode.py. An address of -1 means that there is none. Only mips need those from MIPS on.
enum {
    WIDTH, HEIGHT, MAP_SIZE, BASE_AT, RESIDUAL_AT,  // a shared page has only these
    HAS_ENTRIES, REBUILDS_Z, START, TILES_ACROSS, COVERAGE, REPEAT, NEAREST,
    MIPS, MAPPED_MIPS, LAST_MIP, IS_SRGB,
    ALPHA_CUTOFF,  // then, for each of mips 1 to 3, the alpha that becomes the cutoff
    SRGB_CURVE = ALPHA_CUTOFF + 4,
};

typedef struct {
    GLOBAL const int *shape;
    GLOBAL const u32 *map;
    GLOBAL const u8 *pages;
    GLOBAL const int *image;
    GLOBAL const int *tables;  // see residual.h
} Source;

INLINE Block block_at(const Source *s, int x, int y) {
    int tile = s->shape[TILE];
    return find_block(s->shape, s->map, s->image[MAP_SIZE], s->image[START], s->image[TILES_ACROSS], x / tile, y / tile,
                      x, y);
}

INLINE int mip_side(int side, int mip) { return MAX(side >> mip, 1); }
