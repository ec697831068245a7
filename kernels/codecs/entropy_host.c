// Codes an array of integers in reading order, given its own neighbours and the caller's contexts. Launch one item.

#include "codecs/entropy.h"

// values is int[rows][columns], and given is int[contexts][rows][columns]. With `bits` they are symbols, else numbers.
KERNEL void code_array(ITEM, u32 *memory, u8 *bytes, int *mixers, u32 model, int *values, int rows, int columns,
                       const int *given, int contexts, int bits) {
    Coder coder = {(Memory *)memory, bytes};
    i64 count = (i64)rows * columns;
    for (i64 n = 0; n < count && !exhausted(coder); n++) {
        int x = n % columns, y = n / columns, *here = values + n;
        int left = x ? here[-1] : 0, up = y ? here[-columns] : x > 1 ? here[-2] : 0;
        int corner = x && y ? here[-columns - 1] : 0, ahead = y && x + 1 < columns ? here[1 - columns] : 0;
        i64 busy = 2 * ((i64)magnitude(left) + magnitude(up)) + magnitude(corner) + magnitude(ahead);
        int own[4] = {0, left, up, blend_hash(left, up)};
        if (!bits) {
            own[1] = signed_class(left), own[2] = signed_class(up);
            own[3] = size_class(MIN(busy, 1 << 30));
        }
        u32 hashes[MOST_INPUTS];
        for (int i = 0; i < 4 + contexts; i++)
            hashes[i] = blend_hash(blend_hash(model, i), i < 4 ? own[i] : given[(i - 4) * count + n]);
        if (contexts) hashes[3] = blend_hash(hashes[3], given[n]);
        *here = bits ? code_symbol(coder, (Mixer *)mixers, hashes, 4 + contexts, 0, 4 + contexts, bits, *here)
                     : code_number(coder, (Mixer *)mixers, hashes, 4 + contexts, *here);
    }
}
