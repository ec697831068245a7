#include "means.glsl"

// A texel, with the look-ups that the next one mostly shares.
struct EpitomeTexel {
    vec4 value;
    EpitomeBlock block;
    EpitomeCell cell;
};

EpitomeTexel epitomeNoTexel() {
    EpitomeTexel texel;
    texel.block.corner = ivec2(0);
    texel.block.size = 0;
    texel.cell.corner = ivec2(-1);
    return texel;
}

EpitomeTexel epitomeCompactPixel(sampler2D map, sampler2DArray pages, EpitomeImage image, EpitomeTexel old, ivec2 at) {
    EpitomeTexel texel = old;
    if (!epitomeInCell(old.cell, at)) { texel.cell = epitomeFindCell(map, image, at); }
    if (image.entries && !epitomeInSquare(old.block.corner, old.block.size, at)) {
        texel.block = epitomeFindBlock(map, image, at);
    }
    texel.value = epitomeDecoded(map, pages, image, texel.block, texel.cell, at);
    return texel;
}

// A texel of level 0 to 3. Four of the pixels that it covers stand for them all. They lie on a turned square, in
// different rows and columns where there is room, and odd and even ones count alike, so fine stripes keep their mean.
EpitomeTexel epitomeCompactTexel(sampler2D map, sampler2DArray pages, EpitomeImage image, EpitomeTexel old, ivec3 at) {
    ivec4 covered = epitomeCovered(image, at.xy, at.z);
    ivec2 inset = ivec2(equal(covered.zw, ivec2(8)));
    EpitomeTexel texel = old;
    vec4 sum = vec4(0.0);
    for (int n = 0; n < 1 + 3 * min(at.z, 1); n++) {
        ivec2 rank = ivec2((0x8D >> uint(2 * n)) & 3, n);
        ivec2 pixel = covered.xy + inset + (rank * (covered.zw - 1 - 2 * inset) + 1) / 3;
        texel = epitomeCompactPixel(map, pages, image, texel, pixel);
        sum += epitomeShare(image, texel.value, at.z);
    }
    texel.value = epitomeMean(image, sum, 4.0, at.z);
    return texel;
}
