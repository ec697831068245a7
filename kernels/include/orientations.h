// The eight turns and mirrors of a square. An orientation's bits act in this order: mirror x, mirror y, transpose.

enum { MIRROR_X = 1, MIRROR_Y = 2, TRANSPOSE = 4, ORIENTATIONS = 8 };
