bool epitomeInSquare(ivec2 corner, int side, ivec2 pixel) {
    uvec2 within = uvec2(pixel - corner);
    return max(within.x, within.y) < uint(side);
}

// Undoes premultiplication.
vec4 epitomeStraight(EpitomeImage image, vec4 stored) {
    if (!image.premultiplied) { return stored; }
    uint alpha = uint(stored.w);
    uvec3 colour = (min(uvec3(stored.xyz), uvec3(alpha)) * uint(epitomePeak(image)) + (alpha >> 1u)) / max(alpha, 1u);
    return vec4(vec3(colour), stored.w);
}

vec3 epitomeToLight(vec3 coded) {
    return mix(pow((coded + 0.055) / 1.055, vec3(2.4)), coded / 12.92, step(coded, vec3(0.04045)));
}

vec3 epitomeFromLight(vec3 light) {
    vec3 curve = 1.055 * pow(max(light, vec3(0.003)), vec3(1.0 / 2.4)) - 0.055;
    return mix(curve, light * 12.92, step(light, vec3(0.0031308)));
}
