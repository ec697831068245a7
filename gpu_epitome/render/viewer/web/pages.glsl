// The epitome's pages, side by side.
uniform vec3 grid;  // the step from one page to the next, across and down, and the pages in a row

void main() {
    EpitomeImage image = epitomeImage(0);
    vec2 at = view.xy + inPane() * view.z, cell = floor(at / grid.xy);
    int page = int(cell.y * grid.z + cell.x);
    at -= cell * grid.xy;
    colour = vec4(BACKDROP, 1.0);
    if (min(cell.x, cell.y) < 0.0 || cell.x >= grid.z || page >= image.pages.z) return;
    if (any(greaterThanEqual(ivec2(at), image.pages.xy))) return;
    vec4 texel = vec4(epitomeSwizzle(image, epitomePageTexel(pages, image, ivec2(at), page)));
    texel /= float(epitomePeak(image));
    if (!image.storesAlpha || !image.coverage) texel.a = 1.0;
    colour.rgb = overCheckers(vec4(texel.rgb * (image.premultiplied ? 1.0 : texel.a), texel.a));
    if (picture == CHARTS || picture == USAGE) colour.rgb = guided(image, at, page, colour.rgb);
    if (picture == MAP) colour.rgb = guided(image, at, page, colour.rgb) * (0.6 + 0.8 * luma(colour.rgb));
}
