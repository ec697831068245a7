// Chooses the levels of one list of coefficients, for the least error plus the worth of their bits.
//
// A token's cost depends on the run before it and on the context, so the choices are not independent. A trellis keeps
// two lists alive: the best that ends in a level at the coefficient at hand, and the best that ends in a zero there.
// Only coefficients that could round to a level take part. The list may end after any level.
//
// The nth of those has its place in the low byte of links[n], and one more than the number of the level before it in
// the rest. Its level, should it have one, is levels[n].

#include "methods/compact/work.h"

#define LEAST_COEFFICIENT 0.56f  // in steps; a level for less never pays for its token
#define LARGEST_LEVEL 200000.0f

typedef struct { float cost; int last; Listing list; } Path;  // `last` is -1 while it has no level

// Gives the cost, less that of all zeros and no bits, and the `last` level.
OUTLINED float choose_levels(const Coder *c, WORK const float *coefficients, GLOBAL const u8 *order, int count,
                             int axis, int *last) {
    WORK int *links = ints_at(c, LINKS + axis * PLANE), *levels = ints_at(c, LEVELS + axis * PLANE);
    int candidates = 0;
    for (int first = 0; first < count; first += 8) UNROLL for (int place = first; place < first + 8; place++) {
        links[AT(candidates)] = place;
        candidates += fabsf(coefficients[AT(order[place])]) > LEAST_COEFFICIENT;
    }
    Path zero = {0.0f, -1, start_listing(axis, FIRST_IN_LEAF + axis)}, ended = zero;
    float lambda = c->lambda, least = lambda * bits_of(c, zero.list.context, END_OF_LIST);
    int best = -1;
    ended.cost = NEVER;
    for (int n = 0; n < candidates; n++) {
        int place = links[AT(n)];
        float signed_size = coefficients[AT(order[place])], size = MIN(fabsf(signed_size), LARGEST_LEVEL);
        int lower = MAX((int)size, 1), classes[2] = {class_of(lower - 1), class_of(lower)};
        int run_classes[2] = {class_of(place - zero.list.place), class_of(place - ended.list.place)};
        float gains[2] = {lower * (lower - 2 * size), (lower + 1) * (lower + 1 - 2 * size)}, costs[2];
        int rounds_up[2];
        UNROLL for (int from = 0; from < 2; from++) {
            int context = from ? ended.list.context : zero.list.context;
            float down = gains[0] + lambda * bits_of(c, context, RUN_CLASSES * classes[0] + run_classes[from]);
            float up = gains[1] + lambda * bits_of(c, context, RUN_CLASSES * classes[1] + run_classes[from]);
            rounds_up[from] = up < down, costs[from] = MIN(up, down) + (from ? ended.cost : zero.cost);
        }
        // Masks, since branches here would be guessed wrong half of the time.
        int follows = -(costs[1] < costs[0]), drops = -(ended.cost < zero.cost);
#define EITHER(mask, yes, no) ((no) ^ (((yes) ^ (no)) & (mask)))
        int up = EITHER(follows, rounds_up[1], rounds_up[0]);
        Listing before = {EITHER(follows, ended.list.place, zero.list.place),
                          EITHER(follows, ended.list.energy, zero.list.energy), 0};
        links[AT(n)] = place | (EITHER(follows, ended.last, zero.last) + 1) << 8;
        levels[AT(n)] = (lower + up) * (1 - 2 * (signed_size < 0.0f));
        Path kept = {MIN(ended.cost, zero.cost), EITHER(drops, ended.last, zero.last),
                     {EITHER(drops, ended.list.place, zero.list.place),
                      EITHER(drops, ended.list.energy, zero.list.energy),
                      EITHER(drops, ended.list.context, zero.list.context)}};
        Path extended = {MIN(costs[0], costs[1]), n,
                         after_token(before, place, EITHER(follows, run_classes[1], run_classes[0]),
                                     EITHER(-up, classes[1], classes[0]), 0)};
        zero = kept, ended = extended;
        float whole = ended.cost + (place < count - 1) * lambda * bits_of(c, ended.list.context, END_OF_LIST);
        best = EITHER(-(whole < least), n, best), least = MIN(whole, least);
    }
    *last = best;
    return least;
}

// Writes the list that ends in `last`, and adds what it draws to the axis's sums.
OUTLINED void put_levels(const Coder *c, Writer *writer, Leaf leaf, int scan, int axis, int last) {
    WORK int *links = ints_at(c, LINKS + axis * PLANE), *levels = ints_at(c, LEVELS + axis * PLANE);
    GLOBAL const int *basis = basis_of(c->tables, leaf.tier);
    GLOBAL const u8 *order = scan_of(c->tables, leaf.tier, scan);
    int first = -1, last_v = 0, slope = c->settings[SLOPE];
    SERIALLY for (int n = last; n >= 0;) {  // turns the links round
        int link = links[AT(n)];
        links[AT(n)] = (link & 255) | (first + 1) << 8;
        first = n, n = (link >> 8) - 1;
    }
    first = from_first_thread(first);
    Writer w = *writer;
    Listing list = start_listing(axis, FIRST_IN_LEAF + axis);
    for (int n = first; n >= 0; n = (links[AT(n)] >> 8) - 1) {
        int place = links[AT(n)] & 255, level = levels[AT(n)], u = order[place] & 15, v = order[place] >> 4;
        put_token(c, &w, &list, place, level, 0);
        add_coefficient(ints_at(c, ROWS), basis, leaf, u, v,
                        level * weight_of(slope, (u + v) << leaf.tier) << leaf.tier);
        last_v = MAX(last_v, v);
    }
    if (list.place < BLOCK_PIXELS >> 2 * leaf.tier) put_symbol(c, &w, list.context, END_OF_LIST);
    if (first >= 0) finish_leaf(ints_at(c, ROWS), basis, leaf, last_v, ints_at(c, AXIS_SUMS + axis * PLANE));
    *writer = w;
}
