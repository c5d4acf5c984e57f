"""What the solver needs of a matrix."""

import math
from typing import Any, Protocol, runtime_checkable

import numpy as np

from distrec.arrays import Array, aligned_empty
from distrec.comm.communicator import Communicator

EPS = float(np.finfo(float).eps)


class Operator(Protocol):
    """A square matrix that acts on each rank's part of a vector.

    Attributes
    ----------
    size, global_size : int
        The rows on this rank, and on all ranks.
    dtype : numpy.dtype
        float64 or complex128. A real operator also acts on complex vectors.
    cost : float
        The time of one product, in units of the time to read one vector.
    matvecs : int
        The applications so far of the underlying matrix.
    """

    @property
    def comm(self) -> Communicator: ...
    @property
    def size(self) -> int: ...
    @property
    def global_size(self) -> int: ...
    @property
    def dtype(self) -> np.dtype[Any]: ...
    @property
    def hermitian(self) -> bool: ...
    @property
    def cost(self) -> float: ...
    @property
    def matvecs(self) -> int: ...

    def apply(self, x: Array, out: Array, alpha: float = 1, beta: float = 0, y: Array | None = None) -> None:
        """out = alpha A x + beta y. `y` may be `x` or `out`, but `out` is not `x`. Collective."""

    def random(self, seed: int) -> Array:
        """A vector of independent Gaussian entries of mean square 1, whatever the ranks."""

    def compiled(self) -> "Compiled | None":
        """The same matrix with the operations of a compiled stencil, if it has one."""


class Compiled(Operator, Protocol):
    """A matrix whose product does the vector work of a recurrence on its way, and that may have a rougher twin."""

    def fused(
        self,
        x: Array,
        out: Array,
        alpha: float = 1,
        beta: float = 0,
        y: Array | None = None,
        gamma: float = 0,
        weight: float = 0,
        total: Array | None = None,
    ) -> None:
        """out = alpha A x + beta y + gamma out, and total += weight x, in one pass. Collective."""

    def single(self) -> "Compiled | None":
        """The same matrix on complex64 vectors, which have an order of their own. Collective."""

    def narrow(self, x: Array, out: Array) -> None:
        """Copy a vector of the matrix in double precision into one of this matrix."""

    def widen(self, x: Array, out: Array) -> None:
        """The inverse of `narrow`."""


@runtime_checkable
class HasEntries(Protocol):
    """What an operator may know from its entries, and products cannot tell."""

    def field_bound(self, direction: complex) -> float:
        """An upper bound on Re(direction x* A x) for |x| = 1, which may be infinite."""

    def entry_error(self) -> float:
        """The relative rounding error with which the entries seem to have been stored.

        It is 0 if the rows differ so much in size that an eigenvalue of eps |A| may be a true one.
        """


@runtime_checkable
class TakesBlocks(Protocol):
    def on_blocks(self, count: int) -> Operator:
        """The same matrix on so many columns at once, which are interleaved as in C order."""


class Derived:
    """The base of operators that are polynomials in another one."""

    def __init__(self, base: Operator, cost: float) -> None:
        self.base = base
        self.comm, self.size, self.global_size, self.dtype = (
            base.comm,
            base.size,
            base.global_size,
            base.dtype,
        )
        self.cost = cost
        self._scratch: Array | None = None

    @property
    def hermitian(self) -> bool:
        return self.base.hermitian

    @property
    def matvecs(self) -> int:
        return self.base.matvecs

    def random(self, seed: int) -> Array:
        return self.base.random(seed)

    def compiled(self) -> Compiled | None:
        return None

    def scratch(self, count: int, like: Array) -> Array:
        """Work vectors that last from one product to the next."""
        if self._scratch is None or self._scratch.dtype != like.dtype:
            self._scratch = aligned_empty((count, self.size), like.dtype)
        return self._scratch


class Square(Derived):
    """The square of an operator."""

    def __init__(self, base: Operator) -> None:
        super().__init__(base, 2 * base.cost)

    def apply(self, x: Array, out: Array, alpha: float = 1, beta: float = 0, y: Array | None = None) -> None:
        (halfway,) = self.scratch(1, x)
        self.base.apply(x, halfway)
        self.base.apply(halfway, out, alpha, beta, y)


class Timed(Derived):
    """An operator whose products count as the phase "stencil", and whose symmetry is already known."""

    def __init__(self, base: Operator, hermitian: bool) -> None:
        super().__init__(base, base.cost)
        self._hermitian = hermitian

    @property
    def hermitian(self) -> bool:
        return self._hermitian

    def apply(self, x: Array, out: Array, alpha: float = 1, beta: float = 0, y: Array | None = None) -> None:
        with self.comm.stopwatch("stencil"):
            self.base.apply(x, out, alpha, beta, y)
        self.comm.heartbeat()

    def compiled(self) -> Compiled | None:
        return self.base.compiled()

    def field_bound(self, direction: complex) -> float:
        return self.base.field_bound(direction) if isinstance(self.base, HasEntries) else math.inf

    def entry_error(self) -> float:
        return self.base.entry_error() if isinstance(self.base, HasEntries) else EPS

    def release(self) -> None:
        """Drop the matrix. What is known of it stays, which is all that a Ritz update needs."""
        self.__dict__.pop("base", None)


def product(A: Operator, x: Array) -> Array:
    """A x in a new array. Collective."""
    out = aligned_empty(x.shape, x.dtype)
    A.apply(x, out)
    return out
