/* The stencil for AVX-512. A register holds one colour of a spinor, or two spin components spread out so
 * that one multiplication by the repeated pair (u.re, u.im) forms all four real products of each:
 *
 *     Half  (h.re, h.re, h.im, h.im)    Sum  (p0, p1, p2, p3), which stands for (p0 - p3) + i (p1 + p2)
 *
 * Sums are folded into complex numbers once per site.
 *
 * The file uses the compiler's generic vectors. With -DEMULATE_AVX512 it builds for any processor, which
 * is how the tests reach this path on a machine without the instructions. */
#include "stencil.h"

#if defined(HAVE_X86_PATHS) || defined(EMULATE_AVX512)
#include <string.h>

#ifdef EMULATE_AVX512
#define TARGET
#else
#include <immintrin.h>
#define TARGET __attribute__((target("avx512f")))
#endif
#define KERNELS avx512_kernels

typedef double Vector __attribute__((vector_size(64)));
typedef Vector Half, Sum;

/* Lanes 0 to 7 are those of a, and 8 to 15 those of b. */
#ifdef __clang__
#define PICK(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
typedef long long Lanes __attribute__((vector_size(64)));
#define PICK(a, b, ...) __builtin_shuffle(a, b, (Lanes){__VA_ARGS__})
#endif
#define PERMUTE(a, ...) PICK(a, a, __VA_ARGS__)
#define SPREAD(a, i, j, k, l) PERMUTE(a, i, i, j, j, k, k, l, l)
#define ZERO ((Vector){0})

INLINE Vector load(const double *p, size_t count)
{
    Vector v = ZERO;
    memcpy(&v, p, count * sizeof(double));
    return v;
}

INLINE void store(double *p, Vector v, size_t count) { memcpy(p, &v, count * sizeof(double)); }

INLINE void store_past_cache(double *p, Vector v)
{
#ifdef EMULATE_AVX512
    store(p, v, COLOUR);
#else
    _mm512_stream_pd(p, v);
#endif
}

INLINE Vector repeat_pair(const double *p)
{
#ifdef EMULATE_AVX512
    return (Vector){p[0], p[1], p[0], p[1], p[0], p[1], p[0], p[1]};
#else
    return _mm512_castps_pd(_mm512_broadcast_f32x4(_mm_castpd_ps(_mm_loadu_pd(p))));
#endif
}

/* The four complex numbers that two Sums stand for. */
INLINE Vector fold(Sum a, Sum b)
{
    return PICK(a, b, 0, 1, 4, 5, 8, 9, 12, 13) +
           PICK(a, b, 3, 2, 7, 6, 11, 10, 15, 14) * (Vector){-1, 1, -1, 1, -1, 1, -1, 1};
}

INLINE Half load_half(const double *p) { return (Half){p[0], p[0], p[1], p[1], p[2], p[2], p[3], p[3]}; }
INLINE Sum load_sum(const double *p) { return (Sum){p[0], p[1], 0, 0, p[2], p[3], 0, 0}; }
INLINE Sum load_upper(const double *colour) { return PICK(load(colour, COLOUR), ZERO, 0, 1, 10, 11, 2, 3, 14, 15); }
INLINE Sum load_lower(const double *colour) { return PICK(load(colour, COLOUR), ZERO, 4, 5, 10, 11, 6, 7, 14, 15); }
INLINE void store_half(double *p, Half h) { store(p, PERMUTE(h, 0, 2, 4, 6, 0, 2, 4, 6), HALF_COLOUR); }
INLINE void store_sum(double *p, Sum r) { store(p, fold(r, r), HALF_COLOUR); }
INLINE Sum add(Sum a, Sum b) { return a + b; }
INLINE Sum scale(Sum r, double a) { return r * a; }

INLINE Half project(const double *colour, int mu, int s)
{
    Vector psi = load(colour, COLOUR), upper = SPREAD(psi, 0, 1, 2, 3);
    switch (mu) {
    case X: return upper + SPREAD(psi, 5, 4, 7, 6) * (Vector){s, s, -s, -s, -s, -s, s, s};
    case Y: return upper + SPREAD(psi, 6, 7, 4, 5) * (Vector){-s, -s, -s, -s, s, s, s, s};
    case Z: return upper + SPREAD(psi, 7, 6, 5, 4) * (Vector){s, s, -s, -s, s, s, -s, -s};
    default: return upper - SPREAD(psi, 4, 5, 6, 7) * (double)s;
    }
}

/* Multiplying a Sum by i gives (-p1, p0, -p3, p2). */
INLINE Sum lift(Sum sum, Sum r, int mu, int s)
{
    switch (mu) {
    case X: return sum + PERMUTE(r, 1, 0, 3, 2, 5, 4, 7, 6) * (Vector){-s, s, -s, s, s, -s, s, -s};
    case Y: return sum + PERMUTE(r, 4, 5, 6, 7, 0, 1, 2, 3) * (Vector){s, s, s, s, -s, -s, -s, -s};
    case Z: return sum + PERMUTE(r, 5, 4, 7, 6, 1, 0, 3, 2) * (Vector){-s, s, -s, s, -s, s, -s, s};
    default: return sum - r * (double)s;
    }
}

INLINE void multiply(Sum r[3], const double *link, const Half h[3], int dagger)
{
    EACH_COLOUR(row) {
        r[row] = repeat_pair(link + ENTRY(row, 0, dagger)) * h[0];
        r[row] += repeat_pair(link + ENTRY(row, 1, dagger)) * h[1];
        r[row] += repeat_pair(link + ENTRY(row, 2, dagger)) * h[2];
        if (dagger)
            r[row] *= (Vector){1, -1, 1, -1, 1, -1, 1, -1};
    }
}

INLINE void store_colour(double *out, Sum upper, Sum lower, double a, double b, double beta, const double *y,
                         int how)
{
    Vector result = fold(upper, lower) * (Vector){a, a, a, a, b, b, b, b};
    if (how & ADD_Y)
        result += load(y, COLOUR) * beta;
    if (how & STREAM)
        store_past_cache(out, result);
    else
        store(out, result, COLOUR);
}

#include "kernels.h"
#endif
