// Decodes a tile into its slot, or a whole mip level into a plain texture. runtime/resident.js makes the jobs, and
// replaces the words in capitals with the export's own functions, its textures and the layer.
//
// job    what takes the target's texel to the level's, the image's index, and the level.
// image  its width and height, how many decoded texels across and down a texel is the mean of, and their level.
// style  how it wraps across and down, whether the target is sRGB, and whether to premultiply.

int epitomeWrapped(int at, int side, int wrap) {
    if (wrap == 0) { return clamp(at, 0, side - 1); }
    int within = (at + 16 * side) % (wrap * side);
    return min(within, 2 * side - 1 - within);
}

vec4 epitomeTileTexel(ivec2 inTarget, ivec4 job, ivec4 image, ivec4 style) {
    ivec2 size = max(image.xy >> uvec2(uint(job.w)), ivec2(1));
    ivec2 unwrapped = inTarget + job.xy;
    ivec2 texel = ivec2(epitomeWrapped(unwrapped.x, size.x, style.x), epitomeWrapped(unwrapped.y, size.y, style.y));
    vec2 stretch = vec2(max(image.xy >> uvec2(uint(image.w)), ivec2(1))) / vec2(size);
    float side = float(image.z);
    vec4 sum = vec4(0.0);
    for (int n = 0; n < image.z * image.z; n++) {
        ivec2 at = texel;
        if (image.z > 1) {  // no two in one row or column, where they are too few to be all
            vec2 cell = vec2(ivec2(n % image.z, n / image.z));
            at = ivec2((vec2(texel) + (cell + (cell.yx + 0.5) / side) / side) * stretch);
        }
        vec4 value = UNPACK(TEXTURES, job.z, at, image.w).LAYER;
        if (style.z != 0) { value = LINEAR(value); }
        if (style.w != 0) { value = vec4(value.xyz * value.w, value.w); }
        sum += value;
    }
    return sum / (side * side);
}
