fn epitomeAtlasSize(atlas: texture_2d<f32>) -> vec2f { return vec2f(textureDimensions(atlas)); }

fn epitomeAtlasSample(atlas: texture_2d<f32>, atlasFilter: sampler, at: vec2f, across: vec2f, down: vec2f) -> vec4f {
    return textureSampleGrad(atlas, atlasFilter, at, across, down);
}

