/* The Wilson stencil on one rank's block: what the kernels and the Python binding share.
 *
 * The block is cut into equal sub-blocks, and a vector register holds one complex number of each: a lane. A site
 * here is a site of the sub-block, and stands for all lanes. Sites run in the order (t, z, y, x), x fastest.
 *   spinor       [site][spin][colour][lane]
 *   links        [site][direction][row][column][lane], and then WIDEST spare bytes
 *   short links  [site][pair of entries][lane][entry of the pair]. An entry is a 32-bit word with the real part in its
 *                upper half and the imaginary part in its lower half, as integers with SHORT_ONE for 1
 *   clover term  [site][chirality][entry, as in clover.py][lane], and then WIDEST spare bytes
 *   half spinor  [site on a face][2][colour][lane on that face]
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
#include <stdint.h>

enum { X, Y, Z, T };
enum { FORWARD = -1, BACKWARD = 1 };
enum { EVERY_SITE = -1, EVEN, ODD };

/* Sizes in complex numbers for each lane, and that of the widest register in bytes. */
enum { SPINOR = 12, HALF = 6, LINK = 9, SITE_LINKS = 36, CLOVER_BLOCK = 18, WIDEST = 64 };
enum { SHORT_ONE = 32000 };

/* A move between lanes: 32-bit word i of the result is word from[i], and'ed with keep[i]. */
typedef struct {
    int32_t from[WIDEST / 4], keep[WIDEST / 4];
} Move;

/* The moves for one direction. A hop that leaves the sub-block lands in the next lane, or on another rank. */
typedef struct {
    Move from_ahead, from_behind; /* they zero the lanes whose neighbour another rank holds */
    Move pack_first, pack_last;   /* the lanes on the block's two faces, to the front of a register */
    Move unpack_first, unpack_last;
} Moves;

typedef struct {
    const void *links;
    const void *clover; /* or NULL */
    Moves moves[4];
    ptrdiff_t extent[4]; /* of the sub-block */
    int cuts[4];         /* the sub-blocks in each direction */
    int split[4];        /* whether the neighbours across the block's faces are on other ranks */
    int stream;          /* whether to store results past the cache, where their alignment allows it */
    ptrdiff_t tile;      /* the most rows and planes in a tile, which may have fewer to fit the cache */
    double diagonal;     /* 4 + m */
    double weights[2];   /* of the forward and the backward hop in time: exp(mu) and exp(-mu) */
    double lower_sign;   /* +1 for D, -1 for Q = Gamma5 D */
} Block;

/* out = alpha A x + the sum of beta[i] y[i], and if there is a total, total += the sum of weight[i] y[i].
 * Each y may be x or out. With a parity, only the sites whose coordinates' sum has it are written, and x counts
 * as zero on those. */
typedef struct {
    const void *x, *y[2];
    void *out, *total;
    double alpha, beta[2], weight[2];
    int terms, parity;
} Call;

/* Two faces for each split direction: the half spinors of the forward hops, and those of the backward hops, which
 * their sender has multiplied by the link. Neither rank needs a link of the other. Each face ends with WIDEST spare
 * bytes, since whole registers are loaded and stored. */
typedef struct {
    char *forward[4], *backward[4];
} Halo;

typedef struct {
    const char *path;
    int real_bytes, link_bytes, lanes;
    /* Fill the faces that the neighbouring ranks need. */
    void (*pack)(const Block *, const void *x, const Halo *);
    /* The call, less the hops from other ranks, on one of `parts` shares of the sites. */
    void (*sweep)(const Block *, const Call *, int part, int parts);
    /* Add alpha times the hops from other ranks to out. */
    void (*unpack)(const Block *, const Halo *, void *out, double alpha, int parity);
} Kernel;

static inline ptrdiff_t stride_of(const Block *b, int mu)
{
    return (mu > X ? b->extent[X] : 1) * (mu > Y ? b->extent[Y] : 1) * (mu > Z ? b->extent[Z] : 1);
}

static inline ptrdiff_t volume_of(const Block *b) { return stride_of(b, T) * b->extent[T]; }

/* The bytes of one face of a halo, for registers of this many bytes. */
static inline ptrdiff_t face_bytes(const Block *b, int mu, ptrdiff_t bytes)
{
    ptrdiff_t used = volume_of(b) / b->extent[mu] * HALF * bytes / b->cuts[mu];
    return b->split[mu] ? (used + 2 * WIDEST - 1) / WIDEST * WIDEST : 0;
}

/* Each list ends with NULL. */
extern const Kernel *const avx512_kernels[], *const avx2_kernels[], *const portable_kernels[];

#endif
