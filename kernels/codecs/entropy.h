// An adaptive binary range coder, and the mixing of several contexts' predictions (docs/format/epz.md).
//
// Every function both writes and reads: it takes the value to write, which a reader ignores, and returns the value.
// So a format is stated once, and its two directions cannot drift apart.

#define SLOTS (1 << 20)
#define MOST_INPUTS 8
#define LOGIT_LIMIT 3071  // logits count 256ths of a nat
#define MOST_COUNTED 255  // a slot averages over at most this many bits

typedef struct {
    u32 reading, low, high, window, at, size;  // at counts every byte, in the buffer or past its end
    u32 squash[LOGIT_LIMIT + 1], stretch[2048];
    u32 slots[SLOTS];  // the chance of a 1 in the upper 22 bits, and the bits seen in the lower 10
} Memory;
typedef struct { Memory *memory; u8 *bytes; } Coder;
typedef struct { int uses, weights[MOST_INPUTS]; } Mixer;  // weights are in 65536ths, above an equal share

#define MIXERS 8  // that a number or a symbol needs

INLINE u32 blend_hash(u32 hash, int value) {
    hash = (hash ^ (u32)value) * 0x9e3779b1u;
    return hash ^ hash >> 15;
}

INLINE int magnitude(int x) { return x < 0 ? -x : x; }

// 0, 1, 2, 3, then two classes to an octave.
INLINE int size_class(u32 x) { return x < 4 ? (int)x : 2 * bit_length(x) - 2 + (int)(x >> (bit_length(x) - 2) & 1); }
INLINE int signed_class(int x) { return x < 0 ? -size_class(-(u32)x) : size_class(x); }

// A reader that has run out of bytes; loops stop at it, so that a few bytes cannot claim much work.
INLINE int exhausted(Coder coder) { return coder.memory->reading && coder.memory->at > coder.memory->size + 3; }

// `chance` is that of a 1, in 65536ths.
INLINE int code_at_chance(Coder coder, u32 chance, int bit) {
    Memory *m = coder.memory;
    u32 middle = m->low + (u32)((u64)(m->high - m->low) * chance >> 16);
    if (m->reading) bit = m->window <= middle;
    if (bit) m->high = middle;
    else m->low = middle + 1;
    for (; (m->low ^ m->high) >> 24 == 0; m->at++) {
        if (m->reading) m->window = m->window << 8 | (m->at < m->size ? coder.bytes[m->at] : 0);
        else if (m->at < m->size) coder.bytes[m->at] = (u8)(m->low >> 24);
        m->low <<= 8, m->high = m->high << 8 | 255;
    }
    return bit;
}

// One bit, predicted by the slots `contexts[i] + node`. The first context should be the most general.
INLINE int code_bit(Coder coder, Mixer *mixer, const u32 *contexts, int inputs, u32 node, int bit) {
    Memory *m = coder.memory;
    u32 *slots[MOST_INPUTS], seen[MOST_INPUTS];
    int logits[MOST_INPUTS];
    i64 sum = 0;
    for (int i = 0; i < inputs; i++) {
        slots[i] = m->slots + ((contexts[i] + node) & (SLOTS - 1));
        u32 fresh = i ? (seen[0] & ~1023u) | 1 : 1u << 31;  // a new slot copies the first, which starts at a half
        seen[i] = *slots[i] ? *slots[i] : fresh;
        int rank = seen[i] >> 20;
        logits[i] = rank < 2048 ? -(int)m->stretch[2047 - rank] : (int)m->stretch[rank - 2048];
        sum += (i64)logits[i] * (mixer->weights[i] + 65536 / inputs);
    }
    int logit = (int)CLAMP(sum >> 16, -LOGIT_LIMIT, LOGIT_LIMIT);
    int chance = logit < 0 ? 65536 - m->squash[-logit] : m->squash[logit];
    bit = code_at_chance(coder, chance, bit);
    int step = ((bit << 16) - chance) * (3 + 2048 / (128 + mixer->uses));
    mixer->uses += mixer->uses < 2048;
    for (int i = 0; i < inputs; i++) {
        int weight = mixer->weights[i] + (int)(((i64)logits[i] * step + (1 << 17)) >> 18);
        mixer->weights[i] = CLAMP(weight, -(1 << 20), 1 << 20);
        int count = seen[i] & 1023, own = seen[i] >> 10;
        own += ((bit ? (1 << 22) - 1 : 0) - own) / (count + 2);
        *slots[i] = (u32)own << 10 | MIN(count + 1, MOST_COUNTED);
    }
    return bit;
}

// A number of at most 30 bits, without its sign: whether it is 0, its length in unary, then its lower bits.
INLINE int code_size(Coder coder, Mixer *mixers, const u32 *contexts, int inputs, int size) {
    int length = 0, wanted = bit_length(size);
    while (length < 30 && code_bit(coder, mixers + MIN(length, 4), contexts, inputs, length, wanted > length)) length++;
    int result = length > 0;
    for (int place = length - 2; place >= 0; place--) {
        int bit = size >> place & 1;
        if (result < 4) bit = code_bit(coder, mixers + 5 + result / 2, contexts, inputs, 28 + 3 * length + result, bit);
        else bit = code_at_chance(coder, 32768, bit);  // only the top two bits are worth predicting
        result = 2 * result + bit;
    }
    return result;
}

INLINE int code_number(Coder coder, Mixer *mixers, const u32 *contexts, int inputs, int value) {
    int size = code_size(coder, mixers, contexts, inputs, magnitude(value));
    return size && code_bit(coder, mixers + 7, contexts, inputs, 31, value < 0) ? -size : size;
}

// A symbol of at most 24 bits, from its top bit down, with a mixer for each of the first 8 bits. The first `plain`
// contexts learn each symbol's frequency; each of the others learns how far symbols fall from its guess.
INLINE int code_symbol(Coder coder, Mixer *mixers, const u32 *contexts, int plain, const int *guesses, int inputs,
                       int bits, int value) {
    int result = 0;
    for (int place = bits - 1; place >= 0; place--) {
        u32 own[MOST_INPUTS];
        for (int i = 0; i < plain; i++) own[i] = contexts[i] + ((1 << bits | result) >> (place + 1));
        for (int i = plain; i < inputs; i++) {
            i64 above = (2 * ((i64)guesses[i - plain] - result - (1 << place)) + 1) * 2 >> place;
            own[i] = contexts[i] + 32 * place + 16 + signed_class((int)CLAMP(above + (above >= 0), -48, 48));
        }
        result |= code_bit(coder, mixers + MIN(bits - 1 - place, 7), own, inputs, 0, value >> place & 1) << place;
    }
    return result;
}
