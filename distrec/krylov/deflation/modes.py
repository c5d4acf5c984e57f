"""The eigenvectors of Q whose eigenvalues are nearest to 0, which lattice physicists call its low modes."""

import math
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
import scipy.linalg

from distrec.arrays import Array, aligned_empty, as_pairs, from_pairs
from distrec.comm.communicator import Communicator
from distrec.krylov.algebra.blocks import chunks, combine, inner, norm, normalised
from distrec.krylov.algebra.operator import Compiled, Derived, Square
from distrec.krylov.algebra.small_matrix import SmallMatrix
from distrec.krylov.bases.arnoldi import Arnoldi
from distrec.krylov.bases.krylov_schur import KrylovSchur
from distrec.krylov.bases.lanczos import Lanczos
from distrec.krylov.deflation.chebyshev import Interval, Recurrence
from distrec.krylov.policy.deflation import Search

# Arnoldi steps for the top of the spectrum, and the room left above its largest Ritz value.
_TOP_STEPS, _TOP_MARGIN = 10, 1.01
# The filter is at most 1 in modulus on the eigenvalues that it damps. A wanted one has to stand out by this much.
STANDS_OUT = 1.2
# Cycles after which the filter is widened if too few stand out, and cycles in all.
_PATIENCE, _MOST_CYCLES = 8, 60
# Near the ends of its interval, the filter grows fastest off the real axis. For a complex spectrum they move by this.
_COMPLEX_TOP, _COMPLEX_CUT = 1.1, 1.5
HIGHEST_CUT = 0.7
# The fewest eigenvalues below the cut for each wanted one, and the steps to count them, times the relative cut.
_BELOW_CUT, _COUNTING = 5, 6


@dataclass(frozen=True, eq=False)
class Modes:
    """An orthonormal basis U of a nearly invariant subspace of Q.

    Attributes
    ----------
    T : ndarray
        U* Q U. It is diagonal if Q is Hermitian, and then the rows of `vectors` are eigenvectors.
    residuals : ndarray
        The norms of the columns of Q U - U T.
    interval : Interval
        Where the rest of the spectrum of Q^2 seems to lie. Nothing that rests on this is trusted without a check.
    """

    vectors: Array
    T: Array
    residuals: Array
    interval: Interval

    def __len__(self) -> int:
        return len(self.vectors)

    def lowest(self, comm: Communicator, count: int) -> Array:
        """A basis for at most this many of the eigenvalues, from the nearest to 0. Collective."""
        small = SmallMatrix(self.T.astype(complex), hermitian=False)
        Y = comm.agree(small.invariant_subspace(np.argsort(np.abs(small.values))[:count]))
        return Y.T.astype(self.vectors.dtype) @ self.vectors

    def description(self) -> dict[str, Any]:
        """All but the vectors, as JSON can hold it."""
        return {"T": as_pairs(self.T), "residuals": self.residuals.tolist(), "interval": astuple(self.interval)}

    @classmethod
    def described(cls, vectors: Array, facts: dict[str, Any]) -> "Modes":
        return cls(vectors, from_pairs(facts["T"]), np.array(facts["residuals"]), Interval(*facts["interval"]))


def find_modes(Q: Compiled, search: Search, storage: Array) -> Modes:
    """Modes in the first rows of `storage`, which has room for the search's basis. Collective.

    They are the dominant eigenvectors of a Chebyshev filter: a polynomial in Q^2 that is small above a cut, and grows
    towards 0. If Q is not Hermitian, it also grows away from the real axis. Those eigenvalues are just as much in the
    way of a polynomial for sign, so they are wanted too.
    """
    top, cut, solver = top_of_spectrum(Q, storage), search.cut, None
    if Q.hermitian:
        cut = max(cut, math.sqrt(_level_with(Q, _BELOW_CUT * search.count, math.ceil(_COUNTING / cut), storage) / top))
    for cycle in range(_MOST_CYCLES):
        if solver is None or (cycle % _PATIENCE == 0 and abs(solver.values[search.count - 1]) < STANDS_OUT):
            cut = cut * 1.5 if solver else cut
            F = Filter(Q, top, cut, search.sharpness)
            solver = KrylovSchur(F, Q.random(5), storage[: search.basis + 1], lambda values: -np.abs(values))
        solver.cycle(search.count)
        worst = float(np.max(solver.residuals[: search.count] / np.abs(solver.values[: search.count])))
        Q.comm.status["error"] = cycle + 1, worst
        if worst <= search.tolerance:
            break
    assert solver
    return rayleigh_ritz(Q, solver.keep(search.count), F.interval.low, F.interval.top)


def top_of_spectrum(Q: Compiled, storage: Array) -> float:
    """A little more than the largest eigenvalue of Q^2. Collective."""
    solver = KrylovSchur(Square(Q), Q.random(4), storage[: _TOP_STEPS + 1], lambda values: -np.abs(values))
    for _ in range(12):
        solver.cycle(1)
        if solver.residuals[0] < (_TOP_MARGIN - 1) * abs(solver.values[0]):
            break
    return _TOP_MARGIN * float(abs(solver.values[0]))


def _level_with(Q: Compiled, count: float, steps: int, storage: Array) -> float:
    """Roughly the value with so many eigenvalues of Q^2 below it. Smearing raises that a lot. Collective.

    Lanczos's process on a random vector gives a Gauss rule for their density.
    """
    start, _ = normalised(Q.comm, Q.random(6), Q.dtype)
    arnoldi = Arnoldi(Square(Q), start, storage[:2])
    arnoldi.step()
    lanczos = Lanczos(arnoldi, storage[:5], steps)
    while not lanczos.exhausted:
        lanczos.step()
    small = lanczos.projected()
    weights = Q.global_size * small.Z[0] ** 2
    return Q.comm.agree(float(np.interp(count, np.cumsum(weights) - weights / 2, np.abs(small.values))))


def rayleigh_ritz(Q: Compiled, U: Array, cut: float, top: float) -> Modes:
    """The modes in the span of orthonormal vectors, which are overwritten. Q^2 is below `cut` on the low ones."""
    comm, image = Q.comm, aligned_empty((Q.size,), U.dtype)

    def column(u: Array) -> Array:
        Q.apply(u, image)
        return inner(U, image)

    T = comm.agree(comm.sum(np.transpose([column(u) for u in U])).astype(complex))
    if Q.hermitian:
        values, X = comm.agree(scipy.linalg.eigh(T))
        for part in chunks(Q.size):
            U[:, part] = combine(part, X.astype(U.dtype), U)
        T = np.diag(values)
    residuals = []
    for i, u in enumerate(U):
        Q.apply(u, image)
        image -= T[i, i] * u if Q.hermitian else T[:, i].astype(U.dtype) @ U
        residuals.append(norm(comm, image))
    squares = np.abs(np.linalg.eigvals(T)) ** 2
    low = float(np.max(squares, where=squares < cut, initial=0)) or cut
    return Modes(U, T, *comm.agree((np.array(residuals), Interval(low, top))))


class Filter(Derived):
    """A Chebyshev polynomial in Q^2 that damps the eigenvalues of Q from `cut` times the largest on."""

    def __init__(self, Q: Compiled, top: float, cut: float, sharpness: float) -> None:
        if not Q.hermitian:
            top, cut = _COMPLEX_TOP * top, _COMPLEX_CUT * cut
        cut = min(cut, HIGHEST_CUT)
        self.interval, self._N = Interval(cut**2 * top, top), math.ceil(sharpness / cut)
        super().__init__(Q, 2 * self._N * Q.cost)
        self._recurrence = Recurrence(Q, self.interval)

    def least_within(self, radius: float) -> float:
        """The least modulus of the filter on the eigenvalues of Q that are within this distance of 0."""
        low, top = self.interval.low, self.interval.top
        return math.cosh(self._N * math.acosh((top + low - 2 * radius**2) / (top - low))) if radius**2 < low else 0

    def apply(self, x: Array, out: Array, alpha: float = 1, beta: float = 0, y: Array | None = None) -> None:
        assert (alpha, y) == (1, None)
        self._recurrence.start(x)
        self._recurrence.advance([0] * self._N)
        out[...] = self._recurrence.current
