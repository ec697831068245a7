// A surface of the scene, in one of the baked sampling modes. sampling.js declares `sampled`.
uniform bool coverage;

void main() {
    Hit hit = onSurface();
    if (!hit.inside) {
        discard;
    } else {
        vec4 shown;
        if (showsOriginal()) {
            shown = textureGrad(original, hit.uv, hit.across, hit.down);
        } else {
            shown = sampled(hit.uv, hit.across, hit.down);
            if (coverage) shown.rgb *= shown.a;
        }
        colour = vec4(mix(BACKDROP, coverage ? overCheckers(shown) : shown.rgb, hit.light), 1.0);
    }
}
