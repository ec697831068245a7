// Rectangles of pixels are (left, top, right, bottom), with both ends included. The residual is read by windows:
// rectangles of up to 4x4 pixels within one of its blocks, each of which takes one pass through that block's stream.

// The side of the squares that an image's windows keep within. One that reads a shared page must have a single entry.
int epitomeGridOf(EpitomeImage image) {
{% if shared %}
    if (image.readsShared) { return 4; }
{% endif %}
    return 16;
}

// The largest window of a rectangle that starts at this corner.
ivec4 epitomeWindowAt(ivec2 corner, ivec4 rectangle, int grid) {
    return ivec4(corner, min(min(corner + 3, corner | ivec2(grid - 1)), rectangle.zw));
}

// The next in reading order. After the last, its top is below its bottom.
ivec4 epitomeNextWindow(ivec4 window, ivec4 rectangle, int grid) {
    ivec2 corner = window.z < rectangle.z ? ivec2(window.z + 1, window.y) : ivec2(rectangle.x, window.w + 1);
    return epitomeWindowAt(corner, rectangle, grid);
}

bool epitomeHolds(ivec4 rectangle, ivec2 pixel) {
    return all(equal(min(max(pixel, rectangle.xy), rectangle.zw), pixel));
}

int epitomeArea(ivec4 rectangle) { return (rectangle.z - rectangle.x + 1) * (rectangle.w - rectangle.y + 1); }

// A window's pixels in reading order.
ivec2 epitomePixelOf(ivec4 window, int n) {
    int width = window.z - window.x + 1;
    int row = int(n >= width) + int(n >= 2 * width) + int(n >= 3 * width);
    return window.xy + ivec2(n - row * width, row);
}
