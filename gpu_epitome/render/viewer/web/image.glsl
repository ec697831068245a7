// The image, flat or on the floor and walls of a corridor. Every factored pixel comes from epitomeSampleLod.
uniform highp sampler2D original;  // premultiplied, where alpha is coverage
uniform highp sampler2D homes;  // for each smallest block: the colour of the chart that it is the source of
uniform float divider;  // the original shows to the left of this
uniform bool scene;
uniform vec4 camera;  // yaw, pitch, the distance walked, and the image's height on a wall

const vec2 CORRIDOR = vec2(1.7, 1.0);  // half its width, and the eye's height

struct Spot { vec2 uv; float lod; float light; };

vec3 ray(vec2 pixel) {
    vec3 r = vec3((pixel - 0.5 * pane.zw) * vec2(1.0, -1.0) / pane.w, 0.85);
    r.yz = mat2(cos(camera.y), -sin(camera.y), sin(camera.y), cos(camera.y)) * r.yz;
    r.xz = mat2(cos(camera.x), -sin(camera.x), sin(camera.x), cos(camera.x)) * r.xz;
    return r;
}

vec3 hit(vec3 r, bool onFloor) {
    return r * (onFloor ? CORRIDOR.y / max(-r.y, 1e-5) : CORRIDOR.x / max(abs(r.x), 1e-5));
}

vec2 surfaceUv(vec3 point, bool onFloor, vec2 size) {
    vec2 along = onFloor ? vec2(point.x + CORRIDOR.x, -point.z - camera.z)
                         : vec2((point.z + camera.z) * -sign(point.x), -point.y - CORRIDOR.y);
    return along * vec2(size.y / size.x, 1.0) / camera.w;
}

// The neighbours' rays meet the same plane, so the level of detail does not jump where two surfaces join.
Spot inCorridor(EpitomeImage image) {
    vec2 size = vec2(image.size);
    vec3 r = ray(inPane());
    bool onFloor = -r.y * CORRIDOR.x > abs(r.x) * CORRIDOR.y;
    vec3 point = hit(r, onFloor);
    vec2 uv = surfaceUv(point, onFloor, size);
    vec2 across = surfaceUv(hit(ray(inPane() + vec2(1.0, 0.0)), onFloor), onFloor, size) - uv;
    vec2 down = surfaceUv(hit(ray(inPane() + vec2(0.0, 1.0)), onFloor), onFloor, size) - uv;
    float fromCorner = onFloor ? CORRIDOR.x - abs(point.x) : point.y + CORRIDOR.y;
    float light = (onFloor ? 1.0 : 1.15) * (1.0 - 0.6 * exp(-3.5 * fromCorner));
    light *= exp(-0.045 * length(point * vec3(1.0, 2.5, 1.0)));
    // An image that does not tile is mirrored, so that it has no seam.
    return Spot(image.repeats ? uv : 1.0 - abs(1.0 - mod(uv, 2.0)), epitomeLod(0, across, down), light);
}

vec4 factored(EpitomeImage image, vec2 uv, float lod) {
    vec4 value = epitomeSampleLod(map, pages, 0, uv, lod);
    return image.coverage ? vec4(value.rgb * value.a, value.a) : value;
}

vec3 explained(EpitomeImage image, Spot spot, vec3 shown) {
    vec2 at = fract(spot.uv) * vec2(image.size);
    ivec2 pixel = min(ivec2(at), image.size - 1);
    EpitomeBlock block = epitomeFindBlock(map, image, pixel);
    vec2 within = at - vec2(block.corner);
    if (picture == BLOCKS) {
        float span = scene ? exp2(spot.lod) : view.z, fade = smoothstep(1.5, 5.0, float(block.size) / span);
        float line = image.words.x > 0 && min(within.x, within.y) < span ? 0.75 * fade : 0.0;
        return mix(block.copy < 0 ? shown : mix(shown, vec3(1.0, 0.3, 0.5), 0.5), vec3(1.0, 0.76, 0.27), line);
    }
    if (picture == CHARTS) {
        vec4 home = texelFetch(homes, pixel / (image.tile >> image.splits), 0);
        return home.a > 0.5 ? home.rgb * (0.3 + luma(shown)) : vec3(0.04 + 0.4 * luma(shown));
    }
    if (block.copy < 0 && block.gain == ivec4(0)) return vec3(0.1 + 0.25 * luma(shown));
    vec2 source = vec2(epitomeWarp(block, pixel, ivec2(0))) / 256.0 + 0.5;
    int page = block.place.z;
    if (block.copy >= 0) {
        int row = block.copy / image.pages.x;
        source = vec2(block.copy % image.pages.x, row % image.pages.y), page = row / image.pages.y;
    }
    return guided(image, source, page, shown);
}

void main() {
    EpitomeImage image = epitomeImage(0);
    vec2 size = vec2(image.size);
    Spot spot = Spot((view.xy + inPane() * view.z) / size, max(log2(view.z), 0.0), 1.0);
    if (scene) spot = inCorridor(image);
    colour = vec4(BACKDROP, 1.0);
    if (spot.light < 0.004 || (!scene && spot.uv != clamp(spot.uv, 0.0, 1.0))) return;
    // With no mip levels, a reduced image is drawn from several samples. The scene shows its shimmer as it is.
    int samples = scene || image.lastLevel > 0 ? 1 : clamp(int(ceil(view.z - 0.25)), 1, 3);
    bool showsOriginal = inPane().x < divider;
    vec4 ours = vec4(0.0), truth = vec4(0.0);
    for (int n = 0; n < samples * samples; n++) {
        vec2 uv = spot.uv + ((vec2(n % samples, n / samples) + 0.5) / float(samples) - 0.5) * view.z / size;
        if (!showsOriginal) ours += factored(image, uv, spot.lod);
        if (showsOriginal || picture == ERROR) truth += textureLod(original, uv, min(spot.lod, float(image.lastLevel)));
    }
    vec4 shown = (showsOriginal ? truth : ours) / float(samples * samples);
    vec3 rgb = image.coverage ? overCheckers(shown) : shown.rgb;
    vec4 error = abs(ours - truth) / float(samples * samples);
    if (picture == ERROR) rgb = heat(8.0 * max(max(error.r, error.g), max(error.b, error.a)));
    else if (picture != RESULT) rgb = explained(image, spot, rgb);
    colour.rgb = mix(BACKDROP, rgb, spot.light);
}
