// A row of `Quadtree.blocks`. The neighbours, to the left and above, are earlier rows, or -1.

enum { LEFT, TOP, SIDE, TIER, NEIGHBOURS, BLOCK_COLUMNS = NEIGHBOURS + 2 };

// Half pixels from the other block's centre to this one's, along LEFT or TOP.
INLINE int apart(const int *block, const int *other, int axis) {
    return 2 * (block[axis] - other[axis]) + block[SIDE] - other[SIDE];
}
