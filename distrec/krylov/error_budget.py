"""How a tolerance is shared out among the sources of error."""

import math
import sys
from dataclasses import dataclass, replace

from distrec.krylov.functions.base import Function
from distrec.krylov.functions.named import Power, Sign
from distrec.krylov.rfom.error_estimate import Approximation
from distrec.krylov.settings import Settings

# The error estimate is blind to an eigenvector until it falls below b's weight on it, which for a random b is about
# n^(-1/2). A negative power may be huge there, so it always goes on to this fraction of that weight.
_SEEN = 1e-3
# Above this, only the sign function's estimate can be trusted: the first few Ritz values tell too little.
_ROUGHEST = 1e-3
# The sign function's error comes relative to |b|, and |x| is known only at the end. This allows for a shorter x.
_SHORTER_RESULT = 0.9
# The share that is kept for a quadrature. It is small, since more nodes cost no products.
_QUADRATURE_SHARE = 0.1
# The share for the integral in each cycle of a restarted iteration, as those errors add up.
_CYCLE_SHARE = 0.01
# A second try aims this much lower than would just do, so that there is no third.
_SECOND_TRY = 0.8


@dataclass(frozen=True)
class ErrorBudget:
    """The tolerances of one problem.

    Attributes
    ----------
    rtol : float
        What the user asked for. The result has converged if its whole error is within it.
    goal : float
        `rtol`, or less where the estimate cannot be trusted at so loose a tolerance.
    krylov : float
        The part of `goal` for the truncation and rounding errors of the Krylov approximation. With a fixed number
        of steps, any finite error will do.
    """

    rtol: float
    goal: float
    krylov: float

    @classmethod
    def of(cls, f: Function | Sign, settings: Settings, rtol: float, rows: int) -> "ErrorBudget":
        if isinstance(f, Sign):
            goal, share = rtol, _SHORTER_RESULT
        else:
            goal, share = min(rtol, _SEEN / math.sqrt(rows) if isinstance(f, Power) and f.unbounded else _ROUGHEST), 1
        share *= 1 - _QUADRATURE_SHARE * settings.uses_quadrature
        return cls(rtol, goal, sys.float_info.max if settings.steps else share * goal)

    @property
    def cycle(self) -> float:
        """For the integral in one cycle of a restarted iteration."""
        return _CYCLE_SHARE * self.krylov

    def quadrature(self, closed: Approximation) -> float:
        """For a quadrature: its own share, and whatever the closed form has left. Rounding is its floor."""
        whole = min(self.krylov / (1 - _QUADRATURE_SHARE), self.rtol)
        return max(_QUADRATURE_SHARE * whole, whole - closed.error, closed.rounding if closed.error > whole else 0)

    def tightened(self, closed: Approximation, error: float) -> "ErrorBudget | None":
        """A tighter budget, as `closed` passed its test and yet the result has this error. None if rounding forbids."""
        krylov = _SECOND_TRY * closed.error * self.rtol / error
        return replace(self, krylov=krylov) if krylov > closed.rounding else None


@dataclass(frozen=True)
class NestedBudget:
    """The tolerances of a matrix function inside a larger task, which has to reach `rtol`."""

    rtol: float

    @staticmethod
    def attainable(tolerance: float) -> float:
        """The nearest tolerance that makes sense for the function: rounding sets the lower end."""
        return min(max(tolerance, 2e-14), 0.3)

    @property
    def first_try(self) -> float:
        """For f in b + f(A) b, which leaves room for the sum to be somewhat shorter than its terms."""
        return 0.7 * self.rtol

    def second_try(self, shrinkage: float) -> float:
        """For the same f, once it is known that the sum is only this share of it."""
        return 0.5 * self.rtol * shrinkage

    def outer(self, residual: float) -> float:
        """For the outer solver's own residual, in a cycle that starts from this one and should gain on it."""
        return min(0.5 * self.attainable(self.rtol), 0.3 * residual)

    def product(self, weight: float) -> float:
        """For a product whose error reaches the true residual times `weight`.

        The shares add up to more than 1, as these errors are independent and far below their estimates.
        """
        return 0.8 * self.attainable(self.rtol) / weight

    @property
    def check(self) -> float:
        """For the product that gives the true residual. Its error counts in full."""
        return 0.15 * self.attainable(self.rtol)


@dataclass(frozen=True)
class DeflatedBudget:
    """The tolerances of a sign function from low modes and a fixed polynomial.

    The bound on the truncation error is far above that error itself, so it gets most of `rtol`. What is left after
    rounding is for the modes' own errors.
    """

    rtol: float

    def reduction(self, rest: float) -> float:
        """For 1/T_N(M(0)), if b has this length apart from the modes. T_N(M) shortens a vector by about 0.71."""
        return 0.75 * self.rtol / max(0.75 * rest, self.rtol)

    @property
    def rounding(self) -> float:
        return 0.15 * self.rtol

    @property
    def modes(self) -> float:
        """For their residuals, so that even a source made of the modes alone is within rtol."""
        return max(0.01 * self.rtol, 1e-13)
