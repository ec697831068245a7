// The first word of the entry of a tile's block, or -1 if it has none. `first` is where the tile's mask is.
int epitomePastHoles(sampler2D map, EpitomeImage image, uint splits, int first, int place) {
    int maskWords = 1 + int(1 + 3 * epitomeBitCount(splits) > 32);
    uint mask = epitomeWord(map, image, first);
    int before = 0;
    if (place > 31) {
        before = epitomeBitCount(mask);
        mask = epitomeWord(map, image, first + 1);
    }
    uint own = 1u << uint(place & 31);
    if ((mask & own) == 0u) { return -1; }
    return first + maskWords + (before + epitomeBitCount(mask & (own - 1u))) * image.words.x;
}
