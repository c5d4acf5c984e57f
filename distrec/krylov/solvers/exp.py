"""exp(tA) b for one or more times, by whichever method is fastest, and by the next if that misses the tolerance."""

import cmath
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from distrec.arrays import Array
from distrec.krylov.algebra import Operator
from distrec.krylov.error_budget import ErrorBudget
from distrec.krylov.exponential import policy
from distrec.krylov.exponential.by_rfom import ExpByRfom
from distrec.krylov.exponential.by_series import by_series
from distrec.krylov.exponential.outline import Outline
from distrec.krylov.result import OVERFLOWS, UNDERFLOWS, Result, merged
from distrec.krylov.solvers.base import Solver

# Times whose arguments differ by less than this lie on one ray.
_SAME_ANGLE = 1e-15


class ExpSolver(Solver):
    """With a sequence of times, x has a first axis over them."""

    def _forget_matrix(self) -> None:
        super()._forget_matrix()
        self._rfom_has_failed, self._rates, self._growths = False, dict[complex, float](), dict[complex, float]()
        self._outline: Outline | None = None

    def _solve(self, A: Operator, b: Array, budget: ErrorBudget, remaining: int | None) -> Result:
        found: dict[complex, Result] = {}
        for times in _rays(self.f.times):
            best: list[Result] = []
            for results in self._attempts(A, b, times, budget, remaining):
                best = list(map(_better, best, results)) if best else results
                if all(result.converged is not False for result in best):
                    break
            found.update(zip(times, best, strict=True))
        return self._assembled(b, found)

    def _solve_together(self, A: Operator, B: list[Array], budget: ErrorBudget) -> Sequence[Result | None]:
        """By series that share their products."""
        size = policy.columns_at_once(A.global_size, A.cost, len(self.f.times))
        if min(size, len(B)) < 2 or self._asks_for_rfom or not A.on_blocks(size):
            return ()
        groups = np.array_split(np.array(B), math.ceil(len(B) / size))
        return [each for group in groups for each in self._as_one(A, group, budget.rtol)]

    def _zero(self, b: Array) -> Result:
        return super()._zero(np.array([b] * len(self.f.times)) if self.f.several else b)

    def _as_one(self, A: Operator, B: Array, rtol: float) -> list[Result | None]:
        """The block is one long vector to the series, so all of its error might lie in any one row."""
        found: list[dict[complex, Result]] = [{} for _ in B]
        root, most, on_block = math.sqrt(len(B)), self.settings.most_terms, A.on_blocks(len(B))
        assert on_block
        for times in _rays(self.f.times):
            plan = self._fastest_plan(A, times[-1], rtol)
            if plan.terms > most or policy.rfom_steps_to_try(plan.terms / len(B), A.global_size, A.cost, len(times)):
                return [None] * len(B)
            lengths, rate, start = [abs(t) for t in times], self._rate(A, plan.direction), B.T.ravel() / root
            results = by_series(
                on_block, start, plan, lengths, rate, policy.BLOCK_SHARE * rtol / root, most, shake=True
            )
            for t, result in zip(times, results, strict=True):
                X = result.x.reshape(-1, len(B)).T
                with np.errstate(all="ignore"):
                    sizes = np.linalg.norm(X / np.abs(X).max(), axis=1)
                    X, errors = root * X, result.error_estimate * np.linalg.norm(sizes) / sizes
                for each, x, error in zip(found, X, errors.tolist(), strict=True):
                    each[t] = replace(result, x=x, converged=error <= rtol, reason="converged", error_estimate=error)
        rows = map(self._assembled, B, found)
        return [row if row.converged and np.isfinite(row.x).all() else None for row in rows]

    @property
    def _asks_for_rfom(self) -> bool:
        return self.settings.asks_for_rfom or self._recycler.has_given

    def _assembled(self, b: Array, found: dict[complex, Result]) -> Result:
        results = list(found.values()) or [Result(b, converged=None if self.settings.steps else True)]
        x = np.array([found[t].x if t else b for t in self.f.times], b.dtype if self.f.real else complex)
        return merged(results, x if self.f.several else x[0])

    def _fastest_plan(self, A: Operator, t: complex, rtol: float) -> policy.Plan:
        room, direction = self._workspace.room(), t / abs(t)
        self._outline = self._outline or Outline.of(A, policy.outline_steps(room))
        plan = policy.fastest_plan(self._outline, direction, abs(t), self._rate(A, direction), rtol, max(room // 2, 3))
        return A.comm.agree(plan)

    def _attempts(
        self, A: Operator, b: Array, times: list[complex], budget: ErrorBudget, remaining: int | None
    ) -> Iterator[list[Result]]:
        """The results of one method after another, for as long as the caller asks for more."""
        settings, rfom = self.settings, ExpByRfom(self._shared, A, b, times, budget, remaining, self._growths)
        direction, lengths = times[-1] / abs(times[-1]), [abs(t) for t in times]
        if first := self._asks_for_rfom or policy.rfom_goes_first(direction, hermitian=A.hermitian):
            yield rfom.solve(self._rate(A, direction))
            if settings.nodes:
                return

        fast, rate = self._fastest_plan(A, times[-1], budget.rtol), self._rate(A, direction)
        no_series = fast.terms > settings.most_terms or policy.is_hopeless(fast, lengths[-1], budget.rtol)
        steps = policy.rfom_steps_to_try(fast.terms, A.global_size, A.cost, 1 if no_series else len(times))
        if steps := 0 if first or self._rfom_has_failed else A.comm.agree(min(steps, settings.max_steps)):
            brief = self._shared._replace(settings=settings.model_copy(update={"max_steps": steps}))
            yield replace(rfom, shared=brief, gives_up=not no_series).solve(rate)
            self._rfom_has_failed = True

        if (first or steps) and no_series:
            return
        yield (results := by_series(A, b, fast, lengths, rate, budget.rtol, settings.most_terms, shake=True))

        assert self._outline
        taylor = A.comm.agree(policy.taylor_plan(self._outline, direction, lengths[-1], budget.rtol, fast.rows))
        out_of_range = all(result.converged or result.reason in (OVERFLOWS, UNDERFLOWS) for result in results)
        if taylor.terms <= settings.most_terms and not out_of_range:
            yield by_series(A, b, taylor, lengths, rate, budget.rtol, settings.most_terms, shake=False)

    def _rate(self, A: Operator, direction: complex) -> float:
        """A bound on the real part of the field of values of direction A. Infinite if none is known."""
        if (A.hermitian and not direction.real) or (self._outline and self._outline.conserves(direction)):
            return 0.0
        if direction not in self._rates:
            self._rates[direction] = A.field_bound(direction)
        return self._rates[direction]


def _rays(times: Sequence[complex]) -> Iterator[list[complex]]:
    """The distinct times but 0, grouped by their direction and sorted outward."""
    left = sorted(set(times) - {0}, key=lambda t: (abs(t), cmath.phase(t)))
    while left:
        ray = [t for t in left if abs(cmath.phase(t / left[-1])) < _SAME_ANGLE]
        left = [t for t in left if abs(cmath.phase(t / left[-1])) >= _SAME_ANGLE]
        yield ray


def _better(old: Result, new: Result) -> Result:
    """The steps of both count."""
    keeps = old.converged or (not new.converged and old.error_estimate < min(new.error_estimate, 1))
    return replace(old if keeps else new, steps=old.steps + new.steps)
