// What code with lanes must say so that each lane can be a thread, as it is on CUDA with LANES of more than 1.
//
// An item's threads then all run its scalar steps, with the same values, and each takes one lane of its vectors. A
// thread may read what another has stored only after they have met. Everywhere else an item is one thread, and all this
// costs nothing.

#if LANES_ARE_THREADS
#define ITEM_THREADS LANES
#define ITEM_MASK (((1u << LANES) - 1) << (threadIdx.x & 31 & -LANES))
#define threads_meet() __syncwarp(ITEM_MASK)
#define from_thread(value, gap) __shfl_xor_sync(ITEM_MASK, value, gap)
#else
#define ITEM_THREADS 1
#define threads_meet() ((void)0)
#define from_thread(value, gap) (value)
#endif

#define IS_FIRST_THREAD (OWN_LANE == 0)
#define from_first_thread(value) from_thread(value, OWN_LANE)

// A loop whose turns the threads share out. Over a row of a block, a thread takes the same column as in a vector.
#define EACH_SHARED_OUT(n, count) for (int n = OWN_LANE; n < (count); n += ITEM_THREADS)

// Before a statement that the first thread runs by itself. The threads meet before and after it.
#define SERIALLY for (int once_ = (threads_meet(), 1); once_; threads_meet(), once_ = 0) if (IS_FIRST_THREAD)

// These give every thread the same answer.

INLINE float sum_of_threads(float own) {
    UNROLL for (int gap = ITEM_THREADS / 2; gap; gap /= 2) own += from_thread(own, gap);
    return own;
}

INLINE int least_of_threads(int own) {
    UNROLL for (int gap = ITEM_THREADS / 2; gap; gap /= 2) {
        int other = from_thread(own, gap);
        own = MIN(own, other);
    }
    return own;
}

INLINE int any_thread(int is_so) { return !least_of_threads(!is_so); }

INLINE float sum_of_lanes(vf lanes) {
#if LANES_ARE_THREADS
    return sum_of_threads(lanes);
#else
    lanes_f each = {lanes};
    float sum = 0.0f;
    UNROLL EACH_LANE(lane) sum += each.at[lane];
    return sum;
#endif
}
