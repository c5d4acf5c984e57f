"""A rough solution of A x = b, for use as a preconditioner."""

import numpy as np

from distrec.arrays import Array, aligned_empty
from distrec.krylov.algebra.operator import Operator


def bicgstab(A: Operator, b: Array, rtol: float, max_steps: int) -> Array:
    """BiCGStab's iterate with the smallest residual, or b itself if none is better than zero. Collective.

    It is written out because SciPy's cannot sum over ranks, and PETSc may be absent.
    """
    comm = A.comm
    x, r, p, v, t, shadow = aligned_empty((6, A.size), b.dtype)
    x[...], r[...], p[...] = 0, b, b
    # With b as the shadow vector, the Wilson operator's projectors break the method down on a point source.
    A.apply(b, shadow, 0.1, 1, b)
    rho, start = comm.sum([np.vdot(shadow, r), np.vdot(r, r)])
    best, least = b.copy(), start.real
    with np.errstate(all="ignore"):
        for _ in range(max_steps):
            A.apply(p, v)
            alpha = rho / comm.sum(np.vdot(shadow, v))
            r -= alpha * v
            A.apply(r, t)
            tr, tt, rr, shadow_r, shadow_t = comm.sum(
                [np.vdot(u, w) for u, w in ((t, r), (t, t), (r, r), (shadow, r), (shadow, t))]
            )
            omega = tr / tt
            x += alpha * p
            x += omega * r
            square = comm.agree((rr - abs(tr) ** 2 / tt).real)
            if square < least:
                best[...], least = x, square
            if not square > rtol**2 * start.real:
                break
            r -= omega * t
            rho, previous = shadow_r - omega * shadow_t, rho
            p -= omega * v
            p *= rho / previous * alpha / omega
            p += r
    return best
