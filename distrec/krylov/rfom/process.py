"""One problem's iteration, with its stopping tests."""

import math

from distrec.arrays import Array
from distrec.krylov.bases.arnoldi import Arnoldi, ShiftedResidual
from distrec.krylov.bases.lanczos import Lanczos
from distrec.krylov.policy.memory import LONGEST_CYCLE
from distrec.krylov.policy.schedule import Forecast
from distrec.krylov.polynomial.transform import Transform
from distrec.krylov.rfom.domain import check_domain
from distrec.krylov.rfom.error_estimate import Approximation, approximate
from distrec.krylov.rfom.projection import Augmented, Projection
from distrec.krylov.rfom.recycled_space import RecycledSpace
from distrec.krylov.rfom.restart import Restarted

# FOM's error is seldom below this multiple of its residual at the singularity.
_LOWEST_RATIO = 0.02


def take_steps(problem: Transform, start: Array, storage: Array, space: RecycledSpace | None) -> Approximation:
    """The approximation once the storage is full, or the Krylov space complete. Collective."""
    arnoldi = Arnoldi(problem.B, start, storage)
    while not arnoldi.exhausted:
        arnoldi.step(space.vectors if space and arnoldi.j + 1 == arnoldi.capacity else None)
        problem.B.comm.status["error"] = arnoldi.j, math.inf
    plain = Projection(arnoldi)
    check_domain(problem.g, plain)
    if space and not arnoldi.invariant:
        recycled = approximate(problem, Augmented(arnoldi, space))
        if recycled.error < math.inf:
            return recycled
    return approximate(problem, plain)


class Iteration:
    """Krylov steps until rFOM or plain FOM is accurate enough.

    FOM is watched all along, through a residual that costs nothing, so a recycled space that is stale or
    unlucky never costs steps. If Arnoldi's share of the steps is not enough, a Hermitian operator goes on
    with short recurrences, and any other with restarts.

    Parameters
    ----------
    first_test : int
        The step at which to try the recycled space first.
    arnoldi_steps : float
        The most steps for which a Hermitian operator's basis is kept orthogonal.

    Attributes
    ----------
    needed : float
        The steps that would just have been enough for the last tolerance.
    recycled_tests : int
        The projections onto the recycled space so far.
    drifted : bool
        Whether the rounding errors of C = B U were a sizeable part of the tolerance.
    overshot : bool
        Whether the Krylov space had absorbed much of U by the only test. The error has then levelled off, and
        far fewer steps than `needed` may have been enough.
    """

    def __init__(
        self,
        problem: Transform,
        start: Array,
        storage: Array,
        space: RecycledSpace | None,
        *,
        first_test: int,
        arnoldi_steps: float,
        max_steps: int,
    ) -> None:
        self.problem, self.space, self._storage, self._max_steps = problem, space, storage, max_steps
        self._arnoldi = arnoldi = Arnoldi(problem.B, start, storage[: min(LONGEST_CYCLE, max_steps) + 1])
        self._krylov: Arnoldi | Lanczos = arnoldi
        self._restarted: Restarted | None = None
        self._handover = (
            min(arnoldi.capacity, arnoldi_steps, Lanczos.last_handover(storage))
            if problem.B.hermitian
            else arnoldi.capacity
        )

        g = problem.g
        self._shifted = ShiftedResidual(g.singularity) if g.has_cut or g.unbounded else None
        self._residual, self._ratio = math.inf, 1.0 if problem.after else _LOWEST_RATIO
        self._plain = Forecast(64, 2.0) if self._shifted else Forecast(4, 1.25)
        self._recycled = Forecast(first_test, 1.5)
        self._least_error = math.inf
        self.needed, self.recycled_tests = 0.0, 0
        self.drifted = self.overshot = False

    @property
    def steps(self) -> int:
        return self._restarted.steps if self._restarted else self._krylov.j

    @property
    def restarts(self) -> int:
        return self._restarted.restarts if self._restarted else 0

    @property
    def exhausted(self) -> bool:
        """Whether no more steps can be taken."""
        krylov = self._krylov
        return krylov.invariant or self.steps >= self._max_steps or (isinstance(krylov, Lanczos) and krylov.exhausted)

    def reach(self, tolerance: float) -> Approximation:
        """The first approximation found within the tolerance, or else the best there is. Collective."""
        arnoldi = self._arnoldi
        while self._restarted is None:
            if self._krylov is arnoldi and arnoldi.j >= self._handover:
                if not self.problem.B.hermitian:
                    self._restarted = Restarted(self.problem, arnoldi, self._max_steps)
                    break
                self._krylov = Lanczos(arnoldi, self._storage, self._max_steps)
            if result := self._step(tolerance):
                return result
        result = self._restarted.reach(tolerance)
        self.needed = self.steps
        return result

    def _step(self, tolerance: float) -> Approximation | None:
        """One step and the tests that are due. Returns the result if the iteration ends here."""
        krylov, arnoldi = self._krylov, self._arnoldi
        space = self.space if krylov is arnoldi else None
        if space and arnoldi.j + 1 >= min(self._recycled.next_test, self._handover):
            arnoldi.step(space.vectors)
        else:
            space = None
            krylov.step()
        if self._shifted:
            self._residual = krylov.A.comm.agree(self._shifted.update(krylov.last_column))
        krylov.A.comm.status["error"] = krylov.j, min(self._residual * self._ratio, self._least_error)

        tried = []
        if space and not krylov.invariant:
            tried.append(self._test_recycled(space, tolerance))
            if tried[0].error <= tolerance:
                return tried[0]
        if self._residual * self._ratio <= tolerance or self.exhausted or krylov.j >= self._plain.next_test:
            tried.append(plain := self._test_plain(tolerance))
            if plain.error <= tolerance or plain.hopeless(tolerance) or self.exhausted:
                return min(tried, key=lambda approximation: approximation.error)
        return None

    def _test_recycled(self, space: RecycledSpace, tolerance: float) -> Approximation:
        result = approximate(self.problem, Augmented(self._arnoldi, space))
        self.needed = self._recycled.record(self._arnoldi.j, result.error, tolerance)
        self.recycled_tests += 1
        self._least_error = min(self._least_error, result.error)
        self.overshot = self.recycled_tests == 1 and len(result.projection.small) < self._arnoldi.j + len(space) - 1
        self.drifted |= result.drift > max(0.03 * tolerance, 0.3 * result.rounding)
        # Near the end of FOM, or where rounding is the obstacle, another try would cost more than it saves.
        if self._residual * self._ratio < 2 * tolerance or result.rounding > tolerance > result.truncation:
            self._recycled.next_test = math.ceil(1.3 * self._arnoldi.j) + 3
        return result

    def _test_plain(self, tolerance: float) -> Approximation:
        projection, j = Projection(self._krylov), self._krylov.j
        check_domain(self.problem.g, projection)
        result = approximate(self.problem, projection)
        self._least_error = min(self._least_error, result.error)
        needed = self._plain.record(j, result.truncation, tolerance)
        self.needed = max(needed, j - 1) if result.error <= tolerance else j
        if self._shifted:
            self._plain.next_test = 2 * max(j, 32)
            # Where rounding takes up the tolerance, aim at what is left of it, or at the rounding itself.
            goal = tolerance - result.rounding if result.rounding < tolerance else 0.1 * result.rounding
            if self._residual > 0 and result.truncation < math.inf:
                self._ratio = 1.2 * result.truncation / self._residual * tolerance / goal
            else:
                self._ratio *= 2
        return result
