/* The stencil in plain C, for any processor. */
#include "stencil.h"

#define TARGET
#define KERNELS portable_kernels

/* Real and imaginary part of the first spin component, then of the second. */
typedef struct {
    double re0, im0, re1, im1;
} Half;
typedef Half Sum;

INLINE Half load_half(const double *p) { return (Half){p[0], p[1], p[2], p[3]}; }
INLINE void store_half(double *p, Half h) { p[0] = h.re0, p[1] = h.im0, p[2] = h.re1, p[3] = h.im1; }
INLINE Half load_lower(const double *colour) { return load_half(colour + HALF_COLOUR); }
#define load_upper load_half
#define load_sum load_half
#define store_sum store_half

INLINE Half add(Half a, Half b) { return (Half){a.re0 + b.re0, a.im0 + b.im0, a.re1 + b.re1, a.im1 + b.im1}; }
INLINE Half scale(Half h, double a) { return (Half){a * h.re0, a * h.im0, a * h.re1, a * h.im1}; }
INLINE Half times_i(Half h) { return (Half){-h.im0, h.re0, -h.im1, h.re1}; }

/* sum + (re + i im) h */
INLINE Half add_product(Half sum, double re, double im, Half h)
{
    return add(add(sum, scale(h, re)), scale(times_i(h), im));
}

INLINE Half times_G(Half h, int mu)
{
    switch (mu) {
    case X: return (Half){h.im0, -h.re0, -h.im1, h.re1};
    case Y: return (Half){-h.re1, -h.im1, h.re0, h.im0};
    case Z: return (Half){h.im1, -h.re1, h.im0, -h.re0};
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
        r[row] = (Sum){-0.0, -0.0, -0.0, -0.0}; /* the neutral element that a compiler may drop */
        EACH_COLOUR(column) {
            const double *u = link + ENTRY(row, column, dagger);
            r[row] = add_product(r[row], u[0], dagger ? -u[1] : u[1], h[column]);
        }
    }
}

INLINE void store_colour(double *out, Sum upper, Sum lower, double a, double b, double beta, const double *y)
{
    upper = scale(upper, a), lower = scale(lower, b);
    if (y) {
        upper = add(upper, scale(load_upper(y), beta));
        lower = add(lower, scale(load_lower(y), beta));
    }
    store_half(out, upper), store_half(out + HALF_COLOUR, lower);
}

#include "kernels.h"
