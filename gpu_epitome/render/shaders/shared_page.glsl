// The shared page as an image. It has the channels and the map of the image that reads it.
EpitomeImage epitomeSharedPage(EpitomeImage image) {
    EpitomeImage page = image;
    page.size = image.sharedPage.xy;
    page.base = image.sharedPage.z;
    page.residual = image.sharedPage.w;
    return page;
}

// The weights of four texels, in 128ths, for a position in 256ths of a texel. Near the page's edge they are linear.
ivec4 epitomeCubic(int position, int side) {
    int t = (position & 255) >> 2u;
    int s = 64 - t;
    ivec4 weights = ivec4(0, 0, 2 * t, 0);
    if (position >= 256 && (position >> 8u) + 2 < side) {
        weights.x = -((3 * t * s * s + 4096) >> 13u);
        weights.w = -((3 * t * t * s + 4096) >> 13u);
        weights.z = ((t * t * (192 - 2 * t) + 1024) >> 11u) - weights.x;
    }
    weights.y = 128 - weights.x - weights.z - weights.w;
    return weights;
}

// The weights of a window's four columns or rows, from `first` on, in a cubic read. None counts beyond `last`.
ivec4 epitomeWeightsIn(int first, int last, int position, int side) {
    int at = clamp(position, 0, (side - 1) * 256);
    ivec4 cubic = epitomeCubic(at, side);
    ivec4 texels = first + ivec4(0, 1, 2, 3);
    ivec4 weights = ivec4(0);
{% for row in range(4) %}
    weights += cubic.{{ "xyzw"[row] }} * ivec4(equal(texels, ivec4((at >> 8u) - 1 + {{ row }})));
{% endfor %}
    return weights * epitomeBetween(texels, first, last);
}

// The rectangle of the page's texels that a window's pixels read.
ivec4 epitomeTexelsRead(EpitomeImage page, EpitomeBlock block, ivec4 window) {
    ivec4 upper = ivec4(epitomeWarp(block, window.xy, ivec2(0)), epitomeWarp(block, window.zy, ivec2(0)));
    ivec4 lower = ivec4(epitomeWarp(block, window.xw, ivec2(0)), epitomeWarp(block, window.zw, ivec2(0)));
    ivec2 first = min(min(upper.xy, upper.zw), min(lower.xy, lower.zw)) >> uvec2(8u);
    ivec2 last = max(max(upper.xy, upper.zw), max(lower.xy, lower.zw)) >> uvec2(8u);
    // On an axis on which every pixel falls on a texel, no neighbour has weight.
    ivec2 between = min((upper.xy & ivec2(252)) | ((block.warp.xz | block.warp.yw) & ivec2(2047)), ivec2(1));
    return clamp(ivec4(first - between, last + 2 * between), ivec4(0), page.size.xyxy - 1);
}

// All the texels of one of the page's windows.
EpitomeGrids epitomePageWindow(sampler2D map, EpitomeImage page, ivec4 window) {
    EpitomeResidual residual = epitomeResidual(map, page, window);
    EpitomeGrids texels;
    ivec4 sums = ivec4(0);
{% for row in range(4) %}
    ivec4 left{{ row }} = epitomeBase(residual, window.xy + ivec2(0, {{ row }})) * residual.predicted;
    ivec4 rise{{ row }} = epitomeBase(residual, window.xy + ivec2(1, {{ row }})) * residual.predicted - left{{ row }};
{% for channel, lane in CHANNELS %}
    sums = left{{ row }}.{{ lane }} + rise{{ row }}.{{ lane }} * ivec4(0, 1, 2, 3) + residual.sums.{{ channel }}.row{{ row }};
    texels.{{ channel }}.row{{ row }} = epitomeRounded(page, sums);
{% endfor %}
{% endfor %}
    return texels;
}

int epitomeWeighed(EpitomeGrid grid, ivec4 across, ivec4 down) {
    ivec4 columns = across * (grid.row0 * down.x + grid.row1 * down.y + grid.row2 * down.z + grid.row3 * down.w);
    return columns.x + columns.y + columns.z + columns.w;
}

// What a window's pixels read of the page. Their reads overlap, so each window of the page is decoded once for them all.
EpitomeGrids epitomeFromPage(sampler2D map, EpitomeImage page, EpitomeBlock block, ivec4 window) {
    EpitomeGrids totals = epitomeBlack();
    ivec4 read = epitomeTexelsRead(page, block, window);
    for (ivec4 part = epitomeWindowAt(read.xy, read, 16); part.y <= part.w; part = epitomeNextWindow(part, read, 16)) {
        EpitomeGrids texels = epitomePageWindow(map, page, part);
        for (int n = 0; n < epitomeArea(window); n++) {
            ivec2 pixel = epitomePixelOf(window, n);
            ivec2 position = epitomeWarp(block, pixel, ivec2(0));
            ivec4 across = epitomeWeightsIn(part.x, part.z, position.x, page.size.x);
            ivec4 down = epitomeWeightsIn(part.y, part.w, position.y, page.size.y);
            ivec4 column = ivec4(equal(window.x + ivec4(0, 1, 2, 3), pixel.xxxx));
{% for channel, lane in CHANNELS %}
            ivec4 {{ channel }} = column * epitomeWeighed(texels.{{ channel }}, across, down);
{% for row in range(4) %}
            totals.{{ channel }}.row{{ row }} += {{ channel }} * int(pixel.y == window.y + {{ row }});
{% endfor %}
{% endfor %}
        }
    }
    return totals;
}

// A window's residual, with what its block's entry reads of the shared page.
EpitomeResidual epitomeWithShared(sampler2D map, EpitomeImage image, EpitomeBlock block, ivec4 window) {
    EpitomeGrids fromPage = epitomeBlack();
    if (image.readsShared && block.hasEntry) {
        fromPage = epitomeFromPage(map, epitomeSharedPage(image), block, window);
    }
    EpitomeResidual residual = epitomeResidual(map, image, window);
    residual.fromPage = fromPage;
    return residual;
}

// That read for one of its pixels, scaled to 16 bits.
ivec4 epitomeSharedBlend(EpitomeImage image, EpitomeResidual residual, ivec2 pixel) {
    ivec4 total = epitomePick(residual.fromPage, pixel - residual.corner);
    return clamp((total + (1 << uint(image.depth - 3))) >> uvec4(uint(image.depth - 2)), ivec4(0), ivec4(65535));
}
