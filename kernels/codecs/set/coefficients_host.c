// Codes quantised wavelet coefficients, band by band, given their neighbours and the prediction's own coefficients.
// Launch one item.

#include "codecs/entropy.h"

#define CAP 4095  // of a neighbour's size, which keeps the sums small

typedef struct { int *first, columns, rows, stride; } Band;

INLINE int at(Band band, int x, int y) {
    int inside = (u32)x < (u32)band.columns && (u32)y < (u32)band.rows;
    return inside ? CLAMP(band.first[(i64)y * band.stride + x], -CAP, CAP) : 0;
}
INLINE int size_at(Band band, int x, int y) { return magnitude(at(band, x, y)); }
INLINE int sign_at(Band band, int x, int y) { return CLAMP(at(band, x, y), -1, 1); }
INLINE int around(Band band, int x, int y) {
    return 2 * size_at(band, x, y) + size_at(band, x - 1, y) + size_at(band, x + 1, y) + size_at(band, x, y - 1)
           + size_at(band, x, y + 1);
}

// Bit 0 of `kind` is high along x, and bit 1 along y. Octave 1 is the finest. Without a plane, the band is empty.
static Band band_of(int *plane, int width, int height, int octave, int kind) {
    if (!plane) return (Band){0};
    int columns = ((width - 1) >> octave) + 1, rows = ((height - 1) >> octave) + 1;
    return (Band){plane + (kind & 1) * columns + (i64)(kind >> 1) * rows * width,
                  kind & 1 ? ((width - 1) >> (octave - 1)) + 1 - columns : columns,
                  kind & 2 ? ((height - 1) >> (octave - 1)) + 1 - rows : rows, width};
}

// planes and guides are int[colours][height][width]; the guides are the prediction, quantised four times as finely,
// or null. A band's parent is one octave coarser, and its siblings are the earlier bands of its own octave.
KERNEL void code_coefficients(ITEM, u32 *memory, u8 *bytes, int *mixers, u32 model, int *planes, int *guides,
                              int colours, int width, int height, int octaves) {
    Coder coder = {(Memory *)memory, bytes};
    i64 area = (i64)width * height;
    for (int c = 0; c < colours; c++)
        for (int number = 0; number <= 3 * octaves; number++) {
            int kind = number ? (number - 1) % 3 + 1 : 0, octave = number ? octaves - (number - 1) / 3 : octaves;
            int *plane = planes + c * area;
            Band band = band_of(plane, width, height, octave, kind);
            Band parent = band_of(octave < octaves ? plane : 0, width, height, octave + 1, kind);
            Band first_sibling = band_of(kind > 1 ? plane : 0, width, height, octave, 1);
            Band second_sibling = band_of(kind > 2 ? plane : 0, width, height, octave, 2);
            Band before = band_of(c ? plane - area : 0, width, height, octave, kind);
            Band grey = band_of(c > 1 ? planes : 0, width, height, octave, kind);
            Band guide = band_of(guides ? guides + c * area : 0, width, height, octave, kind);
            u32 family = blend_hash(model, kind ? c > 0 : 2), own = blend_hash(blend_hash(model + 1, c), number);
            u32 scale = blend_hash(family + 1, MIN(octave, 3)), turn = blend_hash(scale + 1, kind);
            Mixer *mixer = (Mixer *)mixers + (c > 0) * 2 * MIXERS;
            for (int y = 0; y < band.rows; y++)
                for (int x = 0; x < band.columns; x++) {
                    if (exhausted(coder)) return;
                    int left = size_at(band, x - 1, y), up = size_at(band, x, y - 1);
                    int near = 2 * (left + up) + size_at(band, x - 1, y - 1) + size_at(band, x + 1, y - 1);
                    int far = size_at(band, x - 2, y) + size_at(band, x, y - 2) + size_at(band, x - 2, y - 1)
                              + size_at(band, x + 2, y - 1) + size_at(band, x - 1, y - 2) + size_at(band, x + 1, y - 2);
                    int above = around(parent, x >> 1, y >> 1);
                    int beside = around(first_sibling, x, y) + around(second_sibling, x, y);
                    int other = around(before, x, y) + around(grey, x, y), hint = around(guide, x, y);
                    int local = 2 * near + far, all = 2 * local + above + beside + other;
                    int *code = band.first + (i64)y * width + x, value = *code;
                    u32 contexts[6] = {
                        blend_hash(family, size_class(all)),
                        blend_hash(own, bit_length(local) + 32 * bit_length(hint)),
                        blend_hash(scale, size_class(local) + 64 * bit_length(above)),
                        blend_hash(turn, MIN(left, 3) + 4 * MIN(up, 3) + 16 * bit_length(beside)),
                        blend_hash(blend_hash(model + 2, c), bit_length(local) + 32 * bit_length(other)
                                                             + 1024 * bit_length(size_at(before, x, y))),
                        blend_hash(scale + 2, bit_length(all) + 32 * bit_length(size_at(guide, x, y)))};
                    int size = code_size(coder, mixer + (all ? 0 : MIXERS), contexts, all ? 6 : 2, magnitude(value));
                    *code = size;
                    if (!size) continue;
                    int guided = at(guide, x, y), sides = sign_at(band, x - 1, y) + 3 * sign_at(band, x, y - 1);
                    int hues = CLAMP(at(before, x, y), -2, 2) + 5 * CLAMP(at(grey, x, y), -2, 2);
                    int outer = sign_at(band, x - 2, y) + 3 * sign_at(band, x, y - 2);
                    int corners = sign_at(band, x - 1, y - 1) + 3 * sign_at(band, x + 1, y - 1);
                    int siblings = sign_at(first_sibling, x, y) + 3 * sign_at(second_sibling, x, y);
                    u32 signs[5] = {blend_hash(turn + 1, sides), blend_hash(turn + 2, sides + 9 * outer),
                                    blend_hash(blend_hash(model + 3, c), hues),
                                    blend_hash(scale + 3, guided < 0 ? -bit_length(-guided) : bit_length(guided)),
                                    blend_hash(turn + 3, corners + 9 * siblings)};
                    if (code_bit(coder, mixer + 7, signs, 5, 0, value < 0)) *code = -size;
                }
        }
}
