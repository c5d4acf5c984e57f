"""The Galerkin projection of A onto U + K_j(A, b).

[V_j, U] loses rank as the Krylov space finds what U already holds, and the nearly dependent directions are
the useful ones: they carry what FOM still lacks. V*U alone resolves them only down to the square root of
the rounding unit. So the part of U outside the Krylov space is formed explicitly, a chunk at a time,
which resolves them to about 1e-11.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from distrec.arrays import Array, aligned_empty
from distrec.krylov.arnoldi import Arnoldi
from distrec.krylov.blocks import chunks, combine, expand
from distrec.krylov.dense import SmallMatrix
from distrec.krylov.operator import EPS
from distrec.krylov.space import RecycledSpace

# A direction of U is left out if it is closer than this to the Krylov space,
_RANK_TOLERANCE = 2e-12
# or if the drift of C spoils A's action on it by this much, relative to |A|.
_NOISE_LIMIT = 1e-2


@dataclass(frozen=True, eq=False)
class Projection:
    """An orthonormal basis W = [V_j, U] T of the search space, and G = W* A W.

    W is never formed. Its first j columns are V_j, so b is a multiple of W e_1.
    """

    arnoldi: Arnoldi
    space: RecycledSpace | None
    T: Array
    G: Array

    @classmethod
    def onto(cls, arnoldi: Arnoldi, space: RecycledSpace | None = None) -> "Projection":
        """Project onto the Krylov space and, if given, the recycled space. Collective."""
        j = arnoldi.j
        if space is None:
            return cls(arnoldi, None, np.eye(j), arnoldi.H[:j].copy())
        with arnoldi.A.comm.stopwatch("recycling"):
            return cls(arnoldi, space, *_augment(arnoldi, space))

    @cached_property
    def small(self) -> SmallMatrix:
        with self.arnoldi.A.comm.stopwatch("small_dense"):
            return SmallMatrix(self.G, self.arnoldi.A.hermitian)

    def expand(self, y: Array) -> Array:
        """W y"""
        V = self.arnoldi.V[:-1]
        return expand(y, V) if self.space is None else expand(self.T @ y, V, self.space.U)

    def residual_gram(self, Y: Array) -> Array:
        """R* R for R = (A W - W G) Y, the part of A W Y that the projection misses. Collective."""
        arnoldi, j = self.arnoldi, self.arnoldi.j
        if self.space is None:
            last = arnoldi.H[j, j - 1] * Y[j - 1]
            return np.outer(last.conj(), last)
        raw, image = self.T @ Y, self.T @ (self.small.G @ Y)
        on_V = arnoldi.H @ raw[:j]
        on_V[:j] -= image[:j]
        coefficients = arnoldi.A.comm.agree(np.concatenate([on_V, -image[j:], raw[j:]]))
        gram = np.zeros((Y.shape[1],) * 2, coefficients.dtype)
        with arnoldi.A.comm.stopwatch("recycling"):
            for part in chunks(arnoldi.A.size):
                R = combine(part, coefficients, arnoldi.V, self.space.vectors)
                gram += R.conj() @ R.T
        return arnoldi.A.comm.sum(gram)

    def noise(self, Y: Array) -> Array:
        """A matrix whose columns' norms model the error of the stored A W Y, in units of one product's error."""
        if self.space is None:
            return Y
        raw = self.T @ Y
        return np.concatenate([raw, self.space.drift @ raw[self.arnoldi.j :]])

    def restricted_to(self, Y: Array) -> RecycledSpace:
        """The recycled space with U = W Y, in the old one's memory if that fits. Needs no product with A."""
        arnoldi, j, k, old = self.arnoldi, self.arnoldi.j, Y.shape[1], self.space
        raw = self.T @ Y
        image = np.concatenate([arnoldi.H @ raw[:j], raw[j:]])
        U, C = (arnoldi.V[:0], arnoldi.V[:0]) if old is None else (old.U, old.C)
        vectors = old.vectors if old and len(old) == k else aligned_empty((2 * k, arnoldi.A.size), raw.dtype)
        for part in chunks(arnoldi.A.size):
            vectors[:k, part] = combine(part, raw, arnoldi.V[:j], U)
            vectors[k:, part] = combine(part, image, arnoldi.V, C)
        return RecycledSpace(arnoldi.A.comm, vectors, np.linalg.qr(self.noise(Y), mode="r"))


def _augment(arnoldi: Arnoldi, space: RecycledSpace) -> tuple[Array, Array]:
    """T and G. Collective, with one reduction beyond those of the Arnoldi steps."""
    comm, j, k, V, H = arnoldi.A.comm, arnoldi.j, len(space), arnoldi.V, arnoldi.H
    VU, VC = np.hsplit(arnoldi.cross(space.vectors), 2)

    # Z = (I - V V*) U X, turned by X so that its weak directions are columns of their own.
    X = comm.agree(scipy.linalg.eigh(space.gram - VU.conj().T @ VU)[1])
    to_Z = np.concatenate([-VU @ X, X])
    sums = np.zeros((k, j + 1 + 2 * k), V.dtype)
    for part in chunks(arnoldi.A.size):
        Z = combine(part, to_Z, V[:j], space.U)
        adjoint = Z.conj()
        sums += np.hstack([adjoint @ V[:, part].T, adjoint @ Z.T, adjoint @ space.C[:, part].T])
    ZV, ZZ, ZC = np.hsplit(comm.sum(sums), [j + 1, j + 1 + k])

    # A second Gram-Schmidt pass, on the small matrices: Z - V (V*Z) is orthogonal to V.
    VZ = ZV[:, :j].conj().T
    to_Z[:j] -= VZ
    Y = comm.agree(_orthonormalise(ZZ - ZV[:, :j] @ VZ, space.drift @ X))
    T = np.block([[np.eye(j), to_Z[:j] @ Y], [np.zeros((k, j)), X @ Y]])

    # The rows of W* [V_{j+1}, C], and the columns of A W in terms of [V_{j+1}, C].
    new = Y.conj().T
    rows = np.block(
        [[np.eye(j, j + 1), VC], [np.zeros((len(new), j)), new @ ZV[:, j:], new @ (ZC - ZV[:, :j] @ VC)]]
    )
    return comm.agree((T, rows @ np.concatenate([H @ T[:j], T[j:]])))


def _orthonormalise(gram: Array, drift: Array) -> Array:
    """Y with Y* gram Y = I, strongest direction first, by a pivoted Cholesky factorisation.

    The order matters for a Hermitian G, whose lower triangle then holds the more accurate entries.
    """
    factorise = scipy.linalg.get_lapack_funcs("pstrf", (gram,))
    R, pivots, rank, _ = factorise(gram, tol=_RANK_TOLERANCE**2)
    Y = np.zeros((len(gram), rank), gram.dtype)
    if rank:
        Y[pivots[:rank] - 1] = scipy.linalg.solve_triangular(R[:rank, :rank], np.eye(rank))
    return Y[:, EPS * np.linalg.norm(drift @ Y, axis=0) < _NOISE_LIMIT]
