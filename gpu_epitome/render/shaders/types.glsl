struct EpitomeImage {
    bool flipV;  // v = 0 is the image's bottom
    bool flipPages;  // the pages were uploaded bottom row first
    bool exact;  // filter the pages in integers, not in the hardware
    bool toLinear;
    ivec2 size;
    int channels;
    int depth;
    int start;  // its first word in the map
    int tilesAcross;
    int chain;  // the first word of its stored mip levels
    int lastLevel;
    bool repeats;
    bool nearest;
    bool coverage;
    bool lumaChroma;
    int tile;
    int splits;
    int pivot;
    int mappedLevels;
    ivec4 words;  // an entry's length, where its geometry ends, and where this layer's colour terms start and end
    ivec3 pages;  // width, height and count
    int mapWidth;
    ivec4 swizzle;
    bool copies;
    bool holes;
    bool premultiplied;
    bool storesAlpha;
    bool greyPages;
    int fields;  // the first row of the field table
{% if compact %}
    bool compact;
    bool entries;
    bool readsShared;  // its entries read the shared page
    int base;  // its first word in the map, or -1
    int residual;  // likewise
    bool light;  // its mip levels are means of light
    bool rebuildsZ;
    ivec4 alphaCurve;
{% endif %}
{% if shared %}
    ivec4 sharedPage;  // width, height, base and residual
{% endif %}
};

struct EpitomeBlock {
    ivec2 corner;
    int size;
    bool hasEntry;  // else it is a hole, with no gain or offset
    int copy;  // the first texel of a verbatim block, or -1
    ivec3 place;  // its centre in 256ths of a texel, and its page
    ivec4 warp;
    ivec4 gain;
    ivec4 offset;
};
