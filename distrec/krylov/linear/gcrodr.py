"""GMRES with a recycled space, for many right-hand sides of one matrix.

This is GCRO-DR (Parks, de Sturler, Mackey, Johnson and Maiti, SIAM J. Sci. Comput. 28, 2006). It keeps vectors Y,
which approximate the eigenvectors of the smallest eigenvalues, with orthonormal C = A Y. Each cycle minimises the
residual over Y and a Krylov space of (I - C C*) A.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from distrec.arrays import Array, aligned_empty
from distrec.krylov.algebra.blocks import chunks, combine, expand, inner, norm
from distrec.krylov.algebra.operator import Operator
from distrec.krylov.bases.arnoldi import Arnoldi


class GcroDr:
    """Rough solutions of A x = b, in the precision of A. All methods are collective.

    Parameters
    ----------
    k, length : int
        The most vectors in Y, and the most steps in a cycle.
    """

    def __init__(self, A: Operator, k: int, length: int) -> None:
        self._A, self._k, self._length = A, k, length
        self._Y, self._basis = aligned_empty((k, A.size), A.dtype), aligned_empty((k + length + 1, A.size), A.dtype)
        self._held = 0  # the vectors in Y. As many rows of the basis are C

    @property
    def space(self) -> tuple[Array, Array]:
        """Y and C."""
        return self._Y[: self._held], self._basis[: self._held]

    def resume(self, Y: Array, C: Array) -> None:
        if len(Y) <= self._k:
            self._held = len(Y)
            self._Y[: len(Y)], self._basis[: len(Y)] = Y, C

    def solve(self, b: Array, rtol: float, max_steps: int, note: Callable[[float], None]) -> tuple[Array, float]:
        """x, and its relative residual. That is within rtol, unless the steps ran out or stopped helping.

        `note` gets the relative residual after each step.
        """
        comm, x, r = self._A.comm, np.zeros_like(b), b
        size = residual = comm.agree(norm(comm, b))
        while max_steps > 0 and residual > rtol * size:
            before, length = residual, min(self._length, max_steps)
            correction, r, residual, steps = self._cycle(r, rtol * size, length, lambda left: note(left / size))
            x += correction
            max_steps -= steps
            if not residual < 0.9 * before:
                break
        return x, residual / size if size else 0.0

    def _cycle(
        self, r: Array, atol: float, length: int, note: Callable[[float], None]
    ) -> tuple[Array, Array, float, int]:
        """A correction, its residual, the norm of that, and the steps. It then updates Y and C.

        The Arnoldi process starts with C in its basis, so A [Y, V_j] = [C, V_j+1] G for G = [[I, C* A V_j], [0, H_j]].
        """
        comm, k = self._A.comm, self._held
        arnoldi = Arnoldi.after(self._A, self._basis[: k + length + 1], k)
        start = arnoldi.go_on_from(r).astype(complex)
        while True:
            arnoldi.step()
            G, right = arnoldi.H.astype(complex), np.pad(start, (0, arnoldi.j - k))
            G[:k, :k] = np.eye(k)
            y = comm.agree(np.linalg.lstsq(G, right, rcond=None)[0])
            note(residual := comm.agree(float(np.linalg.norm(right - G @ y))))
            if residual <= atol or arnoldi.exhausted:
                break
        with comm.stopwatch("recycling"):
            V = arnoldi.V
            x, r = expand(y.astype(r.dtype), self._Y[:k], V[k:-1]), expand((right - G @ y).astype(r.dtype), V)
            if self._k:
                self._update(V, G)
        return x, r, residual, arnoldi.j - k

    def _update(self, V: Array, G: Array) -> None:
        """Y becomes the harmonic Ritz vectors of the smallest harmonic Ritz values, in W = [Y, V_j]."""
        comm, k, Y = self._A.comm, self._held, self._Y[: self._held]
        VW = np.eye(len(G), len(G) - 1, dtype=complex)
        VW[:, :k] = comm.sum(inner(V, Y))
        # With G = Q R, the inverses of those values are the eigenvalues of Q* V* W R^-1.
        with np.errstate(all="ignore"):
            Q, R = np.linalg.qr(G)
            inverse = np.linalg.pinv(R)
            T, Z = scipy.linalg.schur(Q.conj().T @ VW @ inverse, output="complex")
        wanted = np.isin(np.arange(len(T)), np.argsort(-np.abs(T.diagonal()))[: self._k])
        Z = scipy.linalg.lapack.ztrsen(wanted, T, Z, job="N")[1][:, : np.count_nonzero(wanted)]
        to_Y, to_C = comm.agree(((inverse @ Z).astype(V.dtype), (Q @ Z).astype(V.dtype)))
        self._held = held = to_Y.shape[1]
        for part in chunks(self._A.size):
            self._Y[:held, part], self._basis[:held, part] = combine(part, to_Y, Y, V[k:-1]), combine(part, to_C, V)
