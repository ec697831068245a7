// How many corners of two images agree on one way in which the images lie over each other.

#define MOST_CORNERS 128
#define TURN 256  // steps of a direction

// A corner is these words; see corners.py. The third has a byte each for its x, y, direction and octave.
enum { CODE_LOW, CODE_HIGH, CORNER_PLACE, CORNER_WORDS };

typedef struct { float x, y, to_x, to_y, cosine, sine; } Match;  // the last two are times the change of scale

INLINE int place_byte(GLOBAL const u32 *corner, int n) { return corner[CORNER_PLACE] >> 8 * n & 255; }

INLINE int bits_apart(GLOBAL const u32 *one, GLOBAL const u32 *other) {
    return count_bits(one[CODE_LOW] ^ other[CODE_LOW]) + count_bits(one[CODE_HIGH] ^ other[CODE_HIGH]);
}

// Of corners that are each other's nearest. `cosines` has one for each direction.
INLINE int find_matches(GLOBAL const u32 *ours, int our_count, GLOBAL const u32 *theirs, int their_count, int farthest,
                        GLOBAL const float *cosines, Match *matches) {
    int our_keys[MOST_CORNERS], their_keys[MOST_CORNERS], count = 0;  // bits apart, then which
    for (int n = 0; n < MOST_CORNERS; n++) our_keys[n] = their_keys[n] = (farthest + 1) * MOST_CORNERS;
    for (int a = 0; a < our_count; a++)
        for (int b = 0; b < their_count; b++) {
            int key = bits_apart(ours + a * CORNER_WORDS, theirs + b * CORNER_WORDS) * MOST_CORNERS;
            our_keys[a] = MIN(our_keys[a], key + b), their_keys[b] = MIN(their_keys[b], key + a);
        }
    for (int a = 0; a < our_count; a++) {
        int b = our_keys[a] % MOST_CORNERS;
        if (our_keys[a] / MOST_CORNERS > farthest || their_keys[b] % MOST_CORNERS != a) continue;
        GLOBAL const u32 *from = ours + a * CORNER_WORDS, *to = theirs + b * CORNER_WORDS;
        int turn = place_byte(to, 2) - place_byte(from, 2) + 2 * TURN;
        float scale = (float)(1 << (place_byte(to, 3) & 7)) / (1 << (place_byte(from, 3) & 7));
        Match match = {place_byte(from, 0), place_byte(from, 1), place_byte(to, 0), place_byte(to, 1),
                       scale * cosines[turn % TURN], scale * cosines[(turn - TURN / 4) % TURN]};
        matches[count++] = match;
    }
    return count;
}

// Whether they turn alike, and the one's transform brings the other to within `slack` of the way between them.
INLINE int agree(const Match *one, const Match *other, float slack, float least_miss) {
    float x = other->x - one->x, y = other->y - one->y;
    float squared_scale = one->cosine * one->cosine + one->sine * one->sine;
    float miss_x = other->to_x - one->to_x - (one->cosine * x - one->sine * y);
    float miss_y = other->to_y - one->to_y - (one->sine * x + one->cosine * y);
    float cosine = other->cosine - one->cosine, sine = other->sine - one->sine, share = slack * slack * squared_scale;
    int turns_alike = cosine * cosine + sine * sine <= 4.0f * share;  // both directions are rough
    return turns_alike && miss_x * miss_x + miss_y * miss_y <= share * (x * x + y * y) + least_miss * least_miss;
}

// One item per pair, of int[pair][2]. `firsts` has each image's first corner, and then the end.
KERNEL void count_agreeing(ITEM, GLOBAL const int *pairs, GLOBAL const i64 *firsts, GLOBAL const u32 *corners,
                           int farthest, GLOBAL const float *cosines, float slack, float least_miss,
                           GLOBAL int *counts) {
    GLOBAL const i64 *ours = firsts + pairs[2 * item], *theirs = firsts + pairs[2 * item + 1];
    Match matches[MOST_CORNERS];
    int count = find_matches(corners + *ours * CORNER_WORDS, MIN(ours[1] - *ours, MOST_CORNERS),
                             corners + *theirs * CORNER_WORDS, MIN(theirs[1] - *theirs, MOST_CORNERS), farthest,
                             cosines, matches);
    counts[item] = 0;
    for (int one = 0; one < count; one++) {
        int agreeing = 0;
        for (int other = 0; other < count; other++)
            agreeing += agree(matches + one, matches + other, slack, least_miss);
        counts[item] = MAX(counts[item], agreeing);
    }
}
