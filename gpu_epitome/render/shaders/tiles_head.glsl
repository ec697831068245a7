precision highp float;
precision highp int;

vec2 epitomeAtlasSize(highp sampler2D atlas) { return vec2(textureSize(atlas, 0)); }

// Given derivatives make a sample several times dearer, and are needed only where a 2x2 quad of pixels straddles tiles.
// Define EPITOME_WHOLE_QUADS if all four pixels always sample, as `texture` itself requires.
vec4 epitomeAtlasSample(highp sampler2D atlas, vec2 at, vec2 across, vec2 down) {
#ifdef EPITOME_WHOLE_QUADS
    vec2 jump = (abs(dFdx(at) - across) + abs(dFdy(at) - down)) * epitomeAtlasSize(atlas);
    float straddles = step(0.05, jump.x + jump.y);
    straddles += fwidth(straddles);
    vec4 value = texture(atlas, at);
    if (straddles == 0.0) { return value; }
#endif
    return textureGrad(atlas, at, across, down);
}

