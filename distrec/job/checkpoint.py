"""Saving what the solver has learnt often enough to resume warm, and rarely enough to cost little."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

from distrec.comm.communicator import Communicator
from distrec.errors import InputError
from distrec.krylov import snapshot
from distrec.krylov.settings import Settings
from distrec.krylov.snapshot import Snapshot
from distrec.lattice.dirac.wilson import WilsonOperator
from distrec.matrices.operators import MatrixOperator

# The most of a run's time that checkpoints may take.
_SHARE = 0.03
# Bytes per second, and seconds per file, that are assumed until a checkpoint has been timed.
_ASSUMED_RATE, _ASSUMED_LATENCY = 5e8, 2e-3


class Learner(Protocol):
    """A solver that carries something from one problem to the next. `krylov.solver.Solver` describes the methods."""

    @property
    def settings(self) -> Settings: ...
    @property
    def revision(self) -> int: ...
    def snapshot(self, comm: Communicator) -> Snapshot | None: ...
    def restore(self, A: Any, snapshot: Snapshot, *, for_any_matrix: bool) -> bool: ...
    def release_operator(self) -> None: ...


@dataclass(frozen=True)
class NothingLearnt:
    """The `Learner` of a task whose problems do not help each other."""

    settings: Settings
    revision: int = 0

    def snapshot(self, comm: Communicator) -> None:
        pass

    def restore(self, A: Any, snapshot: Snapshot, *, for_any_matrix: bool) -> bool:
        return False

    def release_operator(self) -> None:
        pass


class Checkpoints:
    """All methods are collective.

    Attributes
    ----------
    seconds : float
        The time spent writing them.
    """

    def __init__(self, path: Path, solver: Learner) -> None:
        self._path, self._solver = path, solver
        self._start, self._duration = time.monotonic(), 0.0
        self._saved_revision = solver.revision
        self.seconds = 0.0

    def starting_point(self, comm: Communicator, done: int) -> int:
        """The problem to go on with. With fixed steps a result depends on U, so any since the checkpoint are redone."""
        settings = self._solver.settings
        if not (settings.steps and settings.most_recycled):
            return done
        return min(done, comm.on_root(lambda: snapshot.position_in(self._path)))

    def restore(self, A: MatrixOperator | WilsonOperator, same_matrix: bool, say: Callable[[str], None]) -> None:
        """A checkpoint only saves time, so the run goes on without one that cannot be read."""
        if not A.comm.on_root(self._path.exists):
            return
        try:
            state = snapshot.read(A.layout, self._path)
        except InputError as error:
            say(f"note: {error} Recycling starts afresh.")
            return
        self._solver.restore(A, state, for_any_matrix=same_matrix or self._solver.settings.steps is not None)
        self._saved_revision = self._solver.revision

    def save_if_due(self, A: MatrixOperator | WilsonOperator, position: int) -> None:
        settings = self._solver.settings
        size = (2 * settings.most_recycled + 1) * A.global_size * A.dtype.itemsize
        expected = self._duration or _ASSUMED_LATENCY + size / _ASSUMED_RATE
        if A.comm.agree(self.seconds + expected < _SHARE * (time.monotonic() - self._start)):
            self.save(A, position)

    def save(self, A: MatrixOperator | WilsonOperator, position: int) -> None:
        state = self._solver.snapshot(A.comm)
        if state and state.vector_count > 1 and self._solver.revision != self._saved_revision:
            start = time.monotonic()
            snapshot.write(A.layout, self._path, replace(state, position=position))
            self._duration = time.monotonic() - start
            self.seconds += self._duration
            self._saved_revision = self._solver.revision
