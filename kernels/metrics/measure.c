// Facts about whole images, in integers. Constants: DEPTH, CHANNELS.

#define PEAK ((1 << DEPTH) - 1)
#define COLOURS (CHANNELS > 2 ? 3 : 1)
#if DEPTH == 8
typedef u8 sample;
#else
typedef u16 sample;
#endif

#define FINE 256  // parts of a unit, in which errors count
enum { NO_COVERAGE, COVERAGE, EXACT_COVERAGE };  // the last promises to keep clear and opaque
enum { COLOURED, TRANSPARENT, DARKEST, BRIGHTEST, SURVEY_FACTS };
enum { SQUARED_ERROR, WORST_ERROR, WORST_SAMPLE, BROKEN_PROMISES, COMPARISON_FACTS };

// One item per `run` pixels. facts is int[item][SURVEY_FACTS].
KERNEL void survey(ITEM, GLOBAL const sample *image, i64 pixels, int run, GLOBAL int *facts) {
    int coloured = 0, transparent = 0, least = PEAK, most = 0;
    for (i64 at = (i64)item * run; at < MIN((i64)(item + 1) * run, pixels); at++) {
        GLOBAL const sample *pixel = image + at * CHANNELS;
        UNROLL for (int c = 0; c < COLOURS; c++)
            coloured |= pixel[c] != pixel[0], least = MIN(least, pixel[c]), most = MAX(most, pixel[c]);
        transparent |= CHANNELS > COLOURS && pixel[CHANNELS - 1] != PEAK;
    }
    facts += item * SURVEY_FACTS;
    facts[COLOURED] = coloured, facts[TRANSPARENT] = transparent, facts[DARKEST] = least, facts[BRIGHTEST] = most;
}

// One item per `run` pixels. facts is u64[item][COMPARISON_FACTS]. With `coverage` the error is that of premultiplied
// colour, and the worst is sought where the source shows. Pixels under `protect`, if there is one, are promised to be
// exact, and all to be within `max_error`.
KERNEL void compare(ITEM, GLOBAL const sample *source, GLOBAL const sample *decoded, i64 pixels, int run, int coverage,
                    GLOBAL const u8 *protect, int max_error, GLOBAL u64 *facts) {
    u64 squares = 0, worst = 0, worst_at = 0, broken = 0;
    int covered = CHANNELS > COLOURS && coverage != NO_COVERAGE;
    for (i64 at = (i64)item * run; at < MIN((i64)(item + 1) * run, pixels); at++) {
        GLOBAL const sample *a = source + at * CHANNELS, *b = decoded + at * CHANNELS;
        UNROLL for (int c = 0; c < CHANNELS; c++) {
            int miss = MAX(a[c], b[c]) - MIN(a[c], b[c]), premultiplied = covered && c < COLOURS;
            i64 fine = miss * FINE;
            if (premultiplied) {
                fine = ((i64)a[c] * a[CHANNELS - 1] - (i64)b[c] * b[CHANNELS - 1]) * FINE;
                fine = (MAX(fine, -fine) + PEAK - 1) / PEAK;  // up, so a target is never flattered
            }
            squares += fine * fine;
            int hidden = premultiplied && a[CHANNELS - 1] == 0;
            if ((u64)miss > worst && !hidden) worst = miss, worst_at = at * CHANNELS + c;
            int clear_or_opaque = c == COLOURS && (a[c] == 0 || a[c] == PEAK);
            int exact = (protect && protect[at]) || (coverage == EXACT_COVERAGE && clear_or_opaque);
            broken += miss > (exact ? 0 : max_error);
        }
    }
    facts += item * COMPARISON_FACTS;
    facts[SQUARED_ERROR] = squares, facts[BROKEN_PROMISES] = broken;
    facts[WORST_ERROR] = worst, facts[WORST_SAMPLE] = worst_at;
}
