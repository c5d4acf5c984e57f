"""The Krylov steps of one problem, and the projections on what they have built."""

import math

from distrec.arrays import Array
from distrec.krylov.bases.arnoldi import Arnoldi, ShiftedResidual
from distrec.krylov.bases.lanczos import Lanczos
from distrec.krylov.policy.schedule import Schedule
from distrec.krylov.polynomial.transform import Transform
from distrec.krylov.rfom.domain import check_domain
from distrec.krylov.rfom.error_estimate import Approximation, approximate
from distrec.krylov.rfom.projection import Augmented, Projection
from distrec.krylov.rfom.recycled_space import RecycledSpace
from distrec.krylov.rfom.restart import Restarted


class Process:
    """Arnoldi steps for as long as the storage and the schedule allow. All methods are collective.

    A Hermitian B then goes on with Lanczos's three-term recurrence, and any other with restarts. Only the Arnoldi
    steps have the orthogonal basis that a projection on U + K_j needs.

    Attributes
    ----------
    residual : float
        That of FOM for the linear system at g's singularity. Infinite if g has none.
    """

    def __init__(
        self,
        problem: Transform,
        start: Array,
        storage: Array,
        space: RecycledSpace | None,
        schedule: Schedule,
        max_steps: int,
    ) -> None:
        self._problem, self._storage, self._schedule, self._max_steps = problem, storage, schedule, max_steps
        self.space, self.residual, self._least_error = space, math.inf, math.inf
        last = int(min(schedule.arnoldi_steps, max_steps, len(storage) - 1))
        if problem.B.hermitian and last < max_steps:
            last = min(last, Lanczos.last_handover(storage))
        self._arnoldi = Arnoldi(problem.B, start, storage[: last + 1])
        self._krylov: Arnoldi | Lanczos = self._arnoldi
        self._restarted: Restarted | None = None
        self._shifted = ShiftedResidual(problem.g.singularity) if problem.g.has_singularity else None

    @property
    def steps(self) -> int:
        return self._restarted.steps if self._restarted else self._krylov.j

    @property
    def restarts(self) -> int:
        return self._restarted.restarts if self._restarted else 0

    @property
    def exhausted(self) -> bool:
        """Whether no more steps can be taken."""
        later = self._restarted or (self._krylov if isinstance(self._krylov, Lanczos) else None)
        return self._krylov.invariant or self.steps >= self._max_steps or bool(later and later.exhausted)

    def step(self) -> bool:
        """Take a step, or once there are restarts a whole cycle. Returns whether to project on U + K_j now."""
        arnoldi, comm = self._arnoldi, self._problem.B.comm
        if self._restarted:
            self._restarted.cycle(self._schedule.cycle(arnoldi.capacity))
            return False
        if self._krylov is arnoldi and arnoldi.exhausted:
            if not self._problem.B.hermitian:
                self._restarted = Restarted(self._problem, arnoldi, self._max_steps)
                return False
            self._krylov = Lanczos(arnoldi, self._storage, self._max_steps)

        space = self.space if self._krylov is arnoldi else None
        if space and (arnoldi.j + 1 == arnoldi.capacity or self._schedule.tests_recycled(arnoldi.j + 1)):
            arnoldi.step(space.vectors)
        else:
            space = None
            self._krylov.step()
        if self._shifted:
            self.residual = comm.agree(self._shifted.update(self._krylov.last_column))
        comm.status["error"] = self.steps, min(self.residual, self._least_error)
        return bool(space) and not arnoldi.invariant

    def plain_test_is_due(self, tolerance: float) -> bool:
        must = self.exhausted or self._restarted is not None
        return must or self._schedule.tests_plain(self.steps, self.residual, tolerance)

    def project_with_U(self) -> Approximation:
        """The approximation from U + K_j."""
        assert self.space
        if self.exhausted:
            check_domain(self._problem.g, Projection(self._arnoldi))
        return self._noted(approximate(self._problem, Augmented(self._arnoldi, self.space)))

    def project(self, cycle_tolerance: float) -> Approximation:
        """The approximation from K_j alone, or after restarts the sum of all cycles'."""
        if self._restarted:
            return self._noted(self._restarted.add_correction(cycle_tolerance))
        projection = Projection(self._krylov)
        check_domain(self._problem.g, projection)
        return self._noted(approximate(self._problem, projection))

    def _noted(self, approximation: Approximation) -> Approximation:
        self._least_error = min(self._least_error, approximation.error)
        return approximation
