// What the two panes' shaders share. The numbers of the pictures are their places in panel.js.
const int RESULT = 0, BLOCKS = 1, CHARTS = 2, USAGE = 3, MAP = 4, ERROR = 5;
const vec3 BACKDROP = vec3(13.0, 15.0, 19.0) / 255.0;

uniform highp sampler2D map;
uniform highp sampler2DArray pages;
uniform highp sampler2DArray guide;  // for each texel of the pages: its chart's colour, and how much it is used
uniform vec4 pane;  // left, top, width and height, as gl_FragCoord counts
uniform vec3 view;  // the content at the pane's top left, and the content that one pixel spans
uniform int picture;
out vec4 colour;

vec2 inPane() { return vec2(gl_FragCoord.x - pane.x, pane.y - gl_FragCoord.y); }

float luma(vec3 rgb) { return dot(rgb, vec3(0.299, 0.587, 0.114)); }

vec3 overCheckers(vec4 premultiplied) {
    ivec2 square = ivec2(inPane()) / 10;
    return premultiplied.rgb + (1.0 - premultiplied.a) * vec3(((square.x + square.y) & 1) == 0 ? 0.42 : 0.52);
}

vec3 heat(float amount) {
    float at = 4.0 * clamp(amount, 0.0, 1.0);
    vec3 cold = mix(vec3(0.03, 0.03, 0.1), vec3(0.3, 0.08, 0.48), min(at, 1.0));
    vec3 warm = mix(cold, vec3(0.76, 0.2, 0.4), clamp(at - 1.0, 0.0, 1.0));
    vec3 hot = mix(warm, vec3(0.98, 0.55, 0.12), clamp(at - 2.0, 0.0, 1.0));
    return mix(hot, vec3(1.0, 0.97, 0.68), clamp(at - 3.0, 0.0, 1.0));
}

// A picture's colour for one place on the pages, with the texture showing through.
vec3 guided(EpitomeImage image, vec2 at, int page, vec3 shown) {
    ivec3 texel = ivec3(clamp(ivec2(at), ivec2(0), image.pages.xy - 1), page);
    vec2 uv = clamp(at / vec2(image.pages.xy), 0.0, 1.0);
    vec3 place = vec3(uv, 1.0 - 0.5 * (uv.x + uv.y) * (1.0 - float(page) / float(image.pages.z)));
    vec4 facts = texelFetch(guide, texel, 0);
    if (picture == MAP) return 0.1 + 0.85 * place;
    return picture == CHARTS ? facts.rgb * (0.3 + luma(shown)) : heat(facts.a) * (0.75 + 0.5 * luma(shown));
}
