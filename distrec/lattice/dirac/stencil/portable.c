/* The stencil for any processor. A complex number is one of the compiler's generic vectors, which becomes
 * a register of SSE2, NEON or VSX, or two plain doubles. */
#include "stencil.h"

#define TARGET
#define KERNELS portable_kernels

typedef double Complex __attribute__((vector_size(16), aligned(8), may_alias));

typedef struct {
    Complex first, second;
} Half, Sum;

INLINE Half load_half(const double *p) { return (Half){*(const Complex *)p, *(const Complex *)(p + 2)}; }
INLINE void store_half(double *p, Half h) { *(Complex *)p = h.first, *(Complex *)(p + 2) = h.second; }
INLINE Half load_lower(const double *colour) { return load_half(colour + HALF_COLOUR); }
#define load_upper load_half
#define load_sum load_half
#define store_sum store_half

INLINE Half add(Half a, Half b) { return (Half){a.first + b.first, a.second + b.second}; }
INLINE Half scale(Half h, double a) { return (Half){a * h.first, a * h.second}; }
INLINE Complex times_i(Complex z) { return (Complex){z[1], z[0]} * (Complex){-1, 1}; }

INLINE Half times_G(Half h, int mu)
{
    switch (mu) {
    case X: return (Half){-times_i(h.first), times_i(h.second)};
    case Y: return (Half){-h.second, h.first};
    case Z: return (Half){-times_i(h.second), -times_i(h.first)};
    default: return scale(h, -1);
    }
}

INLINE Half project(const double *colour, int mu, int s)
{
    return add(load_upper(colour), scale(times_G(load_lower(colour), mu), s));
}

INLINE Sum lift(Sum sum, Sum r, int mu, int s) { return add(sum, scale(times_G(r, mu), mu == T ? s : -s)); }

INLINE void multiply(Sum r[3], const double *link, const Half h[3], int dagger)
{
    EACH_COLOUR(row) {
        const double *u0 = link + ENTRY(row, 0, dagger), *u1 = link + ENTRY(row, 1, dagger),
                     *u2 = link + ENTRY(row, 2, dagger);
        Sum re = add(add(scale(h[0], u0[0]), scale(h[1], u1[0])), scale(h[2], u2[0]));
        Sum im = add(add(scale(h[0], u0[1]), scale(h[1], u1[1])), scale(h[2], u2[1]));
        r[row] = add(re, scale((Sum){times_i(im.first), times_i(im.second)}, dagger ? -1 : 1));
    }
}

INLINE void store_colour(double *out, Sum upper, Sum lower, double a, double b, double beta, const double *y,
                         int how)
{
    upper = scale(upper, a), lower = scale(lower, b);
    if (how & ADD_Y) {
        upper = add(upper, scale(load_upper(y), beta));
        lower = add(lower, scale(load_lower(y), beta));
    }
    store_half(out, upper), store_half(out + HALF_COLOUR, lower);
}

#include "kernels.h"
