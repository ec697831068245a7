// Codes the entries of a factoring's map, each given the blocks to its left and above. Launch one item.

#include "include/entry.h"
#include "codecs/entropy.h"
#include "codecs/quadtree.h"

static i64 value_of(const int *layout, const int *block, const int *codes, int field) {
    const int *own = layout + (block[TIER] * FIELDS + field) * FIELD_COLUMNS;
    return own[BASE] + (i64)own[STEP] * codes[field];
}

// What a field would be if the neighbour's transform simply went on.
static i64 continued(const int *layout, const int *block, const int *other, const int *codes, int field) {
    i64 value = value_of(layout, other, codes, field);
    if (field != X && field != Y) return value;
    int dx = apart(block, other, LEFT), dy = apart(block, other, TOP), row = field == X ? XX : YX;
    return WARP(value, value_of(layout, other, codes, row), value_of(layout, other, codes, row + 1), dx, dy);
}

// blocks is int[count][BLOCK_COLUMNS], whose neighbours come earlier or are -1; codes is int[count][FIELDS].
KERNEL void code_entries(ITEM, u32 *memory, u8 *bytes, int *mixers, u32 model, const int *layout, const int *blocks,
                         int count, int *codes) {
    Coder coder = {(Memory *)memory, bytes};
    for (i64 n = 0; n < count && !exhausted(coder); n++) {
        const int *block = blocks + n * BLOCK_COLUMNS;
        int *own = codes + n * FIELDS, follows[2] = {0, 0}, coarse[FIELDS + 2] = {0};
        for (int field = 0; field < FIELDS; field++) {
            const int *form = layout + (block[TIER] * FIELDS + field) * FIELD_COLUMNS;
            int bits = bit_length(form[LARGEST_CODE]), guesses[3];
            if (!bits) continue;
            for (int side = 0; side < 2; side++) {
                i64 other = block[NEIGHBOURS + side], code = form[LARGEST_CODE] / 2;
                if (other >= 0)
                    code = (continued(layout, block, blocks + other * BLOCK_COLUMNS, codes + other * FIELDS, field)
                            - form[BASE] + form[STEP] / 2) / form[STEP];
                guesses[side] = (int)CLAMP(code, 0, form[LARGEST_CODE]);
            }
            guesses[2] = (guesses[0] + guesses[1] + 1) / 2;
            u32 kind = blend_hash(blend_hash(model, field), bits), plain = blend_hash(kind, block[TIER]);
            int doubt = bit_length(magnitude(guesses[0] - guesses[1])), matrix = field >= XY && field <= YY;
            int related = matrix ? blend_hash(coarse[2 + XX], field > XY ? coarse[2 + XY] : 0) : coarse[field];
            u32 contexts[6] = {plain, blend_hash(plain, 8 + coarse[field + 1]), blend_hash(plain + 1, related),
                               blend_hash(kind + 1, follows[0]), blend_hash(kind + 2, follows[1]),
                               blend_hash(kind + 3, doubt)};
            Mixer *mixer = (Mixer *)mixers + field * MIXERS;
            own[field] = code_symbol(coder, mixer, contexts, 3, guesses, 6, bits, own[field]);
            coarse[field + 2] = own[field] >> MAX(bits - 3, 0);
            for (int side = 0; side < 2 && (field == X || field == Y); side++)
                follows[side] += (i64)magnitude(own[field] - guesses[side]) * form[STEP] <= 2 * 256;
        }
    }
}
