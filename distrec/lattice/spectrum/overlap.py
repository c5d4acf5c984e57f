"""The eigenpairs of D = 1 + Gamma5 sign(Q) that are nearest to 0, and the topological charge.

As sign(Q)^2 = 1, the matrix A = 2 + Gamma5 sign(Q) + sign(Q) Gamma5 commutes with Gamma5 and with D. On the vectors of
one chirality it takes one sign function, and at mu = 0 it is D* D. Its eigenvectors u of the eigenvalue 0 are D's zero
modes. Any other eigenvalue a occurs in both chiralities, and stands for the two roots of z^2 - a z + a as eigenvalues
of D, with the eigenvectors (D - the other root) u.

So the charge is certain once both chiralities have been searched up to the same first non-zero eigenvalue.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from distrec.arrays import Array, aligned_empty
from distrec.errors import CollectiveError
from distrec.krylov.algebra.blocks import chunks, combine, inner, norm
from distrec.krylov.algebra.operator import Derived, product
from distrec.krylov.bases.krylov_schur import KrylovSchur
from distrec.krylov.bases.multiplicity import converge_completely
from distrec.krylov.solver import Solver
from distrec.lattice.dirac.wilson import WilsonOperator
from distrec.lattice.spectrum.result import ModesResult, reason_for

# The sign function's tolerance as a share of rtol, and its limits. A residual of A is one of D times |z|.
_SIGN_SHARE, _TIGHTEST, _LOOSEST = 0.02, 1e-12, 1e-5
# The tolerance of a second look, where a small eigenvalue may have passed for 0.
_SECOND_LOOK = 1e-11
# Room in the basis beyond the wanted vectors. It also limits the zero modes.
_SPARE_VECTORS = 60


def vectors_needed(count: int) -> int:
    """The basis, the modes of both chiralities, and the result."""
    return _SPARE_VECTORS + 3 * count + 8


@dataclass(frozen=True, eq=False)
class _Sector:
    """The lowest eigenpairs of A in one chirality. The first `zeros` are zero modes.

    `residual` is the largest that they have.
    """

    chirality: int
    values: Array
    vectors: Array
    zeros: int
    complete: bool
    steps: int
    residual: float


class _SignFailed(CollectiveError):
    pass


def overlap_modes(sign: Solver, Q: WilsonOperator, count: int, rtol: float, max_steps: int) -> ModesResult:
    """Collective."""
    tolerance = min(max(_SIGN_SHARE * rtol, _TIGHTEST), _LOOSEST)
    sign.serve_outer_solver(0)
    result, doubtful = _attempt(sign, Q, count, rtol, max_steps, tolerance)
    if doubtful and tolerance > _SECOND_LOOK:
        steps = result.steps
        del result
        result, _ = _attempt(sign, Q, count, rtol, max_steps - steps, _SECOND_LOOK)
        return replace(result, steps=steps + result.steps)
    return result


def _attempt(
    sign: Solver, Q: WilsonOperator, count: int, rtol: float, max_steps: int, tolerance: float
) -> tuple[ModesResult, bool]:
    """Also whether the sign function's error may hide a small pair of eigenvalues.

    Such a pair looks like a zero mode of each chirality, or makes the two searches disagree. A few accurate products
    with the vectors that were found usually settle that.
    """
    sign.low_modes(Q, tolerance)
    D = _Overlap(sign, Q, tolerance)
    try:
        # The zero modes are not known yet, so the second search is the long one.
        first = _search(D, 1, 0, count, rtol, max_steps)
        second = _search(D, -1, count - first.zeros, count, rtol, max_steps - first.steps)
        complete = first.complete and second.complete
        if complete and tolerance > _SECOND_LOOK and ((first.zeros and second.zeros) or not _agree(D, first, second)):
            D = _Overlap(sign, Q, _SECOND_LOOK)
            first, second = _sharpened(D, first), _sharpened(D, second)
        values, x = _modes_of_D(D, first, second, count)
        residuals = np.array([norm(Q.comm, D.times(u) - z * u) for z, u in zip(values, x, strict=True)])
    except _SignFailed as failure:
        x, reason, nothing = np.zeros((0, Q.size), complex), f"the sign function failed: {failure}", np.zeros(0)
        return ModesResult(
            x, 0, False, reason, math.inf, eigenvalues=nothing, residuals=nothing, chiralities=nothing
        ), False

    worst, certain = Q.comm.agree(float(residuals.max())), complete and _agree(D, first, second)
    converged = certain and worst <= rtol
    result = ModesResult(
        x,
        converged=bool(converged),
        reason=reason_for(complete, worst, rtol) if certain or not complete else _UNRESOLVED,
        error_estimate=worst,
        steps=first.steps + second.steps,
        eigenvalues=values,
        residuals=Q.comm.agree(residuals),
        chiralities=Q.comm.agree(Q.comm.sum([np.vdot(u, D.times_gamma5(u)).real for u in x])),
        topological_charge=first.zeros - second.zeros if certain else None,
    )
    fell_short = D.tolerance < tolerance and not (converged and len(x) == count)
    return result, complete and (fell_short or not certain or min(first.zeros, second.zeros) > 0)


def _agree(D: "_Overlap", first: _Sector, second: _Sector) -> bool:
    """Whether both chiralities have the same first non-zero eigenvalue, well clear of 0."""
    lowest = [abs(value) for sector in (first, second) for value in sector.values[sector.zeros :][:1]]
    slack = 2 * D.noise + first.residual + second.residual
    return len(lowest) == 2 and bool(abs(lowest[0] - lowest[1]) < slack < 0.5 * min(lowest))


_UNRESOLVED = "the first non-zero mode cannot be told from a zero mode"


class _Overlap:
    """D, to a tolerance. `noise` bounds the error of an eigenvalue of A."""

    def __init__(self, sign: Solver, Q: WilsonOperator, tolerance: float) -> None:
        self.Q, self._sign, self.tolerance, self.noise = Q, sign, tolerance, 4 * tolerance

    def times(self, u: Array) -> Array:
        result = self._sign.solve(self.Q, u, self.tolerance)
        if not result.error_estimate <= max(self.tolerance, 100 * _TIGHTEST):
            raise _SignFailed(result.reason)
        self.Q.times_gamma5(result.x)
        return np.add(result.x, u, out=result.x)

    def times_gamma5(self, u: Array) -> Array:
        self.Q.times_gamma5(flipped := u.copy())
        return flipped


class _Chiral(Derived):
    """A on the vectors of one chirality."""

    def __init__(self, D: _Overlap, chirality: int) -> None:
        super().__init__(D.Q, 0)
        self._D, self._chirality = D, chirality

    def apply(self, x: Array, out: Array, alpha: float = 1, beta: float = 0, y: Array | None = None) -> None:
        assert (alpha, y) == (1, None)
        out[...] = self._twice_the_part(self._D.times(x))

    def random(self, seed: int) -> Array:
        return self._twice_the_part(self.base.random(seed))

    def _twice_the_part(self, u: Array) -> Array:
        return u + self._chirality * self._D.times_gamma5(u)


def _search(D: _Overlap, chirality: int, modes: int, count: int, rtol: float, max_steps: int) -> _Sector:
    """All zero modes of a chirality, and one or more eigenpairs of A above them: enough for so many modes of D."""

    def zeros_among(values: Array) -> int:
        return int(np.count_nonzero(np.abs(values) <= D.noise))

    def demand(values: Array, _residuals: Array) -> tuple[int, Array]:
        zeros = min(zeros_among(values), len(values) - 1)
        limit = min(0.3 * rtol * math.sqrt(abs(values[zeros])), 0.01 * abs(values[zeros]))
        wanted = max(1, modes - zeros)
        # At mu = 0 the two roots have one modulus. Otherwise the larger one may come after those of other eigenvalues.
        places = np.argsort(np.abs(_roots(values[zeros:])).T.ravel())[:wanted] // 2
        return zeros + (math.ceil(wanted / 2) if D.Q.hermitian else 1 + int(places.max())), np.array(
            max(limit, 0.03 * _TIGHTEST)
        )

    A = _Chiral(D, chirality)
    storage = aligned_empty((min(count + _SPARE_VECTORS, A.global_size // 4), A.size))
    solver = KrylovSchur(A, A.random(8), storage, _remoteness)
    wanted, complete = converge_completely(solver, demand, max(max_steps, 1))
    residual, U = float(solver.residuals[:wanted].max()), solver.keep(wanted)
    T = solver.arnoldi.H[:-1]
    values, X = A.comm.agree(np.linalg.eig(T))
    order = np.argsort(_remoteness(values))
    values, X, zeros = values[order], X[:, order], zeros_among(values)
    # The eigenvectors of a multiple eigenvalue may come out nearly parallel.
    kept = len(values) if D.Q.hermitian else zeros
    X[:, :kept] = A.comm.agree(np.linalg.qr(X[:, :kept])[0])
    for part in chunks(A.size):
        U[:, part] = combine(part, X, U)
    return _Sector(
        chirality, values.real if D.Q.hermitian else values, U.copy(), zeros, complete, solver.steps, residual
    )


def _sharpened(D: _Overlap, sector: _Sector) -> _Sector:
    """The Ritz pairs in the span of a sector's vectors, for a more accurate D. Their residuals now say what is 0."""
    A, U, comm = _Chiral(D, sector.chirality), sector.vectors, D.Q.comm
    AU = np.array([product(A, u) for u in U])
    gram, T = comm.sum_each(inner(U, U), inner(U, AU))
    values, X = scipy.linalg.eigh(T, gram) if D.Q.hermitian else scipy.linalg.eig(T, gram)
    values, X = comm.agree((values[order := np.argsort(_remoteness(values))], X[:, order]))
    U, AU = X.T @ U, X.T @ AU
    residuals = comm.agree([2 * norm(comm, Au - a * u) / norm(comm, u) for a, u, Au in zip(values, U, AU, strict=True)])
    zeros = int(np.cumprod(np.abs(values) <= np.add(residuals, D.noise)).sum())
    return replace(sector, values=values, vectors=U, zeros=zeros, residual=max(residuals[: zeros + 1]))


def _modes_of_D(D: _Overlap, first: _Sector, second: _Sector, count: int) -> tuple[Array, Array]:
    """The `count` lowest, or as many as the two searches have given."""
    found = [(0j, 0j, u) for sector in (first, second) for u in sector.vectors[: sector.zeros]]
    for a, u in zip(second.values[second.zeros :], second.vectors[second.zeros :], strict=True):
        z, other = _roots(np.array(a))
        found += [(z, other, u), (other, z, u)]
    found = sorted(found, key=lambda mode: abs(mode[0]))[:count]
    x = aligned_empty((len(found), D.Q.size))
    for row, (z, other, u) in zip(x, found, strict=True):
        row[...] = D.times(u) - other * u if z else u
        row /= norm(D.Q.comm, row)
    return np.array([z for z, _, _ in found]), x


def _roots(a: Array) -> Array:
    """The two eigenvalues of D for each eigenvalue of A, along a new first axis."""
    root = np.sqrt(a * a / 4 - a + 0j)
    return np.array([a / 2 + root, a / 2 - root])


def _remoteness(a: Array) -> Array:
    return np.abs(_roots(a)).min(axis=0) ** 2
