// Boxes of any size, from any images of a resident collection, each brought to one size, flipped and normalised.
//
// The filter is Pillow's BILINEAR: a triangle that is as wide as two pixels of the source or of the result, whichever
// is wider, cut off at the box's edges. It is separable. An item takes some columns of the result down a band of rows.
// It decodes a strip of the source, filters each row of that along x, and passes the rows through the filter along y.
// That needs only two rows of state: in shrinking, a source row adds to at most two rows of the result; in enlarging,
// a row of the result reads at most two of the source. So the scratch memory is the same whatever the box's size.
//
// With one lane an item is one column. On CUDA the 32 of a warp decode their strip together, a column of the source
// each, into shared memory. Elsewhere each decodes the columns that it reads.

#include "decode/kept_column.h"
#include "decode/packed.h"
#include "include/teams.h"
#include "resident/table.h"

enum { BLENDED, NEAREST, BY_ALPHA };  // how an image is resized
enum { AS_BFLOATS = AS_FLOATS + 1 };
#define HAS_ALPHA (RESULT_CHANNELS % 2 == 0)
#define WORDS ((RESULT_CHANNELS * RESULT_DEPTH + 31) / 32)  // of a packed pixel
#define MOST_OVERHANG 4  // a padded box is at most this many times its image's side, or the result's
#define LEAST_ALPHA (1.0f / 1024)  // added to a weight, so that what is wholly clear keeps its colour

// An item has COLUMNS of the result. A TEAM of items decodes STRIP rows of the source by CHUNK columns together.
#if LANES > 1
enum { COLUMNS = 256, STRIP = 32, CHUNK = 512, TEAM = 1 };
#elif defined(BACKEND_CUDA)
enum { COLUMNS = 1, STRIP = 16, CHUNK = 32, TEAM = 32 };
#else
enum { COLUMNS = 1, STRIP = 16, CHUNK = 1, TEAM = 1 };
#endif
#define VECTORS (COLUMNS / LANES)
#define EACH_CHANNEL(c) UNROLL for (int c = 0; c < RESULT_CHANNELS; c++)

// One direction of a box. It starts at `start` in the image, and its `length` pixels become `count`.
typedef struct { int start, length, count, is_nearest; float scale, radius; } Axis;
typedef struct { Resident resident; int width, height, mode, pad[2]; } Image;
typedef struct { vf at[VECTORS][RESULT_CHANNELS]; } Row;

// The filter along y, on its way to row `y` of the result, whose centre is `centre`. In shrinking, `now` and `next` are
// the sums so far for that row and the next, of these total weights. Else `now` is the source's last row.
typedef struct { Row strip[STRIP], now, next; float now_total, next_total, centre; int y, stop; } Band;

// The result's columns. Each reads the box's columns from `first` to `stop`, with weights that sum to 1 / `share`.
typedef struct {
    vf centre[VECTORS], share[VECTORS];
    vi first[VECTORS], stop[VECTORS];
    int start, count, vectors;
} Columns;

typedef struct {
    GLOBAL void *out;
    i64 first, channel_step, row_step;
    int pixel_step, type;
    float gain[4], offset[4];
} Result;

INLINE Axis axis_of(i64 start, i64 length, int count, int side, int pads, int mode, GLOBAL u32 *fault, int crop) {
    int most = pads ? MOST_OVERHANG * MAX(side, count) : length == count ? MAX(side, count) : side;
    Axis a;
    a.length = 1 + held_within(length - 1, most - 1, fault, crop);
    if (pads) a.start = held_within(start + a.length, side + a.length, fault, crop) - a.length;
    else a.start = held_within(start, side - a.length, fault, crop);
    a.count = count, a.is_nearest = mode == NEAREST;
    a.scale = a.length == count ? 1.0f : (float)a.length / (float)count;
    a.radius = a.is_nearest || a.length == count ? 0.5f : MAX(a.scale, 1.0f);
    return a;
}

// In the box, where pixel n lies at n + 0.5.
INLINE float centre_of(const Axis *a, int position) {
    if (a->is_nearest) return (float)(int)((i64)(2 * position + 1) * a->length / (2 * a->count)) + 0.5f;
    return ((float)position + 0.5f) * a->scale;
}

INLINE int first_tap(const Axis *a, float centre) { return CLAMP((int)(centre - a->radius + 0.5f), 0, a->length - 1); }
INLINE int stop_tap(const Axis *a, float centre) { return CLAMP((int)(centre + a->radius + 0.5f), 1, a->length); }

INLINE vf weights_of(const Axis *a, vi taps, vf centres) {
    return max_f(1.0f - abs_f(to_f(taps) + 0.5f - centres) * (1.0f / a->radius), splat_f(0));
}

INLINE float weight_of(const Axis *a, int tap, float centre) {
    return MAX(1.0f - fabsf((float)tap + 0.5f - centre) * (1.0f / a->radius), 0.0f);
}

INLINE int largest(vi values) {
    lanes_i lanes = {values};
    int most = lanes.at[0];
    EACH_LANE(lane) most = MAX(most, lanes.at[lane]);
    return most;
}

// From `start` on. Lanes past the last column repeat it.
INLINE void find_columns(const Axis *x, int start, int is_flipped, Columns *columns) {
    columns->start = start, columns->count = MIN(x->count - start, COLUMNS);
    columns->vectors = (columns->count + LANES - 1) / LANES;
    for (int v = 0; v < (LANES == 1 ? 1 : columns->vectors); v++) {
        lanes_f centres;
        lanes_i firsts, stops;
        EACH_LANE(lane) {
            int column = MIN(start + v * LANES + lane, x->count - 1);
            float centre = centres.at[lane] = centre_of(x, is_flipped ? x->count - 1 - column : column);
            firsts.at[lane] = first_tap(x, centre), stops.at[lane] = stop_tap(x, centre);
        }
        vf sum = splat_f(0);
        for (int tap = largest(stops.all - firsts.all); tap--;)
            sum += pick_f(firsts.all + tap < stops.all, weights_of(x, firsts.all + tap, centres.all), splat_f(0));
        columns->centre[v] = centres.all, columns->first[v] = firsts.all, columns->stop[v] = stops.all;
        columns->share[v] = 1.0f / sum;
    }
}

#define EACH_VECTOR(v, columns) for (int v = 0; v < (LANES == 1 ? 1 : (columns)->vectors); v++)

INLINE void add_pixels(vf *sums, const vi *pixel, vf weights, int mode) {
    vf of_colours = weights;
    if (HAS_ALPHA && mode == BY_ALPHA) of_colours *= to_f(pixel[RESULT_CHANNELS - 1]) + LEAST_ALPHA;
    EACH_CHANNEL(c) sums[c] += to_f(pixel[c]) * (c < RESULT_COLOURS ? of_colours : weights);
}

INLINE Team own_team(void) {
#ifdef BACKEND_CUDA
    return team_of(threadIdx.x, TEAM);
#else
    return team_of(0, TEAM);
#endif
}

// Part of a strip of the image, in packed pixels. IN_CHUNK takes the image's row, and a column of the chunk.
#if LANES > 1
typedef struct { int at[STRIP][WORDS][CHUNK]; } Chunk;
#define IN_CHUNK(chunk, x, y, word) (chunk)->at[(y) & (STRIP - 1)][word][x]
#else
typedef struct { KeptColumn columns[CHUNK]; } Chunk;
#define IN_CHUNK(chunk, x, y, word) (chunk)->columns[x].words[COLUMN_TOTALS + STRIP * (word) + ((y) & (STRIP - 1))]
#endif
typedef struct { int left, top, right, bottom; } Rectangle;
typedef struct { Chunk *chunk; int left; Rectangle in_image; } Target;

#if LANES > 1
INLINE void store_row(const Target *t, int x, int y, int count, const int *packed) {
    UNROLL for (int word = 0; word < WORDS; word++)
        copy_words(&IN_CHUNK(t->chunk, x - t->left, y, word), packed + word * PACKED_WORD_STRIDE, count);
}
#else
INLINE void store_pixel(const Target *t, int x, int y, const int *pixel) {
    int words[2] = {0, 0};
    EACH_CHANNEL(c) words[c * RESULT_DEPTH / 32] |= (u32)pixel[c] << c * RESULT_DEPTH % 32;
    UNROLL for (int word = 0; word < WORDS; word++) IN_CHUNK(t->chunk, x - t->left, y, word) = words[word];
}
#endif

#include "resident/kind_boxes.h" KINDS

OUTLINED void draw_chunk(const Image *image, int left, int top, int right, int bottom, Chunk *chunk) {
    Rectangle in_image = {MAX(left, 0), MAX(top, 0), MIN(right, image->width), MIN(bottom, image->height)};
    Target target = {chunk, left, in_image};
    team_wait();  // until all have read the one before
#define DRAW(n) if (KINDS == 1 || image->resident.row[ROW_KIND] == n) draw_part_##n(image, &target);
    if (in_image.left < in_image.right && in_image.top < in_image.bottom) { EACH_OF_KINDS(DRAW) }
    if (left < 0 || top < 0 || right > image->width || bottom > image->height)
        ROLLED for (int y = top; y < bottom; y++)
            for (int x = left + own_team().member; x < right; x += TEAM) {
                if (x >= 0 && x < image->width && y >= 0 && y < image->height) continue;
                UNROLL for (int word = 0; word < WORDS; word++) IN_CHUNK(chunk, x - left, y, word) = image->pad[word];
            }
    team_wait();
}

INLINE vi gather_from_chunk(const Chunk *chunk, vi x, int y, int word) {
#if defined(BACKEND_CPU) && LANES > 1
    return gather_i(&IN_CHUNK(chunk, 0, y, word), x);
#else  // gather_i reads only global memory
    lanes_i from = {x}, to;
    UNROLL EACH_LANE(lane) to.at[lane] = IN_CHUNK(chunk, from.at[lane], y, word);
    return to.all;
#endif
}

#define TAPS_AT_ONCE 4  // whose weights serve all the rows of a strip

// Adds what a chunk gives to vector `v` of each row. The chunk holds the box's columns from `left` to `right`.
INLINE void filter_chunk(const Chunk *chunk, int left, int right, int top, int bottom, const Axis *x,
                         const Columns *columns, int v, int mode, Row *rows) {
    vi first = max_i(columns->first[v], splat_i(left)), stop = min_i(columns->stop[v], splat_i(right));
    for (int done = 0, taps = largest(stop - first); done < taps; done += TAPS_AT_ONCE) {
        vi places[TAPS_AT_ONCE];
        vf weights[TAPS_AT_ONCE];
        UNROLL for (int n = 0; n < TAPS_AT_ONCE; n++) {
            vi tap = first + done + n;
            weights[n] = pick_f(tap < stop, weights_of(x, tap, columns->centre[v]), splat_f(0));
            places[n] = min_i(tap, splat_i(right - 1)) - left;
        }
        ROLLED for (int y = 0; y < bottom - top; y++) {
            vf sums[RESULT_CHANNELS];
            EACH_CHANNEL(c) sums[c] = rows[y].at[v][c];
            UNROLL for (int n = 0; n < TAPS_AT_ONCE; n++) {
                if (n >= taps - done) continue;
                vi words[WORDS], pixel[RESULT_CHANNELS];
                UNROLL for (int word = 0; word < WORDS; word++)
                    words[word] = gather_from_chunk(chunk, places[n], top + y, word);
                EACH_CHANNEL(c) pixel[c] = words[c * RESULT_DEPTH / 32] >> c * RESULT_DEPTH % 32 & RESULT_PEAK;
                add_pixels(sums, pixel, weights[n], mode);
            }
            EACH_CHANNEL(c) rows[y].at[v][c] = sums[c];
        }
    }
}

// The image's rows from `top` to `bottom`, filtered along x.
OUTLINED void filter_strip(const Image *image, const Axis *x, const Columns *columns, int top, int bottom, Row *rows) {
    KEPT(Chunk, chunk, TEAM);
    int last = LANES == 1 ? 0 : columns->vectors - 1;  // a flip turns their order
    int left = -MAX(largest(-columns->first[0]), largest(-columns->first[last]));
    int stop = MAX(largest(columns->stop[0]), largest(columns->stop[last]));
    EACH_PARTNER(own_team(), gap) {
        int other_left = from_partner(left, gap), other_stop = from_partner(stop, gap);
        left = MIN(left, other_left), stop = MAX(stop, other_stop);
    }
    for (int y = 0; y < bottom - top; y++) EACH_VECTOR(v, columns) EACH_CHANNEL(c) rows[y].at[v][c] = splat_f(0);
    for (int right; left < stop; left = right) {
        int overhang = LANES == 1 ? 0 : (x->start + left) & (STRIP - 1);  // whole blocks are then decoded only once
        right = MIN(stop, left + CHUNK - overhang);
        draw_chunk(image, x->start + left, top, x->start + right, bottom, chunk);
        EACH_VECTOR(v, columns) filter_chunk(chunk, left, right, top, bottom, x, columns, v, image->mode, rows);
    }
}

// To the nearest, ties to even.
INLINE vi bits_as(vf values, int type) {
    union { vf value; vi bits; } single = {values};
    if (type == AS_SAMPLES) return to_i(values + 0.5f);
    if (type == AS_FLOATS) return single.bits;
    if (type == AS_BFLOATS) return (single.bits + 0x7fff + (single.bits >> 16 & 1)) >> 16;
    vi size = single.bits & 0x7fffffff, normal = (size - (112 << 23) + 0xfff + (size >> 13 & 1)) >> 13;
    vi small = to_i(min_f(abs_f(values), splat_f(1)) * 16777216.0f + 0.5f);
    return (single.bits >> 16 & 0x8000) | pick_i(size < 113 << 23, small, min_i(normal, splat_i(0x7c00)));
}

INLINE void store_vector(const Result *r, i64 at, int count, const vf *values, int type) {
    GLOBAL void *out = r->out;
    int step = r->pixel_step, stored_as = type == AS_BFLOATS ? AS_HALVES : type;
    EACH_CHANNEL(c) {
        lanes_i bits = {bits_as(values[c] * r->gain[c] + r->offset[c], type)};
        i64 own = at + c * r->channel_step;
        if (count >= LANES && (LANES == 1 || step == 1))
            EACH_LANE(lane) store_sample(out, own + lane, bits.at[lane], stored_as);
        else if (count >= LANES)
            UNROLL EACH_LANE(lane) store_sample(out, own + lane * RESULT_CHANNELS, bits.at[lane], stored_as);
        else
            ROLLED for (int lane = 0; lane < count; lane++)
                store_sample(out, own + lane * step, bits.at[lane], stored_as);
    }
}

// Row `y` of the result: the mean of two rows with these weights.
INLINE void store_mean(const Result *r, const Columns *columns, int mode, int y, const Row *one, float weight,
                       const Row *other, float other_weight, float total) {
    EACH_VECTOR(v, columns) {
        vf values[RESULT_CHANNELS], share = columns->share[v] * (1.0f / total);
        EACH_CHANNEL(c) values[c] = (one->at[v][c] * weight + other->at[v][c] * other_weight) * share;
        if (HAS_ALPHA && mode == BY_ALPHA)
            UNROLL for (int c = 0; c < RESULT_COLOURS; c++) values[c] /= values[RESULT_CHANNELS - 1] + LEAST_ALPHA;
        i64 at = r->first + y * r->row_step + (columns->start + v * LANES) * r->pixel_step;
        int count = columns->count - v * LANES;
        if (r->type == AS_SAMPLES) store_vector(r, at, count, values, AS_SAMPLES);
        else if (r->type == AS_FLOATS) store_vector(r, at, count, values, AS_FLOATS);
        else if (r->type == AS_HALVES) store_vector(r, at, count, values, AS_HALVES);
        else store_vector(r, at, count, values, AS_BFLOATS);
    }
}

// Passes row `tap` of the box, filtered along x, through the filter along y.
INLINE void take_row(Band *b, const Row *row, int tap, const Axis *down, const Columns *columns, int mode,
                     const Result *result) {
    int shrinks = down->radius > 1;
    while (b->y < b->stop && stop_tap(down, b->centre) <= tap + 1) {  // it completes a row of the result
        float weight = weight_of(down, tap, b->centre);
        float before = tap > first_tap(down, b->centre) ? weight_of(down, tap - 1, b->centre) : 0.0f;
        float total = weight + (shrinks ? b->now_total : before);
        store_mean(result, columns, mode, b->y, row, weight, &b->now, shrinks ? 1.0f : before, total);
        b->centre = centre_of(down, ++b->y);
        if (!shrinks) continue;
        EACH_VECTOR(v, columns) EACH_CHANNEL(c) b->now.at[v][c] = b->next.at[v][c], b->next.at[v][c] = splat_f(0);
        b->now_total = b->next_total, b->next_total = 0;
    }
    if (!shrinks) {
        EACH_VECTOR(v, columns) EACH_CHANNEL(c) b->now.at[v][c] = row->at[v][c];
        return;
    }
    float weight = weight_of(down, tap, b->centre), next_weight = weight_of(down, tap, centre_of(down, b->y + 1));
    EACH_VECTOR(v, columns) EACH_CHANNEL(c)
        b->now.at[v][c] += row->at[v][c] * weight, b->next.at[v][c] += row->at[v][c] * next_weight;
    b->now_total += weight, b->next_total += next_weight;
}

// The result's rows from `y` to `stop`.
INLINE void resize_band(const Image *image, const Axis *x, const Axis *down, const Columns *columns, int y, int stop,
                        const Result *result) {
    KEPT(Band, b, 1);
    b->y = y, b->stop = stop, b->centre = centre_of(down, y), b->now_total = b->next_total = 0;
    EACH_VECTOR(v, columns) EACH_CHANNEL(c) b->now.at[v][c] = b->next.at[v][c] = splat_f(0);
    for (int top = first_tap(down, b->centre), bottom; b->y < b->stop; top = bottom) {
        if (down->is_nearest) top = MAX(top, first_tap(down, b->centre));
        bottom = top + STRIP - ((down->start + top) & (STRIP - 1));
        bottom = CLAMP(stop_tap(down, centre_of(down, b->stop - 1)), top + 1, bottom);
        filter_strip(image, x, columns, down->start + top, down->start + bottom, b->strip);
        for (int tap = top; tap < bottom; tap++)
            take_row(b, b->strip + tap - top, tap, down, columns, image->mode, result);
    }
}

// Each crop has `across` by `down` items, of COLUMNS by `band` pixels. ids, xy, out and fault are as in crops.c.
// extent is like xy, or null for the result's own size. flips has a byte for each crop, and modes one for each image;
// either may be null. With `pads` a box may leave its image, where it finds the packed pixel in the two `pad` words.
// Channel c of a result is a mean of samples, times its gain, plus its offset.
KERNEL void resized(ITEM, GLOBAL const int *table, int images, GLOBAL const int *shapes, GLOBAL const u8 *data,
                    GLOBAL const void *ids, int ids_are_wide, i64 id_step, GLOBAL const void *xy, int xy_is_wide,
                    i64 xy_step, i64 axis_step, GLOBAL const void *extent, int extent_is_wide, i64 extent_step,
                    i64 extent_axis_step, GLOBAL const void *flips, i64 flip_step, GLOBAL const u8 *modes,
                    int is_nearest, int pads, int pad_0, int pad_1, float gain_0, float gain_1, float gain_2,
                    float gain_3, float offset_0, float offset_1, float offset_2, float offset_3, int width,
                    int height, int across, int down, int band, int type, int is_planar, GLOBAL void *out,
                    GLOBAL u32 *fault) {
    int crop = item / across / down, column = item % across * COLUMNS, row = item / across % down * band;
    if (column >= width && TEAM == 1) return;  // a team's spare members still decode
    i64 id = read_integer(ids, crop * id_step, ids_are_wide);
    Image image = {{row_of(table, images, id), shapes, data}, 0, 0, BLENDED, {pad_0, pad_1}};
    image.mode = is_nearest ? NEAREST : modes ? modes[CLAMP(id, (i64)0, (i64)images - 1)] : BLENDED;
#define MEASURE(n) if (KINDS == 1 || image.resident.row[ROW_KIND] == n) measure_##n(&image);
    EACH_OF_KINDS(MEASURE)

    i64 box_width = extent ? read_integer(extent, crop * extent_step, extent_is_wide) : width;
    i64 box_height = extent ? read_integer(extent, crop * extent_step + extent_axis_step, extent_is_wide) : height;
    i64 left = read_integer(xy, crop * xy_step, xy_is_wide);
    i64 top = read_integer(xy, crop * xy_step + axis_step, xy_is_wide);
    KEPT(Axis, x, TEAM);
    KEPT(Axis, y, TEAM);
    *x = axis_of(left, box_width, width, image.width, pads, image.mode, fault, crop);
    *y = axis_of(top, box_height, height, image.height, pads, image.mode, fault, crop);

    i64 area = (i64)width * height;
    int pixel_step = is_planar ? 1 : RESULT_CHANNELS;
    Result own = {out, crop * area * RESULT_CHANNELS, is_planar ? area : 1, (i64)width * pixel_step, pixel_step, type,
                  {gain_0, gain_1, gain_2, gain_3}, {offset_0, offset_1, offset_2, offset_3}};
    KEPT(Result, result, TEAM);
    *result = own;
    KEPT(Columns, columns, 1);
    int is_flipped = flips && ((GLOBAL const u8 *)flips)[crop * flip_step];
    find_columns(x, column, is_flipped, columns);
    resize_band(&image, x, y, columns, row, MIN(row + band, height), result);
}
