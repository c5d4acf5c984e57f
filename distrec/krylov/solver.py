"""The solver for a sequence of problems f(A)b."""

import math

import numpy as np

from distrec.arrays import Array
from distrec.comm.communicator import Communicator
from distrec.comm.launch import one_lapack_thread
from distrec.errors import InputError
from distrec.krylov.algebra.blocks import norm, normalised
from distrec.krylov.algebra.operator import Fingerprint, Operator, Timed, product
from distrec.krylov.functions.named import Function, Power, Sign
from distrec.krylov.policy.memory import Workspace
from distrec.krylov.polynomial import interpolant
from distrec.krylov.polynomial.transform import Transform, preconditioned_operator, transform
from distrec.krylov.result import Account, Result
from distrec.krylov.rfom.domain import OutsideDomain
from distrec.krylov.rfom.error_estimate import Approximation
from distrec.krylov.rfom.process import Iteration, take_steps
from distrec.krylov.rfom.quadrature import integrate
from distrec.krylov.rfom.recycled_space import RecycledSpace
from distrec.krylov.rfom.recycler import Recycler
from distrec.krylov.settings import Settings
from distrec.krylov.snapshot import Snapshot

_REPORTED_RITZ_VALUES = 16
# The error estimate is blind to an eigenvector until it falls below b's weight on it, which for a random b is about
# n^(-1/2). A negative power may be huge there, so it always goes on to this fraction of that weight.
_SEEN = 1e-3
# Above this, only the sign function's estimate can be trusted: the first few Ritz values tell too little.
_ROUGHEST = 1e-3


class Solver:
    """f(A)b for one function and any number of operators and vectors, in turn.

    `nested` leaves room in the memory budget for an outer solver.
    """

    def __init__(self, f: Function | Sign, settings: Settings, *, nested: bool = False) -> None:
        settings.check_suits(f)
        self.f, self.settings = f, settings
        self.recycler, self.workspace = Recycler(settings), Workspace(settings, nested)
        self._account, self._count = Account(), 0
        self._fingerprint: Fingerprint | None = None
        self._timed: Timed | None = None
        self._hermitian = False
        self._q: interpolant.Polynomial | None = None
        self._plain_steps: float | None = None
        self._degree_revised = False

    def solve(self, A: Operator, b: Array, rtol: float | None = None) -> Result:
        """f(A)b for this rank's part of b, to the settings' tolerance or to `rtol`. Collective."""
        rtol = rtol or self.settings.rtol
        with self._account.charging(A.comm, A), one_lapack_thread():
            b, scale = normalised(A.comm, b, A.dtype)
            timed = self._adopt(A, b.dtype, self._goal(A, rtol))
            try:
                result = self._solve(timed, b, rtol) if scale else self._zero(b)
            except OutsideDomain as violation:
                raise InputError(violation.explain(self.f)) from None
            with np.errstate(over="ignore", invalid="ignore"):
                np.multiply(result.x, scale, out=result.x)
            if scale > 1 and not all(A.comm.gather(bool(np.isfinite(result.x).all()))):
                raise InputError("f(A)b overflows double precision. Scale b down.")
        self._count += 1
        return self._account.settle(result, self._count - 1)

    def snapshot(self, comm: Communicator) -> Snapshot | None:
        """The recycled space, which may be empty, or None before any problem. It shares memory. Collective."""
        with self._account.charging(comm):
            space, stale, record = self.recycler.export()
        if self._fingerprint is None:
            return None
        image = self._fingerprint.image
        if space is None or not all(comm.gather(image.size == space.U.shape[1])):
            space = RecycledSpace(comm, np.zeros((0, image.size), image.dtype), np.eye(0))
        return Snapshot(space, self._context, stale, self._q, image, record)

    def restore(self, A: Operator, snapshot: Snapshot, *, for_any_matrix: bool = True) -> None:
        """Go on from a snapshot. Of one taken with another matrix or function, at most U is used. Collective."""
        with self._account.charging(A.comm, A):
            fingerprint = Fingerprint(A, snapshot.image)
            if not fingerprint.changed and snapshot.context == self._context:
                self._fingerprint, self._hermitian, self._q = fingerprint, A.hermitian, snapshot.q
                self.recycler.resume(snapshot.space, snapshot.stale, snapshot.record)
            elif snapshot.space and (for_any_matrix or not fingerprint.changed):
                self.recycler.give(snapshot.space.U)

    def release_operator(self) -> None:
        """Let go of the last matrix, so that its memory is free before the next is made."""
        if self._timed:
            self._timed.release()

    @property
    def _context(self) -> str:
        return f"{self.f.name}, degree {self.settings.forced_degree}"

    def _adopt(self, A: Operator, dtype: np.dtype, rtol: float) -> Operator:
        """Prepare for a matrix, unless it is the last one again."""
        fingerprint = Fingerprint(A, self._fingerprint)
        if fingerprint.changed:
            self._fingerprint, self._hermitian, self._degree_revised = None, A.hermitian, False
            self.recycler.operator_changed()
        self._timed = timed = Timed(A, self._hermitian)
        self.workspace.prepare(timed, dtype, self.recycler.held_bytes)
        target = preconditioned_operator(self.f, timed)
        if target and (fingerprint.changed or self._revise_degree(target)):
            storage = self.workspace.storage.view(A.dtype)[:, : A.size]
            self._q = interpolant.choose(target, self.settings.forced_degree, rtol, storage, self._plain_steps)
        self._fingerprint = fingerprint
        return timed

    def _revise_degree(self, target: Operator) -> bool:
        """Whether to start again, once, as a solve has shown the matrix to be far harder than the probe guessed.

        Only a real spectrum is sure to allow a higher degree.
        """
        if self._degree_revised or not self._hermitian or self.settings.forced_degree is not None:
            return False
        plain_steps = self.recycler.cold_steps * (2 * self._degree + 1)
        if not self._q or interpolant.cheapest_degree(plain_steps, target.cost) < 2 * self._degree + 4:
            return False
        self._plain_steps, self._degree_revised = plain_steps, True
        self.recycler.start_afresh()
        return True

    def _solve(self, A: Operator, b: Array, rtol: float) -> Result:
        settings, storage, k = self.settings, self.workspace.storage, self.workspace.allowance.recycled
        problem = transform(self.f, A, self._q, as_in_paper=settings.steps is not None)
        size = 1.0
        if problem.before:
            b, size = normalised(A.comm, product(problem.before, b), A.dtype)
            if size == 0:
                raise OutsideDomain("pole")

        space = self.recycler.space_for(problem.B, b.dtype, self._goal(A, rtol)) if settings.recycles else None
        if settings.steps:
            closed = take_steps(problem, b, storage[: settings.steps + 1], space)
            x, error, nodes = self._finish(problem, closed, rtol)
            self.recycler.learn(closed.projection, problem.g, k)
            steps, restarts = closed.projection.krylov.j, 0
        else:
            iteration = Iteration(
                problem,
                b,
                storage,
                space,
                first_test=self.recycler.first_test(self._goal(A, rtol)),
                arnoldi_steps=self.recycler.arnoldi_steps(problem.B, k),
                max_steps=settings.max_steps,
            )
            closed, x, error, nodes = self._converge(iteration, rtol)
            steps, restarts = iteration.steps, iteration.restarts
            if space is None and not restarts:
                self._plain_steps = steps * (2 * self._degree + 1)

        values = closed.projection.small.values
        values = values[np.argsort(problem.g.remoteness(values))[:_REPORTED_RITZ_VALUES]]
        return Result(
            np.multiply(x, size, out=x),
            converged=None if settings.steps else bool(error <= rtol),
            reason=_reason(settings, closed, steps, error, rtol),
            error_estimate=error,
            steps=steps,
            degree=self._degree,
            recycled=len(space) if space else 0,
            restarts=restarts,
            nodes=nodes,
            ritz_values=tuple(map(complex, self._q.preimages(values) if self._q else values)),
        )

    @property
    def _degree(self) -> int:
        return self._q.degree if self._q else 0

    def _converge(self, iteration: Iteration, rtol: float) -> tuple[Approximation, Array, float, int | None]:
        """Iterate to rtol. The sign function's errors come relative to |b|, and |x| is known only at the end."""
        problem = iteration.problem
        tolerance = self._goal(problem.B, rtol)
        tolerance *= (0.9 if problem.after else 1) * (0.9 if self.settings.uses_quadrature else 1)
        while True:
            closed = iteration.reach(tolerance)
            x, error, nodes = self._finish(problem, closed, tolerance / 0.9 if self.settings.uses_quadrature else rtol)
            if (
                error <= rtol
                or closed.error > tolerance
                or iteration.exhausted
                or not problem.after
                or self.settings.nodes
            ):
                break
            tolerance = 0.8 * closed.error * rtol / error
            if tolerance <= closed.rounding:
                break
        self.recycler.review(iteration, closed.projection, self.workspace.allowance.recycled, tolerance)
        return closed, x, error, nodes

    def _goal(self, A: Operator, rtol: float) -> float:
        """rtol, or less where the error estimate is not reliable at so loose a tolerance."""
        if isinstance(self.f, Power) and self.f.unbounded:
            return min(rtol, _SEEN / math.sqrt(A.global_size))
        return rtol if isinstance(self.f, Sign) else min(rtol, _ROUGHEST)

    def _finish(self, problem: Transform, closed: Approximation, tolerance: float) -> tuple[Array, float, int | None]:
        """The method's result, its relative error, and its number of nodes."""
        comm, y, error, nodes = problem.B.comm, closed.y, closed.error, None
        if not np.isfinite(y).all():
            y = np.zeros_like(y)
        elif self.settings.uses_quadrature and closed.total is None:
            target = max(0.1 * tolerance, tolerance - error, closed.rounding if error > tolerance else 0)
            with comm.stopwatch("small_dense"), comm.shared_errors():
                rule = integrate(self.settings, problem.g, closed, target)
            rule = comm.agree(rule)
            y, error, nodes = rule.y, error + rule.error, rule.nodes
        x = closed.projection.expand(y) if closed.total is None else closed.total
        if problem.after:
            x = product(problem.after, x)
            size = comm.agree(norm(comm, x))
            error = error / size if size else math.inf
        return x, error, nodes

    def _zero(self, b: Array) -> Result:
        return Result(b, converged=None if self.settings.steps else True, reason="b is zero")


def _reason(settings: Settings, closed: Approximation, steps: int, error: float, rtol: float) -> str:
    if settings.steps:
        return "took the given steps" if steps == settings.steps else "the Krylov space is complete"
    if error <= rtol:
        return "converged"
    if not np.isfinite(closed.y).all():
        return "the function overflows, or is undefined, on the projected matrix"
    if settings.uses_quadrature and error > 2 * closed.error:
        return "the quadrature is too coarse: raise nodes, or use method rfom"
    if closed.rounding > closed.truncation or closed.projection.krylov.invariant:
        return "rounding errors exceed rtol for this matrix"
    return f"not converged in {steps} steps; a larger max_steps or max_basis may help"
