// Codes blocks of the residual, each by itself and at its own scale.
//
// A part is first tried as a transform, which is then drawn with the decoder's own arithmetic. Pixels that miss their
// limits get corrections, so a guard holds by construction. Where samples alone may be cheaper, they are tried too, and
// the least error plus the worth of the bits wins.
//
// On CUDA a block has 16 threads, one for each of its columns (thread_lanes.h).

#include "methods/compact/samples.h"
#include "methods/compact/slots.h"
#include "methods/compact/transform.h"

#define EXACT_SCALE -1        // a block at it loses nothing
#define FEW_MISSES 8          // with more, samples alone are tried at any effort
#define FINE_STEP 3.0f        // and so they are below this step, where exact ones cost little more
#define SAMPLE_STEP 0.8f      // of the transform's, for about the same error
#define LAMBDA_IN_PIXELS 2.0f  // over the trellis's, whose errors count for less where the weights are large

// `axes` is float[image][AXIS_NUMBERS]: their count, their terms as [axis][channel], and those terms' inverse likewise.
enum { AXIS_COUNT, AXIS_TERMS, AXIS_INVERSE = AXIS_TERMS + 9, AXIS_NUMBERS = AXIS_INVERSE + 9 };
enum { WITH_CORRECTIONS, OVER_PREDICTION, IN_PLACE_OF_PREDICTION, TRANSFORM_ALONE };  // how a part can be coded

// Beyond the image, its edge repeats.
INLINE void load_channel(const Input *in, GLOBAL const sample *samples, int step, int channel, int shift,
                         WORK int *plane) {
    ROLLED for (int y = 0; y < BLOCK_SIDE; y++) {
        GLOBAL const sample *row = samples + pixel_number(in, 0, MIN(y, in->height - 1)) * step + channel;
        if (in->width == BLOCK_SIDE)
            UNROLL EACH_SHARED_OUT(x, BLOCK_SIDE) plane[AT(y * BLOCK_SIDE + x)] = row[x * step] << shift;
        else ROLLED EACH_SHARED_OUT(x, BLOCK_SIDE)
            plane[AT(y * BLOCK_SIDE + x)] = row[MIN(x, in->width - 1) * step] << shift;
    }
}

// Gives whether any pixel is uncared.
INLINE int load_limits(const Coder *c, const Input *in, int limit) {
    WORK int *limits = ints_at(c, LIMITS);
    int has_uncared = 0, keeps_ends = c->is_alpha && in->settings[COVERAGE_RULE] == EXACT_COVERAGE;
    EACH_VECTOR(n) store_i(limits + AT(n), splat_i(limit));
    if (in->width == BLOCK_SIDE && in->height == BLOCK_SIDE && !in->may_not_care && !in->protect) return 0;
    ROLLED EACH_SHARED_OUT(n, PLANE) {
        int x = n % BLOCK_SIDE, y = n / BLOCK_SIDE, wanted = *ints_at(c, WANTED + n);
        if (x >= in->width || y >= in->height || !is_cared(in, x, y, c->is_alpha))
            limits[AT(n)] = UNCARED, has_uncared = 1;
        else if (is_protected(in, x, y) || (keeps_ends && (wanted == 0 || wanted == PEAK))) limits[AT(n)] = 0;
    }
    return any_thread(has_uncared);
}

INLINE void copy_planes(WORK int *to, WORK const int *from, int planes) {
    for (int n = 0; n < planes * PLANE; n += LANES) store_i(to + AT(n), load_i(from + AT(n)));
}

// What the prediction leaves of the aim, along each axis, in steps.
INLINE void load_rest(const Coder *c, GLOBAL const float *axes, int has_uncared) {
    ROLLED for (int axis = 0; axis < c->axes; axis++) {
        float terms[3], unit = 64.0f / (1 << TOTAL_SHIFT) / c->step;
        UNROLL for (int n = 0; n < 3; n++) terms[n] = unit * (c->is_alpha ? 1.0f : axes[AXIS_INVERSE + 3 * axis + n]);
        EACH_VECTOR(n) {
            vf sum = splat_f(0.0f);
            UNROLL for (int channel = 0; channel < 3; channel++) if (channel < c->channels) {
                vi wanted = load_i(ints_at(c, c->aim + channel * PLANE + n)) << TOTAL_SHIFT;
                sum += terms[channel] * to_f(wanted - load_i(ints_at(c, PREDICTED + channel * PLANE + n)));
            }
            store_f(floats_at(c, REST + axis * PLANE + n), sum);
        }
        if (!has_uncared) continue;
        SERIALLY fill_uncared(ints_at(c, LIMITS), floats_at(c, REST + axis * PLANE));
    }
}

// The squared error of these totals, as measure.c counts it. With `marks`, it also sets MISSES, and gives their number.
OUTLINED float error_of(const Coder *c, WORK const int *totals, int marks, int *misses) {
    int is_covered = !c->is_alpha && c->settings[COVERAGE_RULE], has_blue = !c->settings[REBUILDS_BLUE];
    vf squares = splat_f(0.0f), count = splat_f(0.0f);
    ROLLED EACH_VECTOR(n) {
        vi limit = load_i(ints_at(c, LIMITS + n)), worst = splat_i(0), drawn[3];
        vf own = splat_f(0.0f);
        UNROLL for (int channel = 0; channel < 3; channel++) if (channel < c->channels) {
            vi wanted = load_i(ints_at(c, WANTED + channel * PLANE + n));
            drawn[channel] = sample_of(load_i(totals + AT(channel * PLANE + n)));
            if (channel == 2 && !has_blue) drawn[2] = rebuilt_z(drawn[0], drawn[1]);
            else worst = max_i(worst, abs_i(wanted - drawn[channel]));
            vf error = to_f(wanted - drawn[channel]);
            if (is_covered) {
                vi alpha = load_i(ints_at(c, ALPHAS + n)), drawn_alpha = load_i(ints_at(c, ALPHAS + PLANE + n));
                error = abs_f(error * to_f(alpha) + to_f(drawn[channel]) * to_f(alpha - drawn_alpha)) * (1.0f / PEAK);
                error += pick_f(((alpha < PEAK) | (drawn_alpha < PEAK)) & (error > 0.0f),
                                splat_f(1.0f / 256), splat_f(0.0f));
            }
            own += error * error;
        }
        vi is_missed = pick_i(worst > limit, splat_i(1), splat_i(0));
        squares += pick_f(limit == UNCARED, splat_f(0.0f), own), count += to_f(is_missed);
        if (marks) store_i(ints_at(c, MISSES + n), is_missed);
    }
    *misses = (int)sum_of_lanes(count);
    return sum_of_lanes(squares);
}

// A cell whose RMS error passes the tolerance has every sample held to it.
INLINE void hold_to_tolerance(const Coder *c, WORK const int *totals, float tolerance) {
    threads_meet();
    ROLLED EACH_SHARED_OUT(cell, BLOCK_CELLS) {
        int corner = cell / 4 * CELL * BLOCK_SIDE + cell % 4 * CELL;
        float excess = 0.0f;
        ROLLED for (int n = 0; n < CELL * CELL * c->channels; n++) {
            int pixel = corner + n / CELL % CELL * BLOCK_SIDE + n % CELL, at = n / (CELL * CELL) * PLANE + pixel;
            int drawn = CLAMP((totals[AT(at)] + (1 << (TOTAL_SHIFT - 1))) >> TOTAL_SHIFT, 0, PEAK);
            float error = drawn - *ints_at(c, WANTED + at);
            if (*ints_at(c, LIMITS + pixel) != UNCARED) excess += error * error - tolerance * tolerance;
        }
        ROLLED for (int n = 0; n < CELL * CELL && excess > 0.0f; n++) {
            WORK int *limit = ints_at(c, LIMITS + corner + n / CELL * BLOCK_SIDE + n % CELL);
            if (*limit != UNCARED) *limit = MIN(*limit, (int)tolerance);
        }
    }
    threads_meet();
}

// The transform is trial 0, and samples are trial 1 or 2.
typedef struct { int mode, trial, transform_bits, sample_bits, is_empty; float error, cost; } Choice;

INLINE float cost_of(const Coder *c, float error, float bits) {
    return error * (4096.0f / c->step / c->step) + LAMBDA_IN_PIXELS * c->lambda * bits;
}

// A slot has no room for more. Samples in place of the prediction always fit.
INLINE int fits_a_slot(const Coder *c, int bits) { return bits <= c->channels * PLANE * (DEPTH + 19); }

INLINE Choice try_transform(const Coder *c, GLOBAL const float *axes, int has_uncared, float tolerance, int *misses) {
    Writer w = writer_at(trial_at(c, 0));
    WORK int *totals = trial_at(c, 0) + AT(TRIAL_TOTALS);
    load_rest(c, axes, has_uncared);
    int draws = put_transform(c, &w), bits = bits_written(&w);
    copy_planes(totals, ints_at(c, PREDICTED), c->channels);
    ROLLED for (int axis = 0; axis < (draws ? c->axes : 0); axis++) {
        int terms[3];
        UNROLL for (int n = 0; n < 3; n++) terms[n] = c->is_alpha ? AXIS_ONE : (int)axes[AXIS_TERMS + 3 * axis + n];
        add_axis(ints_at(c, AXIS_SUMS + axis * PLANE), c->step, terms, c->channels, totals);
    }
    if (tolerance >= 0.0f) hold_to_tolerance(c, totals, tolerance);
    Choice choice = {TRANSFORM_ALONE, 0, bits, 0, !draws, error_of(c, totals, 1, misses), NEVER};
    if (!*misses && fits_a_slot(c, bits)) choice.cost = cost_of(c, choice.error, bits);
    return choice;
}

INLINE void try_samples(const Coder *c, int mode, int step, int has_uncared, Choice *best) {
    int trial = best->trial == 1 ? 2 : 1, corrects = mode == WITH_CORRECTIONS, sums, misses;
    WORK int *totals = trial_at(c, trial) + AT(TRIAL_TOTALS);
    if (mode == IN_PLACE_OF_PREDICTION) for (int n = 0; n < c->channels; n++) clear_block(totals + AT(n * PLANE));
    else copy_planes(totals, corrects ? trial_at(c, 0) + AT(TRIAL_TOTALS) : ints_at(c, PREDICTED), c->channels);
    step = step_within_limits(c, corrects, step);
    round_samples(c, corrects, has_uncared, step, totals);
    float least_bits = choose_sums(c, &sums);
    if (cost_of(c, 0.0f, least_bits) >= best->cost) return;
    Writer w = writer_at(trial_at(c, trial));
    put_samples(c, &w, step, sums);
    float error = error_of(c, totals, 0, &misses);
    int sample_bits = bits_written(&w), bits = sample_bits + corrects * best->transform_bits;
    int is_empty = mode == OVER_PREDICTION && least_bits == 0.0f;
    float cost = cost_of(c, error, is_empty ? 0 : bits);
    Choice own = {mode, trial, best->transform_bits, sample_bits, is_empty, error, cost};
    // Corrections to a transform whose sums have wrapped are too large to write, and so miss.
    if (own.cost < best->cost && fits_a_slot(c, bits) && (!misses || mode == IN_PLACE_OF_PREDICTION)) *best = own;
}

INLINE Choice choose_part(const Coder *c, GLOBAL const float *axes, int is_exact, int reads_entries, int has_uncared,
                          float tolerance) {
    Choice best = {TRANSFORM_ALONE, 0, 0, 0, 0, 0.0f, NEVER};
    int misses = 0;
    if (!is_exact) best = try_transform(c, axes, has_uncared, tolerance, &misses);
    float step = c->step / 64.0f;
    int has_wrapped = best.error > step * step * PLANE * c->channels * 16;
    int is_worth_trying = c->settings[TRIES_SAMPLES] || c->is_alpha || step < FINE_STEP;
    int tries_alone = is_exact || has_wrapped || misses > FEW_MISSES || (is_worth_trying && (misses || !best.is_empty));
    int lossy_step = CLAMP((int)(SAMPLE_STEP * step), 1, NO_LIMIT);
    if (tolerance >= 0.0f) lossy_step = MIN(lossy_step, 2 * (int)tolerance + 1);
    // Rounding would shift the colour of a flat area, which shows. So it takes a guard to ask for that.
    int rounds_all = !is_exact && (c->is_alpha || (misses && c->settings[IS_GUARDED]));
    ROLLED for (int mode = WITH_CORRECTIONS; mode <= IN_PLACE_OF_PREDICTION; mode++) {
        int is_tried = mode == WITH_CORRECTIONS  ? misses && !has_wrapped
                       : mode == OVER_PREDICTION ? tries_alone && reads_entries
                                                : tries_alone || best.cost == NEVER;
        if (is_tried) try_samples(c, mode, mode == WITH_CORRECTIONS || rounds_all ? lossy_step : 1, has_uncared, &best);
    }
    return best;
}

// Of a part that has been chosen, without the error of its margin. The limits are lost.
INLINE float counted_error(const Coder *c, const Input *in, const Choice *choice) {
    int has_margin = 0, misses;
    ROLLED for (int y = 0; y < in->height; y++)
        ROLLED EACH_SHARED_OUT(x, in->width)
            if (in->ignored[pixel_number(in, x, y)] == MARGIN)
                *ints_at(c, LIMITS + y * BLOCK_SIDE + x) = UNCARED, has_margin = 1;
    if (!any_thread(has_margin)) return choice->error;
    return error_of(c, trial_at(c, choice->trial) + AT(TRIAL_TOTALS), 0, &misses);
}

INLINE void append_trial(Slot slot, u32 *count, WORK const int *words, int bits) {
    for (int done = 0; done < bits; done += 32) append_bits(slot, count, words[AT(done / 32)], MIN(bits - done, 32));
}

INLINE void append_part(const Coder *c, const Choice *choice, Slot slot, u32 *count) {
    int mode = choice->mode;
    if (choice->is_empty) {
        append_bits(slot, count, 0, 4);  // no samples, and one leaf with no scan
        return;
    }
    if (mode == TRANSFORM_ALONE) append_bits(slot, count, 0, 1);
    else if (mode == WITH_CORRECTIONS) append_bits(slot, count, 3, 2);
    else append_bits(slot, count, mode == OVER_PREDICTION ? 1 : 5, 3);
    if (mode == TRANSFORM_ALONE || mode == WITH_CORRECTIONS)
        append_trial(slot, count, trial_at(c, 0), choice->transform_bits);
    append_trial(slot, count, trial_at(c, choice->trial), choice->sample_bits);
}

// One item per block that `listed` names, from `first` on. It takes the `scales` of those, and gives their `bits`,
// which are 0 for no stream, and their squared `errors`. A block that `reads` entries has `predicted`, which is laid
// out as `source`. The others have their image's base, which starts at its texel in `base_starts`; or nothing, with no
// `bases`. With `aims`, which has just the stored channels, the transform tries to draw those in place of the source;
// errors and limits still go by the source. A negative tolerance is none. On a GPU the items' arrays are in the two
// scratch buffers, which have room for a multiple of 32 items.
KERNEL void code_blocks(ITEM, GLOBAL const i64 *strip, int images, GLOBAL const int *settings,
                        GLOBAL const sample *source, GLOBAL const u8 *protect, GLOBAL const u8 *ignored,
                        GLOBAL const u8 *reads, GLOBAL const sample *predicted, GLOBAL const sample *aims,
                        GLOBAL const sample *bases, GLOBAL const i64 *base_starts, GLOBAL const float *axes,
                        GLOBAL const int *tables, GLOBAL const u32 *codewords, GLOBAL const float *analysis,
                        float rd_lambda, float tolerance,
                        GLOBAL const int *listed, GLOBAL const int *scales, int first, GLOBAL int *scratch_ints,
                        GLOBAL float *scratch_floats, GLOBAL u32 *slots, int blocks, GLOBAL int *bits,
                        GLOBAL float *errors) {
    int block = listed[first + item], scale = scales[first + item], colours = settings[COLOUR_COUNT];
#if THREAD_LANES == 1
    WORK int *own_ints = scratch_ints + (i64)(item / WORK_STRIDE) * AT(WORK_INTS) + item % WORK_STRIDE;
    WORK float *own_floats = scratch_floats + (i64)(item / WORK_STRIDE) * AT(WORK_FLOATS) + item % WORK_STRIDE;
#else
    int own_ints[WORK_INTS] __attribute__((aligned(64)));
    float own_floats[WORK_FLOATS] __attribute__((aligned(64)));
#endif
    Coder c = {own_ints, own_floats, settings, tables, codewords, analysis, rd_lambda, step_of(MAX(scale, 0)), 0, 0, 0,
               aims ? AIM : WANTED};
    Input in = input_for(strip, images, block, settings, source, protect, ignored);
    BaseTexels texels = base_texels(in.stride, in.image_height, in.left, in.top);
    int reads_entries = reads && reads[block], stored = colours + settings[HAS_ALPHA], is_empty = 1;
    int in_source = settings[SOURCE_CHANNELS];  // channels, which may be more than are stored
    u32 count = 0;
    float error = 0.0f;
    axes += in.image * AXIS_NUMBERS;
    ROLLED for (c.is_alpha = settings[HAS_ALPHA]; c.is_alpha >= 0; c.is_alpha--) {
        c.channels = c.is_alpha ? 1 : colours, c.axes = c.is_alpha ? 1 : (int)axes[AXIS_COUNT];
        ROLLED for (int n = 0; n < c.channels; n++) {
            int channel = c.is_alpha ? colours : n;
            WORK int *totals = ints_at(&c, PREDICTED + n * PLANE);
            load_channel(&in, source, in_source, channel, 0, ints_at(&c, WANTED + n * PLANE));
            if (aims) load_channel(&in, aims, stored, channel, 0, ints_at(&c, AIM + n * PLANE));
            if (reads_entries) load_channel(&in, predicted, in_source, channel, TOTAL_SHIFT, totals);
            else if (bases) fill_with_base(totals, bases + base_starts[in.image] * stored + channel, stored, texels);
            else clear_block(totals);
        }
        int has_uncared = load_limits(&c, &in, scale == EXACT_SCALE ? 0 : settings[MAX_ERROR]);
        Choice choice = choose_part(&c, axes, scale == EXACT_SCALE, reads_entries, has_uncared, tolerance);
        if (IS_FIRST_THREAD) append_part(&c, &choice, slot_of(slots, blocks, block), &count);
        error += ignored ? counted_error(&c, &in, &choice) : choice.error, is_empty &= choice.is_empty;
        if (c.is_alpha) EACH_VECTOR(n) {
            store_i(ints_at(&c, ALPHAS + n), load_i(ints_at(&c, WANTED + n)));
            store_i(ints_at(&c, ALPHAS + PLANE + n),
                    sample_of(load_i(trial_at(&c, choice.trial) + AT(TRIAL_TOTALS + n))));
        }
    }
    if (IS_FIRST_THREAD) bits[first + item] = is_empty ? 0 : count, errors[first + item] = error;
}
