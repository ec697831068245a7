    EpitomeImage image;
    image.flipV = $IMAGE0.x != 0;
    image.flipPages = $IMAGE0.y != 0;
    image.exact = $IMAGE0.z != 0;
    image.toLinear = $IMAGE0.w != 0;
    image.size = $IMAGE1.xy;
    image.channels = $IMAGE1.z;
    image.depth = $IMAGE1.w;
    image.start = $IMAGE2.x;
    image.tilesAcross = $IMAGE2.y;
    image.chain = $IMAGE2.z;
    image.lastLevel = $IMAGE2.w;
    image.repeats = $IMAGE3.x != 0;
    image.nearest = $IMAGE3.y != 0;
    image.coverage = $IMAGE3.z != 0;
    image.lumaChroma = $IMAGE3.w != 0;
#if COMPACT
    image.compact = $IMAGE4.x != 0;
    image.entries = $IMAGE4.y != 0;
    image.readsShared = $IMAGE4.y == 2;
    image.base = $IMAGE4.z;
    image.residual = $IMAGE4.w;
    image.light = $IMAGE5.x != 0;
    image.rebuildsZ = $IMAGE5.y != 0;
    image.alphaCurve = $IMAGE6;
#end
    image.tile = $ATLAS0.x;
    image.splits = $ATLAS0.y;
    image.pivot = $ATLAS0.z;
    image.mappedLevels = $ATLAS0.w;
    image.words = $ATLAS1;
    image.pages = $ATLAS2.xyz;
    image.mapWidth = $ATLAS2.w;
    image.swizzle = $ATLAS3;
    image.copies = $ATLAS4.x == 1;
    image.premultiplied = $ATLAS4.y != 0;
    image.storesAlpha = $ATLAS4.z != 0;
    image.greyPages = $ATLAS4.w != 0;
    image.fields = $FIELDS;
#if COMPACT
    image.holes = $ATLAS4.x == 2;
    image.mappedLevels = image.compact ? 3 : image.mappedLevels;
#end
#if SHARED
    image.sharedPage = $SHARED_PAGE;
#end
