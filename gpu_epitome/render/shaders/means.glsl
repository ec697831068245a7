// The rectangle of pixels that a texel of level 0 to 3 covers.
ivec4 epitomeCovered(EpitomeImage image, ivec2 texel, int level) {
    ivec2 size = epitomeLevelSize(image, level);
    ivec2 whole = image.size / size;
    ivec2 spare = image.size - whole * size;
    ivec2 first = texel * whole + texel * spare / size;
    return ivec4(first, (texel + 1) * whole + (texel + 1) * spare / size - 1);
}

// What a pixel adds to a texel's sum.
vec4 epitomeShare(EpitomeImage image, vec4 pixel, int level) {
    if (level == 0) { return pixel; }
    vec3 colour = pixel.xyz;
{% if compact %}
    if (image.light) { colour = epitomeToLight(colour / float(epitomePeak(image))); }
{% endif %}
    float weight = image.coverage && image.storesAlpha ? pixel.w : 1.0;
    return vec4(weight * colour, pixel.w);
}

{% if compact %}
float epitomeCutOut(EpitomeImage image, float mean, int level) {
    uint alpha = uint(mean);
    uint peak = uint(epitomePeak(image));
    uint cutoff = uint(image.alphaCurve.x);
    uint pivot = uint(image.alphaCurve[level]);
    if (cutoff == 0u || alpha == peak || !epitomeHasAlpha(image)) { return mean; }
    if (alpha < pivot) { return float(alpha * cutoff / pivot); }
    return float(cutoff + (alpha - pivot) * (peak - cutoff) / (peak - pivot));
}

{% endif %}
// A texel of level 0 to 3, from the shares of so many pixels.
vec4 epitomeMean(EpitomeImage image, vec4 sum, float pixels, int level) {
    if (level == 0) { return sum; }
    float weight = image.coverage && image.storesAlpha ? sum.w : pixels;
    vec4 mean = epitomeDivide(sum, vec4(vec3(weight), pixels));
{% if compact %}
    vec3 colour = mean.xyz;
    if (image.light) { colour = floor(float(epitomePeak(image)) * epitomeFromLight(sum.xyz / max(weight, 1.0)) + 0.5); }
    mean = vec4(colour, epitomeCutOut(image, mean.w, level));
{% endif %}
    return mean;
}
