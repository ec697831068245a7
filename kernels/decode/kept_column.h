// The memory in which column.h works. All the kinds of image in a kernel use the same.
//
// Constant: MOST_CHANNELS, that any of them stores.

// Its size is odd, so that the threads of a warp use different banks of shared memory.
enum { COLUMN_TOTALS = 17, COLUMN_WORDS = COLUMN_TOTALS + 16 * MOST_CHANNELS };
typedef struct { int words[COLUMN_WORDS]; } KeptColumn;
