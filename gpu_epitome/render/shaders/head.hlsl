// Samples a gpu-epitome export, in HLSL for Shader Model 5 and later.
//
//     float4 colour = epitomeSample(map, pages, bilinear, 0, uv);
//
// map       map-N.bin as R8G8B8A8_UNORM texels.
// pages     the atlas's pages as one UNORM array (never sRGB).
// bilinear  a sampler that filters linearly.
// 0         the image's slot. Slot n starts at epitomeUniforms[$ROWS * n], and takes from manifest.json the image's
//           "uniforms", then its atlas's. Define EPITOME_SLOTS first to have more than one.

#ifndef EPITOME_SLOTS
#define EPITOME_SLOTS 1
#endif
cbuffer Epitome { int4 epitomeUniforms[$ROWS * EPITOME_SLOTS]; };

int epitomeBitCount(uint bits) { return int(countbits(bits)); }
