// An entry of the set codec's map, as its encoder and its entropy coder see it (docs/codecs/set.md).

// The shift of the block's centre, in quarter pixels; the matrix less the identity, in 128ths; the gain less one, in
// 32nds; and the offsets of grey, orange and green, in pairs of levels.
enum { SHIFT_X, SHIFT_Y, BEND, BRIGHTEN = BEND + 4, TINT, CODES = TINT + 3 };

INLINE int largest_code(int field) { return field < BEND ? 1 << 22 : 255; }

// What a field would be if another block's transform went on to a centre (dx, dy) half pixels from its own.
INLINE int continued(GLOBAL const int *codes, int field, int dx, int dy) {
    if (field >= BEND) return codes[field];
    return codes[field] + ((codes[BEND + 2 * field] * dx + codes[BEND + 2 * field + 1] * dy + 32) >> 6);
}
