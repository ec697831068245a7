{% include "means.glsl" %}

// A texel, with the look-ups that the next one mostly shares.
struct EpitomeTexel {
    vec4 value;
    EpitomeBlock block;
{% if residual %}
    ivec4 window;
    EpitomeResidual residual;
{% endif %}
};

EpitomeTexel epitomeNoTexel() {
    EpitomeTexel texel;
    texel.block.corner = ivec2(0);
    texel.block.size = 0;
{% if residual %}
    texel.window = ivec4(-1);
{% endif %}
    return texel;
}

// The pixel of row n of a window that stands for its row. The pattern is a turned square that repeats every 4 pixels:
// odd and even rows and columns count alike, so the finest stripes keep their mean.
ivec2 epitomeOneInFour(ivec4 window, int n) {
    int y = window.y + n;
    return ivec2(window.x + (((0x8D >> uint(2 * (y & 3))) - window.x) & 3), y);
}

// A texel of level 0 to 3. A window's residual costs the same for one pixel as for all, but reads of the stored pages
// do not: there, one pixel in four stands for a texel of 4x4 or more. A new window reaches `ahead` pixels further.
EpitomeTexel epitomeCompactTexel(sampler2D map, sampler2DArray pages, EpitomeImage image, EpitomeTexel old, ivec3 at, int ahead) {
    ivec4 covered = epitomeCovered(image, at.xy, at.z);
    bool sparse = image.entries && !image.readsShared && min(covered.z - covered.x, covered.w - covered.y) >= 3;
    EpitomeTexel texel = old;
    vec4 sum = vec4(0.0);
    float count = 0.0;
    int grid = epitomeGridOf(image);
    ivec4 window = epitomeWindowAt(covered.xy, covered, grid);
    for (; window.y <= window.w; window = epitomeNextWindow(window, covered, grid)) {
{% if residual %}
        if (!epitomeHolds(texel.window, window.xy) || !epitomeHolds(texel.window, window.zw)) {
            texel.window = epitomeWindowAt(window.xy, covered + ahead, grid);
{% if shared %}
            texel.block = epitomeFindBlock(map, image, window.xy);
            texel.residual = epitomeWithShared(map, image, texel.block, texel.window);
{% else %}
            texel.residual = epitomeResidual(map, image, texel.window);
{% endif %}
        }
{% endif %}
        int pixels = sparse ? window.w - window.y + 1 : epitomeArea(window);
        for (int n = 0; n < pixels; n++) {
            ivec2 pixel = sparse ? epitomeOneInFour(window, n) : epitomePixelOf(window, n);
            if (pixel.x > window.z) { continue; }
            bool hasMoved = !epitomeInSquare(texel.block.corner, texel.block.size, pixel);
{% if residual %}
            if (hasMoved && image.entries) { texel.block = epitomeFindBlock(map, image, pixel); }
            vec4 stored = epitomeStored(map, pages, image, texel.block, texel.residual, pixel);
{% else %}
            if (hasMoved) { texel.block = epitomeFindBlock(map, image, pixel); }
            vec4 stored = epitomePixel(pages, image, texel.block, pixel, ivec2(0));
{% endif %}
            sum += epitomeShare(image, epitomeDecoded(image, stored), at.z);
            count += 1.0;
        }
    }
    texel.value = epitomeMean(image, sum, count, at.z);
    return texel;
}
