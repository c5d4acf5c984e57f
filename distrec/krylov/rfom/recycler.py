"""What passes from one problem to the next, and whether keeping it up is worth its cost.

Costs are modelled, in passes over one vector, so that a job takes the same steps each time it is run.
"""

import math
from dataclasses import astuple, dataclass

import numpy as np

from distrec.arrays import Array
from distrec.krylov.algebra.operator import Operator
from distrec.krylov.bases.arnoldi import Arnoldi
from distrec.krylov.functions.named import Function
from distrec.krylov.rfom.process import Iteration
from distrec.krylov.rfom.projection import Augmented, Projection
from distrec.krylov.rfom.recycled_space import RecycledSpace, orthonormal_basis
from distrec.krylov.rfom.ritz_update import next_space
from distrec.krylov.settings import Settings

# U counts as settled after this many problems that it did not speed up by the factor below.
_PATIENCE = 3
_IMPROVEMENT = 0.98
# A new U is expected to cut the steps by this factor in the end, and a hard problem's to so many times their square
# root. With each problem that uses U, the gain that is still expected shrinks by the same factor.
_HOPE, _HOPE_IF_HARD = 0.7, 4
# C is formed anew once updates have multiplied its rounding error by this, even if no result has shown it.
_MUCH_DRIFT = 1e12
# A multiplication and addition for each entry of a complex vector, within a product of blocks.
_BLOCK_COST = 0.45
# The interpreter's and LAPACK's part of a step and of a projection, in doubles that could be read meanwhile.
_STEP_OVERHEAD, _PROJECTION_OVERHEAD = 3e5, 3e6
# The passes over a vector in a step of Lanczos.
_LANCZOS_COST = 6
# Orthogonalisation is no great cost below this order, or below this many entries of the basis.
_SMALL_ORDER, _SMALL_BASIS = 2048, 10**6
_FEWEST = 8
# Below this log(1/tolerance), a projection seldom needs more than V*U and V*C.
_ROUGH = 15
# Problems with at least this share of the digits of the most accurate one are comparable to it.
_COMPARABLE = 0.7


@dataclass
class _Record:
    """Steps per factor e of error: without recycling, lately, and at best.

    `digits` is log(1/tolerance) of the most accurate problem so far. Much rougher ones are not measured.
    `uses` counts the problems on this matrix that had a U.
    """

    cold: float = math.inf
    latest: float = math.inf
    best: float = math.inf
    unimproved: float = 0
    digits: float = 0
    uses: float = 0


class Recycler:
    """The recycled space of a sequence. All methods are collective.

    The Ritz update waits until the next problem needs it, so that a last problem does not pay for it.

    Attributes
    ----------
    revision : int
        Counts the changes of U or C.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._space: RecycledSpace | None = None
        self._stale = False  # whether C belongs to another operator, or is too inaccurate
        self._given: Array | None = None
        self._pending: tuple[Projection, Function, int] | None = None
        self._record = _Record()
        # Moves to a new matrix: whether one is under trial, and how many to leave out after a loss.
        self._on_trial = False
        self._pause = self._next_pause = 0
        # The problems on this matrix, and whether the present one is worth learning from.
        self._problems, self._learning = 0, True
        self.revision = 0

    @property
    def held_bytes(self) -> int:
        return self._space.vectors.nbytes if self._space else 0

    @property
    def cold_steps(self) -> float:
        """Those of an accurate problem without recycling, or 0 if none has been measured."""
        record = self._record
        return record.cold * record.digits if record.cold < math.inf else 0

    def start_afresh(self) -> None:
        """Forget what was learnt. Vectors that the user gave are kept."""
        self._space, self._pending, self._record = None, None, _Record()
        self._learning = True

    def give(self, U: Array) -> None:
        """Use the span of these vectors for the next problem."""
        self._given, self._space, self._pending = U, None, None

    def export(self) -> tuple[RecycledSpace | None, bool, list[float]]:
        """The space as the next problem would get it, whether its C is stale, and the measurements."""
        self._update()
        return self._space, self._stale, list(astuple(self._record))

    def resume(self, space: RecycledSpace, stale: bool, record: list[float]) -> None:
        """Go on from what `export` returned."""
        self._space, self._stale, self._given, self._pending = space or None, stale, None, None
        self._record = _Record(*record)
        self._problems = 1 + int(self._record.uses)

    def operator_changed(self) -> None:
        """Keep U for another operator only if that may save more than the k products which C costs."""
        record = self._record
        if self._settings.steps is None:
            affordable = self.cold_steps >= max(1, 4 * self._size())
            self._on_trial = affordable and self._pause == 0
            self._pause = max(0, self._pause - 1)
            if not self._on_trial:
                self._space = self._pending = None
            # If the last matrix had one problem, this one is likely to have no more.
            self._learning = self._problems != 1 or (affordable and self._pause == 0)
        self._problems = 0
        self._update()
        self._stale = True
        self._record = _Record(record.cold, digits=record.digits) if self._space else _Record()

    def space_for(self, B: Operator, dtype: np.dtype, tolerance: float) -> RecycledSpace | None:
        """The space for a problem in this arithmetic, unless it would cost more than it saves."""
        self._problems += 1
        self._learning |= self._problems > 1
        if self._given is None and self._settings.steps is None and not self._pays(B, -math.log(tolerance)):
            self._pending, self._learning = None, False
            # U is kept for more accurate problems. If it is no use even to them, plain ones are measured again.
            if not self._pays(B, self._record.digits):
                self._space = None
            return None
        self._update()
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
        self._learning |= self._space is not None
        return self._space

    def arnoldi_steps(self, B: Operator, k: int) -> float:
        """For how long a Hermitian operator's basis is worth keeping orthogonal, which recycling needs."""
        if not self._has_short_recurrence(B):
            return math.inf
        return int(max(B.cost, _SMALL_BASIS / B.global_size)) if self._learning and (k or self._space) else 0

    def first_test(self, tolerance: float) -> int:
        """The step at which the recycled space is likely to have done its work."""
        record = self._record
        pace = record.latest if record.latest < math.inf else 0.85 * record.cold
        return 8 if pace == math.inf else max(1, math.ceil(pace * -math.log(tolerance) + 0.15))

    def learn(self, projection: Projection, g: Function, k: int) -> None:
        """Have the next problem's U made of at most k Ritz vectors of this projection."""
        if k == 0:
            self._space = None
        elif isinstance(projection.krylov, Arnoldi):
            self._pending = (projection, g, k)

    def review(self, iteration: Iteration, projection: Projection, k: int, tolerance: float) -> None:
        """Measure a problem that ran to a tolerance, and learn from it unless U has stopped improving."""
        record, space, digits = self._record, iteration.space, -math.log(tolerance)
        if space:
            self._stale = iteration.drifted or space.comm.agree(bool(np.linalg.norm(space.drift, 2) > _MUCH_DRIFT))
        if iteration.drifted:
            return  # the steps say nothing of U, and Ritz vectors made with this C would be spoiled
        if k and (digits < _COMPARABLE * record.digits or (self._space and not space)):
            return
        record.digits = max(record.digits, digits)
        pace = min(max(iteration.needed, 1), iteration.steps) / digits
        if space is None:
            record.cold, record.unimproved = pace, 0
        else:
            record.uses += 1
            if self._on_trial:
                paid = (record.cold - pace) * digits > 1.2 * len(space)
                self._pause = self._next_pause = 0 if paid else max(8, 2 * self._next_pause)
            record.unimproved = 0 if pace < _IMPROVEMENT * record.best else record.unimproved + 1
            # One easy source says little about the next.
            record.latest = pace if record.latest == math.inf else max(pace, 0.7 * record.latest)
            if record.unimproved == 0:
                record.best = record.latest
                record.latest *= _HOPE if iteration.overshot else 1
        self._on_trial = False
        # A settled U is still updated now and then, ever more rarely, in case the sources change in kind.
        if record.unimproved < _PATIENCE or math.log2(record.unimproved / _PATIENCE) in range(1, 64):
            self.learn(projection, iteration.problem.g, min(k, self._size()))

    def _size(self) -> int:
        """k. Measured on Wilson operators, half the steps of plain FOM saves the most time."""
        settings = self._settings
        if settings.recycle != "auto" or not self.cold_steps:
            return settings.most_recycled
        return min(settings.most_recycled, max(_FEWEST, round(self.cold_steps / 2)))

    def _pays(self, B: Operator, digits: float) -> bool:
        """A k that the user chose is always used, but for problems much rougher than those it was made on."""
        record = self._record
        if record.cold == math.inf or (self._settings.recycle != "auto" and digits >= _COMPARABLE * record.digits):
            return True
        cold = record.cold * digits
        hope = min(_HOPE, _HOPE_IF_HARD / math.sqrt(self.cold_steps))
        to_come = (1 - hope) * _HOPE**record.uses if record.unimproved < _PATIENCE else 0
        warm = min(record.latest * digits, cold) * (1 - to_come)
        k, words = self._size(), B.global_size * B.dtype.itemsize / 8
        orthogonalisation = _LANCZOS_COST * cold if self._has_short_recurrence(B) else 2 * cold**2
        saved = (cold - warm) * (B.cost + _STEP_OVERHEAD / words) + orthogonalisation - 2 * warm**2
        products = 2 * warm * k if digits < _ROUGH else 4 * warm * k + 3 * k**2
        blocks = _BLOCK_COST * B.dtype.itemsize / 16 * products
        return bool(saved > blocks + warm + 5 * k + _PROJECTION_OVERHEAD / words)

    def _has_short_recurrence(self, B: Operator) -> bool:
        """Whether a problem without recycling would use Lanczos."""
        return B.hermitian and B.global_size > _SMALL_ORDER and not self._settings.uses_quadrature

    def _set(self, space: RecycledSpace | None) -> None:
        self._space = space
        self.revision += 1

    def _update(self) -> None:
        if self._pending is None:
            return
        (projection, g, k), space, self._pending, self._space = self._pending, self._space, None, None
        arnoldi = projection.krylov
        assert isinstance(arnoldi, Arnoldi)
        with arnoldi.A.comm.stopwatch("recycling"):
            if space and projection.space is not space:
                projection = Augmented(arnoldi, space)
            self._set(next_space(projection, g, k, self._settings.extraction == "harmonic"))
