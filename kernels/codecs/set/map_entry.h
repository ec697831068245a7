// An entry of the set codec's map, as its encoder and its entropy coder see it (docs/format/epz.md).

// The shift of the block's centre, in quarter pixels; the matrix less the identity, in 128ths; the gain less one, in
// 32nds; and the offsets of grey, orange and green, in pairs of code values.
enum { SHIFT_X, SHIFT_Y, MATRIX_CODES, GAIN_CODE = MATRIX_CODES + 4, OFFSET_CODES, CODES = OFFSET_CODES + 3 };

INLINE int largest_code(int field) { return field < MATRIX_CODES ? 1 << 22 : 255; }

// What a field would be if another block's transform went on to a centre (dx, dy) half pixels from its own.
INLINE int continued(GLOBAL const int *codes, int field, int dx, int dy) {
    if (field >= MATRIX_CODES) return codes[field];
    GLOBAL const int *row = codes + MATRIX_CODES + 2 * field;
    return codes[field] + ((row[0] * dx + row[1] * dy + 32) >> 6);
}
