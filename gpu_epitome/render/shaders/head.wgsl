// Samples a gpu-epitome export, in WGSL. Declare its uniforms at a binding of your choice, with $ROWS rows for each slot:
//
//     @group(0) @binding(0) var<uniform> epitomeUniforms: array<vec4i, $ROWS>;
//     let colour = epitomeSample(map, pages, bilinear, 0, uv);
//
// map       map-N.bin as rgba8unorm texels.
// pages     the atlas's pages as one unorm array (never srgb).
// bilinear  a sampler that filters linearly.
// 0         the image's slot. Slot n starts at epitomeUniforms[$ROWS * n], and takes from manifest.json the image's
//           "uniforms", then its atlas's.

fn epitomeBitCount(bits: u32) -> i32 { return i32(countOneBits(bits)); }
