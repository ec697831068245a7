precision highp float;
precision highp int;

vec2 epitomeAtlasSize(highp sampler2D atlas) { return vec2(textureSize(atlas, 0)); }

vec4 epitomeAtlasSample(highp sampler2D atlas, vec2 at, vec2 across, vec2 down) {
    return textureGrad(atlas, at, across, down);
}

