"""Solving with the overlap operator."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distrec.arrays import Array
from distrec.comm.communicator import Communicator
from distrec.comm.launch import one_lapack_thread
from distrec.errors import CollectiveError
from distrec.krylov.algebra.blocks import norm, normalised
from distrec.krylov.error_budget import NestedBudget
from distrec.krylov.linear import gmres
from distrec.krylov.result import Result
from distrec.krylov.snapshot import Part, Snapshot
from distrec.lattice.dirac.wilson import WilsonOperator
from distrec.lattice.overlap.masses import Solutions, check_masses, rho_and_scale
from distrec.lattice.overlap.operator import OverlapOperator
from distrec.lattice.overlap.policy import LONGEST_ROUGH_SOLVE, order_of_masses
from distrec.lattice.overlap.preconditioner import Preconditioner
from distrec.lattice.overlap.settings import check_rho

# A product with a larger error than this cannot tell how good a rough solve was.
_TELLING = 0.01


@dataclass(frozen=True, eq=False)
class SolveResult(Result):
    """A `Result` of a solve with the overlap operator. `steps` counts those of GMRES, each with one sign function.

    With several masses the counts are sums, and the rest is that of the mass with the largest `error_estimate`.

    Attributes
    ----------
    residual : float
        |b - D x| / |b|, recomputed with an accurate sign function. `error_estimate` adds the error of that.
    sign_calls : int
        Applications of the accurate sign function.
    preconditioner_mass : float or None
        The mass of the Wilson operator that preconditioned the solve.
    """

    residual: float = 0.0
    sign_calls: int = 0
    preconditioner_mass: float | None = None


class _SignFailed(CollectiveError):
    """The sign function missed its tolerance by far, so more outer steps are pointless."""


class OverlapSolver:
    """Any number of solves with one overlap operator, or with D(m) at some masses. All methods are collective."""

    def __init__(self, operator: OverlapOperator, masses: Sequence[float] = ()) -> None:
        self.operator, self.settings, self._masses = operator, operator.settings, masses
        self._preconditioners: list[Preconditioner] = []
        self._stored: tuple[object, dict[str, Part]] = (None, {})

    def systems(self, Q: WilsonOperator) -> list[tuple[OverlapOperator, float]]:
        """For each mass, the operator and the factor whose product is D(m)."""
        if not self._masses:
            return [(self.operator, 1)]
        check_masses(self._masses, Q.mass)
        return [(self.operator.at(rho), scale) for rho, scale in (rho_and_scale(m, Q.mass) for m in self._masses)]

    def solve(self, Q: WilsonOperator, b: Array) -> SolveResult:
        """For each mass a row x with |b - D x| <= rtol |b|, or else the best that was found."""
        operators, factors = zip(*self.systems(Q), strict=True)
        for operator in operators:
            check_rho(operator.rho)
        self.settings.check_suits_task(solving=True)
        self.operator.sign.serve_outer_solver(len(operators))
        with self.operator.account.charging(Q.comm, Q), one_lapack_thread():
            b, scale = normalised(Q.comm, b, Q.dtype)
            results = (
                self._solve_each(operators, Q, b) if scale else [SolveResult(b, reason="b is zero")] * len(factors)
            )
            x = np.array([result.x * (scale / factor) for result, factor in zip(results, factors, strict=True)])
        counts: Any = {name: sum(getattr(result, name) for result in results) for name in ("steps", "sign_calls")}
        return self.operator.account.settle(replace(max(results, key=lambda r: r.error_estimate), x=x, **counts))

    @property
    def revision(self) -> int:
        return self.operator.sign.revision + sum(each.revision for each in self._preconditioners)

    def snapshot(self, comm: Communicator) -> Snapshot | None:
        """That of the sign function, with what the preconditioners have learnt."""
        state = self.operator.sign.snapshot(comm)
        learnt = {name: part for each in self._preconditioners for name, part in each.export().items()}
        return state and replace(state, parts=state.parts | learnt)

    def restore(self, Q: WilsonOperator, snapshot: Snapshot, *, for_any_matrix: bool = True) -> bool:
        self.operator.sign.serve_outer_solver(len(self._masses) or 1)
        same = self.operator.sign.restore(Q, snapshot, for_any_matrix=for_any_matrix)
        self._stored, self._preconditioners = (Q.identity, snapshot.parts if same else {}), []
        return same

    def release_operator(self) -> None:
        self._preconditioners = []
        self.operator.sign.release_operator()

    def _solve_each(self, operators: Sequence[OverlapOperator], Q: WilsonOperator, b: Array) -> list[SolveResult]:
        """Each solve starts from the best combination of the solutions before it."""
        self._prepare(operators, Q)
        known, results = Solutions(Q.comm, b), {}
        for i in order_of_masses([operator.rho for operator in operators]):
            operator = operators[i]
            results[i], r = _Solve(operator, self._preconditioners[i], Q).run(b, *known.guess(operator.rho))
            if results[i].converged and len(results) < len(operators):
                known.add(operator.rho, results[i].x, r)
        return [results[i] for i in range(len(operators))]

    def _prepare(self, operators: Sequence[OverlapOperator], Q: WilsonOperator) -> None:
        if not self._preconditioners or self._preconditioners[0].identity is not Q.identity:
            (identity, parts), self._stored, self._preconditioners = self._stored, (None, {}), []
            stored, made = parts if identity is Q.identity else {}, list[Preconditioner]()
            for operator in operators:
                made.append(Preconditioner(operator, Q, stored, made[0] if made else None))
            self._preconditioners = made


class _Solve:
    """Flexible GMRES for one b of norm 1, restarted from the true residual until that is small enough."""

    def __init__(self, overlap: OverlapOperator, preconditioner: Preconditioner, Q: WilsonOperator) -> None:
        self._overlap, self._preconditioner, self._Q, self._settings = overlap, preconditioner, Q, overlap.settings
        self._budget, self._relax = NestedBudget(overlap.settings.rtol), overlap.settings.relax
        self._steps, self._calls, self._inner, self._atol = 0, 0, Result(None), 0.0
        self._rough_solve: tuple[Array, float] | None = None  # its right-hand side and residual

    def run(self, b: Array, x: Array, r: Array) -> tuple[SolveResult, Array]:
        """The result and its residual, from a guess x with about the residual r."""
        comm, settings = self._Q.comm, self._settings
        residual, bound, reason = comm.agree(norm(comm, r)), 1.0, None
        while bound > settings.rtol and reason is None:
            self._atol, restart = self._budget.outer(residual), self._preconditioner.cycle
            most = settings.max_outer - self._steps
            most = max(1, most // LONGEST_ROUGH_SOLVE) if self._preconditioner.is_rough else most
            try:
                cycle = gmres.solve(comm, self._multiply, self._precondition, r, self._atol, restart, most)
                trial = x + cycle.x
                image, error = self._product(trial, self._budget.check)
            except _SignFailed:
                reason = f"the sign function failed: {self._inner.reason}"
                break
            trial_residual = comm.agree(norm(comm, b - image))
            if cycle.gave_up or self._steps >= settings.max_outer:
                reason = f"stalled: {cycle.gave_up or 'it took max_outer steps'}"
            elif not trial_residual + error < 0.7 * bound:
                # Near a singular operator the products' errors weigh more than relaxation allows for.
                reason, self._relax = None if self._relax else "stalled: the residual has stopped falling", False
            if trial_residual + error < bound:
                x, r, residual, bound = trial, b - image, trial_residual, trial_residual + error
        inner = self._inner
        result = SolveResult(
            x,
            converged=bound <= settings.rtol,
            reason="converged" if bound <= settings.rtol else str(reason),
            error_estimate=bound,
            steps=self._steps,
            degree=inner.degree,
            recycled=inner.recycled,
            nodes=inner.nodes,
            ritz_values=inner.ritz_values,
            residual=residual,
            sign_calls=self._calls,
            preconditioner_mass=self._preconditioner.mass,
        )
        return result, r

    def _precondition(self, v: Array, residual: float) -> Array:
        """z ~ D^-1 v, while the outer solver has this residual."""

        def note(share: float) -> None:
            self._steps += 1
            self._Q.comm.status.clear()
            self._Q.comm.status["residual"] = self._steps, share * residual

        most = max(1, min(LONGEST_ROUGH_SOLVE, self._settings.max_outer - self._steps))
        z, rough_residual = self._preconditioner.apply(v, self._atol / residual, most, note)
        if math.isfinite(rough_residual):
            self._rough_solve = v.copy(), rough_residual
        else:
            note(1)
        return z

    def _multiply(self, z: Array, weight: float) -> Array:
        """D z. An error in it reaches the residual times `weight`, which falls as GMRES converges."""
        image, error = self._product(z, self._budget.product(weight if self._relax else 1))
        if self._rough_solve and error < _TELLING:
            comm, (v, rough_residual) = self._Q.comm, self._rough_solve
            self._preconditioner.review(rough_residual, comm.agree(norm(comm, v - image) / (norm(comm, v) or 1)))
        self._rough_solve = None
        return image

    def _product(self, v: Array, allowed: float) -> tuple[Array, float]:
        """D v to about this absolute error, and the bound on it."""
        size = self._Q.comm.agree(norm(self._Q.comm, v))
        image, error, self._inner = self._overlap.product(self._Q, v, allowed / size if size else 1)
        self._calls += 1
        if not self._inner.converged and error > max(100 * allowed, 1e-9 * size):
            raise _SignFailed
        return image, error
