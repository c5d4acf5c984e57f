"""The Ritz update of the recycled space (section 8)."""

import numpy as np

from distrec.arrays import Array
from distrec.krylov.algebra.small_matrix import SmallMatrix
from distrec.krylov.functions.base import Function
from distrec.krylov.rfom.projection import Projection
from distrec.krylov.rfom.recycled_space import RecycledSpace


def next_space(projection: Projection, f: Function, k: int, harmonic: bool = False) -> RecycledSpace | None:
    """The span of the k Ritz vectors that matter most to f. Collective.

    Its basis is one of Schur vectors, which stay orthonormal where eigenvectors would be nearly parallel.
    The projection's own recycled space is overwritten.
    """
    small = _harmonic(projection) if harmonic else projection.small
    Y = projection.krylov.A.comm.agree(_graded(projection, leading_vectors(small, f, k)))
    return projection.restricted_to(Y, k) if Y.shape[1] else None


def leading_vectors(small: SmallMatrix, f: Function, k: int) -> Array:
    """At most k Schur vectors, for the eigenvalues that matter most to f."""
    order = np.argsort(f.remoteness(small.values), kind="stable")
    count = k
    # A conjugate pair at the cut stays out whole.
    while (Y := small.invariant_subspace(order[:count])).shape[1] > k:
        count -= 1
    return Y


def _graded(projection: Projection, Y: Array) -> Array:
    """Another orthonormal basis, in which the directions that are formed with much cancellation stand alone.

    Their rounding errors would otherwise reach every vector, and spoil the eigenvectors that have converged.
    """
    return Y @ np.linalg.svd(projection.noise(Y), full_matrices=False)[2].conj().T if Y.shape[1] else Y


def _harmonic(projection: Projection) -> SmallMatrix:
    """The matrix whose eigenpairs solve (A W)* (A W g - theta W g) = 0, namely G + G^-* R* R."""
    G, j = projection.small.G, projection.krylov.j
    RR = np.zeros_like(G)
    RR[j - 1 :, j - 1 :] = projection.residual_gram(np.eye(len(G), dtype=G.dtype)[:, j - 1 :])
    return SmallMatrix(G + np.linalg.lstsq(G.conj().T, RR, rcond=None)[0], hermitian=False)
