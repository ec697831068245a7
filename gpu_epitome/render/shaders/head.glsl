// Samples a gpu-epitome export, in GLSL ES 3.00 and later. Paste it after your #version line.
//
//     vec4 colour = epitomeSample(map, pages, 0, uv);
//
// map    map-N.bin as RGBA8 texels, with no mip levels.
// pages  the atlas's pages as one UNORM array (never sRGB), filtered linearly, with no mip levels.
// 0      the image's slot. Slot n starts at epitomeUniforms[$ROWS * n], and takes from manifest.json the image's
//        "uniforms", then its atlas's. Define EPITOME_SLOTS first to have more than one.

precision highp float;
precision highp int;

#ifndef EPITOME_SLOTS
#define EPITOME_SLOTS 1
#endif
uniform ivec4 epitomeUniforms[$ROWS * EPITOME_SLOTS];

int epitomeBitCount(uint bits) {
    uint pairs = bits - ((bits >> 1u) & 0x55555555u);
    uint fours = (pairs & 0x33333333u) + ((pairs >> 2u) & 0x33333333u);
    return int((((fours + (fours >> 4u)) & 0x0F0F0F0Fu) * 0x01010101u) >> 24u);
}
