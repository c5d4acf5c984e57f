"""The eigenpairs of Q that are nearest to 0."""

import numpy as np
import scipy.linalg

from distrec.arrays import Array, aligned_empty
from distrec.krylov.algebra.blocks import chunks, combine, expand, inner, norm
from distrec.krylov.algebra.operator import Compiled, product
from distrec.krylov.bases.krylov_schur import KrylovSchur
from distrec.krylov.bases.multiplicity import converge_completely
from distrec.krylov.deflation.modes import HIGHEST_CUT, STANDS_OUT, Filter, top_of_spectrum
from distrec.krylov.policy.deflation import plan_search
from distrec.lattice.spectrum.result import ModesResult, reason_for

# A part of Q U outside U that is larger than this is an eigenvector of the opposite sign, and no error.
_PARTNER = 1e-5


def vectors_needed(count: int) -> int:
    return 2 * count + 24


def kernel_modes(Q: Compiled, count: int, rtol: float, max_steps: int) -> ModesResult:
    """They are among the dominant eigenvectors of a Chebyshev filter in Q^2, whose cut rises until it is above them.

    Collective.
    """
    storage = aligned_empty((vectors_needed(count), Q.size))
    search = plan_search(Q.global_size, len(storage), rtol, count)
    assert search
    top, cut, steps = top_of_spectrum(Q, storage), search.cut, 0
    # With a complex spectrum, a mode of a larger modulus may dominate over a wanted one.
    wanted = count if Q.hermitian else count + count // 4 + 2
    while True:
        F = Filter(Q, top, cut, search.sharpness)
        solver = KrylovSchur(F, Q.random(5), storage, lambda values: -np.abs(values))
        try:
            demand = _Demand(wanted, rtol, may_widen=cut < HIGHEST_CUT)
            _, complete = converge_completely(solver, demand, max(max_steps - steps, 1))
        except _CutTooLow:
            cut, steps = 1.5 * cut, steps + solver.steps
            continue
        steps += solver.steps
        values, X, U = _eigenpairs(Q, storage, len(solver.keep(wanted)))
        covered = F.least_within(abs(values[count - 1])) >= (1 - _PARTNER) * abs(solver.values[wanted - 1])
        if covered or not complete or (wanted := wanted + count // 4 + 4) > len(storage) - 8:
            break
    for part in chunks(Q.size):
        U[:count, part] = combine(part, X[:, :count], U)
    values, x = values[:count], U[:count]
    for u in x:
        u /= norm(Q.comm, u)
    residuals = Q.comm.agree(np.array([norm(Q.comm, product(Q, u) - z * u) for z, u in zip(values, x, strict=True)]))
    worst = float(residuals.max())
    converged, reason = bool(complete and covered and worst <= rtol), reason_for(complete, worst, rtol)
    if complete and not covered:
        reason = "complex eigenvalues may hide a lower mode; a larger count makes room for them"
    return ModesResult(x, 0, converged, reason, worst, steps, eigenvalues=values, residuals=residuals)


class _CutTooLow(Exception):
    """All ranks have the same Ritz values, so all raise it."""


class _Demand:
    """So many dominant eigenvalues of the filter."""

    def __init__(self, wanted: int, rtol: float, *, may_widen: bool) -> None:
        self._wanted, self._may_widen, self._cycles = wanted, may_widen, 0
        self._tolerance = max(min(rtol, _PARTNER) / 100, 1e-14)

    def __call__(self, values: Array, _residuals: Array) -> tuple[int, Array]:
        self._cycles, sizes = self._cycles + 1, np.abs(values[: self._wanted])
        if self._may_widen and self._cycles >= 6 and sizes[-1] < STANDS_OUT:
            raise _CutTooLow
        return self._wanted, self._tolerance * np.maximum(sizes, 1e-2 * sizes[0])


def _eigenpairs(Q: Compiled, storage: Array, held: int) -> tuple[Array, Array, Array]:
    """Eigenvalues of Q by modulus, and their coefficients in a basis, from an invariant subspace of Q^2.

    An eigenvector of Q^2 may mix the eigenvalues z and -z of Q. Its product with Q then joins the basis.
    """
    comm, size = Q.comm, held
    for u in storage[:held]:
        w = product(Q, u)
        for _ in range(2):
            w -= expand(comm.sum(inner(storage[:size], w)), storage[:size])
        if (length := comm.agree(norm(comm, w))) > _PARTNER and size < len(storage):
            storage[size], size = w / length, size + 1
    U = storage[:size]
    T = comm.sum(np.transpose([inner(U, product(Q, u)) for u in U]))
    values, X = comm.agree(scipy.linalg.eigh(T) if Q.hermitian else scipy.linalg.eig(T))
    order = np.argsort(np.abs(values), kind="stable")
    return values[order].astype(complex), X[:, order], U
