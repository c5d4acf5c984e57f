/* The kernels for AVX2 with FMA. The narrow ones serve blocks that cannot be cut often enough. */
#include "stencil.h"

#ifdef __x86_64__
#include <immintrin.h>

#define PATH "avx2"
#define TARGET __attribute__((target("avx2,fma")))

#define REAL double
#define LANES 2
#define X86(name) JOIN(_mm256, name, pd)
#define X86_PERMUTE(z, i) _mm256_permutevar8x32_epi32((__m256i)z, (__m256i)i)
#include "kernel.h"

#define REAL float
#define LANES 4
#define X86(name) JOIN(_mm256, name, ps)
#define X86_PERMUTE(z, i) _mm256_permutevar8x32_epi32((__m256i)z, (__m256i)i)
#include "kernel.h"

#define REAL rough
#define LANES 4
#define X86(name) JOIN(_mm256, name, ps)
#define X86_PERMUTE(z, i) _mm256_permutevar8x32_epi32((__m256i)z, (__m256i)i)
#include "kernel.h"

#define REAL double
#define LANES 1
#define X86(name) JOIN(_mm, name, pd)
#define X86_PERMUTE(z, i) _mm_permutevar_ps((__m128)z, (__m128i)i)
#include "kernel.h"

#define REAL float
#define LANES 2
#define X86(name) JOIN(_mm, name, ps)
#define X86_PERMUTE(z, i) _mm_permutevar_ps((__m128)z, (__m128i)i)
#include "kernel.h"

const Kernel *const avx2_kernels[] = {&kernel_double_2, &kernel_float_4, &kernel_rough_4,
                                      &kernel_double_1, &kernel_float_2, NULL};
#endif
