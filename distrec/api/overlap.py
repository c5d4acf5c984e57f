"""The overlap operator."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from distrec.api.convert import as_vector, checked_count, like, warn_if_missed
from distrec.arrays import Array
from distrec.comm import petsc
from distrec.errors import InputError
from distrec.krylov.result import Result
from distrec.lattice.dirac.wilson import WilsonOperator
from distrec.lattice.overlap.operator import OverlapOperator
from distrec.lattice.overlap.settings import OverlapSettings
from distrec.lattice.overlap.solve import OverlapSolver, SolveResult
from distrec.validation import validate


class Overlap:
    """The overlap operator I + rho Gamma5 sign(Q), for any number of Wilson operators Q and vectors.

    One recycled space serves all its sign functions. All methods are collective.

    Parameters
    ----------
    rho : float
        The mass parameter. A solve needs 0 < rho < 1.
    count : int, optional
        How many vectors `apply` will get for each Q, if you know. It affects only the speed.
    **settings
        The keys of a job file's [solver]. `rtol` bounds the relative error of `apply`, and the true
        relative residual of `solve`.
    """

    def __init__(self, rho: float, *, count: int | None = None, **settings: Any) -> None:
        if not isinstance(rho, int | float | np.integer | np.floating) or not math.isfinite(rho):
            raise InputError(f"rho must be a finite real number, not {rho!r}.")
        valid = validate(OverlapSettings, settings, "solver settings")
        self._operator = OverlapOperator(float(rho), valid, checked_count(count))
        self._solver = OverlapSolver(self._operator)

    def apply(self, Q: WilsonOperator, b: Any) -> Result:
        """Compute b + rho Gamma5 sign(Q) b.

        Parameters
        ----------
        Q : WilsonOperator
            With the form "Q".
        b : ndarray or PETSc Vec
            This rank's block of a spinor field, or a Vec from `Q.vec`.

        Returns
        -------
        Result
        """
        result = self._operator.apply(Q, as_vector(_checked(Q), b))
        return warn_if_missed(replace(result, x=like(b, Q.layout, result.x)))

    def solve(self, Q: WilsonOperator, b: Any) -> SolveResult:
        """Solve (I + rho Gamma5 sign(Q)) x = b by flexible GMRES.

        Parameters
        ----------
        Q, b
            As for `apply`.

        Returns
        -------
        Result
            With the further fields `residual`, `sign_calls` and `preconditioner_mass`. If the solve
            stalls, `x` is its best iterate, `converged` is False, and there is a ConvergenceWarning.
        """
        result = self._solver.solve(Q, as_vector(_checked(Q), b))
        return warn_if_missed(replace(result, x=like(b, Q.layout, result.x)))

    def mat(self, Q: WilsonOperator) -> Any:
        """The operator as a PETSc Mat, for Vecs from `Q.vec`. Each product is accurate to `rtol`.

        Parameters
        ----------
        Q : WilsonOperator

        Returns
        -------
        petsc4py.PETSc.Mat
        """

        def multiply(x: Array, out: Array) -> None:
            out[...] = self.apply(Q, x).x

        return petsc.shell(_checked(Q).comm, Q.size, Q.dtype, multiply)


def _checked(Q: WilsonOperator) -> WilsonOperator:
    if not isinstance(Q, WilsonOperator) or Q.form != "Q":
        raise InputError('the overlap operator needs a WilsonOperator with form="Q".')
    return Q
