"""The overlap operator I + rho Gamma5 sign(Q), of section 4 of the paper."""

import copy
import math
from dataclasses import replace

from distrec.arrays import Array
from distrec.krylov.algebra.blocks import norm
from distrec.krylov.error_budget import NestedBudget
from distrec.krylov.functions.named import Sign
from distrec.krylov.result import Account, Result
from distrec.krylov.solver import Solver
from distrec.lattice.dirac.wilson import WilsonOperator
from distrec.lattice.overlap.settings import OverlapSettings


class OverlapOperator:
    """One recycled space for all the sign functions of any number of products. All methods are collective."""

    def __init__(self, rho: float, settings: OverlapSettings, count: int | None = None) -> None:
        self.rho, self.settings = rho, settings
        self.sign, self.account = Solver(Sign(), settings, count=count), Account()

    def at(self, rho: float) -> "OverlapOperator":
        """The operator with another rho, which shares this one's sign function and account."""
        other = copy.copy(self)
        other.rho = rho
        return other

    def apply(self, Q: WilsonOperator, b: Array) -> Result:
        """b + rho Gamma5 sign(Q) b, to the relative error rtol."""
        rtol = self.settings.rtol
        with self.account.charging(Q.comm, Q):
            x, error, inner = self.product(Q, b, NestedBudget(rtol).first_try)
            size = Q.comm.agree(norm(Q.comm, x))
            if error > rtol * size and inner.converged:  # the two terms cancel, as for a low mode
                x, error, inner = self.product(Q, b, NestedBudget(rtol).second_try(size * inner.error_estimate / error))
            error = error / size if size else error
        converged = None if inner.converged is None else error <= rtol
        reason = inner.reason if not inner.converged else "converged" if converged else "the two terms cancel"
        return self.account.settle(replace(inner, x=x, converged=converged, reason=reason, error_estimate=error))

    def product(self, Q: WilsonOperator, v: Array, rtol: float) -> tuple[Array, float, Result]:
        """D v, a bound on its absolute error, and the sign function's result."""
        inner = self.sign.solve(Q, v, NestedBudget.attainable(rtol))
        x = inner.x
        error = abs(self.rho) * inner.error_estimate * Q.comm.agree(norm(Q.comm, x))
        x *= self.rho
        Q.times_gamma5(x)
        x += v
        return x, error if math.isfinite(inner.error_estimate) else math.inf, inner
