"""Restarted Arnoldi for g(B)b, once the basis has reached its limit.

After each cycle the error is again a function of B times the next basis vector. The next cycle
approximates that, and adds it to x.
"""

import math

import numpy as np

from distrec.krylov.algebra.blocks import norm
from distrec.krylov.bases.arnoldi import Arnoldi
from distrec.krylov.polynomial.transform import Transform
from distrec.krylov.rfom.domain import check_domain
from distrec.krylov.rfom.error_estimate import Approximation
from distrec.krylov.rfom.error_function import ByLargerMatrix, ByQuadrature
from distrec.krylov.rfom.projection import Projection
from distrec.krylov.rfom.ritz_update import leading_vectors

# Convergence is tested only at the end of a cycle, so later cycles are no longer than this.
_CYCLE = 200
_MOST_KEPT = 40
# Steps after which an error that has not halved is not going to.
_PATIENCE = 3000


class Restarted:
    """Takes over an Arnoldi process at the end of its first cycle.

    Attributes
    ----------
    steps, restarts : int
        In all cycles so far.
    """

    def __init__(self, problem: Transform, arnoldi: Arnoldi, max_steps: int) -> None:
        self._problem, self._arnoldi, self._max_steps = problem, arnoldi, max_steps
        g = problem.g
        self._error = ByQuadrature(problem) if g.has_cut or g.unbounded else ByLargerMatrix(problem)
        self._last: Approximation | None = None
        self._kept = 0
        self._progress = (0, math.inf)
        self.steps, self.restarts = arnoldi.j, 0

    def reach(self, tolerance: float) -> Approximation:
        """Cycles until the error is within the tolerance, or no more can help. Collective."""
        while True:
            if self._last is not None:
                self._cycle(self._last.projection)
            self._last = result = self._add_correction(tolerance)
            if result.truncation < self._progress[1] / 2:
                self._progress = (self.steps, result.truncation)
            stuck = self.steps - self._progress[0] > _PATIENCE or not result.rounding < math.inf
            full = self.steps >= self._max_steps or self._error.full or self._arnoldi.invariant
            if result.error <= tolerance or result.hopeless(tolerance) or stuck or full:
                return result

    def _cycle(self, projection: Projection) -> None:
        arnoldi, comm = self._arnoldi, self._arnoldi.A.comm
        length = min(arnoldi.capacity, _CYCLE)
        count = min(_MOST_KEPT, 2 * length // 5, arnoldi.j - 1) if self._error.keeps_vectors else 0
        with comm.stopwatch("orthogonalisation"):
            small = projection.small
            arnoldi.restart(comm.agree(leading_vectors(small, self._problem.g, count) if count else small.G[:, :0]))
        self._kept = arnoldi.j
        self.restarts += 1
        while arnoldi.j < length and not arnoldi.invariant and self.steps < self._max_steps:
            arnoldi.step()
            self.steps += 1
            comm.status["error"] = self.steps, self._progress[1]

    def _add_correction(self, tolerance: float) -> Approximation:
        arnoldi, comm = self._arnoldi, self._arnoldi.A.comm
        projection = self._clear_of_cut()
        check_domain(self._problem.g, projection)
        x = None if self._last is None else self._last.total
        scale = 1.0 if x is None else self._last.sensitivity  # type: ignore[union-attr]
        with comm.stopwatch("small_dense"), np.errstate(all="ignore"):
            y, truncation, rounding = comm.agree(
                self._error.correct(arnoldi, projection.small, self._kept, 0.01 * tolerance / scale)
            )
        if not np.isfinite(y).all():
            return Approximation(projection, y, math.inf, math.inf, 1.0, x)
        x = projection.expand(y) if x is None else x + projection.expand(y)
        size = 1.0 if self._problem.after else comm.agree(norm(comm, x))
        scale = 1 / size if size else math.inf
        return Approximation(
            projection, y, truncation * scale if size else math.inf, rounding * scale if size else 0, scale, x
        )

    def _clear_of_cut(self) -> Projection:
        """End the cycle a step or two early if that gets a stray Ritz value off the path of integration."""
        arnoldi, g, full = self._arnoldi, self._problem.g, self._arnoldi.j
        for j in range(full, max(self._kept, full - 3), -1) if g.has_cut and not arnoldi.invariant else ():
            arnoldi.j = j
            projection = Projection(arnoldi)
            z = projection.small.values - g.singularity
            if arnoldi.A.comm.agree(bool(np.all(np.abs(np.angle(z)) < 3))):
                return projection
        arnoldi.j = full
        return Projection(arnoldi)
