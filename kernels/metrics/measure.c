// Facts about whole images, in integers. Constants: DEPTH, CHANNELS.

#include "include/care.h"
#include "include/samples.h"
#include "include/strips.h"

#define COLOURS (CHANNELS > 2 ? 3 : 1)
#define FINE 256  // parts of a unit, in which errors count
enum { NO_COVERAGE, COVERAGE, EXACT_COVERAGE };  // the last promises to keep clear and opaque
enum { COLOURED, TRANSPARENT, DARKEST, BRIGHTEST, SURVEY_FACTS };
enum { SQUARED_ERROR, WORST_ERROR, WORST_SAMPLE, BROKEN_PROMISES, COMPARISON_FACTS };

// An item's pixels, from `start` to `stop` in the strip.
typedef struct { i64 start, stop; } Run;

INLINE Run run_of(GLOBAL const i64 *strip, int images, int item, int length) {
    StripImage image = image_of_item(strip, images, item);
    i64 start = (i64)(item - image.first_item) * length;
    Run run = {image.first_pixel + start, image.first_pixel + MIN(start + length, (i64)image.width * image.height)};
    return run;
}

// One item per `length` pixels of each image. facts is int[item][SURVEY_FACTS].
KERNEL void survey(ITEM, GLOBAL const i64 *strip, int images, GLOBAL const sample *source, int length,
                   GLOBAL int *facts) {
    Run run = run_of(strip, images, item, length);
    int coloured = 0, transparent = 0, least = PEAK, most = 0;
    for (i64 at = run.start; at < run.stop; at++) {
        GLOBAL const sample *pixel = source + at * CHANNELS;
        UNROLL for (int c = 0; c < COLOURS; c++)
            coloured |= pixel[c] != pixel[0], least = MIN(least, pixel[c]), most = MAX(most, pixel[c]);
        transparent |= CHANNELS > COLOURS && pixel[CHANNELS - 1] != PEAK;
    }
    facts += item * SURVEY_FACTS;
    facts[COLOURED] = coloured, facts[TRANSPARENT] = transparent, facts[DARKEST] = least, facts[BRIGHTEST] = most;
}

// Items as above. facts is u64[item][COMPARISON_FACTS]. With `coverage` the error is that of premultiplied colour, and
// the worst is sought where the source shows. Pixels under `protect`, if there is one, are promised to be exact, and
// all to be within `max_error`. Where there is an `ignored`, the errors are those of the pixels that it counts, and
// nothing else is promised of those that are unseen.
KERNEL void compare(ITEM, GLOBAL const i64 *strip, int images, GLOBAL const sample *source,
                    GLOBAL const sample *decoded, int length, int coverage, GLOBAL const u8 *protect, int max_error,
                    GLOBAL const u8 *ignored, GLOBAL u64 *facts) {
    Run run = run_of(strip, images, item, length);
    u64 squares = 0, worst = 0, worst_at = 0, broken = 0;
    int covered = CHANNELS > COLOURS && coverage != NO_COVERAGE;
    for (i64 at = run.start; at < run.stop; at++) {
        GLOBAL const sample *a = source + at * CHANNELS, *b = decoded + at * CHANNELS;
        int care = ignored ? ignored[at] : COUNTED, is_protected = protect && protect[at];
        if (care == UNSEEN && !is_protected) continue;
        UNROLL for (int c = 0; c < CHANNELS; c++) {
            int miss = MAX(a[c], b[c]) - MIN(a[c], b[c]), premultiplied = covered && c < COLOURS;
            i64 fine = miss * FINE;
            if (premultiplied) {
                fine = ((i64)a[c] * a[CHANNELS - 1] - (i64)b[c] * b[CHANNELS - 1]) * FINE;
                fine = (MAX(fine, -fine) + PEAK - 1) / PEAK;  // up, so a target is never flattered
            }
            squares += care == COUNTED ? fine * fine : 0;
            int hidden = premultiplied && a[CHANNELS - 1] == 0;
            if ((u64)miss > worst && !hidden && care == COUNTED) worst = miss, worst_at = at * CHANNELS + c;
            int clear_or_opaque = c == COLOURS && (a[c] == 0 || a[c] == PEAK);
            int exact = is_protected || (coverage == EXACT_COVERAGE && clear_or_opaque);
            broken += miss > (exact ? 0 : max_error);
        }
    }
    facts += item * COMPARISON_FACTS;
    facts[SQUARED_ERROR] = squares, facts[BROKEN_PROMISES] = broken;
    facts[WORST_ERROR] = worst, facts[WORST_SAMPLE] = worst_at;
}
