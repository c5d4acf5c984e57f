"""exp(tA) b for one or more times, by whichever method is fastest, and by the next if that misses the tolerance."""

import cmath
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from distrec.arrays import Array
from distrec.krylov.algebra.operator import Timed
from distrec.krylov.error_budget import ErrorBudget
from distrec.krylov.exponential import policy
from distrec.krylov.exponential.by_rfom import ExpByRfom
from distrec.krylov.exponential.by_series import by_series
from distrec.krylov.exponential.outline import Outline, find_outline
from distrec.krylov.functions.named import Exp
from distrec.krylov.method import Shared
from distrec.krylov.result import OVERFLOWS, UNDERFLOWS, Result, merged

# Times whose arguments differ by less than this lie on one ray.
_SAME_ANGLE = 1e-15


class Exponential:
    """For one matrix. It keeps what it has found out about that. All methods are collective."""

    def __init__(self, f: Exp, shared: Shared) -> None:
        self._f, self._shared, self._rfom = f, shared, ExpByRfom(f)
        self._outline: Outline | None = None
        self._rates: dict[complex, float] = {}
        self._rfom_has_failed = False

    def solve(self, A: Timed, b: Array, budget: ErrorBudget, *, last: bool) -> Result:
        """For |b| = 1. With a sequence of times, x has a first axis over them."""
        found: dict[complex, Result] = {}
        for times in _rays(self._f.times):
            best: list[Result] = []
            for results in self._attempts(A, b, times, budget, last):
                best = list(map(_better, best, results)) if best else results
                if all(result.converged is not False for result in best):
                    break
            found.update(zip(times, best, strict=True))
        results = list(found.values()) or [Result(b, converged=None if self._shared.settings.steps else True)]
        x = np.array([found[t].x if t else b for t in self._f.times], np.result_type(b, *self._f.times))
        return merged(results, x if self._f.several else x[0])

    def _attempts(
        self, A: Timed, b: Array, times: list[complex], budget: ErrorBudget, last: bool
    ) -> Iterator[list[Result]]:
        """The results of one method after another, for as long as the caller asks for more."""
        shared, settings = self._shared, self._shared.settings
        direction, lengths = times[-1] / abs(times[-1]), [abs(t) for t in times]
        asked_for = settings.asks_for_rfom or shared.recycler.has_given
        if first := asked_for or policy.rfom_goes_first(direction, hermitian=A.hermitian):
            yield self._rfom.solve(shared, A, b, times, self._rate(A, direction), budget, last)
            if settings.nodes:
                return

        rows = max(len(shared.workspace.basis) // 2, 3)
        self._outline = outline = self._outline or find_outline(A, len(shared.workspace.basis))
        rate = self._rate(A, direction)
        fast = A.comm.agree(policy.fastest_plan(outline, direction, lengths[-1], rate, budget.rtol, rows))
        steps = 0 if first or self._rfom_has_failed else policy.rfom_steps_to_try(fast.terms, A.global_size, A.cost)
        if steps := A.comm.agree(min(steps, settings.max_steps)):
            brief = replace(shared, settings=settings.model_copy(update={"max_steps": steps}))
            yield self._rfom.solve(brief, A, b, times, rate, budget, last)
            self._rfom_has_failed = True

        if fast.terms <= settings.most_terms or not (first or steps):
            yield (results := by_series(A.base, b, fast, lengths, rate, budget.rtol, settings.most_terms, shake=True))
            if all(result.converged or result.reason in (OVERFLOWS, UNDERFLOWS) for result in results):
                return
        taylor = A.comm.agree(policy.taylor_plan(outline, direction, lengths[-1], budget.rtol, rows))
        if taylor.terms <= settings.most_terms:
            yield by_series(A.base, b, taylor, lengths, rate, budget.rtol, settings.most_terms, shake=False)

    def _rate(self, A: Timed, direction: complex) -> float:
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
