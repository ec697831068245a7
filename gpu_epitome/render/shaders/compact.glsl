// Format version 2: a pixel is its block's entry, plus a smooth base, plus taps. The 16 pixels of a cell have the same
// taps and the same four texels of the base, so those are looked up once for a cell. Numbers are in the order of the
// stored channels until they are added to the entry.

struct EpitomeCell {
    ivec2 corner;
    int units;  // the word at which its tile's 16-bit units start
    ivec3 first;  // for each tier, its block's first unit
    ivec3 count;
    ivec4 topLeft;  // of the base
    ivec4 topRight;
    ivec4 bottomLeft;
    ivec4 bottomRight;
};

#if SHARED
#include "shared_page.glsl"

#end
// The stored channels of a texel that lies this many bytes after a word of the map.
ivec4 epitomeSamples(sampler2D map, EpitomeImage image, int start, int bytes) {
    int at = start + (bytes >> 2u);
    uint shift = uint(bytes & 3) * 8u;
    int end = int(shift) + image.stored * image.depth;
    uint first = epitomeWord(map, image, at);
    uint second = 0u;
    uint third = 0u;
    if (end > 32) { second = epitomeWord(map, image, at + 1); }
    if (end > 64) { third = epitomeWord(map, image, at + 2); }
    uint low = (first >> shift) | ((second << 1u) << (31u - shift));
    uint high = (second >> shift) | ((third << 1u) << (31u - shift));
    uvec4 wide = uvec4(low, low >> 16u, high, high >> 16u);
    uvec4 samples = image.depth == 8 ? uvec4(low) >> uvec4(0u, 8u, 16u, 24u) : wide;
    return ivec4(samples & uvec4(uint(epitomePeak(image))));
}

// What the bits of a plane add to: the count of block `own`, the counts before it, and all the counts.
ivec3 epitomePlane(uint bits, int own) {
    uint place = uint(own & 31);
    int whole = epitomeBitCount(bits);
    if (own < 0) { return ivec3(0, 0, whole); }
    if (own > 31) { return ivec3(0, whole, whole); }
    return ivec3(int((bits >> place) & 1u), epitomeBitCount(bits & ((1u << place) - 1u)), whole);
}

int epitomeNibbleSum(uint nibbles) {
    uint pairs = (nibbles & 0x0F0Fu) + ((nibbles >> 4u) & 0x0F0Fu);
    return int((pairs + (pairs >> 8u)) & 255u);
}

EpitomeCell epitomeWithBase(sampler2D map, EpitomeImage image, EpitomeCell counted, ivec2 pixel) {
    EpitomeCell cell = counted;
    if (image.base >= 0) {
        ivec2 texels = (image.size + 15) >> uvec2(4u);
        ivec2 low = max(pixel - 8, ivec2(0)) >> uvec2(4u);
        ivec2 high = min((pixel + 8) >> uvec2(4u), texels - 1);
        ivec4 bytes = ivec4(low.y, low.y, high.y, high.y) * texels.x + ivec4(low.x, high.x, low.x, high.x);
        bytes *= image.stored * image.depth / 8;
        cell.topLeft = epitomeSamples(map, image, image.base, bytes.x);
        cell.topRight = epitomeSamples(map, image, image.base, bytes.y);
        cell.bottomLeft = epitomeSamples(map, image, image.base, bytes.z);
        cell.bottomRight = epitomeSamples(map, image, image.base, bytes.w);
    }
    return cell;
}

// Where a cell's taps are. It has no base yet.
EpitomeCell epitomeFindTaps(sampler2D map, EpitomeImage image, ivec2 pixel) {
    EpitomeCell cell;
    cell.corner = pixel & ivec2(-4);
    cell.count = ivec3(0);
    if (image.taps < 0) { return cell; }
    int tile = (pixel.y >> 5u) * ((image.size.x + 31) >> 5u) + (pixel.x >> 5u);
    int record = image.taps + int(epitomeWord(map, image, image.taps + tile));
    if (record == image.taps) { return cell; }
    uint head = epitomeWord(map, image, record);
    int middleWords = int((head >> 16u) & 3u);
    int cellWords = 2 * int((head >> 18u) & 7u);
    int least = int((head >> 21u) & 127u);
    ivec3 across = ivec3(pixel.x & 31) >> uvec3(4u, 3u, 2u);
    ivec3 own = (ivec3(pixel.y & 31) >> uvec3(4u, 3u, 2u)) * ivec3(2, 4, 8) + across;
    uint nibble = 4u * uint(own.x);
    ivec3 middle = ivec3(0);
    for (int n = 0; n < middleWords; n++) {
        uint pair = epitomeWord(map, image, record + 1 + n);
        middle += (epitomePlane(pair & 0xFFFFu, own.y) + 2 * epitomePlane(pair >> 16u, own.y)) * (1 + 3 * n);
    }
    ivec3 cells = least * ivec3(1, own.z, 64);
    for (int n = 0; n < cellWords; n++) {
        uint bits = epitomeWord(map, image, record + 1 + middleWords + n);
        cells += epitomePlane(bits, own.z - 32 * (n & 1)) << uvec3(uint(n >> 1u));
    }
    int large = epitomeNibbleSum(head);
    cell.units = record + 1 + middleWords + cellWords;
    cell.first = ivec3(epitomeNibbleSum(head & ((1u << nibble) - 1u)), large + middle.y, large + middle.z + cells.y);
    cell.count = ivec3(int((head >> nibble) & 15u), middle.x, cells.x);
    return cell;
}

EpitomeCell epitomeFindCell(sampler2D map, EpitomeImage image, ivec2 pixel) {
    return epitomeWithBase(map, image, epitomeFindTaps(map, image, pixel), pixel);
}

bool epitomeInCell(EpitomeCell cell, ivec2 pixel) { return all(equal(pixel & ivec2(-4), cell.corner)); }

// A row of a table's page at 8ths of a texel. Its two texels are mostly in one word.
int epitomeTableRow(sampler2D map, EpitomeImage image, int table, int u, int row) {
    int left = (u >> 3u) & 31;
    int start = table + 8 * (row & 15);
    uint word = epitomeWord(map, image, start + (left >> 2u)) >> (8u * uint(left & 3));
    if ((left & 3) == 3 && (u & 7) != 0) { word |= epitomeWord(map, image, start + (((left + 1) >> 2u) & 7)) << 8u; }
    return (int(word << 24u) >> 24u) * (8 - (u & 7)) + (int(word << 16u) >> 24u) * (u & 7);
}

ivec4 epitomeTap(sampler2D map, EpitomeImage image, int tier, int tap, ivec2 pixel) {
    int table = image.tables[tier];
    int last = 15 >> uint(tier);
    ivec2 within = (tap & 2048) != 0 ? pixel.yx : pixel;
    within = (within ^ (((ivec2(tap) >> uvec2(9u, 10u)) & ivec2(1)) * last)) & ivec2(last);
    ivec2 at = 8 * ivec2(tap & 31, (tap >> 5u) & 15) + ((2 * within + 1) << uvec2(uint(tier))) - 4;
    int sum = epitomeTableRow(map, image, table, at.x, at.y >> 3u) * (8 - (at.y & 7));
    if (tier < 2) { sum += epitomeTableRow(map, image, table, at.x, (at.y >> 3u) + 1) * (at.y & 7); }
    int terms = table + 128 + 2 * (tap >> 13u);
    uint low = epitomeWord(map, image, terms);
    uint high = 0u;
    if (image.stored > 2) { high = epitomeWord(map, image, terms + 1); }
    int amount = ((sum + 32) >> 6u) * (1 - ((tap >> 11u) & 2));
    return amount * (ivec4(uvec4(low << 16u, low, high << 16u, high)) >> uvec4(16u));
}

// The base and the taps of a pixel, in 21 bits.
ivec4 epitomeAdded(sampler2D map, EpitomeImage image, EpitomeCell cell, ivec2 pixel) {
    ivec4 sum = ivec4(0);
    if (image.base >= 0) {
        ivec2 part = (2 * pixel - 15) & ivec2(31);
        sum = (cell.topLeft * (32 - part.x) + cell.topRight * part.x) * (32 - part.y);
        sum += (cell.bottomLeft * (32 - part.x) + cell.bottomRight * part.x) * part.y;
        sum = image.depth == 8 ? sum * 8 : sum >> uvec4(5u);
    }
    ivec3 drawn = min(cell.count, ivec3(15));
    for (int n = 0; n < drawn.x + drawn.y + drawn.z; n++) {  // one loop, so that neighbours wait least for each other
        int tier = int(n >= drawn.x) + int(n >= drawn.x + drawn.y);
        int unit = cell.first[tier] + n - min(tier, 1) * drawn.x - (tier >> 1u) * drawn.y;
        uint pair = epitomeWord(map, image, cell.units + (unit >> 1u));
        sum += epitomeTap(map, image, tier, int((pair >> (16u * uint(unit & 1))) & 0xFFFFu), pixel);
    }
    return sum;
}

// The stored channels of a pixel of this block and cell.
vec4 epitomeStored(sampler2D map, sampler2DArray pages, EpitomeImage image, EpitomeBlock found, EpitomeCell cell, ivec2 at) {
    int peak = epitomePeak(image);
    ivec4 value = ivec4(0);
    if (cell.count.z == image.depth * image.stored) {
        int bytes = 2 * cell.first.z + (4 * (at.y & 3) + (at.x & 3)) * image.stored * image.depth / 8;
        value = epitomeSamples(map, image, cell.units, bytes);
        value = image.channels > 2 ? value : value.xxxy;
    } else {
        ivec4 added = epitomeAdded(map, image, cell, at);
        added = image.channels > 2 ? added : added.xxxy;
        ivec4 rounded = (added + (1 << uint(20 - image.depth))) >> uvec4(uint(21 - image.depth));
        value = rounded;
        if (image.entries) {
            EpitomeBlock block = found;  // its offset has 24 bits; no entry can undo more than this much
            block.offset += 8 * clamp(added, ivec4(-134217728), ivec4(134217728));
            value = ivec4(epitomePixel(pages, image, block, at, ivec2(0)));
            if (block.copy >= 0) { value += rounded; }
        }
    }
    vec4 stored = vec4(clamp(value, ivec4(0), ivec4(peak)));
    stored.w = image.storesAlpha ? stored.w : float(peak);
    return stored;
}

// The blue that makes a normal of unit length. A float's root is near enough for one step to mend it.
float epitomeRebuiltZ(EpitomeImage image, vec2 stored) {
    uint peak = uint(epitomePeak(image));
    uvec2 sides = uvec2(abs(2 * ivec2(stored) - epitomePeak(image)));
    uint rest = peak * peak - sides.x * sides.x;
    rest -= min(rest, sides.y * sides.y);
    uint root = min(uint(sqrt(float(rest)) + 0.5), peak);
    root -= uint(root * root > rest);
    return float((peak + root + 1u) >> 1u);
}
#if SHARED

// The block with what it reads of the shared page, for this pixel, moved into its offset.
EpitomeBlock epitomeThroughShared(sampler2D map, sampler2DArray pages, EpitomeImage image, EpitomeBlock found, ivec2 at) {
    EpitomeImage page = epitomeSharedPage(image);
    ivec2 position = clamp(epitomeWarp(found, at, ivec2(0)), ivec2(0), (page.size - 1) * 256);
    ivec2 part = position & ivec2(255);
    ivec2 texels = 1 + min(part, ivec2(1));
    EpitomeBlock block;
    block.corner = ivec2(0);
    block.size = 0;
    EpitomeCell cell;
    cell.corner = ivec2(-1);
    uvec4 sum = uvec4(0u);
    for (int n = 0; n < texels.x * texels.y; n++) {
        ivec2 beyond = ivec2(n & (texels.x - 1), n >> uint(texels.x - 1));
        ivec2 texel = (position >> uvec2(8u)) + beyond;
        if (!epitomeInCell(cell, texel)) { cell = epitomeFindCell(map, page, texel); }
        if (page.entries && !epitomeInSquare(block.corner, block.size, texel)) {
            block = epitomeFindBlock(map, page, texel);
        }
        ivec2 weight = abs(256 * (1 - beyond) - part);
        sum += uint(weight.x * weight.y) * uvec4(epitomeStored(map, pages, page, block, cell, texel));
    }
    block = found;
    block.offset += block.gain * ivec4((sum + (1u << uint(image.depth - 1))) >> uvec4(uint(image.depth)));
    block.gain = ivec4(0);
    return block;
}
#end

// One decoded pixel of this block and cell, with straight alpha.
vec4 epitomeDecoded(sampler2D map, sampler2DArray pages, EpitomeImage image, EpitomeBlock found, EpitomeCell cell, ivec2 at) {
    EpitomeBlock block = found;
#if SHARED
    if (image.readsShared) { block = epitomeThroughShared(map, pages, image, found, at); }
#end
    vec4 value = epitomeStraight(image, epitomeStored(map, pages, image, block, cell, at));
    if (image.rebuildsZ) { value.z = epitomeRebuiltZ(image, value.xy); }
    return value;
}
