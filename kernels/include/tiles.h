// The encoder's source: square tiles of `side` pixels, each the root of a quadtree of blocks called nodes.
//
//   pixels  sample[tile][side][side][CHANNELS]     weights  u8[tile][side][side], see below
//   best    int[node][FIELDS], each node's match   node = tile * nodes per tile + number in the tile

#include "include/entry.h"

#define WEIGHT_BITS 127  // 0 outside the image
#define PROTECTED 128
#define PLAIN_WEIGHT 16.0f
enum { MATCH, COPY, SPLIT };  // what a node becomes
// A candidate is an entry's X to YY as floats, in texels. Lists of them are float[block][GEOMETRY][slots].
enum { AT_X, AT_Y, X_BY_X, X_BY_Y, Y_BY_X, Y_BY_Y, GEOMETRY };

typedef struct { int tile, tier, column, row, size; i64 corner; } Node;

INLINE Node locate(int node, int side, int splits) {
    Node n;
    int number = node % first_node(splits + 1);
    n.tile = node / first_node(splits + 1);
    n.tier = (number > 0) + (number > 4) + (number > 20);
    n.column = even_bits(number - first_node(n.tier)), n.row = even_bits((number - first_node(n.tier)) >> 1);
    n.size = side >> n.tier;
    n.corner = ((i64)n.tile * side + n.row * n.size) * side + n.column * n.size;
    return n;
}

// A step between blocks shows more than the same error inside one, and more the longer the border. So in smooth areas,
// where the weight is above the plain one, a block's outermost pixels weigh more still.
INLINE float weight_in_block(int weight, int dx, int dy, int size, float rim) {
    int outermost = MAX(MAX(dx, -dx), MAX(dy, -dy)) == size - 1;
    weight &= WEIGHT_BITS;
    return weight + (outermost && weight ? rim * size * (weight - PLAIN_WEIGHT) : 0.0f);
}

// Fits aim a little past clear and opaque, so that the clamp gives them exactly.
#define ALPHA_OVERSHOOT 10.0f
