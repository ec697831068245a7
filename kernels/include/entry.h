// The fields of a map entry, and the numbering of the blocks in a tile's quadtree (docs/format/README.md).

enum { PAGE, X, Y, XX, XY, YX, YY, GAIN, OFFSET = GAIN + 4, FIELDS = OFFSET + 4 };
enum { SHIFT, LARGEST_CODE, BASE, STEP, FIELD_COLUMNS };  // a layout is int[tier][FIELDS][FIELD_COLUMNS]
#define MATRIX_ONE 2048

// A page coordinate in 256ths of a texel; dx and dy count half pixels from the block's centre.
#define WARP(centre, along_x, along_y, dx, dy) ((centre) + (((along_x) * (dx) + (along_y) * (dy) + 8) >> 4))

// Node 0 is the whole tile, and node n has the children 4n + 1 to 4n + 4, in reading order.
INLINE int first_node(int tier) { return ((1 << 2 * tier) - 1) / 3; }
INLINE int even_bits(int z) { return (z & 1) | (z >> 1 & 2) | (z >> 2 & 4); }
INLINE int spread_bits(int x) { return (x & 1) | (x & 2) << 1 | (x & 4) << 2; }
INLINE int node_at(int tier, int column, int row) {
    return first_node(tier) + (spread_bits(column) | spread_bits(row) << 1);
}
