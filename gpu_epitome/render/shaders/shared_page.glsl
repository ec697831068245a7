// The shared page as an image. It has the channels, the pages and the map of the image that reads it.
EpitomeImage epitomeSharedPage(EpitomeImage image) {
    int row = image.fields + 12 * (image.splits + 1);  // its rows follow the atlas's
    EpitomeImage page = image;
    page.size = $PAGE0.xy;
    page.start = $PAGE0.z;
    page.tilesAcross = $PAGE0.w;
    page.lumaChroma = $PAGE1.x != 0 && image.channels > 2;
    page.entries = $PAGE1.y != 0;
    page.base = $PAGE1.z;
    page.taps = $PAGE1.w;
    page.tables = $PAGE2.xyz;
    page.tile = $PAGE3.x;
    page.splits = $PAGE3.y;
    page.pivot = $PAGE3.z;
    page.copies = $PAGE3.w != 0;
    page.words = $PAGE4;
    page.fields = row + 5;
    return page;
}
