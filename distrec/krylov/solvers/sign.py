"""sign(A) b: by recycled FOM on A^2, or in a long sequence on a Hermitian stencil from low modes and a polynomial."""

from dataclasses import replace

from distrec.arrays import Array
from distrec.comm.launch import one_lapack_thread
from distrec.krylov.algebra import Compiled, Composed, Operator, Square, Stage
from distrec.krylov.deflation import LowModes, ModeSearch, deflated_sign
from distrec.krylov.error_budget import DeflatedBudget, ErrorBudget
from distrec.krylov.functions import Power, Sign
from distrec.krylov.policy import Search, plan_search
from distrec.krylov.policy.memory import SMALLEST_BASIS
from distrec.krylov.result import Result
from distrec.krylov.rfom import Transform
from distrec.krylov.settings import Settings
from distrec.krylov.snapshot import Part, Snapshot
from distrec.krylov.solvers.preconditioned import PreconditionedSolver


class SignSolver(PreconditionedSolver):
    """Low modes take over from U, once they have been found."""

    _modes: LowModes | None

    @classmethod
    def for_settings(cls, settings: Settings, count: int | None = None) -> "SignSolver":
        return cls(Sign(), settings, count=count)

    def serve_outer_solver(self, systems: int) -> None:
        """Leave memory for one with so many linear systems, and expect any number of problems from it."""
        self._workspace.nested, self._count = systems, None

    def outer_room(self, Q: Operator) -> tuple[int, bool]:
        """The steps that a cycle of each of those systems may have, and whether single precision fits."""
        return self._workspace.prepare(Q, Q.dtype, self._recycler.held_bytes).outer, self._workspace.allows_single

    def low_modes(self, Q: Operator, rtol: float) -> LowModes | None:
        """The solver's own, for sign(Q) b to this tolerance. They are found now if need be, and if it can use any."""
        with one_lapack_thread():
            self._adopt(Q, Q.dtype)
            if (search := self._search(Q, rtol)) and self._policy.deflation.may_search:
                self._find(Q, search)
        return self._modes

    def rough_modes(self, Q: Compiled, rough: Compiled, rtol: float, tolerance: float) -> LowModes | None:
        """Modes for the caller to own, in the precision of `rough`.

        They are a copy of the solver's own for `rtol`. If it has none, they are found to `tolerance`, and seed its U.
        """
        if accurate := self.low_modes(Q, rtol):
            return LowModes.restored(rough, accurate.stored())
        if not (search := plan_search(Q.global_size, self._workspace.room(rough.dtype) // 2, tolerance)):
            return None
        modes = ModeSearch(rough, search, self._workspace.in_place_of_basis(rough, search.vectors)).run(search.count)
        modes = replace(modes, vectors=modes.vectors.copy())  # so that the rest of the search's storage is freed
        if (k := self._workspace.allowance.recycled) and not (self._recycler.space or self._recycler.has_given):
            self.give(modes.lowest(rough, k))
        return modes

    def _argument(self, A: Operator) -> Operator:
        return Square(A)

    def _transform(self, A: Operator) -> Transform:
        """With P = A q(A^2), sign(A) = P (P^2)^(-1/2).

        The paper applies P first. Applied last, it lets the Krylov space see an eigenvalue near 0 with its full weight
        in b, and so the error estimate cannot overlook one.
        """
        half = [*(self._q.stages(Square(A)) if self._q else []), Stage(A)]
        problem = Transform(Composed(half + half), Power(-0.5), q=self._q)
        return (
            replace(problem, before=Composed(half)) if self.settings.steps else replace(problem, after=Composed(half))
        )

    def _solve(self, A: Operator, b: Array, budget: ErrorBudget, remaining: int | None) -> Result:
        policy, deflated, Q = self._policy.deflation, DeflatedBudget(budget.rtol), A.compiled()
        if Q and not self._recycler.has_given:
            if (search := self._search(Q, budget.rtol)) and policy.pays(search, remaining):
                self._find(Q, search)
            if self._modes and self._modes.interval.steps_for(deflated.reduction(1)) <= self.settings.max_steps:
                self._modes.vectors.comm = Q.comm  # each call may bring its own
                result = deflated_sign(Q, self._modes, b, deflated, single=self.settings.allows_single)
                if not policy.keeps_modes(converged=bool(result.converged)):
                    self._keep(None, 0)
                if result.converged:
                    return result
        return super()._solve(A, b, budget.before_a_product(), remaining)

    def _forget_matrix(self) -> None:
        super()._forget_matrix()
        self._keep(None, 0)

    def _completed(self, snapshot: Snapshot) -> Snapshot:
        parts = {"deflation": Part({"record": self._policy.deflation.export()})}
        return replace(
            super()._completed(snapshot), parts=parts | ({"modes": self._modes.stored()} if self._modes else {})
        )

    def _resume(self, A: Operator, snapshot: Snapshot) -> None:
        super()._resume(A, snapshot)
        parts, Q = snapshot.parts, A.compiled()
        self._policy.deflation.resume(parts["deflation"].facts["record"] if "deflation" in parts else None)
        if Q and self._may_deflate(Q) and "modes" in parts:
            self._workspace.cede(held := len(parts["modes"].vectors))
            fits = self._workspace.prepare(A, A.dtype, self._recycler.held_bytes).basis >= held + SMALLEST_BASIS
            self._keep(LowModes.restored(Q, parts["modes"]) if fits else None, held * fits)

    def _may_deflate(self, Q: Operator) -> bool:
        return bool(Q.compiled() and Q.hermitian and self.settings.leaves_method_open)

    def _search(self, Q: Operator, rtol: float) -> Search | None:
        tolerance = DeflatedBudget(min(rtol, self.settings.rtol)).modes
        return plan_search(Q.global_size, self._workspace.room(), tolerance) if self._may_deflate(Q) else None

    def _find(self, Q: Operator, search: Search) -> None:
        self._recycler.drop()
        with Q.comm.stopwatch("recycling"):
            storage = self._workspace.in_place_of_basis(Q, search.vectors)
            self._keep(ModeSearch(Q, search, storage).run(search.count), search.vectors)

    def _keep(self, modes: LowModes | None, vectors: int) -> None:
        """These modes, whose storage has so many vectors."""
        self._modes = modes
        self._workspace.cede(vectors)
        if modes:
            self._policy.deflation.note_found()
            self._recycler.revision += 1
