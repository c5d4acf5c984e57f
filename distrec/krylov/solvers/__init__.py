"""A solver for each kind of f, all behind the calls of `Solver`."""

from typing import Any

from distrec.krylov.functions import Exp, MatrixFunction, Sign
from distrec.krylov.solvers.base import Solver
from distrec.krylov.solvers.exp import ExpSolver
from distrec.krylov.solvers.preconditioned import PreconditionedSolver
from distrec.krylov.solvers.sign import SignSolver


def solver_for(f: MatrixFunction, *arguments: Any, **keywords: Any) -> Solver:
    """The further arguments are those of `Solver`."""
    own = [solver for kind, solver in ((Sign, SignSolver), (Exp, ExpSolver)) if isinstance(f, kind)]
    return (own[0] if own else PreconditionedSolver if f.takes_polynomial else Solver)(f, *arguments, **keywords)
