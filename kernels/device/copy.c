// Moves the parts of a large input about on the device, so that they never pass through the host.

// One item per `run` bytes of each row of a rectangle, which is `row_bytes` wide and starts at byte `first`.
KERNEL void copy_rectangle(ITEM, GLOBAL const void *source, i64 first, i64 source_row_bytes, int row_bytes, int run,
                           GLOBAL void *target) {
    int runs = (row_bytes + run - 1) / run, row = item / runs, start = item % runs * run;
    GLOBAL const u8 *from = (GLOBAL const u8 *)source + first + row * source_row_bytes;
    GLOBAL u8 *to = (GLOBAL u8 *)target + (i64)row * row_bytes;
    for (int at = start; at < MIN(start + run, row_bytes); at++) to[at] = from[at];
}

// One item per word of the source, whose rows of `row_words` go to the target's `rows`.
KERNEL void scatter_rows(ITEM, GLOBAL const void *source, GLOBAL const int *rows, int row_words, GLOBAL void *target) {
    i64 to = (i64)rows[item / row_words] * row_words + item % row_words;
    ((GLOBAL u32 *)target)[to] = ((GLOBAL const u32 *)source)[item];
}

// One item per sum: adds it, from each of the `copies` that a tallying kernel filled, to the total.
KERNEL void add_copies(ITEM, GLOBAL const i64 *sums, int copies, i64 copy_size, GLOBAL i64 *total) {
    for (int copy = 0; copy < copies; copy++) total[item] += sums[copy * copy_size + item];
}
