// A sample of an image. Constant: DEPTH (8 or 16).

#define PEAK ((1 << DEPTH) - 1)
#define NO_LIMIT 65535  // as a bound on an error: no sample can be off by more
#if DEPTH == 8
typedef u8 sample;
#else
typedef u16 sample;
#endif
