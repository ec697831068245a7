// Format version 3: a pixel is its block's entry, or else a smooth base, plus a residual.

{% if residual %}
{% include "residual.glsl" %}

{% if shared %}
{% include "shared_page.glsl" %}

{% endif %}
// The stored channels of a pixel of this block and window.
vec4 epitomeStored(sampler2D map, sampler2DArray pages, EpitomeImage image, EpitomeBlock block, EpitomeResidual residual, ivec2 at) {
    ivec4 prediction = epitomeBase(residual, at);
    if (image.entries && block.hasEntry) {
{% if shared %}
        if (image.readsShared) {
            prediction = 8192 * epitomeShade(image, block, epitomeSharedBlend(image, residual, at));
        } else {
            prediction = 8192 * ivec4(epitomePixel(pages, image, block, at, ivec2(0)));
        }
{% else %}
        prediction = 8192 * ivec4(epitomePixel(pages, image, block, at, ivec2(0)));
{% endif %}
    }
    return epitomeWidened(image, epitomeCorrected(image, residual, at, prediction), image.storesAlpha);
}

{% endif %}
// The blue that makes a normal of unit length. A float's root is near enough for one step to mend it.
float epitomeRebuiltZ(EpitomeImage image, vec2 stored) {
    uint peak = uint(epitomePeak(image));
    uvec2 sides = uvec2(abs(2 * ivec2(stored) - epitomePeak(image)));
    uint rest = peak * peak - sides.x * sides.x;
    rest -= min(rest, sides.y * sides.y);
    uint root = min(uint(sqrt(float(rest)) + 0.5), peak);
    root -= uint(root * root > rest);
    return float((peak + root + 1u) >> 1u);
}

// A decoded pixel, with straight alpha, from its stored channels.
vec4 epitomeDecoded(EpitomeImage image, vec4 stored) {
    vec4 value = epitomeStraight(image, stored);
    if (image.rebuildsZ) { value.z = epitomeRebuiltZ(image, value.xy); }
    return value;
}
