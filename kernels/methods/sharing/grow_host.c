// Greedy growth of charts within one image, by the bits that they save.
//
// A match needs every block under its footprint to be a chart, and a chart reads nothing. Each match's footprint is
// offered in turn. It gains what the blocks that can then read would save, and loses what its own blocks were saving.
// It is taken if the difference is a large enough multiple of what its blocks could at best have saved as readers. That
// multiple falls from sweep to sweep, so the charts that serve many, and have little to gain themselves, come first.

#define FIRST_MULTIPLE 16.0f
#define SWEEPS 14       // each lowers it by the root of 2, and the last takes whatever gains at all
#define CHART_BITS 8.0f  // what a chart block is taken to cost besides

enum { NO_CHART, CHART, ON_OFFER };  // in `is_chart`

typedef struct {
    const int *boxes, *owners, *first_touching, *touching;
    const float *savings;
    int across;
    u8 *is_chart;
    float *values, *offered;
} Growth;

#define EACH_IN_BOX(block, g, match) \
    for (int row_ = (g)->boxes[4 * (match) + 1]; row_ < (g)->boxes[4 * (match) + 3]; row_++) \
        for (int block = row_ * (g)->across + (g)->boxes[4 * (match)]; \
             block < row_ * (g)->across + (g)->boxes[4 * (match) + 2]; block++)
#define EACH_TOUCHING(n, g, block) for (int n = (g)->first_touching[block]; n < (g)->first_touching[block + 1]; n++)

INLINE int can_read(const Growth *g, int match) {
    EACH_IN_BOX(block, g, match) if (!g->is_chart[block]) return 0;
    return !g->is_chart[g->owners[match]];
}

// Raises `offered` for the blocks that the offer would serve better, and gives the sum of that.
static float gain_of(const Growth *g, int offer) {
    float gain = 0.0f;
    EACH_IN_BOX(block, g, offer) if (g->is_chart[block] == ON_OFFER) EACH_TOUCHING(n, g, block) {
        int match = g->touching[n], owner = g->owners[match];
        if (g->savings[match] <= g->offered[owner] || !can_read(g, match)) continue;
        gain += g->savings[match] - g->offered[owner], g->offered[owner] = g->savings[match];
    }
    return gain;
}

static void settle(const Growth *g, int offer, int is_taken) {
    EACH_IN_BOX(block, g, offer) if (g->is_chart[block] == ON_OFFER) {
        EACH_TOUCHING(n, g, block) {
            int owner = g->owners[g->touching[n]];
            if (is_taken) g->values[owner] = g->offered[owner];
            else g->offered[owner] = g->values[owner];
        }
        g->is_chart[block] = is_taken;
        if (is_taken) g->values[block] = g->offered[block] = 0.0f;
    }
}

// One item. `boxes` is int[match][left, top, right, bottom], in blocks. `touching` lists the matches over each block,
// from `first_touching` on. `potentials` is each block's best saving. The last three start as zeros.
KERNEL void grow_charts(ITEM, int matches, GLOBAL const int *boxes, GLOBAL const int *owners,
                        GLOBAL const float *savings, GLOBAL const int *first_touching, GLOBAL const int *touching,
                        GLOBAL const float *potentials, int across, GLOBAL u8 *is_chart, GLOBAL float *values,
                        GLOBAL float *offered) {
    Growth g = {boxes, owners, first_touching, touching, savings, across, is_chart, values, offered};
    float multiple = FIRST_MULTIPLE;
    for (int sweep = 1; sweep <= SWEEPS; sweep++, multiple *= sweep < SWEEPS ? 0.7071f : 0.0f)
        for (int offer = 0; offer < matches; offer++) {
            float cost = 0.0f;
            if (is_chart[owners[offer]] || savings[offer] <= values[owners[offer]]) continue;
            EACH_IN_BOX(block, &g, offer) if (!is_chart[block]) {
                cost += values[block] + multiple * potentials[block] + CHART_BITS;
                is_chart[block] = ON_OFFER;
            }
            settle(&g, offer, gain_of(&g, offer) > cost);
        }
}
