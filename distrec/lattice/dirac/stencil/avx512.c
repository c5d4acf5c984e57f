/* The kernels for AVX-512. With -DEMULATE_AVX512 they are built of generic vectors, for any processor. That is how the
 * tests reach their widths on a machine without the instructions. */
#include "stencil.h"

#if defined(__x86_64__) || defined(EMULATE_AVX512)
#ifdef EMULATE_AVX512
#define PATH "emulated"
#define TARGET
#else
#include <immintrin.h>
#define PATH "avx512"
#define TARGET __attribute__((target("avx512f")))
#endif

#define REAL double
#define LANES 4
#ifndef EMULATE_AVX512
#define X86(name) JOIN(_mm512, name, pd)
#define X86_PERMUTE(z, i) _mm512_permutexvar_epi32((__m512i)i, (__m512i)z)
#endif
#include "kernel.h"

#define REAL float
#define LANES 8
#ifndef EMULATE_AVX512
#define X86(name) JOIN(_mm512, name, ps)
#define X86_PERMUTE(z, i) _mm512_permutexvar_epi32((__m512i)i, (__m512i)z)
#endif
#include "kernel.h"

#define REAL rough
#define LANES 8
#ifndef EMULATE_AVX512
#define X86(name) JOIN(_mm512, name, ps)
#define X86_PERMUTE(z, i) _mm512_permutexvar_epi32((__m512i)i, (__m512i)z)
#endif
#include "kernel.h"

const Kernel *const avx512_kernels[] = {&kernel_double_4, &kernel_float_8, &kernel_rough_8, NULL};
#endif
