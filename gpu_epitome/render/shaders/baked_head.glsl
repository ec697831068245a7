#include "baked_about.txt"

precision highp float;
precision highp int;

int epitomeBitCount(uint bits) {
    uint pairs = bits - ((bits >> 1u) & 0x55555555u);
    uint fours = (pairs & 0x33333333u) + ((pairs >> 2u) & 0x33333333u);
    return int((((fours + (fours >> 4u)) & 0x0F0F0F0Fu) * 0x01010101u) >> 24u);
}

ivec3 epitomeFarSize(highp sampler2DArray far) { return textureSize(far, 0); }

vec4 epitomeFarLevel(highp sampler2DArray far, vec2 uv, int slice, float level) {
    return textureLod(far, vec3(uv, slice), level);
}

vec4 epitomeFarFootprint(highp sampler2DArray far, vec2 uv, int slice, vec2 across, vec2 down) {
    return textureGrad(far, vec3(uv, slice), across, down);
}
