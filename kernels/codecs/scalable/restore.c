// The scalable codec's decoder, in integers alone (docs/format/epz.md): the base layer is enlarged, and the detail
// that it lacks is learned from the epitome, patch by patch.
//
// Patches of `size` pixels have their corners every `step`, and at the far edges. A patch is described by the 4 x 4
// means of its parts, less their own mean.

#define TERMS 16
#define OUTSIDE (1 << 29)  // the energy of a place that is not wholly in the epitome
#define ONE 4096           // a weight
#define LARGEST (1 << 30)

INLINE int corner_of(int index, int step, int size, int extent) { return MIN(index * step, extent - size); }
INLINE int term_of(int word, int n) { return ((word >> 8 * n & 255) ^ 128) - 128; }

// HEVC's filter for a quarter of a sample.
INLINE int quarter_tap(int n) {
    const int taps[7] = {-1, 4, -10, 58, 17, -5, 1};
    return taps[n];
}

// One item per sample of the large picture, `across` pixels wide; each small pixel covers 2 x 2 of its pixels.
KERNEL void enlarge(ITEM, GLOBAL const u8 *base, int width, int height, int planes, int across, GLOBAL u8 *large) {
    int plane = item % planes, x = item / planes % across, y = item / planes / across, sum = 0;
    UNROLL for (int j = 0; j < 7; j++) {
        int row = CLAMP(y / 2 + (y & 1 ? j - 3 : 3 - j), 0, height - 1), along = 0;
        UNROLL for (int i = 0; i < 7; i++) {
            int column = CLAMP(x / 2 + (x & 1 ? i - 3 : 3 - i), 0, width - 1);
            along += quarter_tap(i) * base[(row * width + column) * planes + plane];
        }
        sum += quarter_tap(j) * along;
    }
    large[item] = (u8)CLAMP((sum + 2048) >> 12, 0, 255);
}

// One item per pixel, as a corner, and some spare: `stride` in all. words is int[4][stride], a row of signed bytes
// each. `epitome` has a byte for each macroblock.
KERNEL void describe_places(ITEM, GLOBAL const u8 *large, int width, int height, int planes, int size,
                            GLOBAL const u8 *epitome, int stride, GLOBAL int *words, GLOBAL int *energies) {
    int x = MIN(item % width, width - size), y = MIN(item / width, height - size), part = size / 4;
    int sums[TERMS], total = 0, energy = 0, inside = y * width + x == item;
    UNROLL for (int n = 0; n < TERMS; n++) sums[n] = 0;
    for (int j = 0; j < part; j++)
        for (int i = 0; i < part; i++)
            UNROLL for (int n = 0; n < TERMS; n++)
                sums[n] += large[((y + n / 4 * part + j) * width + x + n % 4 * part + i) * planes];
    UNROLL for (int n = 0; n < TERMS; n++) total += sums[n];
    UNROLL for (int row = 0; row < 4; row++) {
        u32 word = 0;
        UNROLL for (int n = 0; n < 4; n++) {
            int term = (TERMS * sums[4 * row + n] - total + 256 * size * size + size * size / 2) / (size * size) - 256;
            term = CLAMP(term, -127, 127);
            word |= (u32)(term & 255) << 8 * n, energy += term * (term + 256);  // the search's own terms are 128 higher
        }
        words[row * stride + item] = (int)word;
        inside &= epitome[(y + row / 2 * (size - 1)) / 16 * (width / 16) + (x + row % 2 * (size - 1)) / 16];
    }
    energies[item] = inside ? energy : OUTSIDE;
}

// One item per patch, at the pixel `corners`: the k nearest places in the epitome within `reach` pixels each way, best
// first and ties in reading order. Where there are fewer, the rest are -1.
KERNEL void nearest_places(ITEM, GLOBAL const int *words, GLOBAL const int *energies, int stride, int width, int height,
                           GLOBAL const int *corners, int reach, int k, GLOBAL int *distances, GLOBAL int *places) {
    int corner = corners[item], worst = OUTSIDE / 2;
    int left = MAX(corner % width - reach, 0), right = MIN(corner % width + reach, width - 1);
    u32 own[4];
    UNROLL for (int row = 0; row < 4; row++) own[row] = (u32)words[row * stride + corner] ^ 0x80808080u;
    distances += (i64)item * k, places += (i64)item * k;
    for (int n = 0; n < k; n++) distances[n] = worst, places[n] = -1;
    for (int y = MAX(corner / width - reach, 0); y <= MIN(corner / width + reach, height - 1); y++)
        for (int at = y * width + left, last = y * width + right; at <= last; at += LANES) {
            vi dot = splat_i(0);
            UNROLL for (int row = 0; row < 4; row++) dot = dot_bytes(dot, own[row], load_i(words + row * stride + at));
            lanes_i found;
            found.all = load_i(energies + at) - 2 * dot;
            if (!any_lane(found.all < worst)) continue;
            ROLLED EACH_LANE(lane) if (found.at[lane] < worst && at + lane <= last) {
                int n = k - 1;
                for (; n > 0 && distances[n - 1] > found.at[lane]; n--)
                    distances[n] = distances[n - 1], places[n] = places[n - 1];
                distances[n] = found.at[lane], places[n] = at + lane, worst = distances[k - 1];
            }
        }
}

// One item per patch: the weights of its neighbours, by elimination in fixed point. With `embed` (E-LLE) they sum to
// one and rebuild the patch; else (E-LLM) they apply the ridge regression from base to detail, in its dual form.
// scratch is int[item][k][k + 1 + TERMS]: each neighbour's equation, then its terms.
KERNEL void learn_weights(ITEM, GLOBAL const int *words, int stride, GLOBAL const int *corners,
                          GLOBAL const int *places, int k, int embed, int ridge, GLOBAL int *scratch,
                          GLOBAL int *weights) {
    int pitch = k + 1 + TERMS, count = 0, own[TERMS];
    places += (i64)item * k, weights += (i64)item * k, scratch += (i64)item * k * pitch;
    UNROLL for (int n = 0; n < TERMS; n++) own[n] = term_of(words[n / 4 * stride + corners[item]], n % 4);
    // The upper half of the Gram matrix, and the right-hand side in column k.
    int misses = 0;
    for (; count < k && places[count] >= 0; count++) {
        GLOBAL int *row = scratch + count * pitch;
        int terms[TERMS], along = 0;
        UNROLL for (int n = 0; n < TERMS; n++) {
            int term = term_of(words[n / 4 * stride + places[count]], n % 4);
            misses += (term - own[n]) * (term - own[n]), along += term * own[n];
            row[k + 1 + n] = terms[n] = term - embed * own[n];
        }
        for (int other = 0; other <= count; other++) {
            int dot = 0;
            UNROLL for (int n = 0; n < TERMS; n++) dot += terms[n] * scratch[other * pitch + k + 1 + n];
            scratch[other * pitch + count] = 128 * dot;
        }
        row[k] = 128 * along;
    }
    int damping = (int)MIN((i64)ridge * 8 * (misses / MAX(count, 1) + TERMS), 1 << 28);
    for (int i = 0; i < count; i++) {
        scratch[i * pitch + i] += damping;
        if (embed) scratch[i * pitch + k] = damping;
    }
    // Elimination; the damped matrix is positive definite, so it needs no pivoting.
    for (int p = 0; p < count; p++) {
        GLOBAL int *pivot = scratch + p * pitch;
        pivot[p] = MAX(pivot[p], 1);
        for (int i = p + 1; i < count; i++) {
            GLOBAL int *row = scratch + i * pitch;
            i64 factor = (i64)pivot[i] * (1 << 20) / pivot[p];
            factor = CLAMP(factor, -LARGEST, LARGEST);
            for (int j = i; j <= count; j++) {
                int column = j < count ? j : k;
                i64 value = row[column] - (factor * pivot[column] >> 20);
                row[column] = (int)CLAMP(value, -LARGEST, LARGEST);
            }
        }
    }
    // Back substitution, then scaling.
    int total = 0;
    for (int i = count; i < k; i++) weights[i] = 0;
    for (int i = count - 1; i >= 0; i--) {
        i64 value = (i64)scratch[i * pitch + k] * (16 * ONE);
        for (int j = i + 1; j < count; j++) value -= (i64)scratch[i * pitch + j] * weights[j];
        value /= scratch[i * pitch + i];
        total += weights[i] = (int)CLAMP(value, -64 * ONE, 64 * ONE);
    }
    for (int i = 0; i < count; i++) {
        int weight = weights[i] * ONE / (embed ? MAX(total, 1) : 16 * ONE);
        weights[i] = CLAMP(weight, -4 * ONE, 4 * ONE);
    }
}

// One item per sample. In a missing macroblock: the base, plus the mean of the detail that its patches give it.
// `numbers` has each patch's place in the lists, int[][across]. `known` is the picture with its epitome decoded.
KERNEL void add_detail(ITEM, GLOBAL const u8 *large, GLOBAL const u8 *known, int width, int height, int planes,
                       GLOBAL const u8 *missing, int size, int step, GLOBAL const int *numbers, int across, int down,
                       GLOBAL const int *places, GLOBAL const int *weights, int k, GLOBAL u8 *restored) {
    int plane = item % planes, x = item / planes % width, y = item / planes / width, count = 0;
    restored[item] = known[item];
    if (!missing[y / 16 * (width / 16) + x / 16]) return;
    i64 sum = 0;
    for (int row = MAX(y - size + step, 0) / step; row < down && corner_of(row, step, size, height) <= y; row++)
        for (int column = MAX(x - size + step, 0) / step; column < across; column++) {
            int left = corner_of(column, step, size, width), detail = 0;
            if (left > x) break;
            int offset = (y - corner_of(row, step, size, height)) * width + x - left;
            i64 list = (i64)numbers[row * across + column] * k;
            for (int n = 0; n < k && places[list + n] >= 0; n++) {
                int at = (places[list + n] + offset) * planes + plane;
                detail += weights[list + n] * (known[at] - large[at]);
            }
            sum += detail, count++;
        }
    int value = large[item] + (int)((sum / count + ONE / 2) >> 12);
    restored[item] = (u8)CLAMP(value, 0, 255);
}
