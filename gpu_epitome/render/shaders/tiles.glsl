{% set sampler = "sampler atlasFilter, " if language == "wgsl" else "" %}
// Samples the cache of tiles, with the sizes of runtime/atlas.js and surfaces.js.
//
// `surface` is its first entry in the page table, its width and height, and the cache's bias in mip levels.
// `style` is how it wraps across and down (0 clamps, 1 repeats, 2 mirrors), and 1 if its filter is nearest.

struct EpitomeSpot {
    vec2 uv;  // from 0 to 1
    vec2 across;
    vec2 down;
    int entry;  // of its tile, in the page table
    float beyond;  // its level of detail, less the tile's level
};

ivec4 epitomeTableEntry(isampler2D table, int entry) { return texelFetch(table, ivec2(entry & 1023, entry >> 10u), 0); }

EpitomeSpot epitomeFindSpot(isampler2D table, vec4 surface, vec3 style, vec2 uv, vec2 across, vec2 down) {
    vec2 mirrors = step(vec2(1.5), style.xy);
    vec2 folded = 1.0 - 2.0 * fract(0.5 * uv);
    vec2 wrapped = mix(fract(uv), 1.0 - abs(folded), mirrors);
    vec2 stretch = exp2(surface.w) * (1.0 - 2.0 * mirrors * step(folded, vec2(0.0)));
    EpitomeSpot spot;
    spot.uv = mix(clamp(uv, vec2(0.0), vec2(1.0)), wrapped, step(vec2(0.5), style.xy));
    spot.across = across * stretch;
    spot.down = down * stretch;
    // The footprint's width chooses the level, unless it is longer than the hardware's 8 taps can cover.
    vec2 x = spot.across * surface.yz;
    vec2 y = spot.down * surface.yz;
    float reach = sqrt(max(max(dot(x, x), dot(y, y)), 1e-12));
    float lod = log2(max(abs(x.x * y.y - x.y * y.x) / reach, reach / 8.0));
    int level = clamp(int(lod), 0, 15);
    ivec4 grid = epitomeTableEntry(table, int(surface.x + 0.5) + level);  // its first tile, tiles across, and size
    ivec2 texel = min(ivec2(spot.uv * vec2(grid.zw)), grid.zw - 1);
    spot.entry = grid.x + (texel.y >> 6u) * grid.y + (texel.x >> 6u);
    spot.beyond = lod - float(level);
    if (style.z > 0.5 && reach < 1.01) {
        spot.uv = (vec2(texel) + 0.5) / vec2(grid.zw);
        spot.across = vec2(0.0);
        spot.down = vec2(0.0);
    }
    return spot;
}

// What the feedback pass writes: the tile's entry, and in quarters of a level how far beyond it the footprint is.
vec4 epitomeFeedback(EpitomeSpot spot) {
    ivec3 bytes = (ivec3(spot.entry) >> uvec3(0u, 8u, 16u)) & ivec3(255);
    return vec4(vec3(bytes), clamp(floor(4.0 * spot.beyond) + 64.0, 1.0, 67.0)) / 255.0;
}

// The same for a pixel of a mesh. `grid` is the scale of the derivatives, the phase, and 1 if the mesh is see-through:
// it then leaves three pixels in four to what is behind it.
vec4 epitomeFeedbackAt(isampler2D table, vec4 surface, vec3 style, vec4 grid, vec2 uv, vec2 pixel) {
    EpitomeSpot spot = epitomeFindSpot(table, surface, style, uv, dFdx(uv) * grid.x, dFdy(uv) * grid.y);
    uint seed = uint(pixel.x) * 0x9E3779B1u + uint(pixel.y) * 0x85EBCA77u + uint(spot.entry) * 0xC2B2AE3Du;
    seed = (seed ^ (seed >> 15u)) * 0x2C1B3C6Du;
    if (grid.w > 0.5 && (seed >> 30u) != uint(grid.z + 0.5)) { discard; }
    return epitomeFeedback(spot);
}

// One layer, premultiplied if its alpha is coverage. `place` is the layer's number in the spot's entry: the level that
// is held for this tile, and where that level's origin would lie in the atlas, in units of 8 texels.
vec4 epitomeTileSample(sampler2D atlas, {{ sampler }}vec4 surface, EpitomeSpot spot, int place) {
    vec2 size = vec2(max(ivec2(surface.yz + 0.5) >> uvec2(uint(place & 15)), ivec2(1)));
    vec2 origin = 8.0 * vec2(ivec2((place << 14u) >> 18u, place >> 18u));
    vec2 x = spot.across * size;
    vec2 y = spot.down * size;
    vec2 texel = 1.0 / epitomeAtlasSize(atlas);
    vec2 withinBorder = texel * min(14.0 / sqrt(max(max(dot(x, x), dot(y, y)), 1.0)), 1.0);
    vec2 at = (origin + spot.uv * size) * texel;
    return epitomeAtlasSample(atlas, {{ "atlasFilter, " if language == "wgsl" }}at, x * withinBorder, y * withinBorder);
}

vec4 epitomeStraightAlpha(vec4 value) { return vec4(min(value.xyz / max(value.w, 1e-6), vec3(1.0)), value.w); }
