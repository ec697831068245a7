// Codes the set codec's map: each entry as its differences from the block to its left or the one above.
// Launch one item.

#include "codecs/entropy.h"
#include "codecs/quadtree.h"
#include "codecs/set/map_entry.h"

// codes is int[count][CODES]. A reader clamps them to their ranges.
KERNEL void code_quadtree_map(ITEM, u32 *memory, u8 *bytes, int *mixers, u32 model, const int *blocks, int count,
                              int *codes) {
    Coder coder = {(Memory *)memory, bytes};
    int side = 0, changes = 0;
    for (i64 n = 0; n < count && !exhausted(coder); n++) {
        const int *block = blocks + n * BLOCK_COLUMNS;
        int *own = codes + n * CODES, guesses[2][CODES] = {{0}}, costs[2] = {0, 0}, differ = 0;
        for (int from = 0; from < 2; from++) {
            i64 row = block[NEIGHBOURS + from] < 0 ? block[NEIGHBOURS + 1 - from] : block[NEIGHBOURS + from];
            const int *other = blocks + MAX(row, 0) * BLOCK_COLUMNS;
            for (int field = 0; field < CODES; field++) {
                if (row >= 0)
                    guesses[from][field] =
                        continued(codes + row * CODES, field, apart(block, other, LEFT), apart(block, other, TOP));
                int miss = magnitude(own[field] - guesses[from][field]);
                costs[from] += bit_length(miss) + (miss > 0);
                differ |= from && guesses[0][field] != guesses[1][field];
            }
        }
        u32 flags[2] = {blend_hash(model, side), blend_hash(model + 1, block[TIER])};
        int better = costs[1] == costs[0] ? side : costs[1] < costs[0];
        if (differ) side = code_bit(coder, (Mixer *)mixers, flags, 2, 0, better);
        int before = changes, last = 0;
        changes = 0;
        for (int field = 0; field < CODES; field++) {
            int guess = guesses[side][field];
            int group = (field >= MATRIX_CODES) + (field >= GAIN_CODE) + (field >= OFFSET_CODES);
            u32 kind = blend_hash(model + 2, group), exact = blend_hash(model + 3, field);
            u32 contexts[4] = {blend_hash(kind, MIN(bit_length(magnitude(last)), 4)),
                               blend_hash(exact, MIN(changes, 3) + 4 * block[TIER]),
                               blend_hash(kind + 1, signed_class(guesses[1 - side][field] - guess)),
                               blend_hash(kind + 2, MIN(before, 3) + 4 * (group ? signed_class(guess) / 2 : 0))};
            last = code_number(coder, (Mixer *)mixers + MIXERS, contexts, 4, own[field] - guess);
            own[field] = CLAMP(guess + last, -largest_code(field), largest_code(field));
            changes += last != 0;
        }
    }
}
