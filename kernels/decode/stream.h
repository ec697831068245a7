// Finds a block's stream, and reads its bits and tokens.
//
// A position is clamped before it is read from, and every token moves its list on. So no stream can lead a reader out
// of the map, or keep it in a loop.

#include "decode/image.h"
#include "include/residual.h"

#define FARTHEST_WORD (1 << 20)  // from a record's head; no sound one is as long

// `ahead` has at least the next 33 bits. `next` has the first 8 of them, and is known sooner, which is what sets the
// pace.
typedef struct { GLOBAL const u32 *words; u32 position, last_word, next; u64 ahead; } Stream;

INLINE void move_to(Stream *s, u32 position) {
    GLOBAL const u32 *pair = s->words + MIN(position >> 5, s->last_word);  // the map has spare words
    s->position = position, s->ahead = (pair[0] | (u64)pair[1] << 32) >> (position & 31);
}

// At most 25.
INLINE void skip_bits(Stream *s, u32 count) {
    s->next = (u32)(s->ahead >> count);
    move_to(s, s->position + count);
}

INLINE u32 low_bits(u32 bits, u32 count) { return bits & ((1u << count) - 1); }

INLINE int take_bits(Stream *s, u32 count) {
    u32 bits = low_bits((u32)s->ahead, count);
    skip_bits(s, count);
    return (int)bits;
}

// Gives 0 if the block at this column and row has no stream. Otherwise its first part is next.
INLINE int open_block(const Source *source, u32 column, u32 row, Stream *s, int *step) {
    GLOBAL const int *image = source->image;
    if (image[RESIDUAL_AT] < 0) return 0;
    u32 tile = row / 4 * (((u32)image[WIDTH] + TILE_SIDE - 1) / TILE_SIDE) + column / 4;
    u32 block = row % 4 * 4 + column % 4;
    u32 offset = source->map[image[RESIDUAL_AT] + AXIS_WORDS + tile];
    if (!offset) return 0;
    u32 last = (u32)image[MAP_SIZE] - 1, at = MIN((u32)image[RESIDUAL_AT] + offset, last), head = source->map[at];
    if (!(head >> block & 1)) return 0;
    u32 before = count_bits(low_bits(head, block)), offset_bits = head >> OFFSET_BITS_SHIFT & 31;
    s->words = source->map + at, s->last_word = MIN(last - at, (u32)FARTHEST_WORD);
    move_to(s, 32 + (before - 1) * offset_bits);
    u32 start = before ? low_bits((u32)s->ahead, offset_bits) : 0;
    move_to(s, 32 + (count_bits(head & 0xffff) - 1) * offset_bits + start);
    int scale = (head >> LEAST_SCALE_SHIFT & 127) + take_bits(s, head >> SCALE_BITS_SHIFT & 7);
    *step = step_of(MIN(scale, LARGEST_SCALE));
    return 1;
}

typedef struct { int has_transform, has_samples, drops_prediction; } Part;

INLINE Part read_part(Stream *s) {
    u32 bits = (u32)s->ahead & 7;
    Part part = {(bits & 3) != 1, (int)(bits & 1), bits == 5};
    skip_bits(s, 1 + part.has_samples + !part.has_transform);
    return part;
}

INLINE int read_splits(Stream *s) { return take_bits(s, s->ahead & 1 ? 5 : 1); }

INLINE int read_sample_step(Stream *s) {
    int bits = take_bits(s, 4);
    return (1 << bits) + take_bits(s, bits);
}

INLINE int axes_of(GLOBAL const u32 *residual) { return CLAMP((int)(residual[0] >> 24), 1, COLOURS); }
INLINE int slope_of(GLOBAL const u32 *residual) { return (int)(residual[1] >> 24); }

#ifdef BACKEND_CPU  // which would otherwise widen it for each read
typedef u64 ListIndex;
#else
typedef u32 ListIndex;
#endif

// A list of tokens. After `next_level`, it has a `level` for the place `place`. `band` is the first context of the one
// that the next token will choose; a leaf's reader sets it from each place's NEXT_BAND.
typedef struct { ListIndex place, count; u32 energy, band, context; int level; } List;

INLINE List start_list(int count, int axis, int context, int band) {
    List list = {~(ListIndex)0, (u32)count, (u32)first_energy(axis), (u32)(ENERGIES * band), (u32)context, 0};
    return list;
}

INLINE int read_number_in_class(Stream *s, int class_) {
    return class_ < 2 ? class_ : (1 << (class_ - 2)) + 1 + take_bits(s, class_ - 2);
}

// Gives 0 when the list has ended.
INLINE int next_level(GLOBAL const int *tables, Stream *s, List *list) {
    if (list->place + 1 >= list->count) return 0;
    GLOBAL const int *found = tables + LOOKUP_AT + list->context * 256 + (s->next & 255);
    u32 bits = (u32)s->ahead >> BYTE_IN(found, CODEWORD_BITS);
    u32 symbol = BYTE_IN(found, SYMBOL), gain = BYTE_IN(found, ENERGY_GAIN), run;
    skip_bits(s, BYTE_IN(found, TOKEN_BITS));
    if (USUALLY(symbol < END_OF_LIST)) {
        GLOBAL const int *token = tables + TOKENS_AT + 2 * (u64)symbol;
        u32 run_bits = BYTE_IN(token, RUN_BITS), level_bits = BYTE_IN(token, LEVEL_BITS);
        run = BYTE_IN(token, LEAST_RUN) + low_bits(bits, run_bits);
        bits >>= run_bits;
        int size = token[1] + low_bits(bits, level_bits);
        list->level = bits >> level_bits & 1 ? -size : size;
    } else {
        if (symbol != ESCAPE || (symbol = take_bits(s, 8)) >= END_OF_LIST) return 0;
        gain = energy_gain(symbol % RUN_CLASSES, symbol / RUN_CLASSES);
        run = read_number_in_class(s, symbol % RUN_CLASSES);
        list->level = 1 + read_number_in_class(s, symbol / RUN_CLASSES);
        list->level *= 1 - 2 * take_bits(s, 1);
    }
    list->energy += gain - (list->energy >> 2);
    list->context = list->band + (list->energy >> 4);
    list->place += run + 1;
    return list->place < list->count;
}

// Makes the stored channels of the compact form the image's own.
INLINE void finish_compact(const Source *s, vi *pixel) {
#if COLOURS == 3 && !PREMULTIPLIED
    if (s->image[REBUILDS_Z]) pixel[2] = rebuilt_z(pixel[0], pixel[1]);
#endif
    finish(pixel);
}
