// Facts about whole images, in integers. Constants: DEPTH, CHANNELS.

#define PEAK ((1 << DEPTH) - 1)
#define COLOURS (CHANNELS > 2 ? 3 : 1)
#if DEPTH == 8
typedef u8 sample;
#else
typedef u16 sample;
#endif

// One item per `run` pixels. facts is int[item][4]: any colour, any transparency, the least and the most colour.
KERNEL void survey(ITEM, GLOBAL const sample *image, i64 pixels, int run, GLOBAL int *facts) {
    int coloured = 0, transparent = 0, least = PEAK, most = 0;
    for (i64 at = (i64)item * run; at < MIN((i64)(item + 1) * run, pixels); at++) {
        GLOBAL const sample *pixel = image + at * CHANNELS;
        UNROLL for (int c = 0; c < COLOURS; c++)
            coloured |= pixel[c] != pixel[0], least = MIN(least, pixel[c]), most = MAX(most, pixel[c]);
        transparent |= CHANNELS > COLOURS && pixel[CHANNELS - 1] != PEAK;
    }
    facts[4 * item] = coloured, facts[4 * item + 1] = transparent, facts[4 * item + 2] = least;
    facts[4 * item + 3] = most;
}

// One item per `run` pixels. facts is u64[item][4]: the squared error in 256ths of a unit, the worst error, its
// sample's index, and the samples that break a promise. With `coverage` the error is that of premultiplied colour,
// the worst is sought where the source shows, and if it is 2 clear and opaque are promised; so are pixels under
// `protect`, and `max_error` everywhere.
KERNEL void compare(ITEM, GLOBAL const sample *source, GLOBAL const sample *decoded, i64 pixels, int run, int coverage,
                    GLOBAL const u8 *protect, int has_protect, int max_error, GLOBAL u64 *facts) {
    u64 squares = 0, worst = 0, worst_at = 0, broken = 0;
    for (i64 at = (i64)item * run; at < MIN((i64)(item + 1) * run, pixels); at++) {
        GLOBAL const sample *a = source + at * CHANNELS, *b = decoded + at * CHANNELS;
        int covered = CHANNELS > COLOURS && coverage;
        UNROLL for (int c = 0; c < CHANNELS; c++) {
            int miss = MAX(a[c], b[c]) - MIN(a[c], b[c]);
            i64 fine = miss * 256;
            if (covered && c < COLOURS) fine = ((i64)a[c] * a[CHANNELS - 1] - (i64)b[c] * b[CHANNELS - 1]) * 256;
            // Up, so a target is never flattered.
            if (covered && c < COLOURS) fine = (MAX(fine, -fine) + PEAK - 1) / PEAK;
            squares += fine * fine;
            if ((u64)miss > worst && !(covered && c < COLOURS && a[CHANNELS - 1] == 0))
                worst = miss, worst_at = at * CHANNELS + c;
            int exact = (has_protect && protect[at]) ||
                (covered && coverage == 2 && c == COLOURS && (a[c] == 0 || a[c] == PEAK));
            broken += miss > (exact ? 0 : max_error);
        }
    }
    facts[4 * item] = squares, facts[4 * item + 1] = worst, facts[4 * item + 2] = worst_at;
    facts[4 * item + 3] = broken;
}
