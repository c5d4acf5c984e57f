"""The Wilson-Dirac operator with chemical potential, over the compiled stencil."""

import math
from typing import Any

import numpy as np

from distrec import noise
from distrec.arrays import Array, aligned_empty
from distrec.comm import petsc
from distrec.comm.decomposition import Decomposition
from distrec.comm.halo import Halo
from distrec.comm.layout import Layout
from distrec.errors import InputError
from distrec.krylov.algebra.operator import Derived, Operator
from distrec.lattice.dirac import _stencil, formula, selfcheck, simd
from distrec.lattice.gauge.field import GaugeField

_HALF_SPINOR = 6
_TIME = 3
_LARGEST_MU = 100
# The time of one application, in units of the time to read one vector.
_COST = 8.0
# While the halo travels, the sweep stops to let MPI work: this often, but only after so many sites.
_MOST_PARTS, _FEWEST_SITES = 8, 1024
# From this many sites on, a result has left the cache before it is read, and so is better not fetched into it.
_STREAMING_SITES = 32768


class SpinorLayout(Layout):
    """Fields have the axes (t, z, y, x, spin, colour). The stencil wants colour before spin."""

    def __init__(self, block: Decomposition) -> None:
        super().__init__(block.comm, block.region, (4, 3))

    def to_field(self, vector: Array) -> Array:
        return vector.reshape(*self.region.shape, 3, 4).swapaxes(-1, -2)


class WilsonOperator:
    """The Wilson-Dirac operator D with chemical potential, or Q = Gamma5 D, on the ranks of a gauge field.

    ``operator @ psi`` applies it to this rank's block of a spinor field, of shape (t, z, y, x, 4, 3).
    Creating, applying and closing it are collective.

    Parameters
    ----------
    gauge : GaugeField
        Later changes to it do not reach the operator.
    mass, kappa : float
        Give one of them: mass = 1/(2 kappa) - 4.
    mu : float, optional
        The chemical potential.
    boundary : {"antiperiodic", "periodic"}, optional
        In time.
    form : {"Q", "Q2", "D"}, optional
        Which matrix this is. "Q2" is the square of Q.
    copy : bool, optional
        If False, the operator takes over the links and changes them. Do not use `gauge` afterwards.

    Attributes
    ----------
    shape : tuple of int
        That of this rank's block of a spinor field.
    matvecs : int
        The applications of Q or D so far.
    """

    dtype = np.dtype(np.complex128)

    def __init__(
        self,
        gauge: GaugeField,
        *,
        mass: float | None = None,
        kappa: float | None = None,
        mu: float = 0.0,
        boundary: str = "antiperiodic",
        form: str = "Q",
        copy: bool = True,
    ) -> None:
        if (mass is None) == (kappa is None) or kappa == 0:
            raise InputError("give either mass or a non-zero kappa.")
        self.mass = float(1 / (2 * kappa) - 4 if kappa else mass)  # type: ignore[arg-type]
        if not (math.isfinite(self.mass) and abs(mu) < _LARGEST_MU):
            raise InputError(f"mass = {self.mass} and mu = {mu}: both must be finite, and |mu| below {_LARGEST_MU}.")
        if boundary not in ("antiperiodic", "periodic") or form not in ("Q", "Q2", "D"):
            raise InputError(
                f'boundary = {boundary!r} and form = {form!r}: expected "antiperiodic" or "periodic", '
                'and "Q", "Q2" or "D".'
            )
        self.mu, self.boundary, self.form = mu, boundary, form
        self.block = block = gauge.block
        self.comm, self.layout = block.comm, SpinorLayout(block)
        self.shape, self.size, self.global_size = self.layout.shape, self.layout.size, self.layout.global_size
        self.hermitian = form != "D" and mu == 0
        self.cost = _COST * (2 if form == "Q2" else 1)
        self.matvecs = 0
        self.identity = object()  # stands for this operator without keeping its links alive

        self._gauge = GaugeField(block, aligned_empty(gauge.links.shape)) if copy else gauge
        if copy:
            self._gauge.links[...] = gauge.links
        if boundary == "antiperiodic":
            self._gauge.direction(_TIME)[block.coordinate(_TIME) == block.lattice[_TIME] - 1] *= -1

        self._halo = Halo(block, _HALF_SPINOR) if block.comm.size > 1 else None
        self._parts = min(_MOST_PARTS, math.ceil(block.volume / _FEWEST_SITES))
        self._halfway = aligned_empty((self.size,)) if form == "Q2" else None
        self._path = simd.choose(self.comm, self._is_right)
        self._stencil = self._make_stencil(self._path, self.mass, gamma5=form != "D")
        self.matvecs = 0

    def __matmul__(self, field: Array) -> Array:
        out = aligned_empty((self.size,))
        self.apply(self.layout.to_vector(field, self.dtype), out)
        return np.ascontiguousarray(self.layout.to_field(out))

    def apply(self, x: Array, out: Array, alpha: float = 1, beta: float = 0, y: Array | None = None) -> None:
        """out = alpha A x + beta y, for flat arrays in the stencil's own order."""
        if x.dtype != self.dtype or out.dtype != self.dtype or (y is not None and y.dtype != self.dtype):
            raise TypeError("the stencil works on complex128 vectors")
        if self._halfway is not None:
            self._hop(self._stencil, x, self._halfway, 1, 0, None)
            x = self._halfway
        self._hop(self._stencil, x, out, alpha, beta, y)

    def _make_stencil(self, path: str, mass: float, *, gamma5: bool) -> _stencil.Stencil:
        split, stream = tuple(ranks > 1 for ranks in self.block.grid), self.block.volume >= _STREAMING_SITES
        numbers = (4 + mass, math.exp(self.mu), -1 if gamma5 else 1)
        return _stencil.Stencil(path, self._gauge.links, self.block.extents, split, stream, *numbers)

    def _is_right(self, path: str) -> bool:
        """Whether a SIMD path gives the formula's Q, on these links and through this halo. Collective."""
        stencil = self._make_stencil(path, self.mass, gamma5=True)

        def apply(field: Array) -> Array:
            out = aligned_empty((self.size,))
            self._hop(stencil, self.layout.to_vector(field, self.dtype), out, 1, 0, None)
            return self.layout.to_field(out)

        return selfcheck.holds_on_faces(self._gauge, self.mass, self.mu, formula.GAMMA5, apply)

    def _hop(self, stencil: _stencil.Stencil, x: Array, out: Array, alpha: float, beta: float, y: Array | None) -> None:
        self.matvecs += 1
        halo = self._halo
        if not halo:
            stencil.sweep(x, out, alpha, beta, y, 0, 1)
            return
        stencil.pack(x, halo.send)
        halo.begin()
        for part in range(self._parts):
            halo.progress()
            stencil.sweep(x, out, alpha, beta, y, part, self._parts)
        halo.end()
        stencil.unpack(halo.received, out, alpha)

    def dirac(self, mass: float) -> Operator:
        """D at another mass, on the same links. Its products count as this operator's."""
        return _Sibling(self, self._make_stencil(self._path, mass, gamma5=False))

    @staticmethod
    def times_gamma5(vector: Array) -> None:
        """Multiply a vector in the stencil's order by Gamma5, in place."""
        parts = vector.view(np.float64).reshape(-1, 8)
        parts *= (1.0, 1.0, 1.0, 1.0, -1.0, -1.0, -1.0, -1.0)

    def random(self, seed: int) -> Array:
        return self.layout.gaussian((noise.PROBE, seed), self.dtype)

    def vec(self, field: Array) -> Any:
        """A PETSc Vec with a copy of a field, in the order that `mat` expects."""
        return petsc.vec(self.comm, self.layout.to_vector(field, self.dtype), "a spinor field")

    def field(self, vec: Any) -> Array:
        """This rank's block of the field that a PETSc Vec holds, sharing its memory."""
        return self.layout.to_field(vec.array)

    def mat(self) -> Any:
        """A PETSc Mat whose product is the stencil."""
        return petsc.shell(self.comm, self.size, self.dtype, self.apply)

    def assembled_mat(self) -> Any:
        """The same matrix as a PETSc AIJ Mat."""
        return petsc.aij(self.comm, self.sparse_rows())

    def sparse_rows(self) -> Any:
        """This rank's rows as a SciPy CSR array. Columns count through the ranks' vectors in turn."""
        if self.form == "Q2":
            raise InputError('only the forms "Q" and "D" can be assembled.')
        first = sum(self.comm.gather(self.size)[: self.comm.rank])
        unknowns = self.layout.to_field(first + np.arange(self.size))
        left = formula.GAMMA5 if self.form == "Q" else np.eye(4)
        rows = formula.wilson_rows(self._gauge, self.mass, self.mu, unknowns, left)
        return rows.tocsr()[first : first + self.size]

    def close(self) -> None:
        """Release the halo's PETSc objects."""
        if self._halo:
            self._halo.close()


class _Sibling(Derived):
    def __init__(self, owner: WilsonOperator, stencil: _stencil.Stencil) -> None:
        super().__init__(owner, _COST)
        self._owner, self._stencil = owner, stencil

    @property
    def hermitian(self) -> bool:
        return False

    def apply(self, x: Array, out: Array, alpha: float = 1, beta: float = 0, y: Array | None = None) -> None:
        self._owner._hop(self._stencil, x, out, alpha, beta, y)
