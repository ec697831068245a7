// Where a pixel lies on a flat surface, and how it is lit (scene.js).
const int MIRRORED = 1, PANELS = 2;

uniform highp sampler2D original;  // premultiplied, where alpha is coverage
uniform vec2 divider;  // the original shows between these two columns
uniform mat3 matrix;  // from a pixel of the pane to u, v and 1, over its depth
uniform vec4 bounds;  // the least and the most uv
uniform int tiling;
uniform bool scene;
uniform mat3 rays;  // from a pixel to its ray
uniform vec3 room;  // half its width, the eye's height, and how far one can see
uniform float shade;  // of this surface

struct Hit {
    bool inside;
    vec2 uv;
    vec2 across;  // its derivatives on the screen
    vec2 down;
    float light;
};

bool showsOriginal() { return inPane().x >= divider.x && inPane().x < divider.y; }

// Corners are shaded, and the distance fades.
float lightAt(vec3 point) {
    float fromCorner = length(vec2(room.x - abs(point.x), room.y + point.y));
    float far = length(point * vec3(1.0, 2.5, 1.0));
    float fog = exp(-0.04 * far) * (1.0 - smoothstep(0.6 * room.z, room.z, far));
    return 1.12 * shade * (1.0 - 0.6 * exp(-3.5 * fromCorner)) * fog;
}

Hit onSurface() {
    vec3 pixel = vec3(inPane(), 1.0), over = matrix * pixel;
    Hit hit;
    hit.uv = over.xy / over.z;
    hit.across = (matrix[0].xy - hit.uv * matrix[0].z) / over.z;
    hit.down = (matrix[1].xy - hit.uv * matrix[1].z) / over.z;
    hit.inside = over.z > 0.0 && hit.uv == clamp(hit.uv, bounds.xy, bounds.zw);
    hit.light = scene ? lightAt(rays * pixel / over.z) : 1.0;
    if (tiling == MIRRORED) {
        vec2 turn = 1.0 - 2.0 * step(1.0, mod(hit.uv, 2.0));
        hit.uv = 1.0 - abs(1.0 - mod(hit.uv, 2.0));
        hit.across *= turn;
        hit.down *= turn;
    } else if (tiling == PANELS) {  // a dark joint, which also smooths their edges
        hit.uv = fract(hit.uv);
        vec2 pixels = min(hit.uv, 1.0 - hit.uv) / max(abs(hit.across) + abs(hit.down), 1e-9);
        hit.light *= mix(0.35, 1.0, min(min(pixels.x, pixels.y), 1.0));
    }
    return hit;
}
