"""exp(tA) b by recycled FOM, with a check that its error estimate has not overlooked a growing mode.

That estimate lets errors grow as exp(tG) does, for the projected matrix G. But b may have next to no weight on the mode
of A that grows fastest, and then G lacks it. So a result stands only if it would with the growth that the field of
values allows, or else with that seen from a random vector.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distrec.arrays import Array
from distrec.krylov.algebra.blocks import norm, normalised
from distrec.krylov.algebra.operator import Operator
from distrec.krylov.error_budget import ErrorBudget
from distrec.krylov.functions.named import Exp
from distrec.krylov.method import Shared, recycled_fom
from distrec.krylov.policy.choice import Policy
from distrec.krylov.polynomial.transform import Transform
from distrec.krylov.result import UNDERFLOWS, Result, out_of_steps
from distrec.krylov.rfom.error_estimate import Approximation, approximate
from distrec.krylov.rfom.recycler import Recycler
from distrec.krylov.settings import Settings

# The random vector's solution has to be this accurate, over the root of the order, for one mode to show in it.
_PROBE_TOLERANCE = 1e-2


class ExpByRfom:
    """For one matrix. All methods are collective."""

    def __init__(self, f: Exp) -> None:
        self._f = f
        self._growth: dict[complex, float] = {}  # for each last time: ln |exp(tA)|, as seen from a random vector

    def solve(
        self,
        shared: Shared,
        A: Operator,
        b: Array,
        times: Sequence[complex],
        rate: float,
        budget: ErrorBudget,
        last: bool,
        *,
        gives_up: bool = False,
    ) -> list[Result]:
        """For |b| = 1 and times that move outward on one ray, along which the field of values ends at `rate`.

        With `gives_up`, no work is spent on the earlier times once a later one has missed the tolerance.
        """
        t = times[-1]
        results, seen = self._all_times(shared, A, b, times, budget, last, gives_up)
        if t in self._growth or not any(result.converged for result in results):
            return results
        slack = math.exp(min(max(rate * abs(t) - seen - Exp.MARGIN, 0), 100))
        if all(slack * result.error_estimate <= budget.rtol for result in results):
            return [replace(result, error_estimate=slack * result.error_estimate) for result in results]
        self._growth[t] = min(self._probe(shared, A, t), rate * abs(t))
        if self._growth[t] <= seen + Exp.MARGIN:
            return results
        return self._all_times(shared, A, b, times, budget, last, gives_up)[0]

    def _all_times(
        self,
        shared: Shared,
        A: Operator,
        b: Array,
        times: Sequence[complex],
        budget: ErrorBudget,
        last: bool,
        gives_up: bool,
    ) -> tuple[list[Result], float]:
        """Also the growth that G showed. The space that serves the last time usually serves the earlier ones too."""
        known, settings = self._growth.get(times[-1], -math.inf), shared.settings
        problems = [Transform(A, replace(self._f, t=t, _least_growth=known * abs(t / times[-1]))) for t in times]
        results: dict[int, Result] = {}
        growths: list[float] = []

        def look(closed: Approximation) -> None:
            growths.extend([] if growths else [_growth(times[-1], closed)])
            failed, projection = closed.error > budget.krylov, closed.projection
            if closed.total is not None or settings.uses_quadrature or (failed and gives_up):
                return
            # A run for another time would build this very space again, and end there if that took all its steps.
            is_final = projection.krylov.j >= settings.most_steps
            for i in set(range(main)) - set(results):
                other = approximate(problems[i], projection)
                if other.error <= budget.krylov:
                    results[i] = Result(
                        projection.expand(other.y), 0, None if settings.steps else True, "converged", other.error
                    )
                elif is_final and not settings.steps and other.error > budget.rtol and np.isfinite(other.y).all():
                    results[i] = Result(
                        projection.expand(other.y), 0, False, out_of_steps(projection.krylov.j), other.error
                    )

        for main in reversed(range(len(problems))):
            if main not in results:
                results[main] = recycled_fom(shared, problems[main], b, budget, last=last, witness=look)
            if gives_up and results[main].converged is False:
                results = dict.fromkeys(range(main), replace(results[main], steps=0, error_estimate=math.inf)) | results
        return [_unless_zero(A, results[i]) for i in range(len(problems))], growths[0]

    def _probe(self, shared: Shared, A: Operator, t: complex) -> float:
        """ln |exp(tA)|, roughly. Infinite if the steps did not suffice to find it."""
        tolerance = _PROBE_TOLERANCE / math.sqrt(A.global_size)
        settings = Settings(recycle=0, max_steps=shared.settings.max_steps)
        shared.recycler.export()  # an update that waits needs the basis, which the probe overwrites
        own = Shared(settings, Policy.for_settings(settings), Recycler(harmonic=False), shared.workspace)
        start, _ = normalised(A.comm, A.random(4), shared.workspace.basis.dtype)
        growths = []
        result = recycled_fom(
            own,
            Transform(A, Exp(t)),
            start,
            ErrorBudget(tolerance, tolerance, tolerance),
            last=True,
            witness=lambda closed: growths.append(_growth(t, closed)),
        )
        return growths[0] if result.converged else math.inf


def _growth(t: complex, closed: Approximation) -> float:
    """After restarts G is only the last cycle's, and then the solution's own length says more."""
    comm = closed.projection.krylov.A.comm
    with np.errstate(all="ignore"):
        own = -math.inf if closed.total is None else np.log(norm(comm, closed.total))
        return comm.agree(float(np.fmax(Exp(t).growth(closed.projection.small)[0], own)))


def _unless_zero(A: Operator, result: Result) -> Result:
    """exp(tA) b is never zero."""
    if not result.converged or any(A.comm.gather(bool(result.x.any()))):
        return result
    return replace(result, converged=False, reason=UNDERFLOWS, error_estimate=math.inf)
