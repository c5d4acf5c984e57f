/* The stencil's loops, written once and included by each SIMD path.
 *
 * A path first defines TARGET (its function attribute), KERNELS (the name to export), and two types that
 * each stand for two spin components of one colour, with these operations:
 *
 *   Half   project(colour, mu, s)         upper + s G lower
 *          load_half, store_half
 *   Sum    multiply(r, link, h, dagger)   r = U h or U* h, for all three colours
 *          lift(sum, r, mu, s)            sum + s G* r
 *          store_colour(out, upper, lower, a, b, beta, y, how)
 *                                         out = (a upper, b lower), with the flags ADD_Y and STREAM
 *          load_sum, store_sum, load_upper, load_lower, add, scale
 *
 * Directions, signs and flags must be constants wherever these are inlined, so that their branches vanish.
 * GCC 12 turns a run-time test around a vector addition into an AVX-512 mask that covers one lane only. */

#include <stdint.h>

/* In place of the distance to a neighbour that another rank holds. */
#define REMOTE PTRDIFF_MAX

/* The sites of a tile at one time, and at most in one of its planes. */
enum { TILE_SITES = 3200, TILE_PLANE_SITES = 768 };

typedef struct {
    Sum upper[3], lower[3];
} Spinor;

/* The distances, in sites, to the two neighbours in one direction. */
typedef struct {
    ptrdiff_t ahead, behind;
} Neighbours;

INLINE ptrdiff_t at_most(ptrdiff_t n, ptrdiff_t limit) { return n < limit ? n : limit; }

INLINE ptrdiff_t stride_of(const Block *b, int mu)
{
    return (mu > X ? b->extent[X] : 1) * (mu > Y ? b->extent[Y] : 1) * (mu > Z ? b->extent[Z] : 1);
}

INLINE ptrdiff_t volume_of(const Block *b) { return stride_of(b, T) * b->extent[T]; }

INLINE Neighbours neighbours(const Block *b, int mu, ptrdiff_t coordinate)
{
    ptrdiff_t stride = stride_of(b, mu), last = b->extent[mu] - 1;
    return (Neighbours){coordinate < last ? stride : b->split[mu] ? REMOTE : -last * stride,
                        coordinate > 0 ? -stride : b->split[mu] ? REMOTE : last * stride};
}

INLINE void hop(Sum r[3], const double *link, const double *psi, int mu, int s)
{
    Half h[3];
    EACH_COLOUR(c) h[c] = project(psi + c * COLOUR, mu, s);
    multiply(r, link, h, s == BACKWARD);
}

/* The two hops in a direction are lifted together, which halves the shuffles. */
INLINE void add_direction(Spinor *sum, const double *psi, const double *links, int mu, Neighbours n,
                          const double time_weights[2])
{
    Sum forward[3] = {0}, backward[3] = {0};
    if (n.ahead != REMOTE)
        hop(forward, links + mu * LINK, psi + n.ahead * SPINOR, mu, FORWARD);
    if (n.behind != REMOTE)
        hop(backward, links + n.behind * SITE_LINKS + mu * LINK, psi + n.behind * SPINOR, mu, BACKWARD);
    EACH_COLOUR(c) {
        Sum f = mu == T ? scale(forward[c], time_weights[0]) : forward[c];
        Sum b = mu == T ? scale(backward[c], time_weights[1]) : backward[c];
        sum->upper[c] = add(sum->upper[c], add(b, f));
        sum->lower[c] = lift(sum->lower[c], add(b, scale(f, -1)), mu, BACKWARD);
    }
}

/* One row of sites in x, as D psi = -1/2 (-2 (4 + m) psi + hops). */
INLINE void sweep_row(const Block *b, const double *x, double *out, double alpha, double beta, const double *y,
                      ptrdiff_t iy, ptrdiff_t iz, ptrdiff_t it, int how)
{
    const double time_weights[2] = {b->fugacity, 1 / b->fugacity};
    const double diagonal = -2 * b->diagonal, upper = -alpha / 2, lower = upper * b->lower_sign;
    const Neighbours ny = neighbours(b, Y, iy), nz = neighbours(b, Z, iz), nt = neighbours(b, T, it);
    ptrdiff_t site = iy * stride_of(b, Y) + iz * stride_of(b, Z) + it * stride_of(b, T);
    for (ptrdiff_t ix = 0; ix < b->extent[X]; ix++, site++) {
        const double *psi = x + site * SPINOR, *links = b->links + site * SITE_LINKS;
        Spinor sum;
        EACH_COLOUR(c) {
            sum.upper[c] = scale(load_upper(psi + c * COLOUR), diagonal);
            sum.lower[c] = scale(load_lower(psi + c * COLOUR), diagonal);
        }
        add_direction(&sum, psi, links, X, neighbours(b, X, ix), time_weights);
        add_direction(&sum, psi, links, Y, ny, time_weights);
        add_direction(&sum, psi, links, Z, nz, time_weights);
        add_direction(&sum, psi, links, T, nt, time_weights);
        EACH_COLOUR(c) {
            ptrdiff_t at = site * SPINOR + c * COLOUR;
            store_colour(out + at, sum.upper[c], sum.lower[c], upper, lower, beta, how & ADD_Y ? y + at : NULL, how);
        }
    }
}

/* A tile in (y, z) is followed through all times, so that its neighbours in time are still in cache. */
TARGET static void sweep(const Block *block, const double *x, double *out, double alpha, double beta,
                         const double *y, int part, int parts)
{
    const Block b = *block;
    const ptrdiff_t rows = at_most(TILE_PLANE_SITES / b.extent[X] + 1, b.extent[Y]);
    const ptrdiff_t planes = TILE_SITES / at_most(rows * b.extent[X], TILE_PLANE_SITES);
    const ptrdiff_t tiles_in_y = (b.extent[Y] - 1) / rows + 1, tiles_in_z = (b.extent[Z] - 1) / planes + 1;
    const ptrdiff_t slices = tiles_in_y * tiles_in_z * b.extent[T];
    const int stream = b.stream && y != out && (uintptr_t)out % sizeof(double[COLOUR]) == 0;
    const int how = (y ? ADD_Y : 0) | (stream ? STREAM : 0);
    for (ptrdiff_t slice = slices * part / parts; slice < slices * (part + 1) / parts; slice++) {
        const ptrdiff_t tile = slice / b.extent[T], y0 = tile / tiles_in_z * rows, z0 = tile % tiles_in_z * planes;
        for (ptrdiff_t iz = z0; iz < at_most(z0 + planes, b.extent[Z]); iz++)
            for (ptrdiff_t iy = y0; iy < at_most(y0 + rows, b.extent[Y]); iy++)
                switch (how) {
#define ROW(flags) case flags: sweep_row(&b, x, out, alpha, beta, y, iy, iz, slice % b.extent[T], flags); break
                    ROW(0);
                    ROW(ADD_Y);
                    ROW(STREAM);
                    ROW(ADD_Y | STREAM);
                }
    }
    __atomic_thread_fence(__ATOMIC_SEQ_CST); /* without it, streamed stores may reach other cores late */
}

/* Runs over the sites with coordinate 0 in direction mu. The opposite face lies `across` sites further. */
#define EACH_FACE_SITE(site, b, mu)                                                            \
    for (ptrdiff_t run = stride_of(b, mu), across = run * ((b)->extent[mu] - 1), start = 0;    \
         start < volume_of(b); start += run + across)                                          \
        for (ptrdiff_t site = start; site < start + run; site++)

INLINE ptrdiff_t face_size(const Block *b, int mu)
{
    return b->split[mu] ? volume_of(b) / b->extent[mu] * HALF_SPINOR : 0;
}

INLINE double *pack_direction(const Block *b, const double *x, double *forward, int mu)
{
    double *backward = forward + face_size(b, mu);
    if (b->split[mu])
        EACH_FACE_SITE(site, b, mu) {
            Sum r[3];
            hop(r, b->links + (site + across) * SITE_LINKS + mu * LINK, x + (site + across) * SPINOR, mu, BACKWARD);
            EACH_COLOUR(c) {
                store_half(forward + c * HALF_COLOUR, project(x + site * SPINOR + c * COLOUR, mu, FORWARD));
                store_sum(backward + c * HALF_COLOUR, r[c]);
            }
            forward += HALF_SPINOR, backward += HALF_SPINOR;
        }
    return backward;
}

TARGET static void pack(const Block *b, const double *x, double *halo)
{
    halo = pack_direction(b, x, halo, X);
    halo = pack_direction(b, x, halo, Y);
    halo = pack_direction(b, x, halo, Z);
    pack_direction(b, x, halo, T);
}

INLINE void add_remote_hop(const Block *b, double *out, const Sum r[3], int mu, int s, double alpha)
{
    static const double zero[HALF_COLOUR];
    double a = -alpha / 2 * (mu != T ? 1 : s == FORWARD ? b->fugacity : 1 / b->fugacity);
    EACH_COLOUR(c) {
        double *colour = out + c * COLOUR;
        store_colour(colour, r[c], lift(load_sum(zero), r[c], mu, s), a, a * b->lower_sign, 1, colour, ADD_Y);
    }
}

INLINE const double *unpack_direction(const Block *b, const double *forward, double *out, int mu, double alpha)
{
    const double *backward = forward + face_size(b, mu);
    if (b->split[mu])
        EACH_FACE_SITE(site, b, mu) {
            Half h[3];
            Sum r[3];
            EACH_COLOUR(c) h[c] = load_half(forward + c * HALF_COLOUR);
            multiply(r, b->links + (site + across) * SITE_LINKS + mu * LINK, h, 0);
            add_remote_hop(b, out + (site + across) * SPINOR, r, mu, FORWARD, alpha);
            EACH_COLOUR(c) r[c] = load_sum(backward + c * HALF_COLOUR);
            add_remote_hop(b, out + site * SPINOR, r, mu, BACKWARD, alpha);
            forward += HALF_SPINOR, backward += HALF_SPINOR;
        }
    return backward;
}

TARGET static void unpack(const Block *block, const double *halo, double *out, double alpha)
{
    const Block local = *block, *b = &local;
    halo = unpack_direction(b, halo, out, X, alpha);
    halo = unpack_direction(b, halo, out, Y, alpha);
    halo = unpack_direction(b, halo, out, Z, alpha);
    unpack_direction(b, halo, out, T, alpha);
}

const Kernels KERNELS = {pack, sweep, unpack};
