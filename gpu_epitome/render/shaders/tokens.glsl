// The lists of tokens in a block's stream, as the format's specification gives them. Their codes and scans are the same
// in every file; tables.py packs them.

{{ code_tables }}

// A symbol below the first of these is a run's class plus ten times a level's. The second is followed by any symbol.
const int EPITOME_END_OF_LIST = {{ END_OF_LIST }};
const int EPITOME_ESCAPE = {{ ESCAPE }};
// The contexts of a list's first token: the first of three for a leaf's axes, and that of samples.
const int EPITOME_LEAF_CONTEXT = 64;
const int EPITOME_SAMPLES_CONTEXT = 67;

uint epitomeTableByte(int at) {
    return (EPITOME_TABLES[at >> 4u][(at >> 2u) & 3] >> uint(8 * (at & 3))) & 255u;
}

// A place in a stream. It holds two words, so that the next 32 bits need no fetch.
struct EpitomeReader {
    int word;
    uint shift;
    uint low;
    uint high;
};

EpitomeReader epitomeReader(sampler2D map, EpitomeImage image, int word, int bit) {
    EpitomeReader reader;
    reader.word = word + (bit >> 5u);
    reader.shift = uint(bit & 31);
    reader.low = epitomeWord(map, image, reader.word);
    reader.high = epitomeWord(map, image, reader.word + 1);
    return reader;
}

uint epitomePeek(EpitomeReader reader) {
    return (reader.low >> reader.shift) | ((reader.high << 1u) << (31u - reader.shift));
}

// At most 32 bits.
EpitomeReader epitomeSkip(sampler2D map, EpitomeImage image, EpitomeReader old, int bits) {
    EpitomeReader reader = old;
    reader.shift += uint(bits);
    if (reader.shift > 31u) {
        reader.word += 1;
        reader.shift -= 32u;
        reader.low = old.high;
        reader.high = epitomeWord(map, image, reader.word + 1);
    }
    return reader;
}

int epitomeBits(uint bits, int first, int count) { return int((bits >> uint(first)) & ((1u << uint(count)) - 1u)); }

// The symbol whose codeword starts these bits, and that codeword's length.
ivec2 epitomeSymbol(int context, uint bits) {
    uint turned = ((bits & 0x0Fu) << 4u) | ((bits >> 4u) & 0x0Fu);
    turned = ((turned & 0x33u) << 2u) | ((turned >> 2u) & 0x33u);
    turned = ((turned & 0x55u) << 1u) | ((turned >> 1u) & 0x55u);
    uvec4 code = EPITOME_TABLES[context];
    uint start = (code.x & 255u) | ((code.z & 255u) << 8u);
    // Four lengths are tried at once: a byte keeps its top bit if the codeword is at least that long.
    uint tried = (128u + (turned >> 1u)) * 0x01010101u;
    uint reached = (((tried - (code.x & ~255u)) >> 7u) & 0x01010101u) + (((tried - code.y) >> 7u) & 0x01010101u);
    uint size = (reached * 0x01010101u) >> 24u;
    uint offsets = size > 4u ? code.w : code.z & ~255u;
    uint index = ((turned >> (8u - size)) + (offsets >> (8u * ((size - 1u) & 3u)))) & 255u;
    return ivec2(int(epitomeTableByte(int(start + index))), int(size));
}

// A run, or a level less 1, from its class and the bits from `first` on; and the first bit after it.
ivec2 epitomeNumber(int group, uint bits, int first) {
    int extra = max(group - 2, 0);
    int least = group < 2 ? group : (1 << uint(extra)) + 1;
    return ivec2(least + epitomeBits(bits, first, extra), first + extra);
}

// A number for each of 4x4 pixels.
struct EpitomeGrid {
{% for row in range(4) %}
    ivec4 row{{ row }};
{% endfor %}
};

EpitomeGrid epitomeZeros() {
    EpitomeGrid grid;
{% for row in range(4) %}
    grid.row{{ row }} = ivec4(0);
{% endfor %}
    return grid;
}

// A leaf of the transform, or a block's samples.
struct EpitomePiece {
    int side;
    int scan;  // from 1 to 3; 0 for samples
    int slope;
    ivec4 columns;  // of the grid's pixels, from the piece's corner
    ivec4 rows;
    bool wanted;  // else it is only read past
};

// The transform's basis at four angles, in turns. A device's own cosine may be too coarse to round rightly. This fitted
// polynomial is within 0.02 of it, and no value that occurs is within 0.08 of a tie.
ivec4 epitomeBasis(vec4 turns) {
    vec4 rise = abs(fract(turns) - 0.5) - 0.25;
    vec4 square = rise * rise;
    return ivec4(round(rise * (568.5 - square * (3721.1 - 6681.4 * square))));
}

// 1 at those of four columns or rows that lie from `first` to `last`.
ivec4 epitomeBetween(ivec4 at, int first, int last) {
    return ivec4(equal(clamp(at, ivec4(first), ivec4(last)), at));
}

struct EpitomeList {
    EpitomeReader reader;  // after it
    EpitomeGrid sum;  // of its levels by their bases
};

// One axis of a piece.
EpitomeList epitomeList(sampler2D map, EpitomeImage image, EpitomeReader start, EpitomePiece piece, int axis) {
    bool isSamples = piece.scan == 0;
    uint modes = epitomePeek(start);
    bool sumsAcross = (modes & 1u) != 0u;
    bool sumsDown = (modes & 2u) != 0u;
    int count = piece.side * piece.side;
    int order = {{ SCANS_START }} + (count - 16) + (piece.scan - 1) * count;  // the scans of smaller leaves take count - 16 bytes
    int narrowness = 4 >> uint(piece.side >> 3u);  // 16 / side
    int energy = axis == 0 ? 80 : 48;  // a running mean of the tokens' sizes, which chooses the next context
    int context = isSamples ? EPITOME_SAMPLES_CONTEXT : EPITOME_LEAF_CONTEXT + axis;
    vec4 turnsAcross = vec4(narrowness * (2 * piece.columns + 1)) / 64.0;  // at a frequency of 1
    vec4 turnsDown = vec4(narrowness * (2 * piece.rows + 1)) / 64.0;
    int escaped = -1;  // an escape takes a round of its own, so that none needs more than 32 bits
    EpitomeList list;
    list.reader = epitomeSkip(map, image, start, 2 * int(isSamples));
    list.sum = epitomeZeros();
    for (int place = 0; place < count; ) {
        uint bits = epitomePeek(list.reader);
        ivec2 symbol = epitomeSymbol(context, bits);
        bool escapes = escaped < 0 && symbol.x == EPITOME_ESCAPE;
        symbol = escaped < 0 ? symbol : ivec2(escaped, 0);
        escaped = escapes ? epitomeBits(bits, symbol.y, 8) : -1;
        int used = symbol.y + 8 * int(escapes);
        int level = 0;
        if (symbol.x < EPITOME_END_OF_LIST) {
            int levelClass = (symbol.x * 205) >> 11u;  // a tenth
            int runClass = symbol.x - 10 * levelClass;
            ivec2 run = epitomeNumber(runClass, bits, used);
            ivec2 size = epitomeNumber(levelClass, bits, run.y);
            level = (1 + size.x) * (1 - 2 * epitomeBits(bits, size.y, 1));
            used = size.y + 1;
            energy += 4 * clamp(levelClass - runClass + 4, 0, 15) - (energy >> 2u);
            int band = isSamples ? 3 : int(place >= 3) + int(place >= 16);
            context = 16 * band + (energy >> 4u);
            place += run.x + 1;
        } else if (!escapes) {
            place = count;
        }
        list.reader = epitomeSkip(map, image, list.reader, used);
        if (piece.wanted && level != 0 && place <= count) {
            int at = place - 1;
            if (!isSamples) { at = int(epitomeTableByte(order + at)); }
            int u = at & 15;
            int v = at >> 4u;
            ivec4 across = ivec4(0);
            ivec4 down = ivec4(0);
            if (isSamples) {
                across = epitomeBetween(piece.columns, u, u + 16 * int(sumsAcross || (sumsDown && v == 0)));
                down = epitomeBetween(piece.rows, v, v + 16 * int(sumsDown || (sumsAcross && u == 0)));
            } else {  // an eighth of a turn gives the flat basis's 64
                level *= (32 + ((piece.slope * (u + v) * narrowness) >> 5u)) * narrowness;
                across = epitomeBasis(float(u) * turnsAcross + 0.125 * float(u == 0));
                down = epitomeBasis(float(v) * turnsDown + 0.125 * float(v == 0));
            }
            across *= level;
{% for row in range(4) %}
            list.sum.row{{ row }} += across * down.{{ "xyzw"[row] }};
{% endfor %}
        }
    }
    ivec4 insideAcross = epitomeBetween(piece.columns, 0, piece.side - 1);
    ivec4 insideDown = epitomeBetween(piece.rows, 0, piece.side - 1);
{% for row in range(4) %}
    list.sum.row{{ row }} *= insideAcross * insideDown.{{ "xyzw"[row] }};
{% endfor %}
    return list;
}
