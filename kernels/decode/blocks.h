// Finds a pixel's block in the map, and draws from it.
//
// Further constants: OUT_ALPHA (the image has an alpha channel, opaque if the pages have none), PREMULTIPLIED.
// Every index that comes from the map is clamped, so no file can steer a read outside a buffer.

#include "include/sampling.h"

#define OUT_CHANNELS (COLOURS + OUT_ALPHA)
#define PATCH_WIDTH (LANES >= 8 ? 4 : LANES == 4 ? 2 : 1)  // the lanes cover a small rectangle of one block
#define PATCH_HEIGHT (LANES / PATCH_WIDTH)

// `shape` holds these, then the layout as int[tier][FIELD_COLUMNS][16].
enum { PAGE_COUNT, PAGE_WIDTH, PAGE_HEIGHT, TILE, SPLITS, WORDS, PIVOT, LUMA_CHROMA, COPIES, HOLES, LAYOUT };

typedef struct {
    int left, top, size, tier, has_entry;
    int copy;  // the first texel of a verbatim block, or -1
    int field[FIELDS];
    int width, height, pages, pivot;  // from `shape`, which a compiler would read again after every store
} Block;

// The block that holds pixel (x, y), which lies in the tile at this column and row.
INLINE Block find_block(GLOBAL const int *shape, GLOBAL const u32 *map, int map_size, int start, int tiles_across,
                        int column, int row, int x, int y) {
    Block block;
    int tile = shape[TILE], words = shape[WORDS], tier = 0;
    int index = row * tiles_across + column;
    block.left = column * tile, block.top = row * tile, block.size = tile, block.has_entry = 1;
    u32 at = start + index * words;
    if (shape[SPLITS]) {
        u32 splits = map[start + 2 * index];
        int node = 0, place = 0;
        UNROLL for (int step = 0; step < 3; step++) {  // without branches, which would be guessed wrong
            int deeper = (step < shape[SPLITS]) & splits >> node, half_size = block.size >> 1;
            int right = deeper & (x >= block.left + half_size), below = deeper & (y >= block.top + half_size);
            int child = 1 + right + 2 * below;
            block.left += right * half_size, block.top += below * half_size, block.size >>= deeper, tier += deeper;
            place += deeper * (4 * count_bits(splits & ((1u << node) - 1)) + child - place);
            node += deeper * (3 * node + child);
        }
        at = map[start + 2 * index + 1];
        place -= count_bits(splits & ((1u << MIN(node, 21)) - 1));
        if (shape[HOLES]) {
            GLOBAL const u32 *halves = map + MIN(at, (u32)(map_size - 1));
            u64 mask = halves[0] | (u64)halves[1] << 32;
            block.has_entry = (int)(mask >> (place & 63) & 1);
            place = count_wide_bits(mask & (((u64)1 << (place & 63)) - 1));
            at += 1 + (1 + 3 * count_bits(splits) > 32);
        }
        at += (u32)place * words;
    }
    GLOBAL const u32 *entry = map + MIN(at, (u32)(map_size - words));
    union { vi lanes[16 / LANES]; int at[16]; } fields;
    UNROLL for (int part = 0; part < 16 / LANES; part++) {  // the map has spare words, so `high` can always be read
        GLOBAL const int *layout = shape + LAYOUT + tier * FIELD_COLUMNS * 16 + part * LANES;
        vi word = load_i(layout + SHIFT * 16) >> 5, shift = load_i(layout + SHIFT * 16) & 31;
        vi low = gather_few((GLOBAL const int *)entry, word), high = gather_few((GLOBAL const int *)entry, word + 1);
        // Replaces the sign's copies with `high`.
        vi code = (low >> shift) ^ (((low >> 31) ^ high) << 1 << (31 - shift));
        fields.lanes[part] =
            load_i(layout + BASE * 16) + load_i(layout + STEP * 16) * (code & load_i(layout + LARGEST_CODE * 16));
    }
    UNROLL for (int f = 0; f < FIELDS; f++) block.field[f] = fields.at[f];
    if (COLOURS == 3 && shape[LUMA_CHROMA]) {
        TO_RGB(int, block.field + GAIN);
        TO_RGB(int, block.field + OFFSET);
    }
    block.tier = tier, block.width = shape[PAGE_WIDTH], block.height = shape[PAGE_HEIGHT];
    block.pages = shape[PAGE_COUNT], block.pivot = shape[PIVOT];
    block.field[PAGE] = CLAMP(block.field[PAGE], 0, block.pages - 1);
    block.copy = shape[COPIES] && (entry[0] & 1) ? (int)MIN(entry[1], 1u << 30) : -1;
    return block;
}

// What an entry makes of a value that it has read from its page.
INLINE vi entry_sample(const Block *block, int channel, vi value) {
    int gain = block->field[GAIN + TERM_OF(channel)], offset = block->field[OFFSET + TERM_OF(channel)];
    return shade(value, splat_i(gain), splat_i(offset), block->pivot);
}

// The stored channels of the patch whose corner is at this column and row of the block. A nudge of 1 moves a
// matched block's fetches on by half a pixel.
INLINE void block_pixels(GLOBAL const u8 *pages, const Block *block, int column, int row, int nudge_x, int nudge_y,
                         vi *pixel) {
    vi across = lane_index() & (PATCH_WIDTH - 1), down = lane_index() / PATCH_WIDTH;
    int width = block->width, height = block->height;
    if (block->copy >= 0) {
        vi first = block->copy + ((down + row) * block->size + across + column) * (COLOURS / PAGE_COLOURS);
        UNROLL for (int c = 0; c < CHANNELS; c++) {
            vi texel = first + (c < COLOURS && PAGE_COLOURS == 1 ? c : 0);
            texel = min_i(texel, splat_i(block->pages * width * height - 1));
            pixel[c] = gather_bytes(pages, texel * TEXEL_BYTES + PLANE_OF(c) * DEPTH / 8) & PEAK;
        }
        return;
    }
    const int *field = block->field;
    GLOBAL const u8 *page = pages + field[PAGE] * width * height * TEXEL_BYTES;
    int dx = 2 * column + 1 + nudge_x - block->size, dy = 2 * row + 1 + nudge_y - block->size;
    vi u = WARP(field[X], field[XX], field[XY], across * 2 + dx, down * 2 + dy), values[PLANES];
    vi v = WARP(field[Y], field[YX], field[YY], across * 2 + dx, down * 2 + dy);
#ifdef NEAR  // a patch spans 3 pixels, which is 6 steps of dx or dy
    int reach_u = __builtin_abs(field[XX]) + __builtin_abs(field[XY]);
    int reach_v = __builtin_abs(field[YX]) + __builtin_abs(field[YY]);
    if (height >= 8 && 6 * MAX(reach_u, reach_v) <= 16 * (NEAR - 1))
        fetch_near(page, width, height, u, v,
                   WARP(field[X], field[XX], field[XY], dx + 6 * (field[XX] < 0), dy + 6 * (field[XY] < 0)),
                   WARP(field[Y], field[YX], field[YY], dx + 6 * (field[YX] < 0), dy + 6 * (field[YY] < 0)), values);
    else
#endif
    fetch(page, width, height, u, v, values);
    UNROLL for (int c = 0; c < CHANNELS; c++) pixel[c] = entry_sample(block, c, values[PLANE_OF(c)]);
}

// Makes stored channels the image's own: straight colour, and an opaque alpha where none is stored.
INLINE void finish(vi *pixel) {
#if PREMULTIPLIED
    lanes_i alpha, colour;
    alpha.all = pixel[COLOURS];
    UNROLL for (int c = 0; c < COLOURS; c++) {
        colour.all = min_i(pixel[c], alpha.all);
        EACH_LANE(lane) colour.at[lane] = ((u32)colour.at[lane] * PEAK + alpha.at[lane] / 2) / MAX(alpha.at[lane], 1);
        pixel[c] = colour.all;
    }
#elif OUT_ALPHA && !ALPHA
    pixel[COLOURS] = splat_i(PEAK);
#endif
}

// Writes the patch whose corner is (x, y), as far as it lies in [0, right) x [0, bottom).
INLINE void store_patch(GLOBAL sample *out, int stride, const vi *pixel, int x, int y, int right, int bottom) {
#if DEPTH == 8 && OUT_CHANNELS == 3 && LANES >= 8
    if (x >= 0 && y >= 0 && x + PATCH_WIDTH <= right && y + PATCH_HEIGHT <= bottom) {
        store_triples(out + ((i64)y * stride + x) * 3, 3 * (i64)stride, pixel[0] | pixel[1] << 8 | pixel[2] << 16);
        return;
    }
#endif
    UNROLL for (int c = 0; c < OUT_CHANNELS; c++) {
        lanes_i channel;
        channel.all = pixel[c];
        EACH_LANE(lane) {
            int column = x + lane % PATCH_WIDTH, row = y + lane / PATCH_WIDTH;
            if (column >= 0 && column < right && row >= 0 && row < bottom)
                out[((i64)row * stride + column) * OUT_CHANNELS + c] = (sample)channel.at[lane];
        }
    }
}
