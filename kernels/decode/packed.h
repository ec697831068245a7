// Rows of packed pixels, as rectangle.h gives them: the channels side by side in one word, or in two that lie apart.

#define PACKED_WORD_STRIDE (32 * 32)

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
#endif
    // A whole word is quickest, and the next pixel covers what it spills.
    if (bytes == 3 || bytes == 4)
        for (; x < count - 1; x++) store_bytes(to + bytes * x, packed[x]);
    for (; x < count; x++)
        UNROLL for (int n = 0; n < bytes; n++) to[bytes * x + n] = packed[n / 4 * PACKED_WORD_STRIDE + x] >> n % 4 * 8;
}
