"""sign(Q) b with the low modes deflated: to a tolerance for a Hermitian Q, or roughly for any Q."""

import math

import numpy as np

from distrec.arrays import Array
from distrec.krylov.algebra.blocks import expand, inner, norm
from distrec.krylov.algebra.operator import Compiled, product
from distrec.krylov.deflation.chebyshev import Interval, Recurrence
from distrec.krylov.deflation.modes import Modes
from distrec.krylov.error_budget import DeflatedBudget
from distrec.krylov.result import REPORTED_RITZ_VALUES, Result


def deflated_sign(Q: Compiled, modes: Modes, b: Array, budget: DeflatedBudget, *, single: bool) -> Result:
    """For a Hermitian Q and |b| = 1, with a bound on the error that holds whatever the modes are. Collective.

    With b = U c + rest, the result is U sign(T) c + Q p(Q^2) rest. If `single`, the last terms of p are summed in
    single precision, as they are small.
    """
    comm, U, values, interval = Q.comm, modes.vectors, modes.T.diagonal().real, modes.interval
    with comm.stopwatch("recycling"):
        c = comm.agree(comm.sum(inner(U, b)))
        recurrence = Recurrence(Q, interval)
        recurrence.start(b - expand(c, U))
    # A unit vector u has at most |Q u - value u|/|value| of its weight on eigenvalues of the other sign.
    with np.errstate(all="ignore"):
        of_modes = 2 * float(np.abs(c) @ (modes.residuals / np.abs(values)))
    rest = comm.agree(norm(comm, recurrence.current))
    N = interval.steps_for(budget.reduction(rest))
    weights = interval.coefficients(N)

    # tails[j] times the unit of rounding models the error of summing the terms from j on.
    tails = rest * interval.top / math.sqrt(interval.low) * np.cumsum(np.abs(np.append(weights, 0))[::-1])[::-1]
    switch = int(np.argmax(tails * np.finfo(np.float32).eps <= budget.rounding))
    rough = Q.single() if single and switch < N - 2 else None
    switch = switch if rough else N
    rounding = float(tails[0] * np.finfo(float).eps + tails[switch] * np.finfo(np.float32).eps)

    comm.status["error"] = 0, math.inf
    recurrence.advance(weights[:switch])
    total = recurrence.total
    if rough:
        comm.status["error"] = switch, 1 / math.cosh(switch * interval.rate)
        double, recurrence = recurrence, Recurrence(rough, interval)
        recurrence.take_over(double)
        recurrence.advance(weights[switch:])
        rough.widen(recurrence.total, double.current)
        total += double.current
    x = product(Q, total)
    with comm.stopwatch("recycling"):
        x += expand(np.sign(values) * c, U)
    with np.errstate(all="ignore"):
        error = comm.agree(norm(comm, recurrence.current)) / math.cosh(N * interval.rate) + of_modes + rounding
    error = error if math.isfinite(error) else math.inf
    ritz = tuple(map(complex, np.sort(values**2)[:REPORTED_RITZ_VALUES]))
    return Result(x, converged=error <= budget.rtol, error_estimate=error, steps=N, recycled=len(U), ritz_values=ritz)


class RoughSign:
    """A fixed linear map near sign(Q), for use in a preconditioner. It needs no guard, and no global sum but one.

    It is Q p(Q^2), corrected on the modes. They are taken from T_N(M) b and not from b, since the low modes stand out
    there: if Q is not normal, U* b does not tell their weight in b.
    """

    def __init__(self, Q: Compiled, modes: Modes, interval: Interval, N: int) -> None:
        self._Q, self._U, self._recurrence = Q, modes.vectors, Recurrence(Q, interval)
        self.interval, self.N, self._weights = interval, N, interval.coefficients(N)
        values, X = np.linalg.eig(modes.T)
        correction = X * interval.error_factor(N, values) @ np.linalg.pinv(X)
        self._correction = Q.comm.agree(correction).astype(Q.dtype)

    def apply(self, b: Array, out: Array) -> None:
        """Collective."""
        Q, recurrence = self._Q, self._recurrence
        recurrence.start(b)
        recurrence.advance(self._weights)
        with Q.comm.stopwatch("recycling"):
            low_part = expand(self._correction @ Q.comm.sum(inner(self._U, recurrence.current)), self._U)
        Q.apply(recurrence.total, out, 1, 1, low_part)

    @staticmethod
    def steps_needed(Q: Compiled, modes: Modes, interval: Interval, error: float, most: int) -> int | None:
        """The N at which T_N(M)/T_N(M(0)) has shrunk a random vector to `error`, apart from the modes. Collective.

        Eigenvalues off the real axis make T_N(M) grow, so this has to be tried. None if it takes over `most` steps.
        """
        N = interval.steps_for(error)
        if Q.hermitian:
            return N if most >= N else None
        recurrence, r = Recurrence(Q, interval), Q.random(6)
        recurrence.start(r / norm(Q.comm, r))
        while most >= N:
            recurrence.advance([0] * (N - recurrence.j))
            w = recurrence.current
            with np.errstate(all="ignore"):
                growth = Q.comm.agree(norm(Q.comm, w - expand(Q.comm.sum(inner(modes.vectors, w)), modes.vectors)))
            if not growth < math.cosh(N * interval.rate):
                return None
            if (needed := interval.steps_for(error / growth)) <= N + 1:
                return max(N, needed)
            N = needed
        return None
