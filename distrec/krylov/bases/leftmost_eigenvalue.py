"""The leftmost eigenvalue of an operator, by thick-restart Arnoldi (Stewart's Krylov-Schur method)."""

import numpy as np

from distrec.arrays import aligned_empty
from distrec.errors import InputError
from distrec.krylov.algebra.blocks import norm
from distrec.krylov.algebra.operator import Operator
from distrec.krylov.algebra.small_matrix import SmallMatrix
from distrec.krylov.bases.arnoldi import Arnoldi

BASIS, _KEPT, _CYCLES = 30, 12, 3000
_RIVAL_TOLERANCE = 1e-5


def leftmost_eigenvalue(A: Operator, rtol: float = 1e-13, rivals: int = 3) -> complex:
    """The eigenvalue with the smallest real part, to a residual of rtol |A|. Collective.

    The next `rivals` Ritz values must converge too, loosely, lest one of them overtake it.
    """
    start = A.random(1)
    arnoldi = Arnoldi(A, start / norm(A.comm, start), aligned_empty((BASIS, A.size), start.dtype))
    for _ in range(_CYCLES):
        while not arnoldi.exhausted:
            arnoldi.step()
        values, vectors = np.linalg.eig(arnoldi.H[:-1])
        order = np.argsort(values.real)
        residuals = np.abs(arnoldi.H[-1] @ vectors[:, order]) / arnoldi.norm
        if A.comm.agree(residuals[0] <= rtol and np.all(residuals[1 : 1 + rivals] <= _RIVAL_TOLERANCE)):
            return complex(A.comm.agree(values[order[0]]))
        small = SmallMatrix(arnoldi.H[:-1].copy(), hermitian=False)
        arnoldi.restart(A.comm.agree(small.invariant_subspace(np.argsort(small.values.real)[:_KEPT])))
    raise InputError(f"the leftmost eigenvalue did not converge in {_CYCLES} restarts.")
