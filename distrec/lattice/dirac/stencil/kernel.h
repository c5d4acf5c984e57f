/* The stencil, written once in the compiler's generic vectors. A path includes this file for each of its kernels,
 * after defining
 *
 *   PATH, TARGET   its name, and the attribute that lets a function use its instructions
 *   REAL, LANES    the precision, and the complex numbers in a register. `rough` is float with short links
 *   X86(name)      optionally, the x86 intrinsic of that name for this width and precision,
 *   X86_PERMUTE    and with it the one that moves 32-bit words by a vector of indices
 *
 * and gets the Kernel named kernel_REAL_LANES. Directions and signs are constants wherever the small functions are
 * inlined, so their branches vanish.
 *
 * Never put a run-time test around a vector addition alone. GCC 12 may turn that into an AVX-512 mask which covers
 * one lane. Optional terms here are loops or stores, which it cannot convert. */
#include "stencil.h"

#ifndef OWN
#define JOIN(name, real, lanes) name##_##real##_##lanes
#define EXPAND(name, real, lanes) JOIN(name, real, lanes)
#define OWN(name) EXPAND(name, REAL, LANES)

#define Vector OWN(Vector)
#define Indices OWN(Indices)
#define Words OWN(Words)
#define moved OWN(moved)
#define turn OWN(turn)
#define twice OWN(twice)
#define times_plus_turned OWN(times_plus_turned)
#define store_past_cache OWN(store_past_cache)
#define hop OWN(hop)
#define prefetch OWN(prefetch)
#define add_G OWN(add_G)
#define project OWN(project)
#define entry_of OWN(entry_of)
#define multiply OWN(multiply)
#define lift OWN(lift)
#define add_direction OWN(add_direction)
#define add_clover_block OWN(add_clover_block)
#define finish_site OWN(finish_site)
#define sweep_row OWN(sweep_row)
#define sweep OWN(sweep)
#define pack_direction OWN(pack_direction)
#define pack OWN(pack)
#define add_remote_hop OWN(add_remote_hop)
#define unpack_direction OWN(unpack_direction)
#define unpack OWN(unpack)

#define INTEGER_LIKE_float int32_t
#define INTEGER_LIKE_rough int32_t
#define INTEGER_LIKE_double int64_t
#define EVEN_TWICE_float moveldup
#define EVEN_TWICE_rough moveldup
#define EVEN_TWICE_double movedup
#define EVEN_TWICE_OF(real) EVEN_TWICE_##real
#define EVEN_TWICE(real) EVEN_TWICE_OF(real)
#define LINK_BYTES_float 4
#define LINK_BYTES_rough 2
#define LINK_BYTES_double 8
#define LINK_BYTES_OF(real) LINK_BYTES_##real
#define LINK_BYTES_FOR(real) LINK_BYTES_OF(real)
#define LINK_BYTES LINK_BYTES_FOR(REAL)
#define LINK_SCALE (LINK_BYTES == 2 ? 65536.0 * SHORT_ONE : 1) /* the factor by which `entry_of` is too large */
#define REGISTERS(entries) ((entries) * LINK_BYTES / (int)sizeof(REAL)) /* those that entries of links fill */
#define INLINE TARGET static inline __attribute__((always_inline))
#define EACH(i, count) _Pragma("GCC unroll 12") for (int i = 0; i < (count); i++)
#define SOON (2 * WIDEST / (ptrdiff_t)sizeof(Vector)) /* how many sites ahead to prefetch */
#define FETCH(p, count) \
    EACH(line, (int)((count) * sizeof(Vector) + 63) / 64) __builtin_prefetch((const char *)(p) + 64 * line)
#define AT_MOST(n, limit) ((n) < (limit) ? (n) : (limit))

/* A list with the pair (i, j) for each lane, where i and j grow by `step` from lane to lane. */
#define PAIRS_1(i, j, step) i, j
#define PAIRS_2(i, j, step) PAIRS_1(i, j, step), PAIRS_1(i + step, j + step, step)
#define PAIRS_4(i, j, step) PAIRS_2(i, j, step), PAIRS_2(i + 2 * step, j + 2 * step, step)
#define PAIRS_8(i, j, step) PAIRS_4(i, j, step), PAIRS_4(i + 4 * step, j + 4 * step, step)
#define PAIRS_OF(lanes) PAIRS_##lanes
#define PAIRS_FOR(lanes) PAIRS_OF(lanes)
#define PAIRS PAIRS_FOR(LANES)

/* PARTS(z, i, j) has part i of each complex number as its real part, and part j as its imaginary part. */
#ifdef __clang__
#define PARTS(z, i, j) __builtin_shufflevector(z, z, PAIRS(i, j, 2))
#else
#define PARTS(z, i, j) __builtin_shuffle(z, (Indices){PAIRS(i, j, 2)})
#endif

/* Runs over the sites with coordinate 0 in direction mu. The opposite face lies `across` sites further. */
#define EACH_FACE_SITE(site, b, mu)                                                         \
    for (ptrdiff_t run = stride_of(b, mu), across = run * ((b)->extent[mu] - 1), start = 0; \
         start < volume_of(b); start += run + across)                                       \
        for (ptrdiff_t site = start; site < start + run; site++)

typedef float rough;

/* The bytes of the spinors in a tile at one time, and at most in one of its planes. */
enum { TILE_BYTES = 1600000, TILE_PLANE_BYTES = 300000 };

/* Where a site's neighbour is: so many bytes further in a spinor field, unless another rank holds all its lanes. */
typedef struct {
    ptrdiff_t bytes;
    enum { SAME_LANE, OTHER_LANE, REMOTE } kind;
} Neighbour;

static inline Neighbour neighbour(const Block *b, ptrdiff_t coordinate, int mu, int s, ptrdiff_t register_bytes)
{
    const ptrdiff_t last = b->extent[mu] - 1, step = -s * stride_of(b, mu) * SPINOR * register_bytes;
    if (coordinate != (s == FORWARD ? last : 0))
        return (Neighbour){step, SAME_LANE};
    return (Neighbour){-last * step, b->cuts[mu] > 1 ? OTHER_LANE : b->split[mu] ? REMOTE : SAME_LANE};
}

static inline int has_parity(const Block *b, ptrdiff_t site, int parity)
{
    return parity == EVERY_SITE ||
           (site % b->extent[X] + site / stride_of(b, Y) % b->extent[Y] + site / stride_of(b, Z) % b->extent[Z] +
            site / stride_of(b, T)) % 2 == parity;
}
#endif

typedef REAL Vector __attribute__((vector_size(2 * LANES * sizeof(REAL)), aligned(4), may_alias));
typedef EXPAND(INTEGER, LIKE, REAL) Indices __attribute__((vector_size(sizeof(Vector))));
typedef int32_t Words __attribute__((vector_size(sizeof(Vector)), aligned(4), may_alias));

/* sum + s i z */
INLINE Vector turn(Vector sum, Vector z, int s) { return sum + PARTS(z, 1, 0) * (Vector){PAIRS(-s, s, 0)}; }

/* Four operations that x86 has an instruction for, which compilers do not find by themselves:
 *   PERMUTE            words by their indices
 *   twice              the real (0) or imaginary (1) parts of *z in both places. It may read one number beyond *z
 *   times_plus_turned  a b + s i z, with a and b multiplied part by part
 *   store_past_cache */
#ifdef X86
#define PERMUTE(z, from) X86_PERMUTE(z, from)
INLINE Vector twice(const Vector *z, int part)
{
    return X86(EVEN_TWICE(REAL))(*(const Vector *)((const REAL *)z + part));
}
INLINE Vector times_plus_turned(Vector a, Vector b, Vector z, int s)
{
    return s > 0 ? X86(fmaddsub)(a, b, PARTS(z, 1, 0)) : X86(fmsubadd)(a, b, PARTS(z, 1, 0));
}
INLINE void store_past_cache(Vector *p, Vector z) { X86(stream)((REAL *)p, z); }
#else
#ifdef __clang__
#define PERMUTE __builtin_shufflevector
#else
#define PERMUTE __builtin_shuffle
#endif
INLINE Vector twice(const Vector *z, int part) { return part ? PARTS(*z, 1, 1) : PARTS(*z, 0, 0); }
INLINE Vector times_plus_turned(Vector a, Vector b, Vector z, int s) { return turn(a * b, z, s); }
INLINE void store_past_cache(Vector *p, Vector z) { *p = z; }
#endif

INLINE Vector moved(Vector z, const Move *move)
{
    const Words from = *(const Words *)move->from, keep = *(const Words *)move->keep;
    return (Vector)((LANES > 1 ? (Words)PERMUTE((Words)z, from) : (Words)z) & keep);
}

/* out = sum + s G h */
INLINE void add_G(Vector out[HALF], const Vector sum[HALF], const Vector h[HALF], int mu, int s)
{
    EACH(c, 3) {
        const Vector a = sum[c], b = sum[3 + c], first = h[c], second = h[3 + c];
        switch (mu) {
        case X: out[c] = turn(a, first, -s), out[3 + c] = turn(b, second, s); break;
        case Y: out[c] = s > 0 ? a - second : a + second, out[3 + c] = s > 0 ? b + first : b - first; break;
        case Z: out[c] = turn(a, second, -s), out[3 + c] = turn(b, first, -s); break;
        default: out[c] = s > 0 ? a - first : a + first, out[3 + c] = s > 0 ? b - second : b + second;
        }
    }
}

INLINE void project(Vector h[HALF], const Vector *psi, int mu, int s) { add_G(h, psi, psi + HALF, mu, s); }

/* sum += (r, s G* r) */
INLINE void lift(Vector sum[SPINOR], const Vector r[HALF], int mu, int s)
{
    EACH(i, HALF) sum[i] += r[i];
    add_G(sum + HALF, sum + HALF, r, mu, mu == T ? s : -s);
}

/* The real (0) or imaginary (1) part of entry i of a site's links, in both places. */
INLINE Vector entry_of(const Vector *links, int i, int part)
{
#if LINK_BYTES == 2
    const Words both = (Words)twice(links + i / 2, i % 2);
    return __builtin_convertvector(part ? both << 16 : both, Vector);
#else
    return twice(links + i, part);
#endif
}

/* r = U h, or U* h, for a site's link in direction mu. The products with its real and imaginary parts are summed
 * apart. */
INLINE void multiply(Vector r[HALF], const Vector *links, int mu, const Vector h[HALF], int dagger)
{
    EACH(row, 3) {
        const int u = mu * LINK + (dagger ? row : 3 * row), v = u + (dagger ? 3 : 1), w = v + (dagger ? 3 : 1);
        EACH(spin, 2) {
            const Vector *g = h + 3 * spin;
            const Vector im =
                entry_of(links, u, 1) * g[0] + entry_of(links, v, 1) * g[1] + entry_of(links, w, 1) * g[2];
            r[3 * spin + row] = times_plus_turned(entry_of(links, u, 0), g[0], im, dagger ? -1 : 1) +
                                entry_of(links, v, 0) * g[1] + entry_of(links, w, 0) * g[2];
        }
    }
}

/* r = the half spinor that hops from a neighbour to the site whose spinor and links these are. */
INLINE void hop(Vector r[HALF], const Block *b, const Vector *psi, const Vector *links, Neighbour n, int mu, int s)
{
    Vector h[HALF];
    if (n.kind == REMOTE) {
        EACH(i, HALF) r[i] = (Vector){0};
        return;
    }
    project(h, (const Vector *)((const char *)psi + n.bytes), mu, s);
    if (s == FORWARD && n.kind == OTHER_LANE)
        EACH(i, HALF) h[i] = moved(h[i], &b->moves[mu].from_ahead);
    const ptrdiff_t bytes = s == FORWARD ? 0 : (n.bytes >> (LINK_BYTES == 2)) * (SITE_LINKS / SPINOR);
    multiply(r, (const Vector *)((const char *)links + bytes), mu, h, s == BACKWARD);
    if (s == BACKWARD && n.kind == OTHER_LANE)
        EACH(i, HALF) r[i] = moved(r[i], &b->moves[mu].from_behind);
}

/* The two hops in a direction are lifted together, which halves the shuffles. */
INLINE void add_direction(Vector sum[SPINOR], const Block *b, const Vector *psi, const Vector *links,
                          Neighbour ahead, Neighbour behind, int mu, const REAL time_weights[2])
{
    Vector forward[HALF], backward[HALF], difference[HALF];
    hop(forward, b, psi, links, ahead, mu, FORWARD);
    hop(backward, b, psi, links, behind, mu, BACKWARD);
    EACH(i, HALF) {
        const Vector f = forward[i] * (mu == T ? time_weights[0] : 1);
        const Vector g = backward[i] * (mu == T ? time_weights[1] : 1);
        sum[i] += g + f, difference[i] = g - f;
    }
    add_G(sum + HALF, sum + HALF, difference, mu, mu == T ? 1 : -1);
}

/* A quarter of what a site shortly after this one will need from far away. The processor's own prefetching does
 * not keep up with so many streams. An address beyond the arrays does no harm. */
INLINE void prefetch(const Block *b, const Vector *psi, const Vector *links, int mu)
{
    const ptrdiff_t next = SOON, slice = stride_of(b, T), plane = stride_of(b, Z);
    FETCH(links + next * REGISTERS(SITE_LINKS) + REGISTERS(mu * LINK), REGISTERS(LINK + 1) - REGISTERS(1));
    FETCH(links + (next - slice) * REGISTERS(SITE_LINKS) + REGISTERS(T * LINK + 2 * mu), 1 + REGISTERS(2));
    FETCH(psi + (next + slice) * SPINOR + 3 * mu, 3);
    FETCH(psi + (next - slice) * SPINOR + 3 * mu, 3);
    FETCH(psi + (next + plane) * SPINOR + 3 * mu, 3);
    FETCH(links + (next - plane) * REGISTERS(SITE_LINKS) + REGISTERS(Z * LINK + 2 * mu), 1 + REGISTERS(2));
}

/* sum -= 2 C psi, for a Hermitian block C of order 6. */
INLINE void add_clover_block(Vector sum[HALF], const Vector *C, const Vector *psi)
{
    Vector g[HALF], turned[HALF];
    FETCH(C + SOON * 2 * CLOVER_BLOCK, CLOVER_BLOCK);
    EACH(i, HALF) {
        g[i] = psi[i] * (REAL)(-2 * LINK_SCALE), turned[i] = turn(-(Vector){0}, g[i], 1);
        sum[i] += twice(C + 15 + i / 2, i % 2) * g[i];
    }
    EACH(i, HALF) EACH(j, HALF) if (i < j) {
        const Vector *entry = C + i * (9 - i) / 2 + j - 1, re = twice(entry, 0), im = twice(entry, 1);
        sum[i] += re * g[j], sum[i] += im * turned[j];
        sum[j] += re * g[i], sum[j] -= im * turned[i];
    }
}

/* From the sum of the hops to the call's results, as D psi = -1/2 (hops - 2 (4 + m + clover) psi). */
INLINE void finish_site(Vector sum[SPINOR], const Block *b, const Call *call, ptrdiff_t site, int stream)
{
    static const Vector zero[SPINOR];
    const Vector *psi = call->parity == EVERY_SITE ? (const Vector *)call->x + site * SPINOR : zero;
    const REAL diagonal = -2 * LINK_SCALE * b->diagonal, upper = -call->alpha / (2 * LINK_SCALE);
    const REAL lower = upper * b->lower_sign;
    Vector *out = (Vector *)call->out + site * SPINOR;
    if (__builtin_expect(b->clover != NULL, 0))
        EACH(i, 2)
            add_clover_block(sum + i * HALF, (const Vector *)b->clover + (2 * site + i) * CLOVER_BLOCK, psi + i * HALF);
    EACH(i, SPINOR) sum[i] = (sum[i] + psi[i] * diagonal) * (i < HALF ? upper : lower);
    for (int term = 0; term < call->terms; term++) {
        const Vector *y = (const Vector *)call->y[term] + site * SPINOR;
        FETCH(y + SOON * SPINOR, SPINOR);
        EACH(i, SPINOR) sum[i] += y[i] * (REAL)call->beta[term];
    }
    if (call->total) {
        const Vector *y = (const Vector *)call->y[0] + site * SPINOR, *z = (const Vector *)call->y[1] + site * SPINOR;
        Vector *total = (Vector *)call->total + site * SPINOR;
        FETCH(total + SOON * SPINOR, SPINOR);
        EACH(i, SPINOR) total[i] += y[i] * (REAL)call->weight[0] + z[i] * (REAL)call->weight[1];
    }
    if (stream) {
        EACH(i, SPINOR) store_past_cache(out + i, sum[i]);
    } else {
        FETCH(out + SOON * SPINOR, SPINOR);
        EACH(i, SPINOR) out[i] = sum[i];
    }
}

INLINE void sweep_row(const Block *b, const Call *call, ptrdiff_t iy, ptrdiff_t iz, ptrdiff_t it, int stream)
{
    const ptrdiff_t row = iy * stride_of(b, Y) + iz * stride_of(b, Z) + it * stride_of(b, T);
    const ptrdiff_t step = call->parity == EVERY_SITE ? 1 : 2;
    const REAL time_weights[2] = {b->weights[0], b->weights[1]};
    const ptrdiff_t coordinates[4] = {0, iy, iz, it};
    Neighbour ahead[4], behind[4];
    EACH(mu, 4) {
        ahead[mu] = neighbour(b, coordinates[mu], mu, FORWARD, sizeof(Vector));
        behind[mu] = neighbour(b, coordinates[mu], mu, BACKWARD, sizeof(Vector));
    }
    for (ptrdiff_t ix = (iy + iz + it + call->parity) & (step - 1); ix < b->extent[X]; ix += step) {
        const Vector *psi = (const Vector *)call->x + (row + ix) * SPINOR;
        const Vector *links = (const Vector *)b->links + (row + ix) * REGISTERS(SITE_LINKS);
        ahead[X] = neighbour(b, ix, X, FORWARD, sizeof(Vector));
        behind[X] = neighbour(b, ix, X, BACKWARD, sizeof(Vector));
        Vector sum[SPINOR];
        EACH(i, SPINOR) sum[i] = -(Vector){0}; /* adding to -0 changes nothing, so the compiler leaves it out */
        EACH(mu, 4) {
            prefetch(b, psi, links, mu);
            add_direction(sum, b, psi, links, ahead[mu], behind[mu], mu, time_weights);
        }
        finish_site(sum, b, call, row + ix, stream);
    }
}

/* A tile in (y, z) is followed through all times, so that its neighbours in time are still in cache. */
TARGET static void sweep(const Block *block, const Call *given, int part, int parts)
{
    const Block b = *block; /* copies, which no store can alias */
    const Call call = *given;
    const ptrdiff_t row_bytes = b.extent[X] * SPINOR * sizeof(Vector);
    const ptrdiff_t rows = AT_MOST(TILE_PLANE_BYTES / row_bytes + 1, AT_MOST(b.extent[Y], b.tile));
    const ptrdiff_t planes = AT_MOST(TILE_BYTES / AT_MOST(rows * row_bytes, TILE_PLANE_BYTES), b.tile);
    const ptrdiff_t tiles_in_y = (b.extent[Y] - 1) / rows + 1, tiles_in_z = (b.extent[Z] - 1) / planes + 1;
    const ptrdiff_t slices = tiles_in_y * tiles_in_z * b.extent[T];
    const int stream = b.stream && call.y[0] != call.out && call.y[1] != call.out && (uintptr_t)call.out % WIDEST == 0;
    for (ptrdiff_t slice = slices * part / parts; slice < slices * (part + 1) / parts; slice++) {
        const ptrdiff_t tile = slice / b.extent[T], y0 = tile / tiles_in_z * rows, z0 = tile % tiles_in_z * planes;
        for (ptrdiff_t iz = z0; iz < AT_MOST(z0 + planes, b.extent[Z]); iz++)
            for (ptrdiff_t iy = y0; iy < AT_MOST(y0 + rows, b.extent[Y]); iy++)
                sweep_row(&b, &call, iy, iz, slice % b.extent[T], stream);
    }
    __atomic_thread_fence(__ATOMIC_SEQ_CST); /* without it, streamed stores may reach other cores late */
}

/* Each store writes a whole register, whose unused lanes the next one overwrites. */
INLINE void pack_direction(const Block *b, const Vector *x, const Halo *halo, int mu)
{
    const ptrdiff_t step = sizeof(Vector) / b->cuts[mu];
    char *forward = halo->forward[mu], *backward = halo->backward[mu];
    if (b->split[mu])
        EACH_FACE_SITE(site, b, mu) {
            Vector h[HALF], r[HALF];
            project(h, x + site * SPINOR, mu, FORWARD);
            EACH(i, HALF) *(Vector *)(forward + i * step) = moved(h[i], &b->moves[mu].pack_first);
            project(h, x + (site + across) * SPINOR, mu, BACKWARD);
            multiply(r, (const Vector *)b->links + (site + across) * REGISTERS(SITE_LINKS), mu, h, 1);
            EACH(i, HALF) *(Vector *)(backward + i * step) = moved(r[i], &b->moves[mu].pack_last);
            forward += HALF * step, backward += HALF * step;
        }
}

TARGET static void pack(const Block *block, const void *x, const Halo *halo)
{
    const Block b = *block;
    EACH(mu, 4) pack_direction(&b, x, halo, mu);
}

INLINE void add_remote_hop(const Block *b, Vector *out, const Vector r[HALF], int mu, int s, double alpha)
{
    const REAL upper = -alpha / (2 * LINK_SCALE) * (mu != T ? 1 : b->weights[s == BACKWARD]);
    const REAL lower = upper * b->lower_sign;
    Vector sum[SPINOR];
    EACH(i, SPINOR) sum[i] = -(Vector){0};
    lift(sum, r, mu, s);
    EACH(i, SPINOR) out[i] += sum[i] * (i < HALF ? upper : lower);
}

INLINE void unpack_direction(const Block *b, const Halo *halo, Vector *out, int mu, double alpha, int parity)
{
    const ptrdiff_t step = sizeof(Vector) / b->cuts[mu];
    const char *forward = halo->forward[mu], *backward = halo->backward[mu];
    if (b->split[mu])
        EACH_FACE_SITE(site, b, mu) {
            Vector h[HALF], r[HALF];
            if (has_parity(b, site + across, parity)) {
                EACH(i, HALF) h[i] = moved(*(const Vector *)(forward + i * step), &b->moves[mu].unpack_last);
                multiply(r, (const Vector *)b->links + (site + across) * REGISTERS(SITE_LINKS), mu, h, 0);
                add_remote_hop(b, out + (site + across) * SPINOR, r, mu, FORWARD, alpha);
            }
            if (has_parity(b, site, parity)) {
                EACH(i, HALF) r[i] = moved(*(const Vector *)(backward + i * step), &b->moves[mu].unpack_first);
                add_remote_hop(b, out + site * SPINOR, r, mu, BACKWARD, alpha);
            }
            forward += HALF * step, backward += HALF * step;
        }
}

TARGET static void unpack(const Block *block, const Halo *halo, void *out, double alpha, int parity)
{
    const Block b = *block;
    EACH(mu, 4) unpack_direction(&b, halo, out, mu, alpha, parity);
}

static const Kernel OWN(kernel) = {PATH, sizeof(REAL), LINK_BYTES, LANES, pack, sweep, unpack};

#undef REAL
#undef LANES
#undef PERMUTE
#undef X86
#undef X86_PERMUTE
