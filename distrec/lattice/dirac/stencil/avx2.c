/* The stencil for AVX2 with FMA. A register holds two spin components of one colour, so the vectors lie
 * within a site and the lattice may have any extents. */
#include "stencil.h"

#ifdef HAVE_X86_PATHS
#include <immintrin.h>

#define TARGET __attribute__((target("avx2,fma")))
#define KERNELS avx2_kernels

typedef __m256d Half, Sum;

#define load_half _mm256_loadu_pd
#define load_sum _mm256_loadu_pd
#define load_upper _mm256_loadu_pd
#define store_half _mm256_storeu_pd
#define store_sum _mm256_storeu_pd
#define add _mm256_add_pd

INLINE Half load_lower(const double *colour) { return load_half(colour + HALF_COLOUR); }
INLINE Half scale(Half h, double a) { return _mm256_mul_pd(h, _mm256_set1_pd(a)); }
INLINE Half swap_parts(Half h) { return _mm256_permute_pd(h, 0x5); }
INLINE Half swap_spins(Half h) { return _mm256_permute2f128_pd(h, h, 0x1); }

/* sum + s G h */
INLINE Half add_G(Half sum, Half h, int mu, int s)
{
    switch (mu) {
    case X: return _mm256_fmadd_pd(swap_parts(h), _mm256_setr_pd(s, -s, -s, s), sum);
    case Y: return _mm256_fmadd_pd(swap_spins(h), _mm256_setr_pd(-s, -s, s, s), sum);
    case Z: return _mm256_fmadd_pd(_mm256_permute4x64_pd(h, 0x1B), _mm256_setr_pd(s, -s, s, -s), sum);
    default: return s > 0 ? _mm256_sub_pd(sum, h) : _mm256_add_pd(sum, h);
    }
}

INLINE Half project(const double *colour, int mu, int s)
{
    return add_G(load_upper(colour), load_lower(colour), mu, s);
}

INLINE Sum lift(Sum sum, Sum r, int mu, int s) { return add_G(sum, r, mu, mu == T ? s : -s); }

/* The link's imaginary parts come first. Their sum is then turned by i within the first product with a real part. */
INLINE void multiply(Sum r[3], const double *link, const Half h[3], int dagger)
{
#define RE(row, column) _mm256_set1_pd(link[ENTRY(row, column, dagger)])
#define IM(row, column) _mm256_set1_pd(link[ENTRY(row, column, dagger) + 1])
    EACH_COLOUR(row) r[row] = _mm256_mul_pd(IM(row, 0), h[0]);
    EACH_COLOUR(row) r[row] = _mm256_fmadd_pd(IM(row, 1), h[1], r[row]);
    EACH_COLOUR(row) r[row] = swap_parts(_mm256_fmadd_pd(IM(row, 2), h[2], r[row]));
    EACH_COLOUR(row) r[row] = dagger ? _mm256_fmsubadd_pd(RE(row, 0), h[0], r[row])
                                     : _mm256_fmaddsub_pd(RE(row, 0), h[0], r[row]);
    EACH_COLOUR(row) r[row] = _mm256_fmadd_pd(RE(row, 1), h[1], r[row]);
    EACH_COLOUR(row) r[row] = _mm256_fmadd_pd(RE(row, 2), h[2], r[row]);
}

INLINE void store_colour(double *out, Sum upper, Sum lower, double a, double b, double beta, const double *y,
                         int how)
{
    upper = scale(upper, a), lower = scale(lower, b);
    if (how & ADD_Y) {
        upper = add(upper, scale(load_upper(y), beta));
        lower = add(lower, scale(load_lower(y), beta));
    }
    if (how & STREAM)
        _mm256_stream_pd(out, upper), _mm256_stream_pd(out + HALF_COLOUR, lower);
    else
        store_half(out, upper), store_half(out + HALF_COLOUR, lower);
}

#include "kernels.h"
#endif
