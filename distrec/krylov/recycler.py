"""What passes from one problem to the next, and whether keeping it up is worth its cost."""

import math

import numpy as np

from distrec.arrays import Array
from distrec.krylov.estimate import Approximation
from distrec.krylov.functions import Function
from distrec.krylov.iteration import Iteration
from distrec.krylov.operator import Operator
from distrec.krylov.projection import Projection
from distrec.krylov.ritz import next_space
from distrec.krylov.settings import Settings
from distrec.krylov.space import RecycledSpace, orthonormal_basis

# U counts as settled after this many problems that it did not speed up by the factor below.
_PATIENCE = 4
_IMPROVEMENT = 0.985
# Factors by which updates have multiplied the rounding error of C. Above the first, C is formed anew if
# that error nears the tolerance, and above the second in any case.
_SOME_DRIFT, _MUCH_DRIFT = 30, 1e12


class Recycler:
    """The recycled space of a sequence. All methods are collective.

    The Ritz update waits until the next problem needs it, so that a last problem does not pay for it.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._space: RecycledSpace | None = None
        self.revision = 0  # counts the changes of U or C
        self._stale = False  # whether C belongs to another operator, or is too inaccurate
        self._given: Array | None = None
        self._pending: tuple[Projection, Function] | None = None
        # Steps per factor e of error: without recycling, lately, and at best.
        self._cold_pace = self._pace = self._best_pace = math.inf
        self._unimproved = 0
        # Moves to a new matrix: whether one is under trial, and how many to leave out after a loss.
        self._on_trial = False
        self._pause = self._next_pause = 0

    def give(self, U: Array) -> None:
        """Use the span of these vectors for the next problem."""
        self._given, self._space, self._pending = U, None, None

    def export(self) -> tuple[RecycledSpace | None, bool, list[float]]:
        """The space as the next problem would get it, whether its C is up to date, and the measurements."""
        self._update()
        return self._space, not self._stale, [self._cold_pace, self._pace, self._best_pace, self._unimproved]

    def resume(self, space: RecycledSpace, paces: list[float]) -> None:
        """Go on from what `export` returned."""
        self._space, self._stale, self._given, self._pending = space, False, None, None
        self._cold_pace, self._pace, self._best_pace = paces[:3]
        self._unimproved = int(paces[3])

    def operator_changed(self, tolerance: float) -> None:
        """Keep U for another operator only if that may save more than the k products which C costs."""
        if self._settings.steps is None:
            affordable = 3 * self._settings.recycle <= self._cold_pace * -math.log(tolerance)
            self._on_trial = affordable and self._pause == 0
            self._pause = max(0, self._pause - 1)
            if not self._on_trial:
                self._space = self._pending = None
        self._stale = True
        self._pace, self._best_pace = math.inf, math.inf

    def space_for(self, B: Operator, dtype: np.dtype) -> RecycledSpace | None:
        """The space for a problem that is solved in this arithmetic."""
        self._update()
        U, space = self._given, self._space
        if U is None and space and (self._stale or space.vectors.dtype != dtype):
            U = space.U
        if U is not None and all(B.comm.gather(U.shape[1] == B.size)):
            if np.iscomplexobj(U) and dtype != U.dtype:
                U = np.concatenate([U.real, U.imag])
            if self._given is not None or U.dtype != dtype or len(U) > len(space or ()):
                U = orthonormal_basis(B.comm, U.astype(dtype, copy=False))
            self._space = RecycledSpace.spanning(B, U) if len(U) else None
            self.revision += 1
        elif U is not None:
            self._space = None
        self._given, self._stale = None, False
        return self._space

    def first_test(self, tolerance: float) -> int:
        """The step at which the recycled space is likely to have done its work."""
        pace = self._pace if self._pace < math.inf else 0.7 * self._cold_pace
        return 8 if pace == math.inf else max(1, math.ceil(pace * -math.log(tolerance) + 0.3))

    def learn(self, iteration: Iteration, result: Approximation, tolerance: float) -> None:
        """Take note of a finished problem."""
        settings, space = self._settings, iteration.space
        if not settings.recycles or settings.recycle == 0:
            self._space = None
            return
        if settings.steps is None:
            self._measure(iteration, tolerance)
        if space:
            limit = _SOME_DRIFT if iteration.drifted else _MUCH_DRIFT
            self._stale = space.comm.agree(bool(np.linalg.norm(space.drift, 2) > limit))
        # A settled U is still updated now and then, ever more rarely, in case the sources change in kind.
        if self._unimproved < _PATIENCE or math.log2(self._unimproved / _PATIENCE / 2).is_integer():
            self._pending = (result.projection, iteration.problem.g)

    def _measure(self, iteration: Iteration, tolerance: float) -> None:
        digits = -math.log(tolerance)
        pace = min(max(iteration.needed, 1), iteration.arnoldi.j) / digits
        if iteration.space is None:
            self._cold_pace, self._unimproved = pace, 0
        else:
            if self._on_trial:
                paid = (self._cold_pace - pace) * digits > 1.2 * len(iteration.space)
                self._pause = self._next_pause = 0 if paid else max(8, 2 * self._next_pause)
            self._unimproved = 0 if pace < _IMPROVEMENT * self._best_pace else self._unimproved + 1
            # One easy source says little about the next.
            self._pace = pace if self._pace == math.inf else max(pace, 0.7 * self._pace)
            if self._unimproved == 0:
                self._best_pace = self._pace
        self._on_trial = False

    def _update(self) -> None:
        if self._pending is None:
            return
        (projection, g), space, self._pending, self._space = self._pending, self._space, None, None
        with projection.arnoldi.A.comm.stopwatch("recycling"):
            if projection.space is not space:
                projection = Projection.onto(projection.arnoldi, space)
            self._space = next_space(
                projection, g, self._settings.recycle, self._settings.extraction == "harmonic"
            )
        self.revision += 1
