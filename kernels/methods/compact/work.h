// What the coder of one block keeps: its arrays, and the bits that it has written on trial.

#include "include/inverse.h"
#include "include/thread_lanes.h"
#include "methods/compact/input.h"

#define PLANE BLOCK_PIXELS
#define TRIAL_WORDS 1024  // the most that one part can come to, however badly it is chosen
#define NODES 21          // of a block's quadtree
#define UNCARED (1 << 30)  // as a pixel's limit

// A trial is one way to code a part: its bits, and the totals that a decoder would get.
enum { TRIAL_TOTALS = TRIAL_WORDS, TRIAL_SIZE = TRIAL_TOTALS + 3 * PLANE };

// The arrays of integers.
enum {
    WANTED = 0,                         // [channel]: the source
    PREDICTED = WANTED + 3 * PLANE,     // [channel]: totals
    LIMITS = PREDICTED + 3 * PLANE,     // the largest error that each pixel may have
    MISSES = LIMITS + PLANE,            // whether it has more
    ALPHAS = MISSES + PLANE,            // the source's, and then the decoded
    ROWS = ALPHAS + 2 * PLANE,          // see inverse.h
    AXIS_SUMS = ROWS + PLANE,           // [axis]
    LINKS = AXIS_SUMS + 3 * PLANE,      // [axis]; see levels.h
    LEVELS = LINKS + 3 * PLANE,         // [axis]
    NODE_SCANS = LEVELS + 3 * PLANE,
    STEPS = NODE_SCANS + 32 + 32,       // [axis]: samples in whole steps, with room to read before the first
    TRIALS = STEPS + 3 * PLANE,
    AIM = TRIALS + 3 * TRIAL_SIZE,      // [channel]: what the transform tries to draw, if that is not the source
    WORK_INTS = AIM + 3 * PLANE
};

// The arrays of floats.
enum {
    REST = 0,                             // [axis]: what the prediction leaves, in steps
    HALF_DONE = REST + 3 * PLANE,         // between a transform's passes
    COEFFICIENTS = HALF_DONE + PLANE,     // [tier][axis]: in their own steps, each leaf's where the leaf lies
    NODE_COSTS = COEFFICIENTS + 9 * PLANE,
    WORK_FLOATS = NODE_COSTS + 32
};
typedef char sizes_as_in_coder_py[WORK_INTS == 12096 && WORK_FLOATS == 3360 ? 1 : -1];

// `analysis` holds these floats, each [16][16] for a block of one tier's leaves; see coder_tables.py.
//   FORWARD [tier][x][u]        the inverse of the basis
//   LATER   [tier][scan - 2]    how much later than scan 1 it reaches a coefficient
//   ORDERS  [tier]              (u + v) << tier
enum { FORWARD_AT = 0, LATER_AT = 3 * PLANE, ORDERS_AT = 9 * PLANE };

typedef struct {
    WORK int *ints;
    WORK float *floats;
    GLOBAL const int *settings, *tables;
    GLOBAL const u32 *codewords;  // [context][symbol]: the bits, their count at bit 16, the whole token's at 24
    GLOBAL const float *analysis;
    float lambda;                 // what a bit is worth, in squared steps
    int step;                     // in 64ths of a sample
    int is_alpha, channels, axes; // of the part at hand
    int aim;                      // the array that the transform tries to draw: WANTED or AIM
} Coder;

INLINE WORK int *ints_at(const Coder *c, int array) { return c->ints + AT(array); }
INLINE WORK float *floats_at(const Coder *c, int array) { return c->floats + AT(array); }
INLINE WORK int *trial_at(const Coder *c, int trial) { return ints_at(c, TRIALS + trial * TRIAL_SIZE); }

// Only an item's first thread writes.
typedef struct { WORK int *words; u64 pending; u32 count; } Writer;

INLINE Writer writer_at(WORK int *words) {
    Writer w = {words, 0, 0};
    return w;
}

INLINE int bits_written(const Writer *w) { return (int)from_first_thread(w->count); }

// At most 32. The word that is being filled is stored each time, so there is nothing to flush.
INLINE void put_bits(Writer *w, u32 bits, u32 count) {
    if (!IS_FIRST_THREAD) return;
    u32 word = MIN(w->count >> 5, (u32)TRIAL_WORDS - 2);
    w->pending |= (u64)bits << (w->count & 31);
    w->words[AT(word)] = (int)w->pending, w->words[AT(word + 1)] = (int)(w->pending >> 32);
    w->pending >>= ((w->count & 31) + count) & 32;
    w->count += count;
}

INLINE int class_of(int number) { return bit_length(MAX(2 * number - 1, 0)); }
INLINE int extra_bits(int class_) { return MAX(class_ - 2, 0); }
INLINE u32 extra_of(int number, int class_) { return (u32)(number - 1) & ((1u << extra_bits(class_)) - 1); }

// Where a list of tokens has got to.
typedef struct { int place, energy, context; } Listing;

INLINE Listing start_listing(int axis, int context) {
    Listing list = {0, first_energy(axis), context};
    return list;
}

INLINE Listing after_token(Listing list, int place, int run_class, int level_class, int is_samples) {
    int energy = list.energy + energy_gain(run_class, level_class) - (list.energy >> 2);
    Listing next = {place + 1, energy, ENERGIES * (is_samples ? SAMPLES_BAND : band_at(list.place)) + (energy >> 4)};
    return next;
}

INLINE float bits_of(const Coder *c, int context, int symbol) { return c->codewords[context * 256 + symbol] >> 24; }

INLINE void put_symbol(const Coder *c, Writer *w, int context, int symbol) {
    u32 codeword = c->codewords[context * 256 + symbol];
    put_bits(w, codeword & 0xffff, codeword >> 16 & 255);
}

INLINE void put_token(const Coder *c, Writer *w, Listing *list, int place, int level, int is_samples) {
    if (!IS_FIRST_THREAD) return;
    int run = place - list->place, rest = MAX(level, -level) - 1;
    int run_class = class_of(run), level_class = class_of(rest);
    u32 tail = extra_of(rest, level_class) | (u32)(level < 0) << extra_bits(level_class);
    put_symbol(c, w, list->context, RUN_CLASSES * level_class + run_class);
    put_bits(w, extra_of(run, run_class) | tail << extra_bits(run_class),
             extra_bits(run_class) + extra_bits(level_class) + 1);
    *list = after_token(*list, place, run_class, level_class, is_samples);
}

// The logarithm to base 2, straight between powers of 2, of a number of at least 1.
INLINE vf rough_log2(vf x) {
    union { vf real; vi bits; } parts = {x};
    return to_f(parts.bits - (127 << 23)) * (1.0f / (1 << 23));
}
