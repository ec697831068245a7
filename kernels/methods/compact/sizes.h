// Sizes and units of the search's buffers. sizes.py reads them from here, so each must be a plain number.

#define TILE_BLOCKS 84
#define WINDOW_WORK 128     // floats of scratch for one block
#define BEAM_WORDS 164      // and more for each list of its beam
#define SEARCH_FLOATS 8784  // a table as the search reads it
#define TABLE_SUMS 1065     // what a lesson tallies for one table
#define TEXEL_UNIT 32       // of a stored table; the product of these two is a code value in a total
#define TERM_UNIT 256

// Fails to compile if one of them is not what the layout beside it comes to.
#define CHECK_SIZE(size, layout) typedef char size##_fits[(size) == (layout) ? 1 : -1]
