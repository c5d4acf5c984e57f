"""A few eigenpairs of an operator, by thick-restart Arnoldi (Stewart's Krylov-Schur method)."""

from collections.abc import Callable

import numpy as np

from distrec.arrays import Array, aligned_empty
from distrec.errors import InputError
from distrec.krylov.algebra.blocks import norm
from distrec.krylov.algebra.operator import Operator
from distrec.krylov.algebra.small_matrix import SmallMatrix
from distrec.krylov.bases.arnoldi import Arnoldi

LEFTMOST_BASIS, _MOST_CYCLES = 30, 3000
_RIVAL_TOLERANCE = 1e-5


class KrylovSchur:
    """Cycles of Arnoldi steps, each of which starts from the best Ritz vectors so far. All methods are collective.

    Parameters
    ----------
    remoteness : callable
        From eigenvalues to numbers. The eigenvalues with the lowest are wanted.

    Attributes
    ----------
    values, residuals : ndarray
        The Ritz values of the last cycle, the most wanted first, and the norms of their vectors' residuals.
    steps : int
        The Arnoldi steps so far.
    """

    def __init__(self, A: Operator, start: Array, storage: Array, remoteness: Callable[[Array], Array]) -> None:
        self.arnoldi, self.remoteness = Arnoldi(A, start / norm(A.comm, start), storage), remoteness
        self.values = self.residuals = np.zeros(0)
        self.steps, self._seed = 0, 100

    def cycle(self, wanted: int) -> None:
        """Restart with the wanted Ritz vectors and about half of the others, and fill the basis."""
        arnoldi = self.arnoldi
        if arnoldi.j == arnoldi.capacity:
            self.keep(min((wanted + arnoldi.capacity) // 2, arnoldi.capacity - 1))
        while arnoldi.j < arnoldi.capacity:
            if arnoldi.invariant:
                self.look_elsewhere()
            arnoldi.step()
            self.steps += 1
        H = arnoldi.H.astype(complex)
        values, vectors = np.linalg.eig(H[:-1])
        order = np.argsort(self.remoteness(values), kind="stable")
        self.values, self.residuals = arnoldi.A.comm.agree((values[order], np.abs(H[-1] @ vectors[:, order])))

    def keep(self, count: int) -> Array:
        """Shrink the basis to the Schur vectors of the most wanted Ritz values, and return them."""
        arnoldi = self.arnoldi
        small = SmallMatrix(arnoldi.H[:-1].astype(complex), hermitian=False)
        Y = small.invariant_subspace(np.argsort(self.remoteness(small.values), kind="stable")[:count])
        arnoldi.restart(arnoldi.A.comm.agree(Y).astype(arnoldi.storage.dtype))
        return arnoldi.V[:-1]

    def look_elsewhere(self) -> None:
        """Take the basis as converged, and go on from a new random vector.

        A Krylov space holds only one eigenvector of a multiple eigenvalue. This finds the next.
        """
        self._seed += 1
        self.arnoldi.go_on_from(self.arnoldi.A.random(self._seed))


def leftmost_eigenvalue(A: Operator, rtol: float = 1e-13, rivals: int = 3) -> complex:
    """The eigenvalue with the smallest real part, to a residual of rtol |A|. Collective.

    The next `rivals` Ritz values must converge too, loosely, lest one of them overtake it.
    """
    start = A.random(1)
    solver = KrylovSchur(A, start, aligned_empty((LEFTMOST_BASIS, A.size), start.dtype), np.real)
    for _ in range(_MOST_CYCLES):
        solver.cycle(0)
        residuals = solver.residuals / A.comm.agree(solver.arnoldi.norm)
        if residuals[0] <= rtol and np.all(residuals[1 : 1 + rivals] <= _RIVAL_TOLERANCE):
            return complex(solver.values[0])
    raise InputError(f"the leftmost eigenvalue did not converge in {_MOST_CYCLES} restarts.")
