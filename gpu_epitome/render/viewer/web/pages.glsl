// One stored page of the epitome.
uniform int page;

void main() {
    EpitomeImage image = epitomeImage(0);
    Hit hit = onSurface();
    if (!hit.inside) discard;
    vec2 at = min(hit.uv * epitomeSize.xy, epitomeSize.xy - 0.5);
    vec4 texel = vec4(epitomeSwizzle(image, epitomePageTexel(pages, image, ivec2(at), page)));
    texel /= float(epitomePeak(image));
    if (!image.storesAlpha || !image.coverage) texel.a = 1.0;
    vec3 shown = overCheckers(vec4(texel.rgb * (image.premultiplied ? 1.0 : texel.a), texel.a));
    colour = vec4(onEpitome(at, page, shown), 1.0);
}
