// A surface of the scene, sampled in one of the ways. ways.js writes the call into `sampled`.
const vec4 BARE_WALL = vec4(0.2, 0.215, 0.25, 1.0);

uniform int index;  // of the image in its batch
uniform int frame;
uniform bool coverage;

vec4 sampled(vec2 uv, vec2 across, vec2 down) { return SAMPLED; }

void main() {
    Spot spot = onSurface();
    if (!spot.inside) {
        discard;
    } else {
        vec4 shown;
        if (showsOriginal()) {
            shown = textureGrad(original, spot.uv, spot.across, spot.down);
        } else {
            shown = sampled(spot.uv, spot.across, spot.down);
            if (coverage) shown.rgb *= shown.a;
        }
        colour = vec4(mix(BACKDROP, coverage ? overCheckers(shown) : shown.rgb, spot.light), 1.0);
    }
}
