"""The Wilson-Dirac operator with chemical potential, over the compiled stencil."""

import math
import os
from typing import Any

import numpy as np

from distrec import noise
from distrec.arrays import Array, aligned_empty
from distrec.comm import petsc
from distrec.comm.halo import Halo
from distrec.errors import InputError
from distrec.lattice import _stencil, reference
from distrec.lattice.gauge import GaugeField

_HALF_SPINOR = 6
_TIME = 3


def simd_path() -> str:
    """The stencil's code path: that named by DISTREC_SIMD, or else the widest that this processor has."""
    path = os.environ.get("DISTREC_SIMD") or _stencil.PATHS[0]
    if path not in _stencil.PATHS:
        raise InputError(f"DISTREC_SIMD is {path!r}, but this processor runs only {', '.join(_stencil.PATHS)}.")
    return path


class WilsonOperator:
    """Q = Gamma5 D, or D, on the ranks of a gauge field. `reference` has the formula.

    It acts on vectors: flat arrays that hold this rank's block in the stencil's order. `to_vector` and
    `to_field` convert from and to shape (t, z, y, x, spin, colour). Creating, applying and closing the
    operator are collective.

    Attributes
    ----------
    gauge : GaugeField
        The operator's own copy of the links, with the boundary's sign in them.
    matvecs : int
        The applications so far.
    """

    dtype = np.dtype(np.complex128)

    def __init__(
        self, gauge: GaugeField, mass: float, mu: float = 0.0, *, antiperiodic: bool = True, gamma5: bool = True
    ) -> None:
        self.block = block = gauge.block
        self.comm = block.comm
        self.mass, self.mu, self.gamma5 = mass, mu, gamma5
        self.size, self.global_size = 12 * block.volume, 12 * block.global_volume
        self.hermitian = gamma5 and mu == 0
        self.matvecs = 0

        self.gauge = GaugeField(block, aligned_empty(gauge.links.shape))
        self.gauge.links[...] = gauge.links
        if antiperiodic:
            self.gauge.direction(_TIME)[block.coordinate(_TIME) == block.lattice[_TIME] - 1] *= -1

        split = tuple(ranks > 1 for ranks in block.grid)
        self._stencil = _stencil.Stencil(
            simd_path(), self.gauge.links, block.extents, split, 4 + mass, math.exp(mu), -1 if gamma5 else 1
        )
        self._halo = Halo(block, _HALF_SPINOR) if any(split) else None

    def apply(self, x: Array, out: Array, alpha: float = 1, beta: complex = 0, y: Array | None = None) -> None:
        """out = alpha A x + beta y. `y` may be `x` or `out`, but `out` must not be `x`."""
        if x.dtype != self.dtype or out.dtype != self.dtype or (y is not None and y.dtype != self.dtype):
            raise TypeError("the stencil works on complex128 vectors; make them with to_vector")
        self.matvecs += 1
        halo = self._halo
        if halo:
            self._stencil.pack(x, halo.send)
            halo.begin()
        self._stencil.sweep(x, out, alpha, beta.real, beta.imag, y)
        if halo:
            halo.end()
            self._stencil.unpack(halo.received, out, alpha)

    def to_vector(self, field: Array) -> Array:
        vector = aligned_empty((self.size,))
        self.to_field(vector)[...] = field
        return vector

    def to_field(self, vector: Array) -> Array:
        """A view of a vector with the axes (t, z, y, x, spin, colour)."""
        return vector.reshape(*self.block.shape, 3, 4).swapaxes(-1, -2)

    def random(self, seed: int) -> Array:
        """A Gaussian vector that is the same however the lattice is split."""
        return noise.gaussian((noise.PROBE, seed), self.block.site_numbers(), 12).reshape(-1)

    def vec(self, vector: Array) -> Any:
        """A PETSc Vec that shares a vector's memory."""
        return petsc.vec(self.comm, vector, "a spinor field")

    def mat(self) -> Any:
        """A PETSc Mat whose product is the stencil."""
        return petsc.shell(self.comm, self.size, self.dtype, self.apply)

    def assembled_mat(self) -> Any:
        """The same matrix as a PETSc AIJ Mat."""
        return petsc.aij(self.comm, self.sparse_rows())

    def sparse_rows(self) -> Any:
        """This rank's rows as a SciPy CSR array. Columns count through the ranks' vectors in turn."""
        first = sum(self.comm.gather(self.size)[: self.comm.rank])
        unknowns = self.to_field(first + np.arange(self.size))
        left = reference.GAMMA5 if self.gamma5 else np.eye(4)
        return reference.wilson_rows(self.gauge, self.mass, self.mu, unknowns, left).tocsr()[first : first + self.size]

    def close(self) -> None:
        """Release the halo's PETSc objects."""
        if self._halo:
            self._halo.close()
