"""The Lanczos process, for a Hermitian operator whose basis would cost too much to orthogonalise or store."""

import math

import numpy as np
import scipy.linalg

from distrec.arrays import Array, aligned_empty
from distrec.errors import InputError
from distrec.krylov.algebra.blocks import chunks, combine
from distrec.krylov.algebra.operator import EPS
from distrec.krylov.algebra.small_matrix import SmallMatrix
from distrec.krylov.algebra.tridiagonal import LongTridiagonal, Tridiagonal
from distrec.krylov.bases.arnoldi import Arnoldi

# A test takes all eigenvectors of the tridiagonal matrix, in a time that grows at least like j^2.
MOST_STEPS = 8000


class Lanczos:
    """Goes on from an Arnoldi process, with three-term recurrences and two scalar reductions a step.

    The basis loses its orthogonality, but A V_j = V_{j+1} T still holds to rounding, and f(A)b and its
    error estimate need no more (Druskin, Greenbaum and Knizhnerman, SIAM J. Sci. Comput. 19, 1998).
    Once the storage is full, its last three rows become a ring buffer, and `expand` makes the lost vectors again.
    The eigenvectors of T are stored only up to the order `stores_up_to`.
    """

    def __init__(self, arnoldi: Arnoldi, storage: Array, max_steps: int, stores_up_to: int = MOST_STEPS) -> None:
        self.A, self.j, self.norm, self.invariant = arnoldi.A, arnoldi.j, arnoldi.norm, arnoldi.invariant
        self.products = arnoldi.products
        self._storage, self._max_steps = storage, min(max_steps, MOST_STEPS)
        self._alpha: list[float] = arnoldi.H.diagonal().real.tolist()
        self._beta: list[float] = arnoldi.H.diagonal(-1).real.tolist()
        self._kept, self._stores_up_to = len(self._storage) - 3, stores_up_to
        self._seed: Array | None = None

    @staticmethod
    def last_handover(storage: Array) -> int:
        """The last Arnoldi step after which the recurrence can take over. Later vectors are in the ring."""
        return len(storage) - 3

    @property
    def newest(self) -> Array:
        return self._vector(self.j)

    @property
    def remainder(self) -> float:
        return self._beta[-1]

    @property
    def last_column(self) -> Array:
        return np.array([*self._beta[-2:-1], self._alpha[-1], self._beta[-1]])

    @property
    def exhausted(self) -> bool:
        return self.invariant or self.j >= self._max_steps

    def projected(self) -> SmallMatrix:
        kind = Tridiagonal if self.j <= self._stores_up_to else LongTridiagonal
        return kind(np.array(self._alpha), np.array(self._beta[:-1]))

    def step(self) -> None:
        """Collective."""
        comm, j = self.A.comm, self.j
        if j == self._kept + 2:  # the next vector overwrites the first of the ring
            self._seed = self._vector(self._kept).copy()
        v, w = self._vector(j), self._begin(j)
        with comm.stopwatch("orthogonalisation"):
            alpha = float(comm.sum(np.vdot(v, w).real))
            beta = math.sqrt(comm.sum(_subtract(w, alpha, v)))
            if not math.isfinite(beta):
                raise InputError("a product with the matrix gave NaN or infinite entries.")
            self.norm = max(self.norm, math.hypot(alpha, beta, *self._beta[-1:]))
            self.invariant = comm.agree(beta <= 4 * EPS * self.norm)
            w *= 0 if self.invariant else 1 / beta
        self._alpha.append(alpha)
        self._beta.append(0.0 if self.invariant else beta)
        self.j += 1

    def expand(self, y: Array) -> Array:
        """V_j y. Vectors that were overwritten are made again, by the very same operations. Collective."""
        stored = self.j if self._seed is None else self._kept
        x = aligned_empty((self.A.size,), np.result_type(y, self._storage))
        for part in chunks(x.size):
            x[part] = combine(part, y[:stored], self._storage[:stored]) if stored else 0
        if self._seed is not None:
            self._vector(stored)[...] = self._seed
            for j in range(stored, self.j):
                _subtract(x, -y[j], self._vector(j))
                w = self._begin(j)
                _subtract(w, self._alpha[j], self._vector(j))
                w *= 1 / self._beta[j] if self._beta[j] else 0
        return x

    def _vector(self, i: int) -> Array:
        return self._storage[i if i < self._kept else self._kept + (i - self._kept) % 3]

    def _begin(self, j: int) -> Array:
        """A v_j - beta_{j-1} v_{j-1}, in the place of the next vector."""
        w = self._vector(j + 1)
        before = (-self._beta[j - 1], self._vector(j - 1)) if j else (0, None)
        self.products.for_step(j).apply(self._vector(j), w, 1, *before)
        return w


def _subtract(w: Array, alpha: complex, v: Array) -> float:
    """w -= alpha v. Returns this rank's part of the new |w|^2."""
    square, axpy = 0.0, scipy.linalg.get_blas_funcs("axpy", (w, v))
    for part in chunks(w.size, 1):
        w[part] = axpy(v[part], w[part], a=-alpha)
        square += np.vdot(w[part], w[part]).real
    return square
