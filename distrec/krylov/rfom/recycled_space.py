"""The recycled space."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from distrec.arrays import Array, aligned_empty
from distrec.comm.communicator import Communicator
from distrec.errors import InputError
from distrec.krylov.algebra.blocks import chunks, combine, inner
from distrec.krylov.algebra.operator import Operator

# Directions weaker than this, relative to the strongest, are lost in a Gram matrix.
_RANK_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class RecycledSpace:
    """A nearly orthonormal basis U, and C = A U.

    Attributes
    ----------
    buffer : ndarray
        U, then C, then any room for them to grow.
    drift : ndarray
        Updates form C without products with A, so its rounding errors grow. With this upper triangular
        matrix, |drift z| models |(C - A U) z| in units of the rounding error of one product.
    """

    comm: Communicator
    buffer: Array
    drift: Array

    @classmethod
    def spanning(cls, A: Operator, U: Array) -> "RecycledSpace":
        """The space with an orthonormal basis U, at the cost of one product for each vector. Collective."""
        space = cls(A.comm, aligned_empty((2 * len(U), A.size), U.dtype), np.eye(len(U)))
        space.U[...] = U
        return space.refreshed(A)

    def refreshed(self, A: Operator) -> "RecycledSpace":
        """The same U with C = A U formed anew, in the same memory. Collective."""
        for u, c in zip(self.U, self.C, strict=True):
            A.apply(u, c)
        return RecycledSpace(A.comm, self.buffer, np.eye(len(self)))

    def __len__(self) -> int:
        return self.drift.shape[1]

    @property
    def vectors(self) -> Array:
        """U, then C."""
        return self.buffer[: 2 * len(self)]

    @property
    def U(self) -> Array:
        return self.vectors[: len(self)]

    @property
    def C(self) -> Array:
        return self.vectors[len(self) :]

    @cached_property
    def gram(self) -> Array:
        """U* [U, C]. Collective."""
        return self.comm.sum(inner(self.U, self.vectors))


def orthonormal_basis(comm: Communicator, vectors: Array) -> Array:
    """An orthonormal basis of the span of any vectors, in their memory and without dependent directions. Collective."""
    largest = np.max(comm.gather([np.abs(vector).max(initial=0) for vector in vectors]), axis=0)
    if not np.isfinite(largest).all():
        raise InputError("the recycled space has entries that are NaN or infinite.")
    vectors /= np.where(largest > 0, largest, 1)[:, None]
    for _ in range(2 if largest.any() else 0):
        squares, X = comm.agree(scipy.linalg.eigh(comm.sum(inner(vectors, vectors))))
        keep = squares > _RANK_TOLERANCE**2 * squares[-1]
        for part in chunks(vectors.shape[1]):
            vectors[: np.count_nonzero(keep), part] = combine(part, X[:, keep] / np.sqrt(squares[keep]), vectors)
        vectors = vectors[: np.count_nonzero(keep)]
    return vectors if largest.any() else vectors[:0]
