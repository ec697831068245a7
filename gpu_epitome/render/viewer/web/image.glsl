// An image on a surface, or one of the pictures that explain it. Every factored pixel comes from epitomeSampleLod.
uniform highp sampler2D homes;  // for each smallest block: the colour of the chart that it is the source of
uniform highp sampler2D bits;  // for each square of 16x16 pixels: its place on the colour bar
uniform bool isEpitome;  // the image is a shared page
uniform int grid;  // if it is not 0, at most this many single pixels across and down stand for a filtered sample

const float LARGEST_ERROR = 32.0 / 255.0;  // the end of the colour bar

vec4 factored(EpitomeImage image, vec2 uv, float lod) {
    vec4 value = epitomeSampleLod(map, pages, 0, uv, lod);
    return image.coverage ? vec4(value.rgb * value.a, value.a) : value;
}

vec4 unfactored(EpitomeImage image, vec2 uv, float lod) {
    vec2 size = vec2(image.size);
    vec2 at = image.nearest && lod == 0.0 ? (floor(uv * size) + 0.5) / size : uv;
    return textureLod(original, at, min(lod, float(image.lastLevel)));
}

// `span` is the pixels of the image that one of the screen covers.
vec3 explained(EpitomeImage image, vec2 at, float span, vec3 shown) {
    ivec2 pixel = min(ivec2(at), image.size - 1);
    if (picture == BITS) return heat(texelFetch(bits, pixel / 16, 0).r);
    EpitomeBlock block = epitomeFindBlock(map, image, pixel);
    vec2 within = at - vec2(block.corner);
    if (picture == BLOCKS) {
        if (!block.hasEntry) return vec3(0.04 + 0.4 * luma(shown));
        float fade = smoothstep(1.5, 5.0, float(block.size) / span);
        float line = image.words.x > 0 && min(within.x, within.y) < span ? 0.75 * fade : 0.0;
        return mix(block.copy < 0 ? shown : mix(shown, vec3(1.0, 0.3, 0.5), 0.5), vec3(1.0, 0.76, 0.27), line);
    }
    if (picture == CHARTS) {
        vec4 home = texelFetch(homes, pixel / (image.tile >> image.splits), 0);
        return home.a > 0.5 ? home.rgb * (0.3 + luma(shown)) : vec3(0.04 + 0.4 * luma(shown));
    }
    if (block.copy < 0 && block.gain == ivec4(0)) return picture == USAGE ? heat(0.0) : vec3(0.1 + 0.25 * luma(shown));
    vec2 source = vec2(epitomeWarp(block, pixel, ivec2(0))) / 256.0 + 0.5;
    int page = clamp(block.place.z, 0, int(epitomeSize.z) - 1);
    if (block.copy >= 0) {
        int row = block.copy / image.pages.x;
        source = vec2(block.copy % image.pages.x, row % image.pages.y);
        page = row / image.pages.y;
    }
    return guided(source, page, shown);
}

vec3 shownAt(Hit hit) {
    EpitomeImage image = epitomeImage(0);
    vec2 size = vec2(image.size), at = fract(hit.uv) * size;
    float span = max(length(hit.across * size), length(hit.down * size));
    // Errors are those of single pixels: a mip level would average them away, and add its own.
    bool isFiltered = grid == 0 && picture != ERROR;
    float lod = isFiltered && span > 1.001 ? log2(span) : 0.0;  // at 1:1, rounding must not bring in mip 1
    // With no mip levels, a reduced image is drawn from several samples. The scene shows its shimmer as it is.
    int most = isFiltered && (scene || image.lastLevel > 0) ? 1 : 3;
    if (grid > 0) most = grid;
    int samples = clamp(int(ceil(span - 0.25)), 1, most);
    vec4 shown = vec4(0.0);
    float error = 0.0, share = 1.0 / float(samples * samples);
    for (int n = 0; n < samples * samples; n++) {
        vec2 uv = hit.uv + ((vec2(n % samples, n / samples) + 0.5) / float(samples) - 0.5) * span / size;
        if (picture == ERROR) uv = (floor(uv * size) + 0.5) / size;
        vec4 ours = vec4(0.0), truth = unfactored(image, uv, lod);
        if (!showsOriginal()) ours = factored(image, uv, lod);
        vec4 apart = abs(ours - truth);
        shown += share * (showsOriginal() ? truth : ours);
        error += share * max(max(apart.r, apart.g), max(apart.b, apart.a));
    }
    vec3 rgb = image.coverage ? overCheckers(shown) : shown.rgb;
    if (isEpitome) return onEpitome(at, 0, rgb);
    if (picture == ERROR) return heat(error / LARGEST_ERROR);
    return picture == RESULT || picture == PREDICTION ? rgb : explained(image, at, span, rgb);
}

void main() {
    Hit hit = onSurface();
    if (!hit.inside) discard;
    else colour = vec4(mix(BACKDROP, shownAt(hit), hit.light), 1.0);
}
