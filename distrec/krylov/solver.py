"""The solver for a sequence of problems f(A)b."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distrec.arrays import Array
from distrec.comm.communicator import Communicator
from distrec.comm.launch import one_lapack_thread
from distrec.errors import InputError
from distrec.krylov.algebra.blocks import normalised
from distrec.krylov.algebra.fingerprint import Fingerprint
from distrec.krylov.algebra.operator import Compiled, Operator, TakesBlocks, Timed
from distrec.krylov.algebra.precision import SingleError
from distrec.krylov.deflation.deflator import Deflator
from distrec.krylov.deflation.modes import Modes
from distrec.krylov.error_budget import ErrorBudget
from distrec.krylov.exponential.solver import Exponential
from distrec.krylov.functions.base import Function, OutsideDomain
from distrec.krylov.functions.named import Exp, Sign
from distrec.krylov.method import Shared, TooRough, recycled_fom
from distrec.krylov.policy.choice import Policy
from distrec.krylov.polynomial.guard import safe_polynomial
from distrec.krylov.polynomial.interpolant import Polynomial
from distrec.krylov.polynomial.transform import preconditioned_operator, transform
from distrec.krylov.result import UNDERFLOWS, Account, Result
from distrec.krylov.rfom.domain import explain
from distrec.krylov.rfom.recycled_space import RecycledSpace
from distrec.krylov.rfom.recycler import Recycler
from distrec.krylov.settings import Settings
from distrec.krylov.snapshot import Snapshot
from distrec.krylov.workspace import Workspace

# A vector with no entry above this has lost digits to underflow.
_SMALLEST = 1e-305


class Solver:
    """f(A)b for one function and any number of operators and vectors, in turn. All methods are collective.

    It notices when the matrix changes, and keeps what lasts between problems. Each is solved by `recycled_fom`, in
    a long sequence of sign functions by the `Deflator`, and for exp by the `Exponential`.

    Parameters
    ----------
    count : int, optional
        The problems that each matrix will get, if that is known.
    """

    def __init__(
        self, f: Function | Sign, settings: Settings, policy: Policy | None = None, *, count: int | None = None
    ) -> None:
        settings.check_suits(f)
        self.f, self.settings, self.policy = f, settings, policy or Policy.for_settings(settings)
        self.recycler, self.workspace = Recycler(harmonic=settings.extraction == "harmonic"), Workspace(settings)
        self._shared = Shared(settings, self.policy, self.recycler, self.workspace)
        self._deflator = Deflator(f, settings, self.policy.deflation, self.recycler, self.workspace)
        self._account, self._count = Account(), count
        # What is known of the last matrix.
        self._fingerprint: Fingerprint | None = None
        self._timed: Timed | None = None
        self._exponential: Exponential | None = None
        self._hermitian, self._solved = False, 0
        self._set_polynomial(None, chosen=False)

    @property
    def revision(self) -> int:
        """It changes whenever a snapshot would."""
        return self.recycler.revision + self._deflator.revision

    def solve(self, A: Operator, b: Array, rtol: float | None = None) -> Result:
        """f(A)b for this rank's part of b, to the settings' tolerance or to `rtol`."""
        budget = ErrorBudget.of(self.f, self.settings, rtol or self.settings.rtol, A.global_size)
        with self._account.charging(A.comm, A), one_lapack_thread():
            b, scale = normalised(A.comm, b, A.dtype)
            timed = self._adopt(A, b.dtype)
            result = self._solve(timed, b, budget) if scale else self._zero(b)
            self._solved += 1
            result = _rescaled(A.comm, result, scale)
        return self._account.settle(result)

    def solve_each(self, A: Operator, vectors: Sequence[Array]) -> list[Result]:
        """For the columns of a block, which counts as one of the problems that `count` announced."""
        count, results = self._count, []
        self._count = count and count * len(vectors)
        try:
            for b, result in zip(vectors, self._together(A, vectors), strict=True):
                results.append(self._account.settle(result) if result else self.solve(A, b))
        finally:
            self._count = count
        return results

    def serve_outer_solver(self, systems: int = 1) -> None:
        """Leave memory for one with so many linear systems, and expect any number of problems from it."""
        self.workspace.nested, self._count = systems, None

    def low_modes(self, A: Operator, rtol: float) -> Modes | None:
        """Those that serve sign(A) b to this tolerance, found now if need be. None if the solver cannot use any."""
        with one_lapack_thread():
            return self._deflator.modes_now(self._adopt(A, A.dtype), rtol)

    def snapshot(self, comm: Communicator) -> Snapshot | None:
        """What has been learnt, or None before any problem. It shares memory."""
        with self._account.charging(comm):
            space, stale = self.recycler.export()
        if self._fingerprint is None:
            return None
        image = self._fingerprint.image
        if space is None or not all(comm.gather(image.size == space.U.shape[1])):
            space = RecycledSpace(comm, np.zeros((0, image.size), image.dtype), np.eye(0))
        record, parts = self.policy.recycling.export(), self._deflator.export()
        return Snapshot(space, self._context, stale, self._q, image, record, self._solved, self._q_is_chosen, parts)

    def restore(self, A: Operator, snapshot: Snapshot, *, for_any_matrix: bool = True) -> bool:
        """Go on from a snapshot. Of one taken with another matrix or function, at most U is used.

        Returns whether it was taken with this very matrix and function.
        """
        with self._account.charging(A.comm, A):
            fingerprint = Fingerprint(A, snapshot.image)
            if fingerprint.changed or snapshot.context != self._context:
                U = snapshot.space.U if snapshot.space else self._deflator.stored_vectors(snapshot.parts)
                if U is not None and (for_any_matrix or not fingerprint.changed):
                    self.recycler.give(U)
                return False
            self._fingerprint, self._hermitian, self._solved = fingerprint, A.hermitian, snapshot.solved
            self._set_polynomial(snapshot.q, chosen=snapshot.q_is_chosen)
            self._exponential = None
            self.recycler.resume(snapshot.space, snapshot.stale)
            self.policy.recycling.resume(snapshot.record)
            self._deflator.resume(A, snapshot.parts)
        return True

    def release_operator(self) -> None:
        """Let go of the last matrix, so that its memory is free before the next is made."""
        if self._timed:
            self._timed.release()

    @property
    def _context(self) -> str:
        return f"{self.f.name}, degree {self.settings.forced_degree}"

    def _adopt(self, A: Operator, dtype: np.dtype) -> Timed:
        """Prepare for a matrix, unless it is the last one again."""
        fingerprint = Fingerprint(A, self._fingerprint)
        if fingerprint.changed:
            self._fingerprint, self._hermitian, self._solved = None, A.hermitian, 0
            self._set_polynomial(None, chosen=False)
            self._deflator.forget()
            self._exponential = None
            if not self.policy.matrix_changed(self.recycler.has_U):
                self.recycler.drop()
            self.recycler.operator_changed()
        self._timed = timed = Timed(A, self._hermitian)
        self.workspace.prepare(timed, dtype, self.recycler.held_bytes)
        self._fingerprint = fingerprint
        return timed

    def _together(self, A: Operator, vectors: Sequence[Array]) -> list[Result | None]:
        """The results that can be had for less from all columns at once."""
        if not (isinstance(self.f, Exp) and isinstance(A, TakesBlocks) and len(vectors) > 1):
            return [None] * len(vectors)
        budget = ErrorBudget.of(self.f, self.settings, self.settings.rtol, A.global_size)
        with self._account.charging(A.comm, A), one_lapack_thread():
            units, scales = zip(*(normalised(A.comm, b, A.dtype) for b in vectors), strict=True)
            timed = self._adopt(A, units[0].dtype)
            self._exponential = self._exponential or Exponential(self.f, self._shared)
            rows = [unit for unit, scale in zip(units, scales, strict=True) if scale]
            found = iter(self._exponential.solve_together(timed, np.array(rows), budget) if rows else ())
            return [_rescaled(A.comm, result, scale) if scale and (result := next(found)) else None for scale in scales]

    def _solve(self, A: Timed, b: Array, budget: ErrorBudget) -> Result:
        remaining = self._count - self._solved if self._count and self._solved < self._count else None
        if isinstance(self.f, Exp):
            self._exponential = self._exponential or Exponential(self.f, self._shared)
            return self._exponential.solve(A, b, budget, last=remaining == 1)
        if result := self._deflator.solve(A, b, budget.rtol, remaining):
            return result
        self._choose_polynomial(A, budget.goal)
        try:
            try:
                return self._by_rfom(A, b, budget, single=self.workspace.allows_single, last=remaining == 1)
            except TooRough:
                self.policy.recycling.distrust_single()
                return self._by_rfom(A, b, budget, single=False, last=remaining == 1)
        except OutsideDomain as violation:
            raise InputError(explain(violation, self.f)) from None

    def _by_rfom(self, A: Operator, b: Array, budget: ErrorBudget, *, single: bool, last: bool) -> Result:
        error = self._single_error if single else None
        problem = transform(self.f, A, self._q, as_in_paper=self.settings.steps is not None, single=error)
        return recycled_fom(self._shared, problem, b, budget, last=last)

    def _choose_polynomial(self, A: Operator, tolerance: float) -> None:
        """Once for each matrix, and once more if it turns out much harder than it seemed. That costs its U."""
        target = preconditioned_operator(self.f, A)
        if target is None:
            return
        if self._q_is_chosen:
            steps = self.policy.recycling.paces.cold_steps
            if not (self._hermitian and self._q and self.policy.degree.revises(self._q.degree, steps, target.cost)):
                return
            self.policy.recycling.start_afresh()
            self.recycler.drop()
        probed = self._single(A) or A
        storage = self.workspace.basis.view(probed.dtype)[:, : A.size]
        target = preconditioned_operator(self.f, probed)
        assert target
        self._set_polynomial(safe_polynomial(target, self.policy.degree, tolerance, storage), chosen=True)

    def _set_polynomial(self, q: Polynomial | None, *, chosen: bool) -> None:
        self._q, self._q_is_chosen, self._single_error = q, chosen, SingleError(q.degree if q else 0)

    def _single(self, A: Operator) -> Compiled | None:
        compiled = A.compiled() if self.workspace.allows_single and self.settings.forced_degree != 0 else None
        return compiled and compiled.single()

    def _zero(self, b: Array) -> Result:
        x = np.array([b] * len(self.f.times)) if isinstance(self.f, Exp) and self.f.several else b
        return Result(x, converged=None if self.settings.steps else True, reason="b is zero")


def _rescaled(comm: Communicator, result: Result, scale: float) -> Result:
    """The result for a b of this length, from that for length 1. It is the same array."""
    parts = result.x.view(np.float64)
    largest = np.max(comm.gather(np.maximum(parts.max(axis=-1, initial=0), -parts.min(axis=-1, initial=0))), axis=0)
    with np.errstate(over="ignore", invalid="ignore"):
        parts *= scale
        if scale > 1 and not np.isfinite(scale * largest).all():
            raise InputError("f(A)b overflows double precision. Scale b down.")
        if result.converged and np.any((largest > 0) & (scale * largest < _SMALLEST)):
            return replace(result, converged=False, reason=UNDERFLOWS, error_estimate=math.inf)
    return result
