#include "baked_about.txt"

fn epitomeBitCount(bits: u32) -> i32 { return i32(countOneBits(bits)); }

fn epitomeFarSize(far: texture_2d_array<f32>) -> vec3i {
    return vec3i(vec2i(textureDimensions(far)), i32(textureNumLayers(far)));
}

fn epitomeFarLevel(far: texture_2d_array<f32>, farFilter: sampler, uv: vec2f, slice: i32, level: f32) -> vec4f {
    return textureSampleLevel(far, farFilter, uv, slice, level);
}

fn epitomeFarFootprint(
    far: texture_2d_array<f32>, farFilter: sampler, uv: vec2f, slice: i32, across: vec2f, down: vec2f
) -> vec4f {
    return textureSampleGrad(far, farFilter, uv, slice, across, down);
}
