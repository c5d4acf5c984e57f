"""Extreme eigenpairs with all their copies."""

from collections.abc import Callable

import numpy as np

from distrec.arrays import Array
from distrec.krylov.bases.krylov_schur import KrylovSchur

# A Ritz value from a new start vector counts as found once its residual is this share of its distance to the wanted
# ones. The weight of a missed eigenvector in it is then at most this.
_RESOLVED = 0.01

# From the Ritz values and their residuals: how many are wanted, and the residuals that they may have.
Demand = Callable[[Array, Array], tuple[int, Array]]


def converge_completely(solver: KrylovSchur, demand: Demand, max_steps: int) -> tuple[int, bool]:
    """Run cycles until the wanted pairs have converged and none is missing. Collective.

    A Krylov space holds one eigenvector of each eigenvalue. So the converged ones are locked, and the search starts
    again from a random vector, until that has found nothing new. Returns the number wanted, and whether it ended so.
    """
    locked, wanted, comm = np.zeros(0), 1, solver.arnoldi.A.comm
    while solver.steps < max_steps:
        solver.cycle(wanted + 1)
        wanted, limits = demand(solver.values, solver.residuals)
        if wanted + 3 > solver.arnoldi.capacity:
            break
        values, residuals = solver.values[:wanted], solver.residuals[:wanted]
        comm.status["residual"] = solver.steps, float(residuals.max())
        if np.any(residuals > limits):
            continue
        ranks = solver.remoteness(solver.values[: wanted + 1])
        if len(locked) != wanted or np.any(ranks[:-1] < locked - 10 * np.max(limits)):
            locked = ranks[:-1]
            solver.keep(wanted)
            solver.look_elsewhere()
            continue
        # The nearest value of another rank. A further copy of the last wanted eigenvalue does not matter.
        gaps = np.abs(values - solver.values[wanted])
        if solver.residuals[wanted] <= max(_RESOLVED * gaps.min(), np.max(limits)):
            return wanted, True
    return min(wanted, solver.arnoldi.capacity), False
