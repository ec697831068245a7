const int EPITOME_ROWS = $ROWS;  // of one image's slot in epitomeUniforms

struct EpitomeImage {
    bool flipV;  // v = 0 is the image's bottom
    bool flipPages;  // the pages were uploaded bottom row first
    bool exact;  // filter the pages in integers, not in the hardware
    bool toLinear;
    ivec2 size;
    int channels;
    int depth;
    int start;  // its first word in the map
    int tilesAcross;
    int chain;  // the first word of its stored mip levels
    int lastLevel;
    bool repeats;
    bool nearest;
    bool coverage;
    bool lumaChroma;
    int tile;
    int splits;
    int pivot;
    int mappedLevels;
    ivec4 words;  // an entry's length, where its geometry ends, and where this layer's colour terms start and end
    ivec3 pages;  // width, height and count
    int mapWidth;
    ivec4 swizzle;
    bool copies;
    bool premultiplied;
    bool storesAlpha;
    bool greyPages;
    int fields;  // the first row of the field table
#if COMPACT
    bool compact;
    bool entries;
    int base;  // its first word in the map, or -1
    int taps;
    ivec3 tables;
    bool light;  // its mip levels are means of light
    ivec4 alphaCurve;
    int stored;  // channels
#endif
};

struct EpitomeBlock {
    ivec2 corner;
    int size;
    int copy;  // the first texel of a verbatim block, or -1
    ivec3 place;  // its centre in 256ths of a texel, and its page
    ivec4 warp;
    ivec4 gain;
    ivec4 offset;
};

EpitomeImage epitomeImage(int slot) {
    int row = slot * EPITOME_ROWS;
    EpitomeImage image;
    image.flipV = epitomeUniforms[row].x != 0;
    image.flipPages = epitomeUniforms[row].y != 0;
    image.exact = epitomeUniforms[row].z != 0;
    image.toLinear = epitomeUniforms[row].w != 0;
    image.size = epitomeUniforms[row + 1].xy;
    image.channels = epitomeUniforms[row + 1].z;
    image.depth = epitomeUniforms[row + 1].w;
    image.start = epitomeUniforms[row + 2].x;
    image.tilesAcross = epitomeUniforms[row + 2].y;
    image.chain = epitomeUniforms[row + 2].z;
    image.lastLevel = epitomeUniforms[row + 2].w;
    image.repeats = epitomeUniforms[row + 3].x != 0;
    image.nearest = epitomeUniforms[row + 3].y != 0;
    image.coverage = epitomeUniforms[row + 3].z != 0;
    image.lumaChroma = epitomeUniforms[row + 3].w != 0;
#if COMPACT
    image.compact = epitomeUniforms[row + 4].x != 0;
    image.entries = epitomeUniforms[row + 4].y != 0;
    image.base = epitomeUniforms[row + 4].z;
    image.taps = epitomeUniforms[row + 4].w;
    image.tables = epitomeUniforms[row + 5].xyz;
    image.light = (epitomeUniforms[row + 5].w & 1) != 0;
    image.alphaCurve = epitomeUniforms[row + 6];
    row += 3;  // the atlas's rows follow these
#endif
    image.tile = epitomeUniforms[row + 4].x;
    image.splits = epitomeUniforms[row + 4].y;
    image.pivot = epitomeUniforms[row + 4].z;
    image.mappedLevels = epitomeUniforms[row + 4].w;
    image.words = epitomeUniforms[row + 5];
    image.pages = epitomeUniforms[row + 6].xyz;
    image.mapWidth = epitomeUniforms[row + 6].w;
    image.swizzle = epitomeUniforms[row + 7];
    image.copies = epitomeUniforms[row + 8].x != 0;
    image.premultiplied = epitomeUniforms[row + 8].y != 0;
    image.storesAlpha = epitomeUniforms[row + 8].z != 0;
    image.greyPages = epitomeUniforms[row + 8].w != 0;
    image.fields = row + 9;
#if COMPACT
    image.stored = ((image.channels - 1) | 1) + int(image.storesAlpha);
    image.mappedLevels = image.compact ? 3 : image.mappedLevels;
#endif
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

ivec4 epitomeToRgb(ivec4 terms) {
    return ivec4(terms.x + terms.y - terms.z, terms.x + terms.z, terms.x - terms.y - terms.z, terms.w);
}

EpitomeBlock epitomeFindBlock(sampler2D map, EpitomeImage image, ivec2 pixel) {
    EpitomeBlock block;
    ivec2 tile = pixel / image.tile;
    int index = tile.y * image.tilesAcross + tile.x;
    int entry = image.start + index * image.words.x;
    int row = image.fields;
    block.corner = tile * image.tile;
    block.size = image.tile;
    block.copy = -1;
    if (image.splits > 0) {  // bit n says whether node n splits into the nodes 4n + 1 to 4n + 4
        uint splits = epitomeWord(map, image, image.start + 2 * index);
        int first = int(epitomeWord(map, image, image.start + 2 * index + 1));
        uint parent = 0u;
        uint child = 0u;
        uint node = 0u;
        for (int level = 0; level < image.splits && ((splits >> node) & 1u) != 0u; level++) {
            block.size = block.size >> 1u;
            ivec2 beyond = clamp(pixel - block.corner - block.size + 1, ivec2(0), ivec2(1));
            block.corner += beyond * block.size;
            parent = node;
            child = uint(1 + beyond.x + 2 * beyond.y);
            node = 4u * node + child;
            row += 12;
        }
        int nodesBefore = 4 * epitomeBitCount(splits & ((1u << parent) - 1u)) + int(child);
        entry = first + (nodesBefore - epitomeBitCount(splits & ((1u << min(node, 21u)) - 1u))) * image.words.x;
    }
    uvec4 place = uvec4(0u);
    uvec4 warp = uvec4(0u);
    uvec4 gain = uvec4(0u);
    uvec4 offset = uvec4(0u);
    uint before = 0u;
    for (int n = 0; n < image.words.w; n++) {
        if (n >= image.words.y && n < image.words.z) { continue; }  // other layers' terms
        uint word = epitomeWord(map, image, entry + n);
        if (n == 1 && image.copies && (before & 1u) != 0u) { block.copy = int(min(word, 1u << 30u)); }
        if (n < image.words.y) {
            place += epitomeCodes(row, n, before, word);
            warp += epitomeCodes(row + 3, n, before, word);
        }
        if (n >= image.words.z) {
            gain += epitomeCodes(row + 6, n, before, word);
            offset += epitomeCodes(row + 9, n, before, word);
        }
        before = word;
    }
    block.place = epitomeValues(row, place).xyz;
    block.place.z = clamp(block.place.z, 0, image.pages.z - 1);
    if (image.words.x == 0) { block.place += ivec3(block.corner * 256, 0); }  // no map: the page is the image
    block.warp = epitomeValues(row + 3, warp);
    block.gain = epitomeValues(row + 6, gain);
    block.offset = epitomeValues(row + 9, offset);
    if (image.lumaChroma) {
        block.gain = epitomeToRgb(block.gain);
        block.offset = epitomeToRgb(block.offset);
    }
    block.offset = block.offset * 256 - block.gain * image.pivot + (1 << uint(23 - image.depth));
    return block;
}

int epitomePeak(EpitomeImage image) { return (1 << uint(image.depth)) - 1; }

ivec4 epitomePageTexel(sampler2DArray pages, EpitomeImage image, ivec2 at, int page) {
    int y = image.flipPages ? image.pages.y - 1 - at.y : at.y;
    return ivec4(texelFetch(pages, ivec3(at.x, y, page), 0) * float(epitomePeak(image)) + 0.5);
}

// Bilinear at a position in 256ths of a texel, scaled to 16 bits.
ivec4 epitomePageBlend(sampler2DArray pages, EpitomeImage image, ivec2 position, int page) {
    ivec2 at = clamp(position, ivec2(0), (image.pages.xy - 1) * 256);
    if (!image.exact) {
        vec2 uv = vec2(at + 128) / vec2(image.pages.xy * 256);
        uv.y = image.flipPages ? 1.0 - uv.y : uv.y;
        float scale = image.depth == 8 ? 65280.0 : 65535.0;
        return ivec4(textureLod(pages, vec3(uv, float(page)), 0.0) * scale + 0.5);
    }
    ivec2 low = at >> uvec2(8u);
    ivec2 part = at & ivec2(255);
    uvec4 sum = uvec4(0u);
    for (int y = 0; y <= min(part.y, 1); y++) {
        for (int x = 0; x <= min(part.x, 1); x++) {
            ivec2 weight = abs(256 * ivec2(1 - x, 1 - y) - part);
            sum += uint(weight.x * weight.y) * uvec4(epitomePageTexel(pages, image, low + ivec2(x, y), page));
        }
    }
    return ivec4((sum + (1u << uint(image.depth - 1))) >> uvec4(uint(image.depth)));
}

// Where a pixel of a block lies on its page, in 256ths of a texel. A nudge of 1 moves it on by half a pixel.
ivec2 epitomeWarp(EpitomeBlock block, ivec2 pixel, ivec2 nudge) {
    ivec2 halves = 2 * (pixel - block.corner) + 1 + nudge - block.size;
    return block.place.xy + ((block.warp.xz * halves.x + block.warp.yw * halves.y + 8) >> uvec2(4u));
}

ivec4 epitomeSwizzle(EpitomeImage image, ivec4 texel) {
    return ivec4(texel[image.swizzle.x], texel[image.swizzle.y], texel[image.swizzle.z], texel[image.swizzle.w]);
}

// The stored channels of one pixel.
vec4 epitomePixel(sampler2DArray pages, EpitomeImage image, EpitomeBlock block, ivec2 pixel, ivec2 nudge) {
    ivec4 value = ivec4(0);
    if (block.copy < 0) {
        value = epitomeSwizzle(image, epitomePageBlend(pages, image, epitomeWarp(block, pixel, nudge), block.place.z));
        value = (block.gain * value + block.offset) >> uvec4(uint(24 - image.depth));
        value = clamp(value, ivec4(0), ivec4(epitomePeak(image)));
    } else {  // its pixels run on through the pages' rows; on grey pages, a colour takes three texels
        int texels = image.greyPages && image.channels > 2 ? 3 : 1;
        int first = block.copy + ((pixel.y - block.corner.y) * block.size + pixel.x - block.corner.x) * texels;
        for (int n = 0; n < texels; n++) {
            int at = min(first + n, image.pages.x * image.pages.y * image.pages.z - 1);
            int row = at / image.pages.x;
            ivec2 place = ivec2(at % image.pages.x, row % image.pages.y);
            ivec4 texel = epitomeSwizzle(image, epitomePageTexel(pages, image, place, row / image.pages.y));
            value = n == 0 ? texel : value;
            value.y = n == 1 ? texel.x : value.y;
            value.z = n == 2 ? texel.x : value.z;
        }
    }
    value = image.channels > 2 ? value : value.xxxw;
    value.w = image.storesAlpha ? value.w : epitomePeak(image);
    return vec4(value);
}

// Rounds as integers would, although a GPU's division may be a little off.
vec4 epitomeDivide(vec4 sum, vec4 count) {
    return floor((sum + floor(count * 0.5) + 0.5) / max(count, vec4(1.0)));
}

// A texel of level 0, 1 or 2, whose first pixel is `pixel`. It lies within the block.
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

ivec2 epitomeLevelSize(EpitomeImage image, int level) { return max(image.size >> uvec2(uint(level)), ivec2(1)); }

// A texel of the later levels, which lie one after another in the map.
vec4 epitomeChainTexel(sampler2D map, EpitomeImage image, int index) {
    int bytes = image.channels * image.depth / 8;
    int at = image.chain + index * bytes / 4;
    uint shift = uint((index * bytes) & 3) * 8u;
    uint low = epitomeWord(map, image, at) >> shift;
    uint high = 0u;
    if (int(shift) + 8 * bytes > 32) { high = epitomeWord(map, image, at + 1); }
    low |= (high << 1u) << (31u - shift);
    uvec4 wide = uvec4(low, low >> 16u, high >> shift, high >> 16u);
    uvec4 samples = image.depth == 8 ? uvec4(low) >> uvec4(0u, 8u, 16u, 24u) : wide;
    vec4 value = vec4(samples & uvec4(uint(epitomePeak(image))));
    value = image.channels > 2 ? value : value.xxxy;
    value.w = (image.channels & 1) == 0 ? value.w : float(epitomePeak(image));
    return value;
}

#if COMPACT
#include "compact.glsl"

#endif
// Filtered stored values from 0 to 1, at a position in pixels from the image's top left.
vec4 epitomeFilter(sampler2D map, sampler2DArray pages, EpitomeImage image, vec2 position, float wantedLod) {
    float lod = clamp(wantedLod, 0.0, float(image.lastLevel));
    EpitomeBlock block;  // the latest tap's, which the next one mostly shares
    block.size = 0;
    block.corner = ivec2(0);
#if COMPACT
    EpitomeTexel latest = epitomeNoTexel();
#endif
    vec4 sum = vec4(0.0);
    float colourWeight = 0.0;
    for (int level = int(lod); level <= int(ceil(lod)); level++) {
        ivec2 size = epitomeLevelSize(image, level);
        bool mapped = level <= image.mappedLevels;
#if COMPACT
        bool added = mapped && image.compact;
        mapped = mapped && !added;
#endif
        vec2 scale = mapped && !image.repeats ? vec2(1.0 / float(1 << uint(level))) : vec2(size) / vec2(image.size);
        vec2 at = level == 0 ? position + 0.5 : position * scale + 0.5;
        if (image.nearest && lod == 0.0) { at = floor(position) + 1.0; }
        int texelsBefore = 0;
        for (int n = image.mappedLevels + 1; n < level; n++) {
            texelsBefore += epitomeLevelSize(image, n).x * epitomeLevelSize(image, n).y;
        }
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
                uvec2 within = uvec2(pixel - block.corner);
                if (max(within.x, within.y) >= uint(block.size)) { block = epitomeFindBlock(map, image, pixel); }
                value = epitomeMappedTexel(pages, image, block, pixel, level);
#if COMPACT
            } else if (added) {
                latest = epitomeCompactTexel(map, pages, image, latest, ivec3(texel, level));
                value = latest.value;
#endif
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
    vec3 curve = pow((stored.xyz + 0.055) / 1.055, vec3(2.4));
    return vec4(mix(curve, stored.xyz / 12.92, step(stored.xyz, vec3(0.04045))), stored.w);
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
#if COMPACT
    if (image.compact) {
        EpitomeTexel texel = epitomeCompactPixel(map, pages, image, epitomeNoTexel(), inside);
        return epitomeFinish(image, texel.value / float(epitomePeak(image)));
    }
#endif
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
