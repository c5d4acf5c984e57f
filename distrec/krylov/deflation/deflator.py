"""The low modes of a sequence's matrix: finding them when that pays, using them, and giving them up."""

import numpy as np

from distrec.arrays import Array
from distrec.krylov.algebra.operator import Compiled, Operator
from distrec.krylov.deflation.modes import Modes, find_modes
from distrec.krylov.deflation.sign import deflated_sign
from distrec.krylov.error_budget import DeflatedBudget
from distrec.krylov.functions.base import Function
from distrec.krylov.functions.named import Sign
from distrec.krylov.policy.deflation import DeflationPolicy, Search, Stage, plan_search
from distrec.krylov.result import Result
from distrec.krylov.rfom.recycler import Recycler
from distrec.krylov.settings import Settings
from distrec.krylov.snapshot import Part
from distrec.krylov.workspace import Workspace


class Deflator:
    """Solves sign(Q) b for a Hermitian Q with a compiled stencil, in place of rFOM. All methods are collective.

    The modes take over from U, and live in the first rows of the Krylov basis's storage.

    Attributes
    ----------
    revision : int
        Counts the changes of the modes.
    """

    def __init__(
        self, f: Function | Sign, settings: Settings, policy: DeflationPolicy, recycler: Recycler, workspace: Workspace
    ) -> None:
        self._settings, self._policy, self._recycler, self._workspace = settings, policy, recycler, workspace
        self._allowed = isinstance(f, Sign) and settings.leaves_method_open
        self._modes: Modes | None = None
        self.revision = 0

    def solve(self, A: Operator, b: Array, rtol: float, remaining: int | None) -> Result | None:
        """The result for |b| = 1, or None if rFOM has to solve this problem."""
        Q = self._matrix(A)
        if Q is None or self._recycler.has_given:
            return None
        if self._modes is None and (search := self._search(Q, rtol)) and self._policy.pays(search, remaining):
            self._find(Q, search)
        budget = DeflatedBudget(rtol)
        if self._modes is None or self._modes.interval.steps_for(budget.reduction(1)) > self._settings.max_steps:
            return None
        result = deflated_sign(Q, self._modes, b, budget, single=self._settings.allows_single)
        self._policy.note_deflated(converged=bool(result.converged))
        if self._policy.stage is Stage.GIVEN_UP:
            self.forget()
        return result if result.converged else None

    def modes_now(self, A: Operator, rtol: float) -> Modes | None:
        """For a caller that needs modes anyway."""
        Q = self._matrix(A)
        if Q and self._modes is None and self._policy.stage is Stage.WAITING and (search := self._search(Q, rtol)):
            self._find(Q, search)
        return self._modes if Q else None

    def forget(self) -> None:
        self._modes, self._workspace.reserved = None, 0

    def export(self) -> dict[str, Part]:
        parts = {"deflation": Part({"record": self._policy.export()})}
        return parts | ({"modes": Part(self._modes.description(), list(self._modes.vectors))} if self._modes else {})

    def resume(self, A: Operator, parts: dict[str, Part]) -> None:
        """Go on from what `export` returned for this matrix, as far as memory allows."""
        self.forget()
        self._policy.resume(parts["deflation"].facts["record"] if "deflation" in parts else None)
        if "modes" in parts and self._matrix(A):
            self._workspace.prepare(A, A.dtype, self._recycler.held_bytes)
            vectors = parts["modes"].vectors
            if plan_search(A.global_size, len(self._workspace.storage), 0, len(vectors)):
                U = np.stack(vectors, out=self._workspace.storage[: len(vectors)])
                self._modes, self._workspace.reserved = Modes.described(U, parts["modes"].facts), len(U)
                self._policy.note_found()

    def stored_vectors(self, parts: dict[str, Part]) -> Array | None:
        """The lowest modes of another matrix or function, which can serve as U."""
        if "modes" not in parts or not self._settings.most_recycled:
            return None
        modes = Modes.described(np.stack(parts["modes"].vectors), parts["modes"].facts)
        return modes.vectors[np.argsort(np.abs(modes.T.diagonal()))[: self._settings.most_recycled]]

    def _matrix(self, A: Operator) -> Compiled | None:
        if self._modes and not self._workspace.reserved:  # the storage has been made anew
            self._modes = None
        return A.compiled() if self._allowed and A.hermitian else None

    def _search(self, Q: Compiled, rtol: float) -> Search | None:
        tolerance = DeflatedBudget(min(rtol, self._settings.rtol)).modes
        return plan_search(Q.global_size, len(self._workspace.storage), tolerance)

    def _find(self, Q: Compiled, search: Search) -> None:
        self._recycler.drop()
        with Q.comm.stopwatch("recycling"):
            self._modes = find_modes(Q, search, self._workspace.storage)
        self._workspace.reserved = len(self._modes)
        self._policy.note_found()
        self.revision += 1
