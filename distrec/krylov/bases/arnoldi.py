"""The Arnoldi process."""

import math

import numpy as np

from distrec.arrays import Array
from distrec.errors import InputError
from distrec.krylov.algebra.blocks import chunks, combine, expand, inner, norm
from distrec.krylov.algebra.operator import EPS, Operator
from distrec.krylov.algebra.precision import Products
from distrec.krylov.algebra.small_matrix import SmallMatrix

# One pass of Gram-Schmidt is enough if it leaves this share of the vector's length.
_LITTLE_CANCELLATION = 0.9


class Arnoldi:
    """The relation A V_j = V_{j+1} H, by classical Gram-Schmidt applied twice: two reductions a step.

    For a nearly Hermitian A, most of A v_j lies along the last two vectors. The first pass then takes only those,
    which halves the work. That ends as soon as the second pass has had to remove a large part.

    Parameters
    ----------
    start : ndarray
        The first basis vector, of norm 1.
    storage : ndarray
        Room for the basis, one vector per row.
    Attributes
    ----------
    invariant : bool
        Whether the Krylov space has stopped growing. Then v_{j+1} is zero.
    norm : float
        An estimate of the norm of A.
    """

    def __init__(self, A: Operator, start: Array, storage: Array) -> None:
        self.A, self.storage, self.products = A, storage, Products(A)
        self.capacity = min(len(storage) - 1, A.global_size)
        self.storage[0] = start
        self._H = np.zeros((self.capacity + 1, self.capacity), start.dtype, order="F")
        self.j = 0
        self.invariant = False
        self.norm = 0.0
        self._cross: list[Array] = []
        self._nearly_hermitian, self._kept = True, 0

    @classmethod
    def after(cls, A: Operator, storage: Array, known: int) -> "Arnoldi":
        """A process whose basis begins with the first rows of `storage`, which are orthonormal. Call `go_on_from`."""
        arnoldi = cls(A, storage[0], storage)
        arnoldi.j, arnoldi._nearly_hermitian = known, False
        return arnoldi

    @property
    def V(self) -> Array:
        """V_{j+1}"""
        return self.storage[: self.j + 1]

    @property
    def newest(self) -> Array:
        """v_{j+1}"""
        return self.storage[self.j]

    @property
    def H(self) -> Array:
        """The (j+1) x j Hessenberg matrix."""
        return self._H[: self.j + 1, : self.j]

    @property
    def remainder(self) -> float:
        """h_{j+1,j}"""
        return float(self._H[self.j, self.j - 1].real)

    @property
    def last_column(self) -> Array:
        """That of H, from its first entry that may be non-zero."""
        return self._H[: self.j + 1, self.j - 1]

    @property
    def exhausted(self) -> bool:
        return self.invariant or self.j == self.capacity

    def projected(self) -> SmallMatrix:
        """H_j"""
        return SmallMatrix(self.H[:-1].copy(), self.A.hermitian)

    def expand(self, y: Array) -> Array:
        """V_j y"""
        return expand(y, self.V[:-1])

    def step(self, companions: Array | None = None) -> None:
        """Add a basis vector. Collective.

        With `companions`, the step's first reduction also brings V_j* companions up to date. Asking for
        that only when it is needed lets many rows share one pass over memory.
        """
        self.products.for_step(self.j).apply(self.storage[self.j], self.storage[self.j + 1])
        with self.A.comm.stopwatch("orthogonalisation"):
            self._orthogonalise(companions)

    def _orthogonalise(self, companions: Array | None) -> None:
        comm, j = self.A.comm, self.j + 1
        V, w, h = self.storage[:j], self.storage[j], np.zeros(j, self.storage.dtype)
        first = j - 2 if self._nearly_hermitian and j > self._kept + 2 else 0
        if companions is None:
            part = comm.sum(inner(V[first:], w))
        else:
            with comm.stopwatch("recycling"):
                rows = inner(V[sum(map(len, self._cross)) :], companions)
            part, rows = comm.sum_each(inner(V[first:], w), rows)
            self._cross.append(rows)
        h[first:] = part
        correction, before, after = self._subtract_and_measure(part)
        if first and comm.agree(after < _LITTLE_CANCELLATION * before):
            self._nearly_hermitian = False
            h += correction
            correction, before, after = self._subtract_and_measure(correction)
        h += correction

        self.norm = max(self.norm, math.hypot(np.linalg.norm(h), after))
        negligible = after <= float(np.finfo(w.dtype).eps) * self.norm or 2 * after**2 < before**2
        self.invariant = comm.agree(j == self.A.global_size or negligible)
        if self.invariant:
            w[:], after = 0, 0
        else:
            for chunk in chunks(len(w), 1):
                np.multiply(w[chunk] - correction @ V[:, chunk], 1 / after, out=w[chunk])
        self._H[:j, j - 1], self._H[j, j - 1] = h, after
        self.j = j

    def _subtract_and_measure(self, h: Array) -> tuple[Array, float, float]:
        """Take these multiples of the last basis vectors from w. Returns V* w, |w|, and |w - V V* w| by Pythagoras."""
        j = self.j + 1
        w, sums = self.storage[j], np.zeros(j + 1, h.dtype)
        for chunk in chunks(len(w), len(h)):  # so that these vectors are read from memory once, for both operations
            w[chunk] -= h @ self.storage[j - len(h) : j, chunk]
            sums += inner(self.storage[: j + 1, chunk], w[chunk])
        sums = self.A.comm.sum(sums)
        correction, square = sums[:j], float(sums[j].real)
        if not math.isfinite(square):
            raise InputError("a product with the matrix gave NaN or infinite entries.")
        return correction, math.sqrt(square), math.sqrt(max(square - np.vdot(correction, correction).real, 0))

    def go_on_from(self, vector: Array) -> Array:
        """Replace v_{j+1} by the part of a vector outside V_j. Returns its coefficients in V_{j+1}. Collective."""
        comm, V, w = self.A.comm, self.storage[: self.j], self.storage[self.j]
        w[...], coefficients = vector, np.zeros(self.j + 1, w.dtype)
        for _ in range(2 if self.j else 0):
            h = comm.sum(inner(V, w))
            w -= expand(h, V)
            coefficients[:-1] += h
        coefficients[-1] = length = comm.agree(norm(comm, w))
        w /= length or 1
        self._H[self.j], self.invariant = 0, False
        return coefficients

    def restart(self, Y: Array) -> None:
        """Keep only V_j Y and v_{j+1}, for orthonormal Y that span an invariant subspace of H_j.

        The relation then holds for these vectors, with a full leading block in H.
        """
        j, kept = self.j, Y.shape[1]
        H = np.concatenate([Y.conj().T @ self.H[:j] @ Y, self.H[j:] @ Y])
        for part in chunks(self.A.size if kept else 0):
            self.storage[:kept, part] = combine(part, Y, self.storage[:j])
        self.storage[kept] = self.storage[j]
        self._H[...] = 0
        self._H[: kept + 1, :kept] = H
        self.j, self._kept, self._cross, self.products = kept, kept, [], Products(self.A)

    def cross(self, companions: Array) -> Array:
        """V_j* companions. Collective, but free if the last step was given the same companions."""
        known = sum(map(len, self._cross))
        if known < self.j:
            self._cross.append(self.A.comm.sum(inner(self.storage[known : self.j], companions)))
        return np.concatenate(self._cross)[: self.j]


class ShiftedResidual:
    """The relative residual of FOM for (A - z) x = b, at O(j) a step: 1/|p_j(z)|, where v_{j+1} = p_j(A) v_1."""

    def __init__(self, z: complex = 0) -> None:
        self._z = z
        self._p = np.ones(1, complex)
        self._log_scale = 0.0

    def update(self, column: Array) -> float:
        """The residual after one more step, which gave this last column of H."""
        if column[-1] == 0:
            return 0.0
        recent = self._p[1 - len(column) :]
        self._p = np.append(recent, (self._z * recent[-1] - recent @ column[:-1]) / column[-1])
        largest = np.abs(self._p).max()
        self._p /= largest
        self._log_scale += math.log(largest)
        return math.exp(-self._log_scale) / max(float(abs(self._p[-1])), EPS)
