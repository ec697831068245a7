// Exhaustive block matching with a fused top-K, exact in integers.
//
// At 8 bits the squared distance is |window|^2 - 2 window . block + |block|^2, and the dot products take four bytes
// an instruction. The lanes are blocks, so every lane meets the same window and keeps its own list.
// Constants: SIZE, CHANNELS, DEPTH. Sixteen bits use only `match_deep`, `clear` and `merge`.

#define ROW_WORDS ((SIZE * CHANNELS + 3) / 4)
#define WINDOWS (LANES == 4 ? 4 : 8)   // side by side, and
#define GROUPS (LANES == 16 ? 3 : 1)   // groups of lanes: the sums that stay in registers
#define NO_MATCH 0x7fffffffffffffffL
#if DEPTH == 8
typedef u8 sample;
#else
typedef u16 sample;
#endif

// A list is K distances and places, `stride` apart, best first. Places arrive in rising order, so ties keep theirs.
// Gives the list's new worst.
INLINE i64 insert(GLOBAL i64 *distances, GLOBAL int *places, int stride, int k, i64 distance, int place) {
    int at = k - 1;
    for (; at > 0 && distances[(i64)(at - 1) * stride] > distance; at--) {
        distances[(i64)at * stride] = distances[(i64)(at - 1) * stride];
        places[(i64)at * stride] = places[(i64)(at - 1) * stride];
    }
    distances[(i64)at * stride] = distance, places[(i64)at * stride] = place;
    return distances[(i64)(k - 1) * stride];
}

INLINE GLOBAL const sample *block_at(GLOBAL const sample *image, int width, int block) {
    return image + ((i64)(block / (width / SIZE)) * width + block % (width / SIZE)) * SIZE * CHANNELS;
}

// One item per entry of the lists.
KERNEL void clear(ITEM, GLOBAL i64 *distances) { distances[item] = NO_MATCH; }

// One item per byte of the source, and a few spare: the word that starts there, so that a GPU's reads are aligned.
KERNEL void spread_words(ITEM, GLOBAL const sample *source, int bytes, GLOBAL u32 *words) {
    u32 word = 0;
    UNROLL for (int n = 0; n < 4; n++) word |= (u32)(item + n < bytes ? source[item + n] : 0) << 8 * n;
    words[item] = word;
}

// One item per pixel, and a few spare: the sum of s (s - 256) over the samples of its window's first row.
KERNEL void row_energies(ITEM, GLOBAL const sample *source, int pixels, GLOBAL int *energies) {
    int sum = 0;
    if (item + SIZE <= pixels)
        for (int n = 0; n < SIZE * CHANNELS; n++)
            sum += source[item * CHANNELS + n] * (source[item * CHANNELS + n] - 256);
    energies[item] = sum;
}

// One item per pixel with a whole window's rows below it: the window's part of the distance.
KERNEL void window_energies(ITEM, GLOBAL const int *rows, int width, GLOBAL int *energies) {
    int sum = 0;
    UNROLL for (int j = 0; j < SIZE; j++) sum += rows[item + j * width];
    energies[item] = sum;
}

// One item per block, padded to `stride`: its samples less 128 as signed bytes, int[SIZE][ROW_WORDS][stride].
KERNEL void pack_blocks(ITEM, GLOBAL const sample *image, int width, int first, int count, int stride,
                        GLOBAL int *blocks, GLOBAL int *energies) {
    GLOBAL const sample *block = block_at(image, width, first + MIN(item, count - 1));
    int energy = 0;
    for (int j = 0; j < SIZE; j++)
        for (int w = 0; w < ROW_WORDS; w++) {
            u32 word = 0;
            UNROLL for (int n = 0; n < 4; n++) if (4 * w + n < SIZE * CHANNELS) {
                int value = block[(i64)j * width * CHANNELS + 4 * w + n];
                word |= (u32)(value ^ 128) << 8 * n, energy += value * value;
            }
            blocks[(i64)(j * ROW_WORDS + w) * stride + item] = (int)word;
        }
    energies[item] = energy;
}

// One item per slice of the source's rows and GROUPS * LANES blocks. The lists are [slices][k][stride].
KERNEL void match(ITEM, GLOBAL const int *blocks, GLOBAL const int *block_energies, int stride, GLOBAL const u32 *words,
                  GLOBAL const int *energies, int width, int rows, int slices, int k, GLOBAL i64 *distances,
                  GLOBAL int *places) {
    int first = item % (stride / (GROUPS * LANES)) * GROUPS * LANES, slice = item / (stride / (GROUPS * LANES));
    i64 list = (i64)slice * k * stride + first;
    vi worst[GROUPS];  // less the block's own energy
    UNROLL for (int g = 0; g < GROUPS; g++) worst[g] = splat_i(0x7fffffff);
    for (int y = (int)((i64)rows * slice / slices); y < (int)((i64)rows * (slice + 1) / slices); y++)
        for (int x = 0; x <= width - SIZE; x += WINDOWS) {
            vi dots[WINDOWS][GROUPS];
            UNROLL for (int n = 0; n < WINDOWS; n++) UNROLL for (int g = 0; g < GROUPS; g++) dots[n][g] = splat_i(0);
            GLOBAL const int *block = blocks + first;
            for (int j = 0; j < SIZE; j++) {
                GLOBAL const u32 *row = words + ((y + j) * width + x) * CHANNELS;
                ROLLED for (int w = 0; w < ROW_WORDS; w++, block += stride)
                    UNROLL for (int n = 0; n < WINDOWS; n++) UNROLL for (int g = 0; g < GROUPS; g++)
                        dots[n][g] = dot_bytes(dots[n][g], row[n * CHANNELS + 4 * w], load_i(block + g * LANES));
            }
            UNROLL for (int n = 0; n < WINDOWS; n++) UNROLL for (int g = 0; g < GROUPS; g++) {
                vi distance = energies[y * width + x + n] - 2 * dots[n][g];
                if (__builtin_expect(any_lane(distance < worst[g]) && x + n <= width - SIZE, 0)) {
                    lanes_i found, bound;
                    found.all = distance, bound.all = worst[g];
                    ROLLED EACH_LANE(lane) if (found.at[lane] < bound.at[lane]) {
                        int own = block_energies[first + g * LANES + lane];
                        i64 at = list + g * LANES + lane;
                        i64 last =
                            insert(distances + at, places + at, stride, k, found.at[lane] + own, y * width + x + n);
                        bound.at[lane] = (int)MIN(last - own, 0x7fffffffL);
                    }
                    worst[g] = bound.all;
                }
            }
        }
}

// One item per slice of the source's rows and block: 16-bit distances need 64-bit sums.
KERNEL void match_deep(ITEM, GLOBAL const sample *image, int image_width, int first, int count, int stride,
                       GLOBAL const sample *source, int width, int rows, int slices, int k, GLOBAL i64 *distances,
                       GLOBAL int *places) {
    int slice = item / count;
    GLOBAL const sample *block = block_at(image, image_width, first + item % count);
    i64 list = (i64)slice * k * stride + item % count, worst = NO_MATCH;
    for (int y = (int)((i64)rows * slice / slices); y < (int)((i64)rows * (slice + 1) / slices); y++)
        for (int x = 0; x <= width - SIZE; x++) {
            i64 distance = 0;
            for (int j = 0; j < SIZE && distance < worst; j++)
                for (int n = 0; n < SIZE * CHANNELS; n++) {
                    u32 miss =
                        source[((y + j) * width + x) * CHANNELS + n] - block[(i64)j * image_width * CHANNELS + n];
                    distance += miss * miss;
                }
            if (distance < worst) worst = insert(distances + list, places + list, stride, k, distance, y * width + x);
        }
}

// One item per block: merges its slices' lists into the first.
KERNEL void merge(ITEM, int stride, int slices, int k, int width, GLOBAL i64 *distances, GLOBAL int *places,
                  GLOBAL int *xy, GLOBAL i64 *ssd) {
    distances += item, places += item;
    for (int slice = 1; slice < slices; slice++)
        for (i64 at = (i64)slice * k * stride; at < (i64)(slice + 1) * k * stride; at += stride) {
            if (distances[at] >= distances[(i64)(k - 1) * stride]) break;
            insert(distances, places, stride, k, distances[at], places[at]);
        }
    for (int n = 0; n < k; n++) {
        i64 to = (i64)item * k + n;
        xy[2 * to] = places[(i64)n * stride] % width, xy[2 * to + 1] = places[(i64)n * stride] / width;
        ssd[to] = distances[(i64)n * stride];
    }
}
