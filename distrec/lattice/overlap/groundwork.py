"""The set-up that the preconditioners for all masses on one kernel share, and that a nearby kernel inherits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from distrec.arrays import Array
from distrec.krylov.algebra import norm
from distrec.krylov.bases import leftmost_eigenvalue
from distrec.krylov.deflation import LowModes, moved
from distrec.krylov.snapshot import Part
from distrec.krylov.solvers import SignSolver
from distrec.lattice.dirac.matrix import DiracMatrix
from distrec.lattice.overlap import policy
from distrec.lattice.overlap.settings import OverlapSettings

MODES = "rough modes"


@dataclass(frozen=True, eq=False)
class Heirloom:
    """What outlasts a kernel. It has no hold on the links, and no result rests on it."""

    modes: LowModes
    image: Array  # of a fixed random vector, under the kernel for which the modes were last found or sharpened
    delta: float | None


class Groundwork:
    """It owns the rough modes. `Q` is the kernel in their precision. All methods are collective.

    Parameters
    ----------
    sources : int or None
        Those that the kernel will get, if that is known.
    stored : dict
        What the preconditioners exported, if they go on from a checkpoint.
    last : list of Heirloom
        The last kernel's, if it left one. It is taken out, so that its memory is free for a new search.
    """

    def __init__(
        self,
        kernel: DiracMatrix,
        sign: SignSolver,
        settings: OverlapSettings,
        rhos: Sequence[float],
        sources: int | None,
        stored: dict[str, Part],
        last: list[Heirloom],
    ) -> None:
        sign.serve_outer_solver(len(rhos), sources and policy.accurate_signs(sources, len(rhos), settings.rtol))
        self.outer, single = sign.outer_room(kernel)
        self.Q, self.settings = (single and kernel.single()) or kernel, settings
        self.modes: LowModes | None = None
        self._delta: float | None = None
        self._inherited = self._distrusted = False
        if not settings.relax:
            return
        self._image = self.Q @ self.Q.random(8)
        if MODES in stored:
            self.modes = LowModes.restored(self.Q, stored[MODES])
        elif not (last and self._inherits(last.pop())):
            work = policy.workload(sources, rhos, settings.rtol, hermitian=kernel.hermitian)
            self.modes = sign.rough_modes(kernel, self.Q, policy.MODE_SHARE * settings.rtol, work)

    @property
    def delta(self) -> float:
        """Minus the critical mass."""
        if self._delta is None:
            self._delta = leftmost_eigenvalue(self.Q.at_mass(0, "D"), policy.DELTA_TOLERANCE, rivals=0).real
        return self._delta

    def distrust_modes(self) -> None:
        """A rough solve has been poor. Inherited modes may have missed a new one, so they are not passed on."""
        self._distrusted = self._inherited

    def heirloom(self) -> Heirloom | None:
        """It takes over the modes."""
        passes_on = self.modes and not self._distrusted and self.settings.most_recycled
        return Heirloom(self.modes, self._image, self._delta) if self.modes and passes_on else None

    def _inherits(self, last: Heirloom) -> bool:
        Q, image = self.Q, self._image
        if not all(Q.comm.gather((image.size, image.dtype) == (last.image.size, last.image.dtype))):
            return False
        drift = norm(Q.comm, image - last.image) / math.sqrt(Q.global_size)
        if (passes := policy.passes_for(drift, math.sqrt(last.modes.interval.low))) is None:
            return False
        with Q.comm.stopwatch("recycling"):
            self.modes, self._inherited = moved(last.modes, Q, passes), True
        if not passes:
            self._image, self._delta = last.image, last.delta
        return True
