#include "baked_about.txt"

int epitomeBitCount(uint bits) { return int(countbits(bits)); }

int3 epitomeFarSize(Texture2DArray<float4> far) {
    uint width, height, slices;
    far.GetDimensions(width, height, slices);
    return int3(width, height, slices);
}

float4 epitomeFarLevel(Texture2DArray<float4> far, SamplerState farFilter, float2 uv, int slice, float level) {
    return far.SampleLevel(farFilter, float3(uv, slice), level);
}

float4 epitomeFarFootprint(
    Texture2DArray<float4> far, SamplerState farFilter, float2 uv, int slice, float2 across, float2 down
) {
    return far.SampleGrad(farFilter, float3(uv, slice), across, down);
}
