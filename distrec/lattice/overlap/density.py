"""One source's terms in the traces for the chiral condensate and the quark number density.

With x = D(m)^-1 b, they are b* S b / V and b* (dD/dmu) x / V. As dD/dmu = (M - m/2) Gamma5 d sign(Q)/dmu, the second is
(M - m/2) y* x / V for y = (d sign(Q)/dmu)* Gamma5 b. So one derivative serves all masses.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distrec.arrays import Array
from distrec.krylov.algebra import Vectors, norm
from distrec.krylov.solvers import SignSolver
from distrec.lattice.dirac.matrix import DiracMatrix
from distrec.lattice.dirac.tangent import Tangent, halves
from distrec.lattice.overlap import policy
from distrec.lattice.overlap.budget import NestedBudget
from distrec.lattice.overlap.masses import without_contact
from distrec.lattice.overlap.solve import OverlapSolver, SolveResult


@dataclass(frozen=True, eq=False)
class DensityResult(SolveResult):
    """The result of the solve for one source b, with that source's terms in the two traces.

    `converged` and `error_estimate` cover the derivative of the sign function too.

    Attributes
    ----------
    condensate, density : tuple of complex
        b* S b / V and b* dD(m)/dmu D(m)^-1 b / V for each mass, where V is the number of sites.
    derivative_error : float
        The estimate of the error in d sign(Q)/dmu on a vector of length 1.
    """

    condensate: tuple[complex, ...] = field(default=())
    density: tuple[complex, ...] = field(default=())
    derivative_error: float = 0.0


class DensitySolver:
    """It adds a solver for the derivative to one for the masses. All methods are collective."""

    def __init__(self, overlap: OverlapSolver, masses: Sequence[float], count: int | None) -> None:
        self._overlap, self._masses, self._budget = overlap, masses, NestedBudget(overlap.settings.rtol)
        self._sign = SignSolver.for_settings(overlap.settings, count)
        self._sign.limit_memory(policy.DERIVATIVE_MEMORY)
        overlap.sign.limit_memory(1 - policy.DERIVATIVE_MEMORY)

    def solve(self, Q: DiracMatrix, b: Array) -> DensityResult:
        comm, volume = Q.comm, Q.global_size // 12
        with self._overlap.account.charging(comm, Q):
            y, error, reason = self._derivative(Q, b)
        solved = self._overlap.solve(Q, b)
        X = Vectors(comm, solved.x)
        with_b, with_y, square = X.inner(b).conj(), X.inner(y).conj(), comm.sum(np.vdot(b, b))
        facts: dict[str, Any] = solved.summary() | {
            "condensate": tuple(
                complex(without_contact(value, square, m, Q.mass)) / volume
                for m, value in zip(self._masses, with_b, strict=True)
            ),
            "density": tuple(
                complex(value) * (-Q.mass - m / 2) / volume for m, value in zip(self._masses, with_y, strict=True)
            ),
            "derivative_error": error,
            "error_estimate": max(solved.error_estimate, self._budget.rtol * error / self._budget.derivative_limit),
        }
        if solved.converged and not error <= self._budget.derivative_limit:
            facts |= {"converged": False, "reason": f"the derivative of the sign function failed: {reason}"}
        return DensityResult(solved.x, **facts)

    def _derivative(self, Q: DiracMatrix, b: Array, shift: float = 0) -> tuple[Array, float, str]:
        """y, its error for each unit of |b|, and why the solver stopped. Q* is Q at minus the real part of mu."""
        adjoint, start, step = Q.adjoint(), np.concatenate([np.zeros_like(b), b]), policy.TANGENT_STEP
        assert adjoint
        Q.times_gamma5(halves(start)[1])
        result = self._sign.solve(Tangent(adjoint, -step, shift), start, step * self._budget.derivative)
        size = norm(Q.comm, b)
        error = result.error_estimate * norm(Q.comm, result.x) / (step * size) if size else 0.0
        return halves(result.x)[0] / step, error if math.isfinite(error) else math.inf, result.reason
