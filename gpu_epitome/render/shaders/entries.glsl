// The walk from a pixel to its block's entry, and the block that the entry's fields give.

struct EpitomeEntry {
    ivec2 corner;  // of its block
    int size;
    int tier;
    int start;  // its first word in the map, or -1 if the block is a hole
{% for word in entry_words %}
    uint word{{ word }};
{% endfor %}
};

{% if holes %}
// Where the entry of a tile's block starts, or -1 if it has none. `first` is where the tile's mask of entries is.
int epitomePastHoles(sampler2D map, EpitomeImage image, uint splits, int first, int blocksBefore) {
    int blocks = 1 + 3 * epitomeBitCount(splits);
    int maskWords = blocks > 32 ? 2 : 1;
    uint mask = epitomeWord(map, image, first);
    int entriesBefore = 0;
    if (blocksBefore > 31) {
        entriesBefore = epitomeBitCount(mask);
        mask = epitomeWord(map, image, first + 1);
    }
    uint own = 1u << uint(blocksBefore & 31);
    if ((mask & own) == 0u) { return -1; }
    entriesBefore += epitomeBitCount(mask & (own - 1u));
    return first + maskWords + entriesBefore * image.words.x;
}

{% endif %}
EpitomeEntry epitomeFindEntry(sampler2D map, EpitomeImage image, ivec2 pixel) {
    ivec2 tile = ivec2(uvec2(pixel) / uint(image.tile));
    int index = tile.y * image.tilesAcross + tile.x;
    EpitomeEntry entry;
    entry.corner = tile * image.tile;
    entry.size = image.tile;
    entry.tier = 0;
    entry.start = image.start + index * image.words.x;
{% if most_splits %}
    if (image.splits > 0) {  // bit n of `splits` says whether node n splits into the nodes 4n + 1 to 4n + 4
        uint splits = epitomeWord(map, image, image.start + 2 * index);
        int first = int(epitomeWord(map, image, image.start + 2 * index + 1));
        uint parent = 0u;
        uint child = 0u;
        uint node = 0u;
{% for tier in range(1, most_splits + 1) %}
        if (image.splits >= {{ tier }} && ((splits >> node) & 1u) != 0u) {
            entry.tier = {{ tier }};
            entry.size = image.tile >> {{ tier }}u;
            ivec2 beyond = clamp(pixel - entry.corner - entry.size + 1, ivec2(0), ivec2(1));
            entry.corner += beyond * entry.size;
            parent = node;
            child = uint(1 + beyond.x + 2 * beyond.y);
            node = 4u * node + child;
        }
{% endfor %}
        int nodesBefore = 4 * epitomeBitCount(splits & ((1u << parent) - 1u)) + int(child);
        int blocksBefore = nodesBefore - epitomeBitCount(splits & ((1u << min(node, 21u)) - 1u));  // 21 can split
        entry.start = first + blocksBefore * image.words.x;
{% if holes %}
        if (image.holes) { entry.start = epitomePastHoles(map, image, splits, first, blocksBefore); }
{% endif %}
    }
{% endif %}
{% for word in entry_words %}
    entry.word{{ word }} = epitomeWord(map, image, max(entry.start, 0) + {{ word }});
{% endfor %}
    return entry;
}

// The first texel of a verbatim block, or -1, from the first two words of its entry.
int epitomeCopyOf(uint flag, uint texel) {
    int copy = (flag & 1u) != 0u ? int(min(texel, 1u << 30u)) : -1;
    return copy;
}

ivec4 epitomeToRgb(EpitomeImage image, ivec4 terms) {
    if (!image.lumaChroma) { return terms; }
    return ivec4(terms.x + terms.y - terms.z, terms.x + terms.z, terms.x - terms.y - terms.z, terms.w);
}

// `fields` has the copy, place, warp, gain and offset as the entry gives them.
EpitomeBlock epitomeBlockFrom(EpitomeImage image, EpitomeEntry entry, EpitomeBlock fields) {
    EpitomeBlock block = fields;
    block.corner = entry.corner;
    block.size = entry.size;
    block.hasEntry = {{ "entry.start >= 0" if holes else "true" }};
    block.place.z = clamp(block.place.z, 0, image.pages.z - 1);
    if (image.words.x == 0) { block.place += ivec3(block.corner * 256, 0); }  // no map: the page is the image
    block.gain = epitomeToRgb(image, fields.gain * int(block.hasEntry));
    block.offset = epitomeToRgb(image, fields.offset * int(block.hasEntry));
    block.offset = block.offset * 256 - block.gain * image.pivot + (1 << uint(23 - image.depth));
    return block;
}

bool epitomeInSquare(ivec2 corner, int side, ivec2 pixel) {
    uvec2 within = uvec2(pixel - corner);
    return max(within.x, within.y) < uint(side);
}
