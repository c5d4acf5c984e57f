"""Whether a sequence of sign(Q) b is long enough to repay finding the low modes of Q, and how many to find."""

import enum
from dataclasses import dataclass

# The modes of an 8^4 lattice, which has this many rows. Their number grows with the fourth root of the rows: more
# would speed up each problem further, but cost more to find than a sequence of usual length saves.
_MODES, _ROWS = 32, 49152
# Measured on thermalised fields: the applications of Q that finding one mode takes, with its orthogonalisation
# counted in them too; what the modes then save of a problem, in that unit and for each of its applications; and the
# eigenvalue below which there are some more than those modes, relative to the largest.
_PRODUCTS_PER_MODE, _SAVING, _CUT = 300, 0.25, 0.1
# The filter's degree times its relative cut. Less would need more orthogonalisation, and more would waste products.
_SHARPNESS = 2
_SPARE_VECTORS = 12
_FAILURES = 2


@dataclass(frozen=True)
class Search:
    """How to look for `count` modes.

    Attributes
    ----------
    basis : int
        The steps that a cycle fills.
    cut : float
        The eigenvalue of Q, relative to its largest, from which on the filter damps.
    sharpness : float
        The filter's degree times `cut`.
    tolerance : float
        For the residuals, relative to the filter's eigenvalues.
    """

    count: int
    basis: int
    cut: float
    sharpness: float
    tolerance: float


def plan_search(rows: int, room: int, tolerance: float, count: int | None = None) -> Search | None:
    """For a matrix of this order, within `room` vectors. None if that is too few to be of use."""
    fits = (room - 1 - _SPARE_VECTORS) * 2 // 3
    count = count or min(round(_MODES * (rows / _ROWS) ** 0.25), rows // 48, fits)
    cut = _CUT * (max(count, 1) / _MODES * _ROWS / rows) ** 0.25
    return Search(count, 3 * count // 2 + _SPARE_VECTORS, cut, _SHARPNESS, tolerance) if 0 < count <= fits else None


class Stage(enum.Enum):
    WAITING = "rFOM solves the problems, and their cost is added up"
    DEFLATING = "the modes have been found"
    GIVEN_UP = "they failed too often, as when an eigenvalue is multiple"


class DeflationPolicy:
    """For one matrix at a time."""

    def __init__(self) -> None:
        self.matrix_changed()

    def matrix_changed(self) -> None:
        self.stage, self._done, self._latest, self._failures = Stage.WAITING, 0, 0, 0

    def pays(self, search: Search, remaining: int | None) -> bool:
        """Whether to search now, with so many problems to come. If that is not known, as many again are expected."""
        saved = _SAVING * self._latest * (self._done if remaining is None else remaining)
        return self.stage is Stage.WAITING and saved > _PRODUCTS_PER_MODE * search.count

    def note_rfom(self, products: int) -> None:
        """The applications of Q in the steps of a problem."""
        self._done, self._latest = self._done + 1, products

    def note_deflated(self, *, converged: bool) -> None:
        self._failures = 0 if converged else self._failures + 1
        self.stage = Stage.GIVEN_UP if self._failures >= _FAILURES else Stage.DEFLATING

    def note_found(self) -> None:
        self.stage = Stage.DEFLATING

    def export(self) -> list[int]:
        return [self._done, self._latest, self._failures]

    def resume(self, numbers: list[int] | None) -> None:
        """Go on from what `export` returned. Modes that are not at hand may be found again."""
        self._done, self._latest, self._failures = numbers or (0, 0, 0)
        self.stage = Stage.GIVEN_UP if self._failures >= _FAILURES else Stage.WAITING
