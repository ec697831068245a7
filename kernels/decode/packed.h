// Rows of packed pixels, as rectangle.h gives them: the channels side by side in one word, or in two that lie apart.

#define PACKED_WIDTH 160  // whole blocks, which hold a row of 128 pixels wherever it starts
#define PACKED_WORD_STRIDE (16 * PACKED_WIDTH)

// Stores `count` of them as they lie in an image.
INLINE void store_pixels(GLOBAL u8 *to, const int *packed, int count, int channels, int depth) {
    int x = 0, bytes = channels * depth / 8;
#if defined(X86) && LANES == 16 && defined(__AVX512VBMI__)
    if (bytes == 3) {
        vi first = 4 * lane_index(), order = splat_i(0);
        UNROLL for (int n = 0; n < 4; n++) order |= (first + n + (first + n) / 3) << 8 * n;
        for (; x < count; x += LANES)
            _mm512_mask_storeu_epi8(to + 3 * x, ((u64)1 << 3 * MIN(count - x, LANES)) - 1,
                                    _mm512_permutexvar_epi8((x86_int)order, (x86_int)load_i(packed + x)));
        return;
    }
#elif defined(X86)
    // Four pixels at a time, and the next two cover what they spill.
    __m128i order = _mm_setr_epi8(0, 1, 2, 4, 5, 6, 8, 9, 10, 12, 13, 14, 0, 0, 0, 0);
    for (; bytes == 3 && x + 6 <= count; x += 4)
        _mm_storeu_si128((void *)(to + 3 * x), _mm_shuffle_epi8(_mm_loadu_si128((const void *)(packed + x)), order));
#endif
    // A whole word is quickest, and the next pixel covers what it spills.
    if (bytes == 3 || bytes == 4)
        for (; x < count - 1; x++) store_bytes(to + bytes * x, packed[x]);
    for (; x < count; x++)
        UNROLL for (int n = 0; n < bytes; n++) to[bytes * x + n] = packed[n / 4 * PACKED_WORD_STRIDE + x] >> n % 4 * 8;
}
