// Exhaustive matching of an image's blocks with the image itself, in grey at half its size.
//
// A block of 8x8 texels meets every window of a part of the image, with the means of both taken away. Matches crowd
// around each true repeat, so only the best of each square *region* is kept, which gives a block distinct ones.

#define SIDE 8
#define WORDS (SIDE * SIDE / 4)
#define CLEARANCE 10  // texels; a window that is nearer than this on both axes overlaps its block, or nearly

INLINE int grey_at(GLOBAL const int *quads, int width, int height, int x, int y) {
    return quads[MIN(y, height - 1) * width + MIN(x, width - 1)] & 255;
}

// One item per texel: its four greys from there on, and the mean and the energy of the window that it starts.
KERNEL void describe_windows(ITEM, GLOBAL const int *quads, int first, int width, int height, GLOBAL u32 *words,
                             GLOBAL float *means, GLOBAL float *energies) {
    int x = item % width, y = item / width, sum = 0, squares = 0;
    u32 word = 0;
    UNROLL for (int i = 0; i < 4; i++) word |= (u32)grey_at(quads + first, width, height, x + i, y) << 8 * i;
    ROLLED for (int j = 0; j < SIDE; j += 2) UNROLL for (int i = 0; i < SIDE; i += 2) {
        u32 quad = quads[first + MIN(y + j, height - 1) * width + MIN(x + i, width - 1)];
        UNROLL for (int n = 0; n < 4; n++) {
            u32 texel = quad >> 8 * n & 255;
            sum += texel, squares += texel * texel;
        }
    }
    words[item] = word, means[item] = sum / 64.0f, energies[item] = squares - (float)sum * sum / 64;
}

// One item per LANES blocks and region. `blocks` is int[3][stride]: x, y, and whether it is mirrored. `regions` is
// int[region][4]: the left, top, right and bottom of its windows' corners. `errors` and `places` are [region][stride].
// An error is a share of the block's own energy, with `noise` added to both.
KERNEL void match_in_regions(ITEM, GLOBAL const int *quads, int first, int width, int height, GLOBAL const u32 *words,
                             GLOBAL const float *means, GLOBAL const float *energies, GLOBAL const int *blocks,
                             int stride, GLOBAL const int *regions, float noise, GLOBAL float *errors,
                             GLOBAL int *places) {
    int at = item % (stride / LANES) * LANES, region = item / (stride / LANES);
    vi left = load_i(blocks + at), top = load_i(blocks + stride + at), mirror = load_i(blocks + 2 * stride + at) * 7;
    vi mean = to_i(gather_f(means, top * width + left) + 0.5f), terms[WORDS], sum = splat_i(0), squares = splat_i(0);
    UNROLL for (int n = 0; n < WORDS; n++) {
        terms[n] = splat_i(0);
        ROLLED for (int i = 0; i < 4; i++) {
            vi x = min_i(left + (mirror ^ (n % 2 * 4 + i)), splat_i(width - 1));
            vi y = min_i(top + n / 2, splat_i(height - 1));
            vi term = clamp_i((gather_i(quads + first, y * width + x) & 255) - mean, -127, 127);
            terms[n] |= (term & 255) << 8 * i, sum += term, squares += term * term;
        }
    }
    vf least = splat_f(NEVER), twice_sum = 2.0f * to_f(sum);
    vi best = splat_i(0);
    regions += 4 * region;
    ROLLED for (int y = regions[1]; y < regions[3]; y++)
        ROLLED for (int x = regions[0]; x < regions[2]; x++) {
            vi product = splat_i(0), is_clear = (abs_i(left - x) >= CLEARANCE) | (abs_i(top - y) >= CLEARANCE);
            UNROLL for (int n = 0; n < WORDS; n++)
                product = dot_bytes(product, words[(y + n / 2) * width + x + n % 2 * 4], terms[n]);
            vf error = energies[y * width + x] - 2.0f * to_f(product) + twice_sum * means[y * width + x];
            vi is_better = is_clear & (error < least);
            best = pick_i(is_better, splat_i(y * width + x), best), least = pick_f(is_better, error, least);
        }
    store_f(errors + (i64)region * stride + at, (least + to_f(squares) + noise) / (to_f(squares) + noise));
    store_i(places + (i64)region * stride + at, best);
}
