"""Solving with the overlap operator."""

from dataclasses import dataclass

import numpy as np

from distrec.arrays import Array
from distrec.errors import CollectiveError
from distrec.krylov.algebra.blocks import norm, normalised
from distrec.krylov.algebra.operator import Timed
from distrec.krylov.bases.leftmost_eigenvalue import leftmost_eigenvalue
from distrec.krylov.error_budget import NestedBudget
from distrec.krylov.linear import gmres
from distrec.krylov.linear.bicgstab import bicgstab
from distrec.krylov.result import Result
from distrec.lattice.dirac.wilson import WilsonOperator
from distrec.lattice.overlap.operator import OverlapOperator
from distrec.lattice.overlap.settings import check_rho

# How roughly the Wilson operator is inverted.
_WILSON_RTOL, _WILSON_STEPS = 0.1, 200
# Added to the Wilson mass, relative to |m + delta|. The cost is flat from 0 to 0.4.
_MASS_MARGIN = 0.2


@dataclass(frozen=True, eq=False)
class SolveResult(Result):
    """A `Result` of a solve with the overlap operator. `steps` counts outer iterations.

    Attributes
    ----------
    residual : float
        |b - D x| / |b|, recomputed with an accurate sign function. `error_estimate` adds the error of that.
    sign_calls : int
        Applications of the sign function.
    preconditioner_mass : float or None
        The mass of the Wilson operator that preconditioned the solve.
    """

    residual: float = 0.0
    sign_calls: int = 0
    preconditioner_mass: float | None = None


class _SignFailed(CollectiveError):
    """The sign function missed its tolerance by far, so more outer steps are pointless."""


class OverlapSolver:
    """Any number of solves with one overlap operator. All methods are collective."""

    def __init__(self, operator: OverlapOperator) -> None:
        self.operator, self.rho, self.settings = operator, operator.rho, operator.settings
        self._wilson: tuple[object, float] | None = None

    def solve(self, Q: WilsonOperator, b: Array) -> SolveResult:
        """x with |b - D x| <= rtol |b|, or else the best that was found."""
        check_rho(self.rho)
        self.settings.check_suits_task(solving=True)
        self.operator.sign.workspace.nested = True
        with self.operator.account.charging(Q.comm, Q):
            b, scale = normalised(Q.comm, b, Q.dtype)
            result = _Solve(self, Q, b).run() if scale else SolveResult(b, reason="b is zero")
            np.multiply(result.x, scale, out=result.x)
        return self.operator.account.settle(result)

    def _wilson_mass(self, Q: WilsonOperator) -> float | None:
        """The mass at which the Wilson operator is most like the overlap operator on its low modes.

        There D(m) ~ m + delta + i p, with -delta the critical mass. So Gamma5 sign(Q) ~ -1 + i p / |m + delta|,
        and the overlap operator is a multiple of i p + |m + delta| (1 - rho)/rho (Brannick et al., Numer. Math.
        132, 2016). A margin keeps the preconditioner cheap to invert.
        """
        choice = self.settings.preconditioner
        if choice != "auto":
            return None if choice == "none" else choice
        if self._wilson is None or self._wilson[0] is not Q.identity:
            delta = leftmost_eigenvalue(Timed(Q.dirac(0), hermitian=False), rtol=2e-2, rivals=0).real
            gap = abs(Q.mass + delta)
            self._wilson = Q.identity, -delta + gap * ((1 - self.rho) / self.rho + _MASS_MARGIN)
        return self._wilson[1]


class _Solve:
    """Flexible GMRES for one b of norm 1, restarted from the true residual until that is small enough."""

    def __init__(self, owner: OverlapSolver, Q: WilsonOperator, b: Array) -> None:
        self._owner, self._Q, self._b = owner, Q, b
        self._budget = NestedBudget(owner.settings.rtol)
        self._mass = owner._wilson_mass(Q)
        self._wilson = None if self._mass is None else Timed(Q.dirac(self._mass), hermitian=False)
        self._calls, self._inner, self._relax = 0, Result(None), owner.settings.relax
        self._products, self._residual = 0, 1.0

    def run(self) -> SolveResult:
        comm, settings, b = self._Q.comm, self._owner.settings, self._b
        x, r, residual, bound = np.zeros_like(b), b, 1.0, 1.0
        steps, reason = 0, None
        restart = self._owner.operator.sign.workspace.prepare(self._Q, b.dtype).outer
        while bound > settings.rtol and reason is None:
            atol = self._budget.outer(residual)
            try:
                cycle = gmres.solve(
                    comm, self._multiply, self._precondition, r, atol, restart, settings.max_outer - steps
                )
                steps += cycle.steps
                trial = x + cycle.x
                image, error = self._product(trial, self._budget.check)
            except _SignFailed:
                reason = f"the sign function failed: {self._inner.reason}"
                break
            trial_residual = comm.agree(norm(comm, b - image))
            if cycle.gave_up or steps >= settings.max_outer:
                reason = f"stalled: {cycle.gave_up or 'it took max_outer steps'}"
            elif not trial_residual + error < 0.7 * bound:
                # Near a singular operator the products' errors weigh more than relaxation allows for.
                reason, self._relax = None if self._relax else "stalled: the residual has stopped falling", False
            if trial_residual + error < bound:
                x, r, residual, bound = trial, b - image, trial_residual, trial_residual + error
        inner = self._inner
        return SolveResult(
            x,
            converged=bound <= settings.rtol,
            reason="converged" if bound <= settings.rtol else str(reason),
            error_estimate=bound,
            steps=steps,
            degree=inner.degree,
            recycled=inner.recycled,
            nodes=inner.nodes,
            ritz_values=inner.ritz_values,
            residual=residual,
            sign_calls=self._calls,
            preconditioner_mass=self._mass,
        )

    def _multiply(self, z: Array, weight: float) -> Array:
        """D z. An error in it reaches the residual times `weight`, which falls as GMRES converges."""
        self._products += 1
        self._residual = min(self._residual, weight)
        self._Q.comm.status["residual"] = self._products, self._residual
        return self._product(z, self._budget.product(weight if self._relax else 1))[0]

    def _product(self, v: Array, allowed: float) -> tuple[Array, float]:
        """D v to about this absolute error, and the bound on it."""
        size = self._Q.comm.agree(norm(self._Q.comm, v))
        image, error, self._inner = self._owner.operator.product(self._Q, v, allowed / size if size else 1)
        self._calls += 1
        if not self._inner.converged and error > max(100 * allowed, 1e-9 * size):
            raise _SignFailed
        return image, error

    def _precondition(self, v: Array) -> Array:
        return v.copy() if self._wilson is None else bicgstab(self._wilson, v, _WILSON_RTOL, _WILSON_STEPS)
