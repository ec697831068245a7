// A pixel's channels in one small register, on the cpu back end. Compilers do not find these reads by themselves.

typedef int Channels __attribute__((vector_size(16)));

// Maps end in spare bytes, so there are always four.
INLINE Channels four_samples(const void *first, int depth) {
#ifdef X86
    if (depth == 8) return (Channels)_mm_cvtepu8_epi32(_mm_cvtsi32_si128(load_bytes(first)));
    return (Channels)_mm_cvtepu16_epi32(_mm_loadl_epi64(first));
#else
    const u8 *bytes = first;
    const u16 *pairs = first;
    if (depth == 8) return (Channels){bytes[0], bytes[1], bytes[2], bytes[3]};
    return (Channels){pairs[0], pairs[1], pairs[2], pairs[3]};
#endif
}

INLINE Channels four_terms(const void *first) {
#ifdef X86
    return (Channels)_mm_cvtepi16_epi32(_mm_loadl_epi64(first));
#else
    const short *terms = first;
    return (Channels){terms[0], terms[1], terms[2], terms[3]};
#endif
}
