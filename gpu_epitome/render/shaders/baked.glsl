{# The decoder is written for the general shader, whose map is RGBA8. Here it is a texture of words. #}
{% filter replace("(sampler2D map", "(usampler2D map") %}
{% include "baked_decode.glsl" %}
{% endfilter %}

{% include "means.glsl" %}

// The three sampling modes. Near by, the first two add up pixels of level 0 over the footprint, which needs no mip
// levels. From where the footprint is as wide as a texel of the stored chain, the hardware filters that chain.

struct EpitomeFootprint {
    vec2 major;  // its sides in pixels, less the one pixel that a bilinear sample covers anyway
    vec2 minor;
    float width;  // in pixels, across the major side
    float level;  // of `far`; below 0 if it is narrower than that one's texels
    float firstLevel;  // a small image is magnified in `far`, so its chain starts at this level
};

vec2 epitomeShortened(vec2 side) { return side * sqrt(max(1.0 - 1.0 / max(dot(side, side), 1.0), 0.0)); }

EpitomeFootprint epitomeFootprint(EpitomeImage image, ivec3 farSize, int index, vec2 across, vec2 down, float ratio) {
    vec2 x = across * vec2(image.size);
    vec2 y = down * vec2(image.size);
    vec2 major = dot(x, x) > dot(y, y) ? x : y;
    float reach = max(length(major), 1e-6);
    EpitomeFootprint footprint;
    footprint.major = epitomeShortened(major);
    footprint.minor = epitomeShortened(x + y - major);
    footprint.width = max(abs(x.x * y.y - x.y * y.x) / reach, reach / ratio);
    vec2 spans = vec2(image.size) / vec2(farSize.xy);
    float span = max(spans.x, spans.y);
    float texel = max(span, float(2 << uint(image.mappedLevels)));
    bool hasChain = image.lastLevel > image.mappedLevels && (index + 1) * {{ layers | length }} <= farSize.z;
    footprint.level = hasChain ? log2(footprint.width / texel) : -2.0;
    footprint.firstLevel = log2(texel / span);
    return footprint;
}

// The pixel that holds a position, wrapped or clamped.
ivec2 epitomeInside(EpitomeImage image, vec2 position) {
    vec2 size = vec2(image.size);
    vec2 wrapped = image.repeats ? position - size * floor((floor(position) + 0.5) / size) : position;
    return ivec2(clamp(wrapped, vec2(0.0), size - 0.5));
}

vec4 epitomePremultiply(EpitomeImage image, vec4 value) {
    if (!image.coverage || !epitomeHasAlpha(image)) { return value; }
    return vec4(value.xyz * value.w, value.w);
}

vec4 epitomeUnpremultiply(EpitomeImage image, vec4 value) {
    if (!image.coverage || !epitomeHasAlpha(image)) { return value; }
    return vec4(min(value.xyz / max(value.w, 1e-20), vec3(1.0)), value.w);
}

// Four numbers from 0 to 1. A pixel starts at random, and steps so that any run of frames is evenly spread.
vec4 epitomeRandom(ivec2 pixel, int frame) {
    uint seed = uint(pixel.x) * 0x9E3779B1u + uint(pixel.y) * 0x85EBCA77u;
    seed = (seed ^ (seed >> 15u)) * 0x2C1B3C6Du;
    seed ^= seed >> 13u;
    uvec4 start = seed * uvec4(0x297A2D39u, 0xC2B2AE3Du, 0x27D4EB2Fu, 0x165667B1u);
    // The fractions of the golden ratio, and of the roots of 2, 3 and 7.
    uvec4 stepped = start + uint(frame) * uvec4(0x9E3779B9u, 0x6A09E667u, 0xBB67AE85u, 0xA54FF53Au);
    return vec4(ivec4(stepped >> uvec4(8u))) / 16777216.0;
}

// One pixel from the footprint. The mean over `random` is the filtered sample.
EpitomeLayers epitomeStochastic({{ parameters }}, int index, vec2 uv, vec2 across, vec2 down, vec4 random) {
    EpitomeImages images = epitomeImages(table, index);
    EpitomeImage image = images.layer0;
    EpitomeFootprint footprint = epitomeFootprint(image, epitomeFarSize(far), index, across, down, 16.0);
    vec2 position = uv * vec2(image.size) + (random.x - 0.5) * footprint.major;
    float level = floor(footprint.level + fract(random.z + random.w));
    EpitomeLayers layers;
{% if chains %}
    if (level >= 0.0) {
        vec2 at = position / vec2(image.size);
{% for n in layer_numbers %}
        layers.layer{{ n }} = epitomeFarLevel({{ far_textures }}, at, index * {{ layers | length }} + {{ n }}, level + footprint.firstLevel);
        layers.layer{{ n }} = epitomeUnpremultiply(images.layer{{ n }}, layers.layer{{ n }});
{% endfor %}
        return layers;
    }
{% endif %}
    position += (random.y - 0.5) * footprint.minor;
    if (!image.nearest) { position += random.zw - 0.5; }
    ivec2 pixel = epitomeInside(image, position);
    EpitomePixels pixels;
    pixels = epitomeOpen(map, images, pixel.xyxy, pixels);
    pixels = epitomeDecode({{ textures }}, images, pixel, pixels, true);
{% for n in layer_numbers %}
    layers.layer{{ n }} = pixels.values.layer{{ n }} / float(epitomePeak(images.layer{{ n }}));
{% endfor %}
    return layers;
}

// A pixel from 0 to 1, as what its image's mip levels are means of.
vec4 epitomeToSum(EpitomeImage image, vec4 pixel) {
    vec4 value = pixel / float(epitomePeak(image));
{% if compact %}
    if (image.light) { value = epitomeLinear(value); }
{% endif %}
    return epitomePremultiply(image, value);
}

// Back from a mean of those, over a footprint of this width.
vec4 epitomeFromSum(EpitomeImage image, vec4 sum, float width) {
    vec4 value = epitomeUnpremultiply(image, sum);
{% if compact %}
    if (image.light) { value = vec4(epitomeFromLight(value.xyz), value.w); }
    if (image.alphaCurve.x > 0 && width > 1.0) {
        float lod = min(log2(width), 3.0);
        float peak = float(epitomePeak(image));
        float alpha = floor(value.w * peak + 0.5);
        float bent = mix(epitomeCutOut(image, alpha, int(lod)), epitomeCutOut(image, alpha, int(ceil(lod))), fract(lod));
        value.w = bent / peak;
    }
{% endif %}
    return value;
}

// Up to `mostTaps` bilinear taps, evenly along the footprint and staggered across it.
EpitomeLayers epitomeAnisotropic({{ parameters }}, int index, vec2 uv, vec2 across, vec2 down, int mostTaps) {
    EpitomeImages images = epitomeImages(table, index);
    EpitomeImage image = images.layer0;
    EpitomeFootprint footprint = epitomeFootprint(image, epitomeFarSize(far), index, across, down, float(mostTaps));
    float farShare = clamp(footprint.level + 1.0, 0.0, 1.0);
    // Taps may be 1.5 pixels apart along it, and 2 across, before the gaps show.
    float wanted = length(footprint.major) / 1.5 * max(length(footprint.minor) / 2.0, 1.0);
    float taps = farShare < 1.0 ? min(ceil(wanted + 0.75), float(mostTaps)) : 0.0;
    EpitomePixels pixels;
{% if residual %}
    ivec4 window = ivec4(-1);
{% endif %}
    EpitomeLayers layers;
{% for n in layer_numbers %}
    layers.layer{{ n }} = vec4(0.0);
{% endfor %}
    for (int n = 0; n < 4 * int(taps); n++) {  // one loop, so that the decoder is compiled once
        float place = float(n >> 2u) - 0.5 * (taps - 1.0);
        vec2 at = uv * vec2(image.size) + place / taps * footprint.major;
        at += (fract(0.618034 * place + 0.5) - 0.5) * footprint.minor;
        at = image.nearest ? floor(at) : at - 0.5;
        vec2 beyond = vec2(ivec2(((n + 1) >> 1u) & 1, (n >> 1u) & 1));  // round the square, to change block least often
        vec2 weights = abs(1.0 - beyond - fract(at));
        float weight = weights.x * weights.y / taps;
        if (weight > 0.0 || n == 0) {
            ivec2 pixel = epitomeInside(image, floor(at) + beyond);
{% if residual %}
            if (!epitomeHolds(window, pixel)) {
                window = epitomeWindowAt(pixel, pixel.xyxy + 1, epitomeGridOf(image));
                pixels = epitomeOpen(map, images, window, pixels);
            }
{% endif %}
            pixels = epitomeDecode({{ textures }}, images, pixel, pixels, n == 0);
{% for n in layer_numbers %}
            layers.layer{{ n }} += weight * epitomeToSum(images.layer{{ n }}, pixels.values.layer{{ n }});
{% endfor %}
        }
    }
{% for n in layer_numbers %}
    layers.layer{{ n }} = epitomeFromSum(images.layer{{ n }}, layers.layer{{ n }}, footprint.width);
{% endfor %}
{% if chains %}
    if (farShare > 0.0) {
{% for n in layer_numbers %}
        vec4 far{{ n }} = epitomeFarFootprint({{ far_textures }}, uv, index * {{ layers | length }} + {{ n }}, across, down);
        far{{ n }} = mix(epitomePremultiply(images.layer{{ n }}, layers.layer{{ n }}), far{{ n }}, farShare);
        layers.layer{{ n }} = epitomeUnpremultiply(images.layer{{ n }}, far{{ n }});
{% endfor %}
    }
{% endif %}
    return layers;
}

// A texel of any mip level. One that is not stored is the mean of all the pixels that it covers.
EpitomeLayers epitomeUnpack({{ parameters }}, int index, ivec2 texel, int level) {
    EpitomeImages images = epitomeImages(table, index);
    EpitomeImage image = images.layer0;
    EpitomeLayers layers;
{% for n in layer_numbers %}
    images.layer{{ n }}.exact = true;
    layers.layer{{ n }} = vec4(0.0);
{% endfor %}
    if (level > image.mappedLevels) {
        int place = epitomeChainStart(image, level) + texel.y * epitomeLevelSize(image, level).x + texel.x;
{% for n in layer_numbers %}
        layers.layer{{ n }} = epitomeChainTexel(map, images.layer{{ n }}, place);
{% endfor %}
    } else {
        ivec4 covered = epitomeCovered(image, texel, level);
        EpitomePixels pixels;
        pixels.entry.corner = ivec2(0);
        pixels.entry.size = 0;
        int grid = epitomeGridOf(image);
        ivec4 window = epitomeWindowAt(covered.xy, covered, grid);
        for (; window.y <= window.w; window = epitomeNextWindow(window, covered, grid)) {
            pixels = epitomeOpen(map, images, window, pixels);
            for (int n = 0; n < epitomeArea(window); n++) {
                pixels = epitomeDecode({{ textures }}, images, epitomePixelOf(window, n), pixels, false);
{% for n in layer_numbers %}
                layers.layer{{ n }} += epitomeShare(images.layer{{ n }}, pixels.values.layer{{ n }}, level);
{% endfor %}
            }
        }
{% for n in layer_numbers %}
        layers.layer{{ n }} = epitomeMean(images.layer{{ n }}, layers.layer{{ n }}, float(epitomeArea(covered)), level);
{% endfor %}
    }
{% for n in layer_numbers %}
    layers.layer{{ n }} /= float(epitomePeak(images.layer{{ n }}));
{% endfor %}
    return layers;
}
