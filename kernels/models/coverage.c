// The texels that triangles touch, in integers. Corners are in 64ths of a texel, whose own corner is a multiple of 64.
//
// `gaps` is u32[y][x]: how many texels of the row lie beyond the longest span that starts there. It starts at `width`.

#define FINE_SHIFT 6
#define BEYOND (1 << 30)  // any corner

enum { CLAMPS, REPEATS, MIRRORS };
enum { TOP_ROW = 6, IS_BOXED, TRIANGLE_COLUMNS };  // after the three corners

typedef struct { int left, right; } Span;

INLINE int modulo(int number, int period) { return (number % period + period) % period; }

// With the part of an edge that lies between two heights.
INLINE Span with_edge(Span span, int x0, int y0, int x1, int y1, int top, int bottom) {
    if (MAX(y0, y1) < top || MIN(y0, y1) > bottom) return span;
    int from = x0, to = x1;
    if (y0 != y1) {
        from = x0 + (int)((i64)(CLAMP(y0, top, bottom) - y0) * (x1 - x0) / (y1 - y0));
        to = x0 + (int)((i64)(CLAMP(y1, top, bottom) - y0) * (x1 - x0) / (y1 - y0));
    }
    Span wider = {MIN(span.left, MIN(from, to)), MAX(span.right, MAX(from, to))};
    return wider;
}

// Of the texels from `first` to `last`, those that lie in the row.
INLINE void note(GLOBAL u32 *row, int width, int first, int last) {
    first = MAX(first, 0), last = MIN(last, width - 1);
    if (first <= last) shared_min(row + first, (u32)(width - 1 - last));
}

// One item per row of each triangle. `triangles` is int[count][TRIANGLE_COLUMNS], and `firsts` has their first items.
KERNEL void note_spans(ITEM, GLOBAL const int *triangles, GLOBAL const int *firsts, int count, int width, int height,
                       int wrap_across, int wrap_down, GLOBAL u32 *gaps) {
    int low = 0, high = count - 1;
    while (low < high) {
        int middle = (low + high + 1) / 2;
        if (firsts[middle] <= item) low = middle;
        else high = middle - 1;
    }
    GLOBAL const int *own = triangles + (i64)low * TRIANGLE_COLUMNS;
    int y = own[TOP_ROW] + item - firsts[low], top = y << FINE_SHIFT, bottom = (y + 1) << FINE_SHIFT;
    if (own[IS_BOXED] || (wrap_down == CLAMPS && y == 0)) top = -BEYOND;
    if (own[IS_BOXED] || (wrap_down == CLAMPS && y == height - 1)) bottom = BEYOND;
    Span span = {BEYOND, -BEYOND};
    UNROLL for (int n = 0; n < 6; n += 2)
        span = with_edge(span, own[n], own[n + 1], own[(n + 2) % 6], own[(n + 3) % 6], top, bottom);
    y = modulo(y, wrap_down == MIRRORS ? 2 * height : height);
    GLOBAL u32 *row = gaps + (i64)MIN(y, 2 * height - 1 - y) * width;
    int first = span.left >> FINE_SHIFT, last = MAX((span.right - 1) >> FINE_SHIFT, first);
    if (wrap_across == CLAMPS) {
        note(row, width, MIN(first, width - 1), MAX(last, 0));
        return;
    }
    int period = wrap_across == MIRRORS ? 2 * width : width, length = MIN(last - first, period - 1);
    UNROLL for (int turn = 0; turn < 2; turn++) {
        int start = modulo(first, period) - turn * period;
        note(row, width, start, start + length);
        if (wrap_across == MIRRORS) note(row, width, period - 1 - start - length, period - 1 - start);
    }
}

// One item per row. `covered` is u8[y][x].
KERNEL void fill_spans(ITEM, GLOBAL const u32 *gaps, int width, GLOBAL u8 *covered) {
    int end = 0;
    ROLLED for (int x = 0; x < width; x++) {
        end = MAX(end, width - (int)gaps[(i64)item * width + x]);
        covered[(i64)item * width + x] = x < end;
    }
}
