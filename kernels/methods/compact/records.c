// Puts the blocks' streams together as their tiles' records.

#include "include/residual.h"
#include "methods/compact/slots.h"

// One item per tile. `heads` and `starts` are each record's first word, or 0 if there is none, and its place in
// `words`. `bits` and `scales` are the blocks'.
KERNEL void write_records(ITEM, GLOBAL const u32 *heads, GLOBAL const i64 *starts, GLOBAL const int *bits,
                          GLOBAL const int *scales, GLOBAL u32 *slots, int blocks, GLOBAL u32 *words) {
    u32 head = heads[item], scale_bits = head >> SCALE_BITS_SHIFT & 7, count = 0, offset = 0;
    if (!head) return;
    Slot record = {words + starts[item], LINE_WORDS};
    append_bits(record, &count, head, 32);
    for (int block = item * TILE_BLOCKS; block < (item + 1) * TILE_BLOCKS; block++) {
        if (!bits[block]) continue;
        if (offset) append_bits(record, &count, offset, head >> OFFSET_BITS_SHIFT & 31);
        offset += scale_bits + bits[block];
    }
    for (int block = item * TILE_BLOCKS; block < (item + 1) * TILE_BLOCKS; block++) {
        if (!bits[block]) continue;
        append_bits(record, &count, scales[block] - (head >> LEAST_SCALE_SHIFT & 127), scale_bits);
        for (int done = 0; done < bits[block]; done += 32)
            append_bits(record, &count, *word_in(slot_of(slots, blocks, block), done / 32),
                        MIN(bits[block] - done, 32));
    }
}
