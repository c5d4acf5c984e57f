"""The overlap operator I + rho Gamma5 sign(Q): applying it, and solving with it (section 4 of the paper)."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Literal, TypeVar

import numpy as np

from distrec.arrays import Array
from distrec.errors import CollectiveError, InputError
from distrec.krylov.algebra.blocks import norm, normalised
from distrec.krylov.algebra.operator import Timed
from distrec.krylov.bases.leftmost_eigenvalue import leftmost_eigenvalue
from distrec.krylov.functions.named import Sign
from distrec.krylov.linear import gmres
from distrec.krylov.linear.bicgstab import bicgstab
from distrec.krylov.result import Account, Result
from distrec.krylov.settings import Settings
from distrec.krylov.solver import Solver
from distrec.lattice.dirac.wilson import WilsonOperator
from distrec.validation import AnyCase, Count, Real, one_message

R = TypeVar("R", bound=Result)

# The range of the sign function's tolerance. Rounding sets the lower end.
_TIGHTEST, _LOOSEST = 2e-14, 0.3
# The shares of rtol for GMRES's own residual, for each inexact product, and for the final check's error.
_OUTER_SHARE, _PRODUCT_SHARE, _CHECK_SHARE = 0.5, 0.8, 0.15
# How roughly the Wilson operator is inverted.
_WILSON_RTOL, _WILSON_STEPS = 0.1, 200
# Added to the Wilson mass, relative to |m + delta|. The cost is flat from 0 to 0.4.
_MASS_MARGIN = 0.2


class OverlapSettings(Settings):
    """The solver's settings, and those that only a solve with the overlap operator has."""

    preconditioner: Annotated[Real | Literal["auto", "none"], AnyCase, one_message('"auto", "none" or a mass')] = "auto"
    relax: bool = True
    max_outer: Count = 1000

    @classmethod
    def own_keys(cls) -> set[str]:
        return set(cls.model_fields) - set(Settings.model_fields)

    def check_suits_task(self, solving: bool) -> None:
        if solving and self.steps:
            raise InputError("overlap-solve needs the sign function to a tolerance, so it cannot take steps")
        if not solving and (stray := self.own_keys() & self.model_fields_set):
            raise InputError(f"solver.{min(stray)} has a meaning only for overlap-solve")


def check_rho(rho: float) -> None:
    if not 0 < rho < 1:
        raise InputError(
            f"a solve needs 0 < rho < 1, not {rho:g}: at rho = 1 the quark is massless and the operator can be "
            "singular, and outside this range rho stands for no physical mass"
        )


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
    """One recycled space for all the sign functions of any number of problems. All methods are collective."""

    def __init__(self, rho: float, settings: OverlapSettings) -> None:
        self.rho, self.settings = rho, settings
        self.sign = Solver(Sign(), settings)
        self._account = Account()
        self._wilson: tuple[object, float] | None = None

    def apply(self, Q: WilsonOperator, b: Array) -> Result:
        """b + rho Gamma5 sign(Q) b, to the relative error rtol."""
        rtol = self.settings.rtol
        with self._account.charging(Q.comm, Q):
            x, error, inner = self._product(Q, b, 0.7 * rtol)
            size = Q.comm.agree(norm(Q.comm, x))
            if error > rtol * size and inner.converged:  # the two terms cancel, as for a low mode
                x, error, inner = self._product(Q, b, 0.5 * rtol * size * inner.error_estimate / error)
            error = error / size if size else error
        converged = None if inner.converged is None else error <= rtol
        reason = inner.reason if not inner.converged else "converged" if converged else "the two terms cancel"
        return self._account.settle(replace(inner, x=x, converged=converged, reason=reason, error_estimate=error))

    def solve(self, Q: WilsonOperator, b: Array) -> SolveResult:
        """x with |b - D x| <= rtol |b|, or else the best that was found."""
        check_rho(self.rho)
        self.settings.check_suits_task(solving=True)
        self.sign.workspace.nested = True
        with self._account.charging(Q.comm, Q):
            b, scale = normalised(Q.comm, b, Q.dtype)
            result = _Solve(self, Q, b).run() if scale else SolveResult(b, reason="b is zero")
            np.multiply(result.x, scale, out=result.x)
        return self._account.settle(result)

    def _product(self, Q: WilsonOperator, v: Array, rtol: float) -> tuple[Array, float, Result]:
        """D v, a bound on its absolute error, and the sign function's result."""
        inner = self.sign.solve(Q, v, min(max(rtol, _TIGHTEST), _LOOSEST))
        x = inner.x
        error = abs(self.rho) * inner.error_estimate * Q.comm.agree(norm(Q.comm, x))
        x *= self.rho
        Q.times_gamma5(x)
        x += v
        return x, error if math.isfinite(inner.error_estimate) else math.inf, inner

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
        self._rtol = max(owner.settings.rtol, _TIGHTEST)
        self._mass = owner._wilson_mass(Q)
        self._wilson = None if self._mass is None else Timed(Q.dirac(self._mass), hermitian=False)
        self._calls, self._inner, self._relax = 0, Result(None), owner.settings.relax
        self._products, self._residual = 0, 1.0

    def run(self) -> SolveResult:
        comm, settings, b = self._Q.comm, self._owner.settings, self._b
        x, r, residual, bound = np.zeros_like(b), b, 1.0, 1.0
        steps, reason = 0, None
        restart = self._owner.sign.workspace.prepare(self._Q, b.dtype).outer
        while bound > settings.rtol and reason is None:
            atol = min(_OUTER_SHARE * self._rtol, 0.3 * residual)
            try:
                cycle = gmres.solve(
                    comm, self._multiply, self._precondition, r, atol, restart, settings.max_outer - steps
                )
                steps += cycle.steps
                trial = x + cycle.x
                image, error = self._product(trial, _CHECK_SHARE * self._rtol)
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
        return self._product(z, _PRODUCT_SHARE * self._rtol / (weight if self._relax else 1))[0]

    def _product(self, v: Array, allowed: float) -> tuple[Array, float]:
        """D v to about this absolute error, and the bound on it."""
        size = self._Q.comm.agree(norm(self._Q.comm, v))
        image, error, self._inner = self._owner._product(self._Q, v, allowed / size if size else 1)
        self._calls += 1
        if not self._inner.converged and error > max(100 * allowed, 1e-9 * size):
            raise _SignFailed
        return image, error

    def _precondition(self, v: Array) -> Array:
        return v.copy() if self._wilson is None else bicgstab(self._wilson, v, _WILSON_RTOL, _WILSON_STEPS)
