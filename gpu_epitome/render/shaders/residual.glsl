{% include "tokens.glsl" %}

// Four channels of 4x4 pixels.
struct EpitomeGrids {
{% for channel, lane in CHANNELS %}
    EpitomeGrid {{ channel }};
{% endfor %}
};

EpitomeGrids epitomeBlack() {
    EpitomeGrids grids;
{% for channel, lane in CHANNELS %}
    grids.{{ channel }} = epitomeZeros();
{% endfor %}
    return grids;
}

// By selects, since an index would move the grid from registers to memory.
int epitomePickOne(EpitomeGrid grid, ivec2 at) {
    ivec4 upper = at.y == 0 ? grid.row0 : grid.row1;
    ivec4 lower = at.y == 2 ? grid.row2 : grid.row3;
    ivec4 row = at.y < 2 ? upper : lower;
    ivec2 pair = at.x < 2 ? row.xy : row.zw;
    int picked = (at.x & 1) == 0 ? pair.x : pair.y;
    return picked;
}

ivec4 epitomePick(EpitomeGrids grids, ivec2 at) {
    ivec4 picked = ivec4(0);
{% for channel, lane in CHANNELS %}
    picked.{{ lane }} = epitomePickOne(grids.{{ channel }}, at);
{% endfor %}
    return picked;
}

// All that a window's pixels are made of, but for their entries. Sums are in 8192ths of a sample.
struct EpitomeResidual {
    ivec2 corner;
    EpitomeGrids sums;
{% if shared %}
    EpitomeGrids fromPage;  // the cubic reads of its entry, before they are rounded
{% endif %}
    ivec4 predicted;  // 0 for a channel whose prediction is dropped, else 1
    ivec4 topLeft;  // of the base, whose four texels are the same throughout a block
    ivec4 topRight;
    ivec4 bottomLeft;
    ivec4 bottomRight;
};

EpitomeResidual epitomeBaseAlone(sampler2D map, EpitomeImage image, ivec2 corner) {
    EpitomeResidual residual;
    residual.corner = corner;
    residual.sums = epitomeBlack();
    residual.predicted = ivec4(1);
    residual.topLeft = ivec4(0);
    residual.topRight = ivec4(0);
    residual.bottomLeft = ivec4(0);
    residual.bottomRight = ivec4(0);
    if (image.base >= 0) {
        int stored = ((image.channels - 1) | 1) + int(image.storesAlpha);
        ivec2 texels = (image.size + 31) >> uvec2(5u);
        ivec2 low = max(corner - 16, ivec2(0)) >> uvec2(5u);
        ivec2 high = min((corner + 16) >> uvec2(5u), texels - 1);
        residual.topLeft = epitomeSamples(map, image, image.base, low.y * texels.x + low.x, stored);
        residual.topRight = epitomeSamples(map, image, image.base, low.y * texels.x + high.x, stored);
        residual.bottomLeft = epitomeSamples(map, image, image.base, high.y * texels.x + low.x, stored);
        residual.bottomRight = epitomeSamples(map, image, image.base, high.y * texels.x + high.x, stored);
    }
    return residual;
}

struct EpitomeStream {
    EpitomeReader reader;
    int scale;  // -1 if the block has no stream
};

EpitomeStream epitomeFindStream(sampler2D map, EpitomeImage image, ivec2 pixel) {
    EpitomeStream stream;
    stream.scale = -1;
    if (image.residual < 0) { return stream; }
    int tile = (pixel.y >> 6u) * ((image.size.x + 63) >> 6u) + (pixel.x >> 6u);
    int record = image.residual + int(epitomeWord(map, image, image.residual + 3 + tile));
    if (record == image.residual) { return stream; }
    uint head = epitomeWord(map, image, record);  // its low 16 bits say which of the tile's blocks have a stream
    int own = ((pixel.y >> 2u) & 12) + ((pixel.x >> 4u) & 3);
    if (epitomeBits(head, own, 1) == 0) { return stream; }
    int leastScale = epitomeBits(head, 16, 7);
    int scaleBits = epitomeBits(head, 23, 3);
    int offsetBits = epitomeBits(head, 26, 5);
    int before = epitomeBitCount(head & ((1u << uint(own)) - 1u));
    int first = (epitomeBitCount(head & 0xFFFFu) - 1) * offsetBits;
    if (before > 0) {
        EpitomeReader offset = epitomeReader(map, image, record + 1, (before - 1) * offsetBits);
        first += epitomeBits(epitomePeek(offset), 0, offsetBits);
    }
    stream.reader = epitomeReader(map, image, record + 1, first);
    stream.scale = min(leastScale + epitomeBits(epitomePeek(stream.reader), 0, scaleBits), 79);
    stream.reader = epitomeSkip(map, image, stream.reader, scaleBits);
    return stream;
}

// The place of a pixel's 4x4 cell among its block's 16, in the order of the leaves.
int epitomeCellOf(ivec2 pixel) {
    return ((pixel.x >> 2u) & 1) | ((pixel.y >> 1u) & 2) | ((pixel.x >> 1u) & 4) | (pixel.y & 8);
}

// What a list's values add to red, green, blue and alpha.
ivec4 epitomeAxis(uvec4 axes, int axis, bool isAlpha, bool isSamples) {
    if (isAlpha) { return ivec4(0, 0, 0, 1 + 127 * int(!isSamples)); }
    if (isSamples) { return ivec4(int(axis != 2), int(axis == 0), int(axis != 1), 0); }
    return ivec4(ivec3(uvec3(axes[axis]) << uvec3(24u, 16u, 8u)) >> uvec3(24u), 0);
}

// One pass through a block's stream, which stops as soon as the window has all that it needs.
EpitomeResidual epitomeResidual(sampler2D map, EpitomeImage image, ivec4 window) {
    EpitomeResidual residual = epitomeBaseAlone(map, image, window.xy);
    EpitomeStream stream = epitomeFindStream(map, image, window.xy);
    if (stream.scale < 0) { return residual; }
    EpitomeReader reader = stream.reader;
    uvec4 axes = uvec4(0u);
    axes.x = epitomeWord(map, image, image.residual);
    axes.y = epitomeWord(map, image, image.residual + 1);
    int colourAxes = image.channels > 2 ? clamp(int(axes.x >> 24u), 1, 3) : 1;
    if (colourAxes > 2) { axes.z = epitomeWord(map, image, image.residual + 2); }
    int leafStep = epitomeBits(0x362D2620u, 8 * (stream.scale & 3), 8) << uint(stream.scale >> 2u);  // 32, 38, 45, 54
    ivec4 within = window & ivec4(15);
    for (int part = int(!image.storesAlpha); part < 2; part++) {
        bool isAlpha = part == 0;
        uint flags = epitomePeek(reader);
        bool hasSamples = (flags & 1u) != 0u;
        bool hasTransform = (flags & 3u) != 1u;
        int used = 1 + int(hasSamples);
        bool isSet = epitomeBits(flags, used, 1) != 0;  // `splits` or, with no transform, `drops_prediction`
        bool splits = hasTransform && isSet;
        int quarters = splits ? epitomeBits(flags, used + 1, 4) : 0;
        if (isSet && !hasTransform) { residual.predicted *= ivec4(ivec3(int(isAlpha)), int(!isAlpha)); }
        reader = epitomeSkip(map, image, reader, used + 1 + 4 * int(splits));
        // A leaf goes by its first cell, and the samples come after the leaves, as cell 16.
        int firstCell = hasTransform ? 0 : 16;
        int lastCell = isAlpha ? 15 : epitomeCellOf(within.zw);  // colour follows alpha, so all of that is read
        if (hasSamples) { lastCell = 16; }
        for (int cell = firstCell; cell <= lastCell; ) {
            bool isSamples = cell == 16;
            uint bits = epitomePeek(reader);
            ivec2 corner = ivec2(((cell & 1) << 2u) | ((cell & 4) << 1u), ((cell & 2) << 1u) | (cell & 8));
            EpitomePiece piece;
            piece.side = splits && !isSamples ? 8 >> uint(epitomeBits(uint(quarters), cell >> 2u, 1)) : 16;
            piece.scan = isSamples ? 0 : int(bits & 3u);
            piece.slope = int(axes.y >> 24u);
            piece.columns = within.x - corner.x + ivec4(0, 1, 2, 3);
            piece.rows = within.y - corner.y + ivec4(0, 1, 2, 3);
            piece.wanted = epitomeHolds(within, clamp(within.xy, corner, corner + piece.side - 1));
            int stepBits = int(bits & 15u);
            int sampleStep = (1 << uint(stepBits)) + epitomeBits(bits, 4, stepBits);
            reader = epitomeSkip(map, image, reader, 2 + int(isSamples) * (2 + stepBits));
            int lists = isAlpha ? 1 : colourAxes;
            if (!isSamples && piece.scan == 0) { lists = 0; }  // an empty leaf
            for (int axis = 0; axis < lists; axis++) {
                EpitomeList list = epitomeList(map, image, reader, piece, axis);
                reader = list.reader;
                if (piece.wanted) {
                    ivec4 terms = epitomeAxis(axes, axis, isAlpha, isSamples);
{% for row in range(4) %}
                    ivec4 value{{ row }} = (((list.sum.row{{ row }} + 8192) >> uvec4(14u)) * leafStep) >> uvec4(7u);
                    value{{ row }} = isSamples ? 8192 * sampleStep * list.sum.row{{ row }} : value{{ row }};
{% for channel, lane in CHANNELS %}
                    residual.sums.{{ channel }}.row{{ row }} += value{{ row }} * terms.{{ lane }};
{% endfor %}
{% endfor %}
                }
            }
            cell += (piece.side * piece.side) >> 4u;
        }
    }
    return residual;
}

ivec4 epitomeBase(EpitomeResidual residual, ivec2 pixel) {
    ivec2 part = (2 * pixel - 31) & ivec2(63);
    ivec4 top = residual.topLeft * (64 - part.x) + residual.topRight * part.x;
    ivec4 bottom = residual.bottomLeft * (64 - part.x) + residual.bottomRight * part.x;
    return 2 * (top * (64 - part.y) + bottom * part.y);
}

// Samples, from 8192ths of them.
ivec4 epitomeRounded(EpitomeImage image, ivec4 sums) {
    return clamp((sums + 4096) >> uvec4(13u), ivec4(0), ivec4(epitomePeak(image)));
}

// The stored channels of a pixel of the window, from its prediction.
ivec4 epitomeCorrected(EpitomeImage image, EpitomeResidual residual, ivec2 pixel, ivec4 prediction) {
    return epitomeRounded(image, prediction * residual.predicted + epitomePick(residual.sums, pixel - residual.corner));
}
