// Where the blocks' streams wait until their tiles' records are written.
//
// A slot has room for the longest stream, and most use a small part of that. So slots are cut into lines, and all their
// first lines lie together, then all their second ones: memory that is never touched is then never taken.

#define LINE_WORDS 16

typedef struct { GLOBAL u32 *first; i64 line_step; } Slot;

INLINE Slot slot_of(GLOBAL u32 *slots, int blocks, int block) {
    Slot slot = {slots + (i64)block * LINE_WORDS, (i64)blocks * LINE_WORDS};
    return slot;
}

INLINE GLOBAL u32 *word_in(Slot slot, u32 word) {
    return slot.first + word / LINE_WORDS * slot.line_step + word % LINE_WORDS;
}

// Appends up to 32 bits to the `count` that are there. Those above them in `bits` may be anything.
INLINE void append_bits(Slot slot, u32 *count, u32 bits, u32 length) {
    u64 shifted = (bits & (((u64)1 << length) - 1)) << (*count & 31);
    GLOBAL u32 *word = word_in(slot, *count >> 5);
    if (length) *word = (*count & 31 ? *word : 0) | (u32)shifted;
    if ((*count & 31) + length > 32) *word_in(slot, (*count >> 5) + 1) = (u32)(shifted >> 32);
    *count += length;
}
