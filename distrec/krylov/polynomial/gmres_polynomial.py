"""The polynomial with which GMRES inverts a matrix, to be applied again to other vectors."""

import numpy as np

from distrec.arrays import Array, aligned_empty
from distrec.krylov.algebra.blocks import norm
from distrec.krylov.algebra.operator import Derived, Operator
from distrec.krylov.bases.arnoldi import Arnoldi
from distrec.krylov.polynomial.interpolant import Polynomial


def resolvent_polynomial(K: Operator, r: Array, rtol: float, most: int) -> Polynomial:
    """The real p of the lowest degree, from 1 to `most`, with |r - (1 - K) p(K) r| <= rtol |r|. Collective.

    Arnoldi's process on real and imaginary parts apart gives real polynomials v_j(z), with v_1 = 1, and GMRES gives
    the coefficients y of p in them. Its roots are the eigenvalues of H with a last column that y has changed.
    """
    real = _AsReal(K)
    storage = aligned_empty((most + 2, real.size), real.dtype)
    arnoldi = Arnoldi(real, r.view(real.dtype) / norm(K.comm, r), storage)
    while True:
        arnoldi.step()
        H, j = arnoldi.H.astype(float), arnoldi.j
        G, first = np.eye(j + 1, j) - H, np.eye(j + 1)[0]
        y = np.linalg.lstsq(G, first, rcond=None)[0]
        if K.comm.agree(arnoldi.exhausted or (j > 1 and bool(np.linalg.norm(first - G @ y) <= rtol))):
            break
    if j == 1 or K.comm.agree(bool(y[-1] == 0)):
        return Polynomial(1.0, -np.ones(1, complex))
    companion = H[: j - 1, : j - 1].copy()
    companion[:, -1] -= H[j - 1, j - 2] / y[-1] * y[:-1]
    at_zero = np.ones(1)
    for i in range(j - 1):
        at_zero = np.append(at_zero, -at_zero @ H[: i + 1, i] / H[i + 1, i])
    return K.comm.agree(Polynomial.with_roots(float(y @ at_zero), np.linalg.eigvals(companion)))


class _AsReal(Derived):
    """A complex matrix as a real one of twice the order. Entries that it does not write are zero."""

    def __init__(self, K: Operator) -> None:
        super().__init__(K, K.cost)
        self.size, self.global_size, self.dtype = 2 * K.size, 2 * K.global_size, np.finfo(K.dtype).dtype

    def apply(self, x: Array, out: Array, alpha: float = 1, beta: float = 0, y: Array | None = None) -> None:
        out[...] = 0
        self.base.apply(x.view(self.base.dtype), out.view(self.base.dtype))
