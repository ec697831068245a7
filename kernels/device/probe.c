// The smallest proof that a back end compiles, launches and returns right answers.

// One item per LANES values. out[i] = 3 * values[count - 1 - i] + 1.
KERNEL void probe(ITEM, GLOBAL const float *values, int count, GLOBAL int *out) {
    vi index = lane_index() + item * LANES;
    store_i(out + item * LANES, to_i(gather_f(values, count - 1 - index) * 3.0f) + 1);
}
