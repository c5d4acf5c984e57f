"""The eigenpairs of Q that are nearest to 0."""

import numpy as np

from distrec.krylov.algebra import Operator, Vectors
from distrec.krylov.bases import diagonalise, residuals_of
from distrec.krylov.deflation import ModeSearch, Search
from distrec.lattice.spectrum import policy
from distrec.lattice.spectrum.result import ModesResult, reason_for


def kernel_modes(Q: Operator, count: int, rtol: float, max_steps: int) -> ModesResult:
    """Collective."""
    storage = Vectors.empty(Q, policy.kernel_vectors(count))
    search = ModeSearch(Q, Search.of(count, Q.global_size, policy.filter_tolerance(rtol), max_steps), storage)
    for wanted in policy.counts_to_try(count, hermitian=Q.hermitian):
        modes = search.run(wanted, complete=True)
        values = diagonalise(Q, modes.vectors, modes.T, np.abs)[:count].astype(complex)
        if (covered := Q.comm.agree(search.covers(abs(values[-1])))) or not search.converged:
            break
    residuals = residuals_of(Q, modes.vectors[:count], values)
    worst, complete = float(residuals.max()), search.converged
    converged, reason = complete and covered and worst <= rtol, reason_for(complete, worst, rtol)
    if complete and not covered:
        reason = "complex eigenvalues may hide a lower mode; a larger count makes room for them"
    x = modes.vectors[:count]
    return ModesResult(x, 0, converged, reason, worst, search.steps, eigenvalues=values, residuals=residuals)
