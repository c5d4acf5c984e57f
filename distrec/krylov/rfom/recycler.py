"""U and C on their way from one problem to the next."""

import numpy as np

from distrec.arrays import Array
from distrec.krylov.algebra.operator import Operator
from distrec.krylov.bases.arnoldi import Arnoldi
from distrec.krylov.functions.base import Function
from distrec.krylov.policy.records import Update, Use
from distrec.krylov.rfom.projection import Augmented, Projection
from distrec.krylov.rfom.recycled_space import RecycledSpace, orthonormal_basis
from distrec.krylov.rfom.ritz_update import next_space

# Once updates have multiplied the rounding error of C by this, hardly a digit of it is left.
_MUCH_DRIFT = 1e12


class Recycler:
    """Keeps the recycled space valid for the operator at hand, and does with it what a policy has decided.

    A Ritz update waits until the next problem needs it, so that a last problem does not pay for it. All methods
    are collective.

    Attributes
    ----------
    revision : int
        Counts the changes of U or C.
    """

    def __init__(self, *, harmonic: bool) -> None:
        self._harmonic = harmonic
        self._space: RecycledSpace | None = None
        self._stale = False  # whether C belongs to another operator, or is too inaccurate
        self._given: Array | None = None
        self._pending: tuple[Projection, Function, int] | None = None
        self.revision = 0

    @property
    def held(self) -> int:
        """The vectors in U."""
        return len(self._space or ())

    @property
    def held_bytes(self) -> int:
        return self._space.vectors.nbytes if self._space else 0

    @property
    def has_U(self) -> bool:
        return bool(self._space or self._pending)

    @property
    def has_given(self) -> bool:
        return self._given is not None

    def give(self, U: Array) -> None:
        """Use the span of these vectors for the next problem."""
        self._given, self._space, self._pending = U, None, None

    def drop(self) -> None:
        """Forget U, but not vectors that were given."""
        self._space = self._pending = None

    def operator_changed(self) -> None:
        """Keep U, and form C anew before it is next used."""
        self._finish_update()
        self._stale = True

    def space_for(self, B: Operator, dtype: np.dtype, use: Use) -> RecycledSpace | None:
        """The space for a problem with the operator B, in this arithmetic."""
        if use is not Use.RECYCLE:
            self._pending, self._space = None, None if use is Use.DROP else self._space
            return None
        self._finish_update()
        space, U = self._space, self._given
        if space and not all(B.comm.gather(space.U.shape[1] == B.size)):
            self._space = None
        elif space and space.U.dtype != dtype:
            U = space.U
        elif space and self._stale:
            self._set(space.refreshed(B))
        if U is not None and all(B.comm.gather(U.shape[1] == B.size)):
            U = np.concatenate([U.real, U.imag]) if np.iscomplexobj(U) and dtype != U.dtype else U
            U = orthonormal_basis(B.comm, U.astype(dtype, copy=False))
            self._set(RecycledSpace.spanning(B, U) if len(U) else None)
        self._given, self._stale = None, False
        return self._space

    def update(self, projection: Projection, g: Function, update: Update) -> None:
        """After a problem that ended with this projection. One by Lanczos has no basis to take Ritz vectors from."""
        space = self._space
        self._stale |= update.refresh
        if space:
            self._stale |= space.comm.agree(bool(np.linalg.norm(space.drift, 2) > _MUCH_DRIFT))
        if update.k == 0:
            self._space = None
        elif update.k and isinstance(projection.krylov, Arnoldi):
            self._pending = (projection, g, update.k)

    def export(self) -> tuple[RecycledSpace | None, bool]:
        """The space as the next problem would get it, and whether its C is stale."""
        self._finish_update()
        return self._space, self._stale

    def resume(self, space: RecycledSpace, stale: bool) -> None:
        """Go on from what `export` returned."""
        self._space, self._stale, self._given, self._pending = space or None, stale, None, None

    def _set(self, space: RecycledSpace | None) -> None:
        self._space = space
        self.revision += 1

    def _finish_update(self) -> None:
        if self._pending is None:
            return
        (projection, g, k), space, self._pending, self._space = self._pending, self._space, None, None
        arnoldi = projection.krylov
        assert isinstance(arnoldi, Arnoldi)
        with arnoldi.A.comm.stopwatch("recycling"):
            if space and projection.space is not space:
                projection = Augmented(arnoldi, space)
            self._set(next_space(projection, g, k, self._harmonic))
