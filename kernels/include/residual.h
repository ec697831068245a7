// The residual's arithmetic (docs/format/version-3.md), shared by encoder and decoder.

#include "include/entry.h"
#include "include/normals.h"

#define BLOCK_SIDE 16
#define BLOCK_PIXELS 256
#define CELL 4  // the side of the smallest leaf. A leaf of tier 0, 1 or 2 has a side of BLOCK_SIDE >> tier
#define BLOCK_CELLS 16
#define TILE_SIDE 64
#define TILE_BLOCKS 16
#define BASE_SIDE 32  // pixels for each texel of the base
#define TOTAL_SHIFT 13  // the fractional bits of a sample while it is added up
#define AXIS_ONE 128
#define LARGEST_SCALE 79
#define AXIS_WORDS 3  // before a residual's index
enum { LEAST_SCALE_SHIFT = 16, SCALE_BITS_SHIFT = 23, OFFSET_BITS_SHIFT = 26 };  // in a record's first word

#define RUN_CLASSES 10
#define END_OF_LIST 210  // and every later symbol but the escape
#define ESCAPE 254
#define CODE_BITS 8  // the longest codeword
#define ENERGIES 16  // contexts in a band
#define SAMPLES_BAND 3
enum { FIRST_IN_LEAF = 4 * ENERGIES, FIRST_IN_SAMPLES = FIRST_IN_LEAF + 3, CONTEXTS };

// `tables` holds these, in words; see factoring/tables.py.
//   LOOKUP  bytes [context][the next 8 bits][LOOKUP_BYTES]
//   TOKENS  [symbol][2]
//   BASES   [tier's first row + u][BASIS_STRIDE], between zeros, so that reads may overhang a leaf on either side
//   SCANS   bytes [tier][scan - 1][place]: 16 * v + u
//   PLACES  bytes [tier][scan - 1][place][PLACE_BYTES]
//   CUBICS  [is at an edge][phase][CUBIC_WORDS]: each weight four times. From PAIRED on they have 16 bits:
//           each twice, then the first two four times, and the last two
#define PAIRED 16
#define CUBIC_WORDS 28
#define BASIS_STRIDE 32
#define BASIS_MARGIN 12
enum { TOKEN_BITS, SYMBOL, ENERGY_GAIN, CODEWORD_BITS, LOOKUP_BYTES };
enum { LEAST_RUN, RUN_BITS, LEVEL_BITS };  // in a token's first word. Its second is the least level
enum { PLACE_U, PLACE_V, PLACE_ORDER, NEXT_BAND, PLACE_BYTES };  // (u + v) << tier, and the next place's first context
enum {
    LOOKUP_AT, TOKENS_AT = CONTEXTS * 256, BASES_AT = TOKENS_AT + 512, SCANS_AT = BASES_AT + 28 * BASIS_STRIDE,
    PLACES_AT = SCANS_AT + 3 * 84, CUBICS_AT = PLACES_AT + 3 * 336, TABLE_WORDS = CUBICS_AT + 2 * 64 * CUBIC_WORDS
};
typedef char bases_suit_load_four[(BASES_AT + BASIS_MARGIN) % 4 ? -1 : 1];

// Byte n of a table's word. A CPU is quickest reading each byte, and a GPU reading the word once.
#if defined(BACKEND_CPU)
#define BYTE_IN(word, n) (((const u8 *)(word))[n])
#elif defined(__CUDA_ARCH__)
#define BYTE_IN(word, n) ((int)__byte_perm(*(word), 0, 0x4440 + (n)))
#else
#define BYTE_IN(word, n) ((int)((u32)*(word) >> 8 * (n) & 255))
#endif

INLINE GLOBAL const int *basis_of(GLOBAL const int *tables, int tier) {
    return tables + BASES_AT + (32 - (32 >> tier)) * BASIS_STRIDE + BASIS_MARGIN;
}

// The places of all the scans before this one.
INLINE int places_before(int tier, int scan) { return 1024 - (1024 >> 2 * tier) + (scan - 1) * (256 >> 2 * tier); }

INLINE GLOBAL const u8 *scan_of(GLOBAL const int *tables, int tier, int scan) {
    return (GLOBAL const u8 *)(tables + SCANS_AT) + places_before(tier, scan);
}

INLINE GLOBAL const int *places_of(GLOBAL const int *tables, int tier, int scan) {
    return tables + PLACES_AT + places_before(tier, scan);
}

INLINE int first_energy(int axis) { return axis ? 48 : 80; }
INLINE int energy_gain(int run_class, int level_class) { return 4 * CLAMP(level_class - run_class + 4, 0, 15); }
INLINE int band_at(int place) { return (place >= 3) + (place >= 16); }

// In 64ths of a sample.
INLINE int step_of(int scale) { return (0x362d2620 >> 8 * (scale & 3) & 255) << (scale >> 2); }

// `order` is (u + v) << tier. The format's weight is this << tier.
INLINE int weight_of(int slope, int order) { return 32 + (slope * order >> 5); }

// From the transform's sum to 64ths of a sample along its axis.
#define AXIS_VALUE(sum, step) ((((sum) + 8192) >> 14) * (step) >> 7)

// A channel's term of an axis, from that axis's word.
INLINE int axis_term(u32 word, int channel) { return (signed char)(word >> 8 * channel); }

// Whether the level at (u, v) of some samples counts for the columns after its own. Swap the pairs for the rows.
INLINE int carries_on(int sums_across, int sums_down, int v) { return sums_across | (sums_down & (v == 0)); }

INLINE vi rounded_total(vi total) { return (total + (1 << (TOTAL_SHIFT - 1))) >> TOTAL_SHIFT; }
INLINE vi sample_of(vi total) { return clamp_i(rounded_total(total), 0, PEAK); }

// The tier of the leaf at a block's cell number `z`, counted depth first. `splits` is its flag and then its quarters'.
INLINE int tier_at(int splits, int z) { return (splits & 1) + (splits >> (1 + z / 4) & 1); }
INLINE int cells_in_tier(int tier) { return BLOCK_CELLS >> 2 * tier; }

// The four texels of a base that the pixel (x, y) blends. All the pixels of a block have the same ones.
typedef struct { i64 upper, lower; int left, right, fx, fy; } BaseTexels;

INLINE BaseTexels base_texels(int width, int height, int x, int y) {
    int across = ((u32)width + BASE_SIDE - 1) / BASE_SIDE, down = ((u32)height + BASE_SIDE - 1) / BASE_SIDE;
    int u = 2 * x + 1 - BASE_SIDE, v = 2 * y + 1 - BASE_SIDE;  // in 64ths of a texel
    BaseTexels t = {(i64)CLAMP(v >> 6, 0, down - 1) * across, (i64)CLAMP((v >> 6) + 1, 0, down - 1) * across,
                    CLAMP(u >> 6, 0, across - 1), CLAMP((u >> 6) + 1, 0, across - 1), u & 63, v & 63};
    return t;
}
