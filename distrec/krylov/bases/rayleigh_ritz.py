"""The Rayleigh-Ritz step on orthonormal vectors U, in its three parts. None stores A U. All are collective."""

from collections.abc import Callable

import numpy as np

from distrec.arrays import Array
from distrec.krylov.algebra import Operator, Vectors, norm


def projected(A: Operator, U: Vectors) -> Array:
    """T = U* A U"""
    return np.transpose([U.inner(A @ u) for u in U]).astype(complex)


def diagonalise(A: Operator, U: Vectors, T: Array, remoteness: Callable[[Array], Array], zero: float = 0) -> Array:
    """Turn U into unit Ritz vectors, the least remote first, and return their values.

    Those up to `zero` count as one multiple eigenvalue, whose vectors might otherwise come out nearly parallel.
    """
    values, X = np.linalg.eigh((T + T.conj().T) / 2) if A.hermitian else np.linalg.eig(T)
    order = np.argsort(remoteness(values), kind="stable")
    values, X, zeros = values[order], X[:, order], np.count_nonzero(np.abs(values) <= zero)
    X[:, :zeros] = np.linalg.qr(X[:, :zeros])[0]
    values, X = A.comm.agree((values, X))
    U.combine(X)
    return values


def residuals_of(A: Operator, U: Vectors, T: Array) -> Array:
    """The norms of the columns of A U - U T. For a diagonal T, give its diagonal."""
    T = T.astype(U.dtype)
    return np.array([norm(A.comm, A @ u - (U @ t if t.ndim else t * u)) for u, t in zip(U, T.T, strict=True)])
