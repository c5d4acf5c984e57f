/* The Wilson stencil on one rank's block: what the SIMD paths and the Python binding share.
 *
 * Sites run in the order (t, z, y, x), x fastest, and complex numbers are pairs of doubles.
 *   spinor       [site][colour][spin]: a colour fills one cache line
 *   half spinor  [site on a face][colour][2]
 *   links        [site][direction][row][column]
 *
 * Every gamma matrix is [0 G; G* 0] with a unitary 2 x 2 block G, so for s = -1 (a forward hop) and
 * s = +1 (a backward hop)
 *
 *     (1 + s gamma) (upper, lower) = (h, s G* h),    h = upper + s G lower.
 *
 * G is diag(-i, i), [0 -1; 1 0], [0 -i; -i 0] and -I for x, y, z and t, so G* = -G except in time.
 * Only the half spinor h is multiplied by a link or sent to another rank. */
#ifndef DISTREC_STENCIL_H
#define DISTREC_STENCIL_H

#include <stddef.h>

#ifdef __x86_64__
#define HAVE_X86_PATHS 1
#endif

#define INLINE TARGET static inline __attribute__((always_inline))
#define EACH_COLOUR(c) _Pragma("GCC unroll 3") for (int c = 0; c < 3; c++)

enum { X, Y, Z, T };
enum { FORWARD = -1, BACKWARD = 1 };

/* How a result is stored: with beta y added, and past the cache. */
enum { ADD_Y = 1, STREAM = 2 };

/* Sizes in doubles. */
enum { COLOUR = 8, SPINOR = 24, HALF_COLOUR = 4, HALF_SPINOR = 12, LINK = 18, SITE_LINKS = 72 };

typedef struct {
    const double *links;
    ptrdiff_t extent[4];
    int split[4];      /* whether the neighbours across this direction's faces are on other ranks */
    int stream;        /* whether to store results past the cache, where their alignment allows it */
    double diagonal;   /* 4 + m */
    double fugacity;   /* exp(mu) */
    double lower_sign; /* +1 for D, -1 for Q = Gamma5 D */
} Block;

/* A halo buffer holds two faces for each split direction, in the order x, y, z, t: first the half
 * spinors of the forward hops, then those of the backward hops, which their sender has multiplied by
 * the link. Neither rank needs a link of the other. */
typedef struct {
    /* Fill the halo buffer that the neighbouring ranks need. */
    void (*pack)(const Block *, const double *x, double *halo);
    /* out = alpha A x + beta y, less the hops from other ranks, on one of `parts` shares of the sites.
     * y may be NULL, x or out. */
    void (*sweep)(const Block *, const double *x, double *out, double alpha, double beta, const double *y,
                  int part, int parts);
    /* Add alpha times the hops from other ranks to out. */
    void (*unpack)(const Block *, const double *halo, double *out, double alpha);
} Kernels;

/* Where entry (row, column) of U, or the entry whose conjugate it is in U*, lies in a link. */
#define ENTRY(row, column, dagger) ((dagger) ? 6 * (column) + 2 * (row) : 6 * (row) + 2 * (column))

extern const Kernels portable_kernels, avx2_kernels, avx512_kernels;

#endif
