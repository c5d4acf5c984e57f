"""The solver for a sequence of problems f(A)b."""

import math

import numpy as np

from distrec.arrays import Array, aligned_empty
from distrec.comm.communicator import Communicator
from distrec.errors import InputError
from distrec.krylov import polynomial
from distrec.krylov.arnoldi import Arnoldi
from distrec.krylov.blocks import norm
from distrec.krylov.estimate import Approximation
from distrec.krylov.functions import Function, Sign
from distrec.krylov.iteration import Iteration, OutsideDomain
from distrec.krylov.operator import Fingerprint, Operator, Timed, product
from distrec.krylov.quadrature import integrate
from distrec.krylov.recycler import Recycler
from distrec.krylov.result import Account, Result
from distrec.krylov.settings import Settings
from distrec.krylov.snapshot import Snapshot
from distrec.krylov.transform import Transform, preconditioned_operator, transform

_MAX_STEPS = 1000
_REPORTED_RITZ_VALUES = 16


class Solver:
    """f(A)b for one function and any number of operators and vectors, in turn."""

    def __init__(self, f: Function | Sign, settings: Settings) -> None:
        settings.check_suits(f)
        self.f, self.settings = f, settings
        self.recycler = Recycler(settings)
        self.account = Account()
        self._count = 0
        self._fingerprint: Fingerprint | None = None
        self._hermitian = False
        self._timed: Timed | None = None
        self._q: polynomial.Polynomial | None = None
        self._storage: Array | None = None

    def solve(self, A: Operator, b: Array, rtol: float | None = None) -> Result:
        """f(A)b for this rank's part of b, to the settings' tolerance or to `rtol`. Collective."""
        rtol = rtol or self.settings.rtol
        with self.account.charging(A.comm, A):
            b, scale = normalised(A, b)
            timed = self._adopt(A, rtol)
            try:
                result = self._solve(timed, b, rtol) if scale else _trivial(b, self.settings, "b is zero")
            except OutsideDomain as violation:
                raise InputError(_domain_message(self.f, str(violation))) from None
            np.multiply(result.x, scale, out=result.x)
        self._count += 1
        return self.account.settle(result, self._count - 1)

    def snapshot(self, comm: Communicator) -> Snapshot | None:
        """The recycled space, if there is one. It shares the solver's memory. Collective."""
        with self.account.charging(comm):
            space, current, paces = self.recycler.export()
        if space is None or self._fingerprint is None or self._fingerprint.image.size != space.U.shape[1]:
            return None
        return Snapshot(space, self._context if current else "", self._q, self._fingerprint.image, paces)

    def restore(self, A: Operator, snapshot: Snapshot, *, for_any_matrix: bool = True) -> None:
        """Go on from a snapshot. Of one taken with another matrix or function, at most U is used. Collective."""
        with self.account.charging(A.comm, A):
            fingerprint = Fingerprint(A, snapshot.image)
            if not fingerprint.changed and snapshot.context == self._context:
                self._fingerprint, self._hermitian, self._q = fingerprint, A.hermitian, snapshot.q
                self.recycler.resume(snapshot.space, snapshot.paces)
            elif for_any_matrix or not fingerprint.changed:
                self.recycler.give(snapshot.space.U)

    def release_operator(self) -> None:
        """Let go of the last matrix, so that its memory is free before the next is made."""
        if self._timed:
            self._timed.release()

    @property
    def _context(self) -> str:
        return f"{self.f.name}, degree {self.settings.forced_degree}"

    def _adopt(self, A: Operator, rtol: float) -> Operator:
        """Prepare for a matrix, unless it is the last one again."""
        fingerprint = Fingerprint(A, self._fingerprint)
        if fingerprint.changed:
            self._fingerprint, self._hermitian = None, A.hermitian
            self.recycler.operator_changed(rtol)
            target = preconditioned_operator(self.f, Timed(A, self._hermitian))
            self._q = None if target is None else polynomial.choose(target, self.settings.forced_degree, rtol)
        self._fingerprint = fingerprint
        self._timed = Timed(A, self._hermitian)
        return self._timed

    def _solve(self, A: Operator, b: Array, rtol: float) -> Result:
        settings = self.settings
        problem = transform(self.f, A, self._q, as_in_paper=settings.steps is not None)
        c = b if problem.before is None else product(problem.before, b)
        size = 1.0 if c is b else A.comm.agree(norm(A.comm, c))
        if size == 0:
            if isinstance(self.f, Sign):
                raise OutsideDomain("pole")
            return _trivial(c, settings, "A b is zero")

        space = self.recycler.space_for(problem.B, b.dtype)
        capacity = settings.steps or min(settings.max_steps or _MAX_STEPS, (settings.max_basis or 2**62) - 1)
        arnoldi = Arnoldi(problem.B, c if c is b else c / size, capacity, self._storage)
        self._storage = arnoldi.storage
        iteration = Iteration(problem, arnoldi, space, self.recycler.first_test(rtol))

        # The error is relative to |x|, which for the sign function is known only once x is.
        gain = 0.9 if problem.after else 1.0
        while True:
            tolerance = gain * rtol * (0.9 if settings.uses_quadrature else 1)
            closed = iteration.take(settings.steps) if settings.steps else iteration.reach(tolerance)
            x, error, nodes = self._finish(problem, closed, gain * rtol)
            expected = gain
            if problem.after and error < math.inf:
                gain = A.comm.agree(norm(A.comm, x))
                error = error / gain if gain else math.inf
            if error <= rtol or closed.error > tolerance or arnoldi.exhausted or not 0 < gain < expected:
                break
            gain *= 0.9

        self.recycler.learn(iteration, closed, tolerance)
        return Result(
            np.multiply(x, size, out=x),
            converged=None if settings.steps else bool(error <= rtol),
            reason=_reason(settings, closed, error, rtol),
            error_estimate=error,
            steps=arnoldi.j,
            degree=self._q.degree if self._q else 0,
            recycled=len(space) if space else 0,
            nodes=nodes,
            ritz_values=self._ritz_values(problem, closed),
        )

    def _ritz_values(self, problem: Transform, closed: Approximation) -> tuple[complex, ...]:
        values = closed.projection.small.values
        values = values[np.argsort(problem.g.remoteness(values))[:_REPORTED_RITZ_VALUES]]
        return tuple(map(complex, self._q.preimages(values) if self._q else values))

    def _finish(
        self, problem: Transform, closed: Approximation, tolerance: float
    ) -> tuple[Array, float, int | None]:
        """The method's result, its error before normalisation, and its number of nodes."""
        y, error, nodes = closed.y, closed.error, None
        if not np.isfinite(y).all():
            y = np.zeros_like(y)
        elif self.settings.uses_quadrature:
            target = max(0.1 * tolerance, tolerance - error, closed.rounding if error > tolerance else 0)
            with problem.B.comm.stopwatch("small_dense"):
                rule = problem.B.comm.on_root(lambda: integrate(self.settings, problem.g, closed, target))
            y, error, nodes = rule.y, error + rule.error, rule.nodes
        x = closed.projection.expand(y)
        return (x if problem.after is None else product(problem.after, x)), error, nodes


def normalised(A: Operator, b: Array) -> tuple[Array, float]:
    """b/|b| in the problem's arithmetic, and |b|, without overflow or underflow."""
    with np.errstate(over="ignore"):
        size, is_complex = A.comm.sum([np.abs(b).sum(), np.iscomplexobj(b)])
    if not math.isfinite(size):
        raise InputError("b has entries that are NaN or infinite.")
    unit = aligned_empty((A.size,), np.complex128 if is_complex else A.dtype)
    unit[...] = b
    if size == 0:
        return unit, 0.0
    parts = unit.view(np.float64)
    parts /= size
    length = A.comm.agree(norm(A.comm, unit))
    parts /= length
    return unit, float(size) * length


def _trivial(zero: Array, settings: Settings, reason: str) -> Result:
    return Result(zero, converged=None if settings.steps else True, reason=reason)


def _reason(settings: Settings, closed: Approximation, error: float, rtol: float) -> str:
    arnoldi = closed.projection.arnoldi
    if settings.steps:
        return "took the given steps" if arnoldi.j == settings.steps else "the Krylov space is complete"
    if error <= rtol:
        return "converged"
    if not np.isfinite(closed.y).all():
        return "the function overflows, or is undefined, on the projected matrix"
    if error > 2 * closed.error:
        return "the quadrature is too coarse: raise nodes, or use method rfom"
    if closed.rounding > closed.truncation or arnoldi.invariant:
        return "rounding errors exceed rtol for this matrix"
    return f"not converged in {arnoldi.j} steps: raise max_steps or max_basis"


def _domain_message(f: Function | Sign, violation: str) -> str:
    if isinstance(f, Sign):
        where = "on the imaginary axis" if violation == "cut" else "at 0, so that its square is singular"
    elif violation == "cut":
        where = f"on the branch cut, the real axis left of {f.singularity:g}"
    else:
        where = f"at {f.singularity:g}"
    return f"{f.name} is undefined for this matrix: to working precision, it has an eigenvalue {where}."
