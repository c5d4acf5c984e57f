"""f(A) b rewritten as after(g(B) before(b)), the form that the iteration solves."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

from distrec.arrays import Array
from distrec.krylov.algebra.blocks import normalised
from distrec.krylov.algebra.operator import EPS, HasEntries, Operator, Square, product
from distrec.krylov.algebra.precision import Narrowed, SingleError
from distrec.krylov.functions.base import Function, OutsideDomain
from distrec.krylov.functions.named import Power, Sign, takes_polynomial
from distrec.krylov.polynomial.factored_operator import Product, Stage
from distrec.krylov.polynomial.interpolant import Polynomial

_INVSQRT = Power(-0.5)


@dataclass(frozen=True)
class Transform:
    """B has the eigenvectors of A, so a recycled space serves whichever polynomial is in use.

    Attributes
    ----------
    after : Operator or None
        Only the sign function has one, and it is a square root of B.
    q : Polynomial or None
        The preconditioning polynomial in B.
    in_single : callable or None
        Makes B with its products in single precision, or None if no kernel can do that.
    entry_error : float
        The relative rounding error of the matrix's entries, where g has a use for it. See `HasEntries`.
    """

    B: Operator
    g: Function
    before: Operator | None = None
    after: Operator | None = None
    q: Polynomial | None = None
    in_single: Callable[[], Operator | None] | None = None
    single_error: SingleError | None = None
    entry_error: float = EPS

    def start(self, b: Array) -> tuple[Array, float]:
        """The first Krylov vector for |b| = 1, and the length that it had before it was normalised. Collective."""
        if self.before is None:
            return b, 1.0
        start, length = normalised(self.B.comm, product(self.before, b), self.B.dtype)
        if length == 0:
            raise OutsideDomain("pole")
        return start, length


def preconditioned_operator(f: Function | Sign, A: Operator) -> Operator | None:
    """The matrix whose inverse square root a polynomial should approximate, if f allows one."""
    if isinstance(f, Sign):
        return Square(A)
    return A if takes_polynomial(f) else None


def transform(
    f: Function | Sign,
    A: Operator,
    q: Polynomial | None,
    *,
    as_in_paper: bool = False,
    single: SingleError | None = None,
) -> Transform:
    """With P = A q(A^2), sign(A) = P (P^2)^(-1/2). With B = A q(A)^2, A^p = B^p q(A)^(-2p).

    The paper applies P first. Applied last, it lets the Krylov space see an eigenvalue near 0 with its
    full weight in b, and so the error estimate cannot overlook one. With `single`, steps may be in single precision.
    """
    compiled = A.compiled() if single else None

    def in_single() -> Operator | None:
        rough = compiled and compiled.single()
        return Narrowed(transform(f, rough, q).B, rough) if rough else None

    make = functools.partial(Transform, q=q, in_single=in_single, single_error=single if compiled else None)
    if isinstance(f, Sign):
        half = [*(q.stages(Square(A)) if q else []), Stage(A)]
        B, P = Product(A, half + half), Product(A, half)
        return make(B, _INVSQRT, before=P) if as_in_paper else make(B, _INVSQRT, after=P)
    if q is None:
        return make(A, f, entry_error=A.entry_error() if isinstance(A, HasEntries) and f.tolerates_zero else EPS)
    factor = q.stages(A)
    B = Product(A, [*factor, Stage(A), *factor])
    return make(B, f, before=Product(A, factor if f == _INVSQRT else factor + factor))
