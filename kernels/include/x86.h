// The x86 intrinsics that kernels use. gcc takes half a second to read all of immintrin.h, which is more than most
// kernels take to compile, so it reads only the parts that are needed.

#if defined(__clang__) || __GNUC__ < 9 || __GNUC__ > 14
#include <immintrin.h>
#else
#include <smmintrin.h>
#define _IMMINTRIN_H_INCLUDED  // the parts refuse to be included without it
#include <avxintrin.h>
#include <avx2intrin.h>
#if LANES == 16
#include <avx512fintrin.h>
typedef unsigned int __mmask32;  // some versions define it in a part that is left out
#include <avx512bwintrin.h>
#include <avx512vbmiintrin.h>
#include <avx512vnniintrin.h>
#endif
#endif
