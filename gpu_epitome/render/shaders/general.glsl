const int EPITOME_ROWS = {{ slot_rows }};  // of one image's slot in epitomeUniforms

{% include "types.glsl" %}

EpitomeImage epitomeImage(int slot) {
    int row = slot * EPITOME_ROWS;
{% include "image.glsl" %}
    return image;
}

uint epitomeWord(sampler2D map, EpitomeImage image, int at) {
    int row = at / image.mapWidth;
    uvec4 bytes = uvec4(texelFetch(map, ivec2(at - row * image.mapWidth, row), 0) * 255.0 + 0.5);
    return bytes.x | (bytes.y << 8u) | (bytes.z << 16u) | (bytes.w << 24u);
}

// Those of four fields that end in word `index` of an entry, each moved to the top of its number.
uvec4 epitomeCodes(int row, int index, uint before, uint word) {
    uvec4 lastBit = uvec4(epitomeUniforms[row]) >> uvec4(5u);
    uvec4 shift = lastBit & uvec4(31u);
    uvec4 codes = (uvec4(word) << (31u - shift)) | (uvec4(before >> 1u) >> shift);
    return codes * uvec4(equal(lastBit >> uvec4(5u), uvec4(uint(index))));
}

ivec4 epitomeValues(int row, uvec4 codes) {
    uvec4 bits = uvec4(epitomeUniforms[row]) & uvec4(31u);
    return epitomeUniforms[row + 1] + epitomeUniforms[row + 2] * ivec4((codes >> uvec4(1u)) >> (31u - bits));
}

{% include "entries.glsl" %}

// A tier has three rows of uniforms for each of a block's place, warp, gain and offset.
EpitomeBlock epitomeFindBlock(sampler2D map, EpitomeImage image, ivec2 pixel) {
    EpitomeEntry entry = epitomeFindEntry(map, image, pixel);
    int row = image.fields + {{ TIER_ROWS }} * entry.tier;
    EpitomeBlock fields;
    fields.copy = -1;
    uvec4 place = uvec4(0u);
    uvec4 warp = uvec4(0u);
    uvec4 gain = uvec4(0u);
    uvec4 offset = uvec4(0u);
    uint before = 0u;
    for (int n = 0; n < image.words.w && entry.start >= 0; n++) {
        bool hasGeometry = n < image.words.y;
        bool hasColour = n >= image.words.z;
        if (!hasGeometry && !hasColour) { continue; }  // other layers' terms
        uint word = epitomeWord(map, image, entry.start + n);
        if (n == 1 && image.copies) { fields.copy = epitomeCopyOf(before, word); }
        if (hasGeometry) {
            place += epitomeCodes(row, n, before, word);
            warp += epitomeCodes(row + 3, n, before, word);
        }
        if (hasColour) {
            gain += epitomeCodes(row + 6, n, before, word);
            offset += epitomeCodes(row + 9, n, before, word);
        }
        before = word;
    }
    fields.place = epitomeValues(row, place).xyz;
    fields.warp = epitomeValues(row + 3, warp);
    fields.gain = epitomeValues(row + 6, gain);
    fields.offset = epitomeValues(row + 9, offset);
    return epitomeBlockFrom(image, entry, fields);
}

{% include "texels.glsl" %}

// A texel of level 0, 1 or 2 of version 1, whose first pixel is `pixel`. It lies within the block.
vec4 epitomeMappedTexel(sampler2DArray pages, EpitomeImage image, EpitomeBlock block, ivec2 pixel, int level) {
    bool weighed = level > 0 && image.coverage && image.storesAlpha && !image.premultiplied;
    int stride = level > 0 && block.copy < 0 && !weighed ? 2 : 1;
    ivec2 span = min(ivec2(1 << uint(level)), image.size - pixel);
    vec4 sum = vec4(0.0);
    vec4 count = vec4(0.0);
    for (int y = 0; y < span.y; y += stride) {
        for (int x = 0; x < span.x; x += stride) {
            ivec2 nudge = min(span - ivec2(x, y), ivec2(stride)) - 1;
            vec4 value = epitomePixel(pages, image, block, pixel + ivec2(x, y), nudge);
            vec4 weight = weighed ? vec4(value.www, 1.0) : vec4(1.0);
            sum += weight * value;
            count += weight;
        }
    }
    if (level > 0) { sum = epitomeDivide(sum, count); }
    if (!image.premultiplied) { return sum; }
    return vec4(epitomeDivide(min(sum, sum.wwww) * float(epitomePeak(image)), sum.wwww).xyz, sum.w);
}

{% if compact %}
{% include "windows.glsl" %}

{% include "compact.glsl" %}

{% include "general_mips.glsl" %}

{% endif %}
// Filtered stored values from 0 to 1, at a position in pixels from the image's top left.
vec4 epitomeFilter(sampler2D map, sampler2DArray pages, EpitomeImage image, vec2 position, float wantedLod) {
    float lod = clamp(wantedLod, 0.0, float(image.lastLevel));
    EpitomeBlock block;  // the latest tap's, which the next one mostly shares
    block.size = 0;
    block.corner = ivec2(0);
{% if compact %}
    EpitomeTexel latest = epitomeNoTexel();
{% endif %}
    vec4 sum = vec4(0.0);
    float colourWeight = 0.0;
    for (int level = int(lod); level <= int(ceil(lod)); level++) {
        ivec2 size = epitomeLevelSize(image, level);
        bool mapped = level <= image.mappedLevels;
{% if compact %}
        bool isMean = mapped && image.compact;  // of decoded pixels, as in version 3
        mapped = mapped && !isMean;
{% endif %}
        vec2 scale = mapped && !image.repeats ? vec2(1.0 / float(1 << uint(level))) : vec2(size) / vec2(image.size);
        vec2 at = level == 0 ? position + 0.5 : position * scale + 0.5;
        if (image.nearest && lod == 0.0) { at = floor(position) + 1.0; }
        int texelsBefore = epitomeChainStart(image, level);
        for (int tap = 0; tap < 4; tap++) {
            ivec2 beyond = ivec2(((tap + 1) >> 1u) & 1, tap >> 1u);  // round the square, to change block least often
            vec2 weights = abs(vec2(1 - beyond) - fract(at));
            float weight = weights.x * weights.y * (1.0 - abs(lod - float(level)));
            if (weight <= 0.0) { continue; }
            ivec2 texel = ivec2(at) - 1 + beyond;
            if (image.repeats) { texel -= size * (clamp(texel - size + 1, ivec2(0), ivec2(1)) + min(texel, ivec2(0))); }
            texel = clamp(texel, ivec2(0), size - 1);
            vec4 value = vec4(0.0);
            if (mapped) {
                ivec2 pixel = texel << uvec2(uint(level));
                if (!epitomeInSquare(block.corner, block.size, pixel)) { block = epitomeFindBlock(map, image, pixel); }
                value = epitomeMappedTexel(pages, image, block, pixel, level);
{% if compact %}
            } else if (isMean) {
                latest = epitomeCompactTexel(map, pages, image, latest, ivec3(texel, level), 1 << uint(level));
                value = latest.value;
{% endif %}
            } else {
                value = epitomeChainTexel(map, image, texelsBefore + texel.y * size.x + texel.x);
            }
            float seen = image.coverage ? weight * value.w : weight;
            sum += vec4(seen * value.xyz, weight * value.w);
            colourWeight += seen;
        }
    }
    return vec4(sum.xyz / max(colourWeight, 1e-30), sum.w) / float(epitomePeak(image));
}

vec4 epitomeFinish(EpitomeImage image, vec4 stored) {
    if (!image.toLinear) { return stored; }
    return epitomeLinear(stored);
}

// The level of detail for these screen-space derivatives of uv.
float epitomeLod(int slot, vec2 across, vec2 down) {
    vec2 size = vec2(epitomeImage(slot).size);
    return 0.5 * log2(max(max(dot(across * size, across * size), dot(down * size, down * size)), 1.0));
}

// One pixel, unfiltered, counted from the top left.
vec4 epitomeFetch(sampler2D map, sampler2DArray pages, int slot, ivec2 pixel) {
    EpitomeImage image = epitomeImage(slot);
    ivec2 inside = clamp(pixel, ivec2(0), image.size - 1);
{% if compact %}
    if (image.compact) {
        EpitomeTexel texel = epitomeCompactTexel(map, pages, image, epitomeNoTexel(), ivec3(inside, 0), 0);
        return epitomeFinish(image, texel.value / float(epitomePeak(image)));
    }
{% endif %}
    vec4 value = epitomeMappedTexel(pages, image, epitomeFindBlock(map, image, inside), inside, 0);
    return epitomeFinish(image, value / float(epitomePeak(image)));
}

vec4 epitomeSampleLod(sampler2D map, sampler2DArray pages, int slot, vec2 uv, float lod) {
    EpitomeImage image = epitomeImage(slot);
    vec2 upright = image.flipV ? vec2(uv.x, 1.0 - uv.y) : uv;
    vec2 inside = image.repeats ? fract(upright) : clamp(upright, vec2(0.0), vec2(1.0));
    return epitomeFinish(image, epitomeFilter(map, pages, image, inside * vec2(image.size), lod));
}

// In a fragment shader, this stands where a plain texture's sample would.
vec4 epitomeSample(sampler2D map, sampler2DArray pages, int slot, vec2 uv) {
    return epitomeSampleLod(map, pages, slot, uv, epitomeLod(slot, dFdx(uv), dFdy(uv)));
}
