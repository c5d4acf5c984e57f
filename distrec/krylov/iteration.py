"""One problem's Arnoldi iteration, with its stopping tests."""

import math

from distrec.errors import InputError
from distrec.krylov.arnoldi import Arnoldi, ShiftedResidual
from distrec.krylov.domain import find_violation
from distrec.krylov.estimate import Approximation, approximate
from distrec.krylov.projection import Projection
from distrec.krylov.schedule import Forecast
from distrec.krylov.space import RecycledSpace
from distrec.krylov.transform import Transform

# FOM's error is seldom below this multiple of its residual at the singularity.
_LOWEST_RATIO = 0.02


class OutsideDomain(InputError):
    """The matrix has an eigenvalue on the "cut" or at the "pole" of the function."""


class Iteration:
    """Arnoldi steps until rFOM or plain FOM is accurate enough.

    FOM is watched all along, through a residual that costs nothing. So a recycled space that is stale or
    unlucky never costs steps.

    Parameters
    ----------
    first_test : int
        The step at which to try the recycled space first.

    Attributes
    ----------
    needed : float
        The steps that would just have been enough for the last tolerance.
    drifted : bool
        Whether the rounding errors of C = B U were a sizeable part of that tolerance.
    """

    def __init__(
        self, problem: Transform, arnoldi: Arnoldi, space: RecycledSpace | None, first_test: int
    ) -> None:
        self.problem, self.arnoldi, self.space = problem, arnoldi, space
        g = problem.g
        self._shifted = ShiftedResidual(g.singularity) if g.has_cut or g.unbounded else None
        self._residual, self._ratio = math.inf, 1.0 if problem.after else _LOWEST_RATIO
        self._plain = Forecast(64 if self._shifted else 4, 2.0 if self._shifted else 1.25)
        self._recycled = Forecast(first_test, 1.5)
        self.needed = 0.0
        self.drifted = False

    def take(self, steps: int) -> Approximation:
        """The approximation after this many steps, or fewer if the Krylov space is complete. Collective."""
        arnoldi = self.arnoldi
        while arnoldi.j < steps and not arnoldi.exhausted:
            arnoldi.step(self.space.vectors if self.space and arnoldi.j + 1 == steps else None)
        plain = self._fom()
        if self.space is None or arnoldi.invariant:
            return plain
        recycled = approximate(self.problem, Projection.onto(arnoldi, self.space))
        return recycled if recycled.error < math.inf else plain

    def reach(self, tolerance: float) -> Approximation:
        """The first approximation found within the tolerance, or else the best there is. Collective."""
        arnoldi, comm = self.arnoldi, self.arnoldi.A.comm
        while True:
            due = self.space is not None and arnoldi.j + 1 >= self._recycled.next_test
            if not arnoldi.exhausted:
                arnoldi.step(self.space.vectors if self.space and due else None)
                if self._shifted:
                    self._residual = comm.agree(self._shifted.update(arnoldi.H))

            tried = []
            if self.space and (due or arnoldi.exhausted) and not arnoldi.invariant:
                tried.append(self._test_recycled(self.space, tolerance))
                if tried[-1].error <= tolerance:
                    return tried[-1]
            promising = self._residual * self._ratio <= tolerance
            if promising or arnoldi.exhausted or arnoldi.j >= self._plain.next_test:
                tried.append(plain := self._test_plain(tolerance))
                hopeless = plain.rounding > tolerance and plain.truncation < 0.1 * plain.rounding
                if plain.error <= tolerance or hopeless or arnoldi.exhausted:
                    return min(tried, key=lambda approximation: approximation.error)

    def _test_recycled(self, space: RecycledSpace, tolerance: float) -> Approximation:
        result = approximate(self.problem, Projection.onto(self.arnoldi, space))
        self.needed = self._recycled.record(self.arnoldi.j, result.error, tolerance)
        self.drifted = result.rounding > 0.2 * tolerance
        if result.rounding > tolerance > result.truncation:
            self._recycled.next_test = math.ceil(1.2 * self.arnoldi.j)
        return result

    def _test_plain(self, tolerance: float) -> Approximation:
        result, j = self._fom(), self.arnoldi.j
        needed = self._plain.record(j, result.truncation, tolerance)
        if result.error <= tolerance:
            self.needed = needed
        if self._shifted:
            self._plain.next_test = 2 * max(j, 32)
            # Where rounding takes up the tolerance, aim at what is left of it, or at the rounding itself.
            goal = tolerance - result.rounding if result.rounding < tolerance else 0.1 * result.rounding
            if self._residual > 0 and result.truncation < math.inf:
                self._ratio = 1.05 * result.truncation / self._residual * tolerance / goal
            else:
                self._ratio *= 2
        return result

    def _fom(self) -> Approximation:
        projection = Projection.onto(self.arnoldi)
        if violation := find_violation(self.problem.g, projection):
            raise OutsideDomain(violation)
        return approximate(self.problem, projection)
