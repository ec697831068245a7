// Codes a part's samples: all of them, or only corrections for those that its transform leaves beyond their limits.
//
// They are rounded to whole steps first. The differences that are written are then exact, whichever way they are taken.

#include "methods/compact/work.h"

INLINE vi floor_of(vf x) { return to_i(x) - pick_i(to_f(to_i(x)) > x, splat_i(1), splat_i(0)); }

// The widest step, up to `step`, that keeps the pixels in question within their limits. The clamp gives 0 and the peak
// exactly at any step.
INLINE int step_within_limits(const Coder *c, int only_misses, int step) {
    ROLLED EACH_SHARED_OUT(n, PLANE) {
        if (step == 1) break;
        int limit = *ints_at(c, LIMITS + n);
        if (2 * MIN(limit, NO_LIMIT) + 1 >= step || (only_misses && !*ints_at(c, MISSES + n))) continue;
        ROLLED for (int channel = 0; channel < c->channels; channel++) {
            int wanted = *ints_at(c, WANTED + channel * PLANE + n);
            if (wanted != 0 && wanted != PEAK) step = 2 * limit + 1;
        }
    }
    return least_of_threads(step);
}

// Fills STEPS, and adds what they draw to `totals`.
OUTLINED void round_samples(const Coder *c, int only_misses, int has_uncared, int step, WORK int *totals) {
    int first = c->channels / 2;  // green, or the only one
    threads_meet();
    ROLLED for (int axis = 0; axis < c->axes; axis++) {
        int channel = axis ? 2 * axis - 2 : first;
        WORK int *steps = ints_at(c, STEPS + axis * PLANE);
        EACH_VECTOR(n) {
            vi wanted = load_i(ints_at(c, WANTED + channel * PLANE + n));
            vi drawn = rounded_total(load_i(totals + AT(channel * PLANE + n)));
            vi bias = pick_i(wanted == PEAK, splat_i(step - 1), pick_i(wanted == 0, splat_i(0), splat_i(step / 2)));
            vi own = floor_of((to_f(wanted - drawn + bias) + 0.5f) / (float)step);
            own = pick_i(clamp_i(drawn, 0, PEAK) == wanted, splat_i(0), own);
            if (only_misses) own *= load_i(ints_at(c, MISSES + n));
            store_i(steps + AT(n), axis ? own - load_i(ints_at(c, STEPS + n)) : own);
        }
        if (!has_uncared || only_misses) continue;
        SERIALLY ROLLED for (int n = 0; n < PLANE; n++)
            if (*ints_at(c, LIMITS + n) == UNCARED)
                steps[AT(n)] = n ? steps[AT(n - (n % BLOCK_SIDE ? 1 : BLOCK_SIDE))] : 0;
    }
    ROLLED for (int channel = 0; channel < c->channels; channel++) {
        int axis = channel == first ? 0 : 1 + channel / 2;
        EACH_VECTOR(n) {
            vi steps = load_i(ints_at(c, STEPS + n));
            if (axis && axis < c->axes) steps += load_i(ints_at(c, STEPS + axis * PLANE + n));
            WORK int *own = totals + AT(channel * PLANE + n);
            store_i(own, load_i(own) + steps * (step << TOTAL_SHIFT));
        }
    }
}

// The levels from place n on, for each `sums`: 1 is across, 2 down, and 3 both.
INLINE void differences(WORK const int *steps, int n, vi *levels) {
    vi x = (n + lane_index()) & 15, zero = splat_i(0), own = load_i(steps + AT(n));
    vi left = pick_i(x > 0, load_i(steps + AT(n - 1)), zero), above = zero, corner = zero;
    if (n >= BLOCK_SIDE) above = load_i(steps + AT(n - 16)), corner = pick_i(x > 0, load_i(steps + AT(n - 17)), zero);
    levels[0] = own;
    levels[1] = own - pick_i(x > 0, left, above);
    levels[2] = own - (n >= BLOCK_SIDE ? above : left);
    levels[3] = own - left - above + corner;
}

// Chooses each axis's sums, as two bits of `modes` each. Gives fewer bits than the levels will take.
OUTLINED float choose_sums(const Coder *c, int *modes) {
    float bits = 0.0f;
    *modes = 0;
    threads_meet();
    ROLLED for (int axis = 0; axis < c->axes; axis++) {
        vf sizes[4];
        UNROLL for (int sums = 0; sums < 4; sums++) sizes[sums] = splat_f(0.0f);
        ROLLED EACH_VECTOR(n) {
            vi levels[4];
            differences(ints_at(c, STEPS + axis * PLANE), n, levels);
            UNROLL for (int sums = 0; sums < 4; sums++) sizes[sums] += rough_log2(to_f(1 + 3 * abs_i(levels[sums])));
        }
        float least = NEVER;
        int best = 0;
        UNROLL for (int sums = 0; sums < 4; sums++) {
            float size = sum_of_lanes(sizes[sums]);
            if (size < least) least = size, best = sums;
        }
        bits += least, *modes |= best << 2 * axis;
    }
    return bits;
}

OUTLINED void put_samples(const Coder *c, Writer *writer, int step, int modes) {
    Writer w = *writer;
    WORK int *chosen = ints_at(c, LEVELS), *places = ints_at(c, LINKS);
    int step_bits = bit_length(step) - 1;
    put_bits(&w, step_bits | (step - (1 << step_bits)) << 4, 4 + step_bits);
    ROLLED for (int axis = 0; axis < c->axes; axis++) {
        int sums = modes >> 2 * axis & 3, count = 0;
        ROLLED EACH_VECTOR(n) {
            vi levels[4];
            differences(ints_at(c, STEPS + axis * PLANE), n, levels);
            store_i(chosen + AT(n), sums & 2 ? (sums & 1 ? levels[3] : levels[2]) : (sums & 1 ? levels[1] : levels[0]));
        }
        SERIALLY for (int place = 0; place < PLANE; place++) places[AT(count)] = place, count += chosen[AT(place)] != 0;
        Listing list = start_listing(axis, FIRST_IN_SAMPLES);
        put_bits(&w, sums, 2);
        for (int n = 0; n < count; n++) put_token(c, &w, &list, places[AT(n)], chosen[AT(places[AT(n)])], 1);
        if (list.place < PLANE) put_symbol(c, &w, list.context, END_OF_LIST);
        threads_meet();
    }
    *writer = w;
}
