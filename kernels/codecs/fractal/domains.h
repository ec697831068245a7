// Where a fractal block of the quadtree may come from, as its encoder and its entropy coder see it.
//
// The source is the image's grey at half size. Positions count half texels, so a plain copy of whole texels is odd.

#define WINDOW 128  // texels: a far source lies in the block's own part of the image
#define NEARBY 4    // texels: a near source is at most this far from the block's own centre
#define GAIN_STEP 32
#define LARGEST_GAIN 15

INLINE int window_start(int corner, int texels) { return MIN(corner / (2 * WINDOW) * WINDOW, MAX(texels - WINDOW, 0)); }
INLINE int own_texel(int corner, int side) { return (corner + side / 2 - 1) >> 1; }

// A matrix counts in this many parts of one: a step moves the block's edge by half a texel or less.
INLINE int matrix_parts(int side) { return MAX(side, 4); }

// Bit 0 mirrors x, bit 1 mirrors y, and bit 2 transposes.
INLINE int isometry_term(int isometry, int term) {
    int used = (term == 1 || term == 2) == (isometry >> 2);
    return !used ? 0 : isometry >> (term & 1) & 1 ? -1 : 1;
}

INLINE int nearest_isometry(int xx, int xy, int yx, int yy) {
    int transposed = MAX(xy, -xy) + MAX(yx, -yx) > MAX(xx, -xx) + MAX(yy, -yy);
    return 4 * transposed + ((transposed ? yx : xx) < 0) + 2 * ((transposed ? xy : yy) < 0);
}
