"""The solver for a sequence of problems f(A)b."""

import numpy as np

from distrec.arrays import Array
from distrec.comm.communicator import Communicator
from distrec.comm.launch import one_lapack_thread
from distrec.errors import InputError
from distrec.krylov.algebra.blocks import normalised
from distrec.krylov.algebra.fingerprint import Fingerprint
from distrec.krylov.algebra.operator import Operator, Timed
from distrec.krylov.error_budget import ErrorBudget
from distrec.krylov.functions.base import Function, OutsideDomain
from distrec.krylov.functions.named import Sign
from distrec.krylov.method import Sequence, recycled_fom
from distrec.krylov.policy.choice import Policy
from distrec.krylov.polynomial.guard import safe_polynomial
from distrec.krylov.polynomial.interpolant import Polynomial
from distrec.krylov.polynomial.transform import preconditioned_operator
from distrec.krylov.result import Account, Result
from distrec.krylov.rfom.domain import explain
from distrec.krylov.rfom.recycled_space import RecycledSpace
from distrec.krylov.rfom.recycler import Recycler
from distrec.krylov.settings import Settings
from distrec.krylov.snapshot import Snapshot
from distrec.krylov.workspace import Workspace


class Solver:
    """f(A)b for one function and any number of operators and vectors, in turn.

    It notices when the matrix changes, and keeps what lasts between problems. `method` solves each.
    """

    def __init__(self, f: Function | Sign, settings: Settings, policy: Policy | None = None) -> None:
        settings.check_suits(f)
        self.f, self.settings, self.policy = f, settings, policy or Policy.for_settings(settings)
        self.recycler, self.workspace = Recycler(harmonic=settings.extraction == "harmonic"), Workspace(settings)
        self._sequence = Sequence(f, settings, self.policy, self.recycler, self.workspace)
        self._account = Account()
        # What is known of the last matrix.
        self._fingerprint: Fingerprint | None = None
        self._timed: Timed | None = None
        self._hermitian = False
        self._q: Polynomial | None = None

    def solve(self, A: Operator, b: Array, rtol: float | None = None) -> Result:
        """f(A)b for this rank's part of b, to the settings' tolerance or to `rtol`. Collective."""
        budget = ErrorBudget.of(self.f, self.settings, rtol or self.settings.rtol, A.global_size)
        with self._account.charging(A.comm, A), one_lapack_thread():
            b, scale = normalised(A.comm, b, A.dtype)
            timed = self._adopt(A, b.dtype, budget.goal)
            try:
                result = recycled_fom(self._sequence, timed, self._q, b, budget) if scale else self._zero(b)
            except OutsideDomain as violation:
                raise InputError(explain(violation, self.f)) from None
            with np.errstate(over="ignore", invalid="ignore"):
                np.multiply(result.x, scale, out=result.x)
            if scale > 1 and not all(A.comm.gather(bool(np.isfinite(result.x).all()))):
                raise InputError("f(A)b overflows double precision. Scale b down.")
        return self._account.settle(result)

    def snapshot(self, comm: Communicator) -> Snapshot | None:
        """The recycled space, which may be empty, or None before any problem. It shares memory. Collective."""
        with self._account.charging(comm):
            space, stale = self.recycler.export()
        if self._fingerprint is None:
            return None
        image = self._fingerprint.image
        if space is None or not all(comm.gather(image.size == space.U.shape[1])):
            space = RecycledSpace(comm, np.zeros((0, image.size), image.dtype), np.eye(0))
        return Snapshot(space, self._context, stale, self._q, image, self.policy.recycling.export())

    def restore(self, A: Operator, snapshot: Snapshot, *, for_any_matrix: bool = True) -> None:
        """Go on from a snapshot. Of one taken with another matrix or function, at most U is used. Collective."""
        with self._account.charging(A.comm, A):
            fingerprint = Fingerprint(A, snapshot.image)
            if not fingerprint.changed and snapshot.context == self._context:
                self._fingerprint, self._hermitian, self._q = fingerprint, A.hermitian, snapshot.q
                self.recycler.resume(snapshot.space, snapshot.stale)
                self.policy.recycling.resume(snapshot.record)
            elif snapshot.space and (for_any_matrix or not fingerprint.changed):
                self.recycler.give(snapshot.space.U)

    def release_operator(self) -> None:
        """Let go of the last matrix, so that its memory is free before the next is made."""
        if self._timed:
            self._timed.release()

    @property
    def _context(self) -> str:
        return f"{self.f.name}, degree {self.settings.forced_degree}"

    def _adopt(self, A: Operator, dtype: np.dtype, tolerance: float) -> Operator:
        """Prepare for a matrix, unless it is the last one again."""
        fingerprint = Fingerprint(A, self._fingerprint)
        if fingerprint.changed:
            self._fingerprint, self._hermitian = None, A.hermitian
            self.policy.degree.matrix_changed()
            if not self.policy.recycling.keeps_U_for_new_matrix(self.recycler.has_U):
                self.recycler.drop()
            self.recycler.operator_changed()
        self._timed = timed = Timed(A, self._hermitian)
        self.workspace.prepare(timed, dtype, self.recycler.held_bytes)
        target = preconditioned_operator(self.f, timed)
        if target and (fingerprint.changed or self._starts_again(target)):
            storage = self.workspace.storage.view(A.dtype)[:, : A.size]
            self._q = safe_polynomial(target, self.policy.degree, tolerance, storage)
        self._fingerprint = fingerprint
        return timed

    def _starts_again(self, target: Operator) -> bool:
        """Whether the same matrix gets a higher degree, and loses U. Only a real spectrum is sure to allow one."""
        steps = self.policy.recycling.paces.cold_steps
        if not (self._hermitian and self._q and self.policy.degree.revises(self._q.degree, steps, target.cost)):
            return False
        self.policy.recycling.start_afresh()
        self.recycler.drop()
        return True

    def _zero(self, b: Array) -> Result:
        return Result(b, converged=None if self.settings.steps else True, reason="b is zero")
