// What the kernels of a resident collection share: its table of images, the caller's indices, and the results.
//
// Constants: RESULT_CHANNELS and RESULT_DEPTH; KINDS; and for each kind n, the decoder's constants with _n after them.

// A row of the table: where the image's map and pages start in `data`, in bytes and as two halves; where its atlas's
// numbers start in `shapes`; its kind; and then the numbers that decode/image.h calls `image`, without the mips'.
// `shapes` starts with the residual's tables, and a row counts from their end.
enum { ROW_MAP, ROW_PAGES = 2, ROW_SHAPE = 4, ROW_KIND, ROW_IMAGE, ROW_NUMBERS = ROW_IMAGE + 12 };
enum { AS_SAMPLES, AS_HALVES, AS_FLOATS };  // the types of a result

#define RESULT_COLOURS (RESULT_CHANNELS > 2 ? 3 : 1)
#define RESULT_PEAK ((1 << RESULT_DEPTH) - 1)

typedef struct { GLOBAL const int *row, *shapes; GLOBAL const u8 *data; } Resident;

INLINE i64 read_integer(GLOBAL const void *integers, i64 index, int is_wide) {
    return is_wide ? ((GLOBAL const i64 *)integers)[index] : ((GLOBAL const int *)integers)[index];
}

INLINE GLOBAL const int *row_of(GLOBAL const int *table, int images, i64 id) {
    return table + CLAMP(id, (i64)0, (i64)images - 1) * ROW_NUMBERS;
}

INLINE i64 address_in(GLOBAL const int *row, int column) { return *(GLOBAL const i64 *)(row + column); }

// Keeps a position from 0 to `last`. `fault`, unless it is null, ends as the first request that needed that.
INLINE int held_within(i64 position, int last, GLOBAL u32 *fault, int request) {
    if (position >= 0 && position <= last) return (int)position;
    if (fault) shared_min(fault, (u32)request);
    return position < 0 ? 0 : MAX(last, 0);
}

// The bits of each sample's share of the peak, as a float of 32 bits or of 16.
INLINE vi share_bits(vi samples, int type) {
    union { vf share; vi bits; } single = {to_f(samples) / (float)RESULT_PEAK};
    if (type == AS_FLOATS) return single.bits;
    vi normal = (single.bits - (112 << 23) + 0xfff + (single.bits >> 13 & 1)) >> 13;  // to the nearest, ties to even
    return pick_i(single.bits < 113 << 23, to_i(single.share * 16777216.0f + 0.5f), normal);
}

INLINE void store_sample(GLOBAL void *out, i64 index, int bits, int type) {
    if (type == AS_FLOATS) ((GLOBAL int *)out)[index] = bits;
    else if (type == AS_HALVES || RESULT_DEPTH == 16) ((GLOBAL u16 *)out)[index] = (u16)bits;
    else ((GLOBAL u8 *)out)[index] = (u8)bits;
}
