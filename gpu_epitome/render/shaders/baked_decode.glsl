#include "types.glsl"

struct EpitomeLayers {
#for LAYERS
    vec4 layer$N;
#end
};

struct EpitomeImages {
#for LAYERS
    EpitomeImage layer$N;
#end
};

#for LAYERS
// What the batch's images have in common is written here. The rest is in the table.
EpitomeImage epitomeLayer$N(isampler2D table, int index) {
$ROW_VALUES
#include "image.glsl"
    return image;
}

#end
EpitomeImages epitomeImages(isampler2D table, int index) {
    EpitomeImages images;
#for LAYERS
    images.layer$N = epitomeLayer$N(table, index);
#end
    return images;
}

uint epitomeWord(sampler2D map, EpitomeImage image, int at) {
    return texelFetch(map, ivec2(at & $MAP_MASK, at >> ${MAP_SHIFT}u), 0).x;
}

#include "texels.glsl"

#include "helpers.glsl"

ivec4 epitomeToRgb(EpitomeImage image, ivec4 terms) {
    if (!image.lumaChroma) { return terms; }
    return ivec4(terms.x + terms.y - terms.z, terms.x + terms.z, terms.x - terms.y - terms.z, terms.w);
}

#if HOLES
#include "holes.glsl"

#end
struct EpitomeEntry {
    ivec2 corner;
    int size;
    int tier;
    bool exists;
#for WORDS
    uint word$W;
#end
};

EpitomeEntry epitomeFindEntry(sampler2D map, EpitomeImage image, ivec2 pixel) {
    EpitomeEntry entry;
    ivec2 tile = ivec2(uvec2(pixel) / ${TILE}u);
    int index = tile.y * image.tilesAcross + tile.x;
    int at = image.start + index * $ENTRY_WORDS;
    entry.corner = tile * $TILE;
    entry.size = $TILE;
    entry.tier = 0;
#if SPLITS
    uint splits = epitomeWord(map, image, image.start + 2 * index);
    uint parent = 0u;
    uint child = 0u;
    uint node = 0u;
#for SPLITS
    if (((splits >> node) & 1u) != 0u) {
        ivec2 beyond = clamp(pixel - entry.corner - $SIDE + 1, ivec2(0), ivec2(1));
        entry.corner += beyond * $SIDE;
        entry.size = $SIDE;
        entry.tier = $TIER;
        parent = node;
        child = uint(1 + beyond.x + 2 * beyond.y);
        node = 4u * node + child;
    }
#end
    int place = 4 * epitomeBitCount(splits & ((1u << parent) - 1u)) + int(child);
    place -= epitomeBitCount(splits & ((1u << min(node, 21u)) - 1u));
    int first = int(epitomeWord(map, image, image.start + 2 * index + 1));
    at = first + place * $ENTRY_WORDS;
#end
    entry.exists = true;
#if HOLES
    at = epitomePastHoles(map, image, splits, first, place);
    entry.exists = at >= 0;
    at = max(at, 0);
#end
#for WORDS
    entry.word$W = epitomeWord(map, image, at + $W);
#end
    return entry;
}

#for LAYERS
EpitomeBlock epitomeBlockOf$N(EpitomeImage image, EpitomeEntry entry) {
    EpitomeBlock block;
    block.corner = entry.corner;
    block.size = entry.size;
    block.hasEntry = entry.exists;
    block.copy = -1;
#if COPIES
    if ((entry.word0 & 1u) != 0u) { block.copy = int(min(entry.word1, 1u << 30u)); }
#end
$FIELD_VALUES
    block.gain *= int(entry.exists);
    block.offset *= int(entry.exists);
    block.place.z = clamp(block.place.z, 0, image.pages.z - 1);
    if (image.words.x == 0) { block.place += ivec3(block.corner * 256, 0); }  // no map: the page is the image
    block.gain = epitomeToRgb(image, block.gain);
    block.offset = epitomeToRgb(image, block.offset) * 256 - block.gain * image.pivot + (1 << uint(23 - image.depth));
    return block;
}

#end
#include "windows.glsl"

#if COMPACT
#include "compact.glsl"

#end
// A pixel of every layer, with the look-ups that the next pixel mostly shares.
struct EpitomePixels {
    EpitomeLayers values;
    EpitomeEntry entry;
#if RESIDUAL
#for LAYERS
    EpitomeResidual residual$N;
#end
#end
};

// Makes a window's pixels ready to be decoded. A batch that reads a shared page has one layer.
EpitomePixels epitomeOpen(sampler2D map, EpitomeImages images, ivec4 window, EpitomePixels old) {
    EpitomePixels pixels = old;
#if SHARED
    pixels.entry = epitomeFindEntry(map, images.layer0, window.xy);
    pixels.residual0 = epitomeWithShared(map, images.layer0, epitomeBlockOf0(images.layer0, pixels.entry), window);
#else
#if RESIDUAL
#for LAYERS
    pixels.residual$N = epitomeResidual(map, images.layer$N, window);
#end
#end
#end
    return pixels;
}

// A pixel of the window that is open. `old` is the pixel before, unless this one is the first.
EpitomePixels epitomeDecode($PARAMETERS, EpitomeImages images, ivec2 at, EpitomePixels old, bool isFirst) {
    EpitomePixels pixels = old;
    if (isFirst || !epitomeInSquare(old.entry.corner, old.entry.size, at)) {
        pixels.entry = epitomeFindEntry(map, images.layer0, at);
    }
#for LAYERS
    EpitomeImage image$N = images.layer$N;
    EpitomeBlock block$N = epitomeBlockOf$N(image$N, pixels.entry);
#if RESIDUAL
    vec4 stored$N = epitomeStored(map, pages$N, image$N, block$N, pixels.residual$N, at);
#else
    vec4 stored$N = epitomePixel(pages$N, image$N, block$N, at, ivec2(0));
#end
#if COMPACT
    pixels.values.layer$N = epitomeDecoded(image$N, stored$N);
#else
    pixels.values.layer$N = epitomeStraight(image$N, stored$N);
#end
#end
    return pixels;
}
