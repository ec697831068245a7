// What all of the viewer's shaders share. The numbers of the pictures are their places in pictures.js.
precision highp float;
precision highp int;

const int RESULT = 0, BLOCKS = 1, CHARTS = 2, USAGE = 3, MAP = 4, PREDICTION = 5, BITS = 6, ERROR = 7;
const vec3 BACKDROP = vec3(13.0, 15.0, 19.0) / 255.0;

uniform highp sampler2D map;
uniform highp sampler2DArray pages;
uniform highp sampler2DArray guide;  // for each texel of the epitome: its chart's colour, and how much it is used
uniform vec3 epitomeSize;  // width, height and pages
uniform vec2 pane;  // its top left, as gl_FragCoord counts
uniform vec3 heats[5];  // the colour bar
uniform int picture;
out vec4 colour;

vec2 inPane() { return vec2(gl_FragCoord.x - pane.x, pane.y - gl_FragCoord.y); }

float luma(vec3 rgb) { return dot(rgb, vec3(0.299, 0.587, 0.114)); }

vec3 overCheckers(vec4 premultiplied) {
    ivec2 square = ivec2(inPane()) / 10;
    return premultiplied.rgb + (1.0 - premultiplied.a) * vec3(((square.x + square.y) & 1) == 0 ? 0.42 : 0.52);
}

vec3 heat(float amount) {
    vec3 rgb = heats[0];
    for (int n = 1; n < 5; n++) rgb = mix(rgb, heats[n], clamp(4.0 * amount - float(n - 1), 0.0, 1.0));
    return rgb;
}

// A picture's colour for one place in the epitome. The texture shows through those that have no colour bar.
vec3 guided(vec2 at, int page, vec3 shown) {
    ivec3 texel = ivec3(clamp(at, vec2(0.0), epitomeSize.xy - 1.0), page);
    vec2 uv = clamp(at / epitomeSize.xy, 0.0, 1.0);
    vec3 place = vec3(uv, 1.0 - 0.5 * (uv.x + uv.y) * (1.0 - float(page) / epitomeSize.z));
    vec4 facts = texelFetch(guide, texel, 0);
    if (picture == MAP) return 0.1 + 0.85 * place;
    return picture == CHARTS ? facts.rgb * (0.3 + luma(shown)) : heat(facts.a);
}

// What the epitome itself shows there.
vec3 onEpitome(vec2 at, int page, vec3 shown) {
    if (picture != CHARTS && picture != USAGE && picture != MAP) return shown;
    return guided(at, page, shown) * (picture == MAP ? 0.6 + 0.8 * luma(shown) : 1.0);
}
