"""Flexible GMRES with inexact products: PETSc's where there is a complex one, or else SciPy's."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, gcrotmk

from distrec.arrays import Array
from distrec.comm import petsc
from distrec.comm.communicator import Communicator

Multiply = Callable[[Array, float], Array]
Precondition = Callable[[Array, float], Array]


@dataclass(frozen=True, eq=False)
class Cycle:
    """`gave_up` says why more cycles are not wanted, if so."""

    x: Array
    steps: int
    gave_up: str | None = None


def solve(
    comm: Communicator,
    multiply: Multiply,
    precondition: Precondition,
    b: Array,
    atol: float,
    restart: int,
    max_steps: int,
) -> Cycle:
    """Reduce the residual of A x = b towards `atol`, from x = 0. Collective.

    `multiply(z, weight)` returns A z, and is told the weight with which its error will enter the true
    residual: about the residual norm at that step (Simoncini and Szyld, SIAM J. Sci. Comput. 25, 2003).
    `precondition(v, residual)` is told that norm too.
    """
    if comm.size > 1 or petsc.has_complex():
        return _by_petsc(comm, multiply, precondition, b, atol, restart, max_steps)
    return _by_scipy(multiply, precondition, b, atol, restart, max_steps)


def _by_petsc(
    comm: Communicator,
    multiply: Multiply,
    precondition: Precondition,
    b: Array,
    atol: float,
    restart: int,
    max_steps: int,
) -> Cycle:
    residual, weight = 1.0, 1.0

    def monitor(_ksp: Any, _step: int, norm: float) -> None:
        nonlocal residual
        residual = comm.agree(norm)
        comm.reductions += 2

    def apply_preconditioner(v: Array, out: Array) -> None:
        nonlocal weight
        out[...], weight = precondition(v, residual), residual

    def apply_matrix(z: Array, out: Array) -> None:
        # A product that follows no preconditioning recomputes the residual at a restart, and must be accurate.
        nonlocal weight
        out[...], weight = multiply(z, weight), 1.0

    x, steps, failure = petsc.fgmres(comm, apply_matrix, apply_preconditioner, monitor, b, atol, restart, max_steps)
    return Cycle(x, steps, f"PETSc's solver ended with {failure}" if failure and steps < max_steps else None)


def _by_scipy(
    multiply: Multiply, precondition: Precondition, b: Array, atol: float, restart: int, max_steps: int
) -> Cycle:
    """SciPy does not tell the residual within a cycle, so it is followed from outside.

    The residual has the direction of s = V p, where p* H = 0 and p_1 = 1, and the norm |b|/|p|.
    """
    s, last, steps = np.zeros_like(b), None, 0

    def apply_preconditioner(v: Array) -> Array:
        nonlocal s
        s = v.copy() if last is None else s - np.conj(np.vdot(s, last) / np.vdot(v, last)) * v
        return precondition(v, float(np.linalg.norm(b) / np.linalg.norm(s)))

    def apply_matrix(z: Array) -> Array:
        nonlocal last, steps
        last, steps = multiply(z, float(np.linalg.norm(b) / np.linalg.norm(s))), steps + 1
        return last.copy()

    A, M = (LinearOperator((b.size,) * 2, matvec, dtype=b.dtype) for matvec in (apply_matrix, apply_preconditioner))
    x, _ = gcrotmk(A, b, rtol=0, atol=atol, maxiter=1, M=M, m=min(restart, max_steps), k=0)
    return Cycle(x, steps)
