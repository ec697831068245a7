// Alain's clustering of similar blocks: each joins the nearest leader within a radius, or becomes one. Serial: launch
// one item.

#define MOST_COMPARED 512  // leaders; keeps the time linear where many are equally bright

// blocks is float[count][length], in rising order of `brightness`: their sums over the root of `length`, which differ
// by no more than the blocks do. `radius` and `distances` are Euclidean; `found` is scratch, for the leaders so far.
KERNEL void cluster(ITEM, const float *blocks, const float *brightness, int count, int length, float radius, int *found,
                    int *leaders, float *distances) {
    for (int block = 0, total = 0; block < count; block++) {
        float nearest = radius * radius;
        leaders[block] = block;
        for (int n = total - 1; n >= MAX(total - MOST_COMPARED, 0); n--) {
            if (brightness[block] - brightness[found[n]] > radius) break;
            const float *own = blocks + (i64)block * length, *other = blocks + (i64)found[n] * length;
            float sum = 0.0f;
            for (int k = 0; k < length && sum <= nearest; k++) sum += (own[k] - other[k]) * (own[k] - other[k]);
            if (sum <= nearest) nearest = sum, leaders[block] = found[n];
        }
        distances[block] = leaders[block] == block ? 0.0f : sqrtf(nearest);
        if (leaders[block] == block) found[total++] = block;
    }
}
