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

// The shared page at a position in 256ths of a texel, scaled to 16 bits. Texels of no weight are not read.
ivec4 epitomeSharedBlend(sampler2D map, EpitomeImage image, ivec2 position) {
    EpitomeImage page = epitomeSharedPage(image);
    ivec2 at = clamp(position, ivec2(0), (page.size - 1) * 256);
    ivec2 corner = (at >> uvec2(8u)) - 1;
    ivec4 across = epitomeCubic(at.x, page.size.x);
    ivec4 down = epitomeCubic(at.y, page.size.y);
    ivec2 first = corner + ivec2(int(across.x == 0), int(down.x == 0));
    ivec2 last = corner + 1 + ivec2(int(across.z != 0) + int(across.w != 0), int(down.z != 0) + int(down.w != 0));
    ivec4 read = ivec4(first, last);
    ivec4 total = ivec4(0);
    for (ivec4 window = epitomeFirstWindow(read); window.y <= window.w; window = epitomeNextWindow(window, read)) {
        EpitomeResidual residual = epitomeResidual(map, page, window);
        for (int n = 0; n < epitomeArea(window); n++) {
            ivec2 texel = epitomePixelOf(window, n);
            int weight = across[texel.x - corner.x] * down[texel.y - corner.y];
            total += weight * epitomeCorrected(page, residual, texel, epitomeBase(residual, texel));
        }
    }
    return clamp((total + (1 << uint(image.depth - 3))) >> uvec4(uint(image.depth - 2)), ivec4(0), ivec4(65535));
}
