// Codes the blocks of a fractal quadtree: means, gains, and where each comes from. Launch one item.

#include "codecs/fractal/domains.h"
#include "codecs/entropy.h"
#include "codecs/quadtree.h"

enum { X, Y, MATRIX, GAINS = MATRIX + 4 };  // a block's codes; the means follow the gains
enum { MEANS_MIXERS, GAIN_MIXERS, FLAG_MIXERS, ISOMETRY_MIXERS, STEP_MIXERS, PLACE_MIXERS };
// The statistics of each kind of value, which seed its contexts. Some have a run: by colour, by axis, or far and near.
enum { MEAN_STATS = 0, GREY_GAIN_STATS = 3, COLOUR_GAIN_STATS = 5, DRAWN_STATS = 9, NEAR_STATS, BENT_STATS,
       ISOMETRY_STATS, STEP_STATS = 14, PLACE_STATS, BEND_STATS = 17 };

typedef struct { Coder coder; Mixer *mixers; u32 model; } Models;

// `stats` picks a value's own statistics; `first` and `second` are its contexts.
static int number(Models m, int kind, int stats, int first, int second, int value) {
    u32 hash = blend_hash(m.model, stats);
    u32 contexts[3] = {hash, blend_hash(hash + 1, first), blend_hash(hash + 2, second)};
    return code_number(m.coder, m.mixers + kind * MIXERS, contexts, 3, value);
}

static int symbol(Models m, int kind, int stats, int first, int bits, int value) {
    u32 hash = blend_hash(m.model, stats), contexts[2] = {hash, blend_hash(hash + 1, first)};
    return code_symbol(m.coder, m.mixers + kind * MIXERS, contexts, 2, 0, 2, bits, value);
}

// Gives whether the source is near. A bent one is any but an isometry of whole texels.
static int code_domain(Models m, const int *block, const int *texels, int *own) {
    int parts = matrix_parts(block[SIDE]), tier = block[TIER], near = 1, bent = !(own[X] & own[Y] & 1);
    int isometry = nearest_isometry(own[MATRIX], own[MATRIX + 1], own[MATRIX + 2], own[MATRIX + 3]);
    for (int term = 0; term < 4; term++) bent |= own[MATRIX + term] != parts * isometry_term(isometry, term);
    for (int axis = X; axis <= Y; axis++)
        near &= magnitude((own[axis] >> 1) - own_texel(block[axis], block[SIDE])) <= NEARBY;
    near = symbol(m, FLAG_MIXERS, NEAR_STATS, tier, 1, near);
    bent = symbol(m, FLAG_MIXERS, BENT_STATS, 2 * tier + near, 1, bent);
    isometry = symbol(m, ISOMETRY_MIXERS, ISOMETRY_STATS + near, 0, 3, isometry);
    for (int axis = X; axis <= Y; axis++) {
        int whole = own[axis] >> 1, centre = own_texel(block[axis], block[SIDE]);
        int start = window_start(block[axis], texels[axis]), bits = bit_length(MIN(texels[axis], WINDOW) - 1);
        if (near) {
            whole = number(m, STEP_MIXERS, STEP_STATS, tier, axis, whole - centre);
            whole = centre + CLAMP(whole, -NEARBY, NEARBY);
        } else {  // the top bits learn which parts of the image serve well; the rest are even
            int low = MAX(bits - 3, 0), place = whole - start;
            whole = symbol(m, PLACE_MIXERS, PLACE_STATS + axis, axis ? own[X] >> 5 : 0, bits - low, place >> low);
            while (low--) whole += whole + code_at_chance(m.coder, 32768, place >> low & 1);
            whole += start;
        }
        own[axis] = 2 * whole + (bent ? code_at_chance(m.coder, 32768, own[axis] & 1) : 1);
    }
    for (int term = 0; term < 4; term++) {
        int plain = parts * isometry_term(isometry, term), sign = plain < 0 ? -1 : 1;
        int bend = sign * (own[MATRIX + term] - plain);
        bend = bent ? number(m, STEP_MIXERS, BEND_STATS + !plain, tier, near, bend) : 0;
        own[MATRIX + term] = plain + sign * CLAMP(bend, -4 * parts, 4 * parts);
    }
    return near;
}

// codes is int[count][GAINS + 2 colours]. A mean counts in steps[tier] 256ths of a code value. A reader clamps codes.
KERNEL void code_domains(ITEM, u32 *memory, u8 *bytes, int *mixers, u32 model, const int *blocks, int count,
                         int colours, const int *texels, const int *steps, int *codes) {
    Models m = {{(Memory *)memory, bytes}, (Mixer *)mixers, model};
    int columns = GAINS + 2 * colours;
    for (i64 n = 0; n < count && !exhausted(m.coder); n++) {
        const int *block = blocks + n * BLOCK_COLUMNS;
        int *own = codes + n * columns, *means = own + GAINS + colours, tier = block[TIER], step = steps[tier];
        int surprise = 0, drawn = 0, busy = 0;
        for (int c = 0; c < colours; c++) {
            int beside[2];
            for (int side = 0; side < 2; side++) {
                i64 row = block[NEIGHBOURS + side] < 0 ? block[NEIGHBOURS + 1 - side] : block[NEIGHBOURS + side];
                beside[side] = c ? 0 : 128 * 256;
                if (row < 0) continue;
                beside[side] = codes[row * columns + GAINS + colours + c] * steps[blocks[row * BLOCK_COLUMNS + TIER]];
                busy += !c && codes[row * columns + GAINS];
            }
            int most = 65536 / step + 1, guess = (beside[0] + beside[1] + step + 2 * most * step) / (2 * step) - most;
            int doubt = bit_length(magnitude(beside[0] - beside[1]) / step);
            int context = c ? bit_length(surprise) : tier;
            int change = number(m, MEANS_MIXERS, MEAN_STATS + (c > 0), doubt, context, means[c] - guess);
            means[c] = CLAMP(guess + change, -most, most), surprise = magnitude(change);
        }
        for (int c = 0; c < colours; c++) drawn |= own[GAINS + c] != 0;
        if (!symbol(m, FLAG_MIXERS, DRAWN_STATS, 4 * tier + busy, 1, drawn)) continue;
        int near = code_domain(m, block, texels, own);
        for (int c = 0; c < colours; c++) {
            int context = c ? signed_class(own[GAINS + c - 1]) : tier;
            int stats = c ? COLOUR_GAIN_STATS + c - 1 : GREY_GAIN_STATS + near;
            int gain = number(m, GAIN_MIXERS, stats, context, 0, own[GAINS + c]);
            own[GAINS + c] = CLAMP(gain, -LARGEST_GAIN, LARGEST_GAIN);
        }
    }
}
