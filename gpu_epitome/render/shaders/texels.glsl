int epitomePeak(EpitomeImage image) { return (1 << uint(image.depth)) - 1; }

bool epitomeHasAlpha(EpitomeImage image) { return (image.channels & 1) == 0; }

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

// A block's gain and offset on what it reads, which is scaled to 16 bits.
ivec4 epitomeShade(EpitomeImage image, EpitomeBlock block, ivec4 blend) {
    ivec4 value = (block.gain * blend + block.offset) >> uvec4(uint(24 - image.depth));
    return clamp(value, ivec4(0), ivec4(epitomePeak(image)));
}

// Grey fills all three colours, and what has no alpha is opaque.
vec4 epitomeWidened(EpitomeImage image, ivec4 samples, bool hasAlpha) {
    ivec4 value = image.channels > 2 ? samples : samples.xxxw;
    value.w = hasAlpha ? value.w : epitomePeak(image);
    return vec4(value);
}

// The stored channels of one pixel.
vec4 epitomePixel(sampler2DArray pages, EpitomeImage image, EpitomeBlock block, ivec2 pixel, ivec2 nudge) {
    ivec4 value = ivec4(0);
    if (block.copy < 0) {
        value = epitomeSwizzle(image, epitomePageBlend(pages, image, epitomeWarp(block, pixel, nudge), block.place.z));
        value = epitomeShade(image, block, value);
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
    return epitomeWidened(image, value, image.storesAlpha);
}

// Rounds as integers would, although a GPU's division may be a little off.
vec4 epitomeDivide(vec4 sum, vec4 count) {
    return floor((sum + floor(count * 0.5) + 0.5) / max(count, vec4(1.0)));
}

ivec2 epitomeLevelSize(EpitomeImage image, int level) { return max(image.size >> uvec2(uint(level)), ivec2(1)); }

// One of the texels that lie one after another in the map from the word `start`. Any alpha comes last of the four.
ivec4 epitomeSamples(sampler2D map, EpitomeImage image, int start, int index, int channels) {
    int bytes = channels * image.depth / 8;
    int at = start + index * bytes / 4;
    uint shift = uint((index * bytes) & 3) * 8u;
    uint low = epitomeWord(map, image, at) >> shift;
    uint high = 0u;
    if (int(shift) + 8 * bytes > 32) { high = epitomeWord(map, image, at + 1); }
    low |= (high << 1u) << (31u - shift);
    uvec4 wide = uvec4(low, low >> 16u, high >> shift, high >> 16u);
    uvec4 samples = image.depth == 8 ? uvec4(low) >> uvec4(0u, 8u, 16u, 24u) : wide;
    samples = channels > 2 ? samples : samples.xxxy;
    return ivec4(samples & uvec4(uint(epitomePeak(image))));
}

// A texel of the later levels.
vec4 epitomeChainTexel(sampler2D map, EpitomeImage image, int index) {
    ivec4 samples = epitomeSamples(map, image, image.chain, index, image.channels);
    return epitomeWidened(image, samples, epitomeHasAlpha(image));
}

// The texels of the stored levels that come before this one.
int epitomeChainStart(EpitomeImage image, int level) {
    int texels = 0;
    for (int n = image.mappedLevels + 1; n < level; n++) {
        texels += epitomeLevelSize(image, n).x * epitomeLevelSize(image, n).y;
    }
    return texels;
}

// Undoes premultiplication.
vec4 epitomeStraight(EpitomeImage image, vec4 stored) {
    if (!image.premultiplied) { return stored; }
    uint alpha = uint(stored.w);
    uvec3 colour = (min(uvec3(stored.xyz), uvec3(alpha)) * uint(epitomePeak(image)) + (alpha >> 1u)) / max(alpha, 1u);
    return vec4(vec3(colour), stored.w);
}

vec3 epitomeToLight(vec3 coded) {
    return mix(pow((coded + 0.055) / 1.055, vec3(2.4)), coded / 12.92, step(coded, vec3(0.04045)));
}

vec3 epitomeFromLight(vec3 light) {
    vec3 curve = 1.055 * pow(max(light, vec3(0.003)), vec3(1.0 / 2.4)) - 0.055;
    return mix(curve, light * 12.92, step(light, vec3(0.0031308)));
}

vec4 epitomeLinear(vec4 stored) { return vec4(epitomeToLight(stored.xyz), stored.w); }
