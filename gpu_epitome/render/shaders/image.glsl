    EpitomeImage image;
    image.flipV = {{ rows.image[0] }}.x != 0;
    image.flipPages = {{ rows.image[0] }}.y != 0;
    image.exact = {{ rows.image[0] }}.z != 0;
    image.toLinear = {{ rows.image[0] }}.w != 0;
    image.size = {{ rows.image[1] }}.xy;
    image.channels = {{ rows.image[1] }}.z;
    image.depth = {{ rows.image[1] }}.w;
    image.start = {{ rows.image[2] }}.x;
    image.tilesAcross = {{ rows.image[2] }}.y;
    image.chain = {{ rows.image[2] }}.z;
    image.lastLevel = {{ rows.image[2] }}.w;
    image.repeats = {{ rows.image[3] }}.x != 0;
    image.nearest = {{ rows.image[3] }}.y != 0;
    image.coverage = {{ rows.image[3] }}.z != 0;
    image.lumaChroma = {{ rows.image[3] }}.w != 0;
{% if compact %}
    image.compact = {{ rows.image[4] }}.x != 0;
    image.entries = {{ rows.image[4] }}.y != 0;
    image.readsShared = {{ rows.image[4] }}.y == 2;
    image.base = {{ rows.image[4] }}.z;
    image.residual = {{ rows.image[4] }}.w;
    image.light = {{ rows.image[5] }}.x != 0;
    image.rebuildsZ = {{ rows.image[5] }}.y != 0;
    image.alphaCurve = {{ rows.image[6] }};
{% endif %}
    image.tile = {{ rows.atlas[0] }}.x;
    image.splits = {{ rows.atlas[0] }}.y;
    image.pivot = {{ rows.atlas[0] }}.z;
    image.mappedLevels = {{ rows.atlas[0] }}.w;
    image.words = {{ rows.atlas[1] }};
    image.pages = {{ rows.atlas[2] }}.xyz;
    image.mapWidth = {{ rows.atlas[2] }}.w;
    image.swizzle = {{ rows.atlas[3] }};
    image.copies = {{ rows.atlas[4] }}.x == 1;
    image.holes = {{ rows.atlas[4] }}.x == 2;
    image.premultiplied = {{ rows.atlas[4] }}.y != 0;
    image.storesAlpha = {{ rows.atlas[4] }}.z != 0;
    image.greyPages = {{ rows.atlas[4] }}.w != 0;
    image.fields = {{ rows.fields }};
{% if compact %}
    image.mappedLevels = image.compact ? {{ MAPPED_MIPS }} : image.mappedLevels;
{% endif %}
{% if shared %}
    image.sharedPage = {{ rows.shared_page }};
{% endif %}
