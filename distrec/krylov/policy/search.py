"""How to look for eigenpairs: how many low modes, with which filter, and for how long."""

import math
from dataclasses import dataclass

from distrec.krylov.policy.memory import SMALLEST_BASIS

# The modes of an 8^4 lattice, which has this many rows. Their number grows with the fourth root of the rows: more
# would speed up each problem further, but cost more to find than a sequence of usual length saves.
_MODES, _ROWS = 32, 49152
# Measured on thermalised fields: the eigenvalue below which there are some more than those, relative to the largest.
_CUT, _HIGHEST_CUT = 0.1, 0.7
# The fewest eigenvalues below the cut for each wanted one, and the steps to count them, times the relative cut.
_BELOW_CUT, _COUNTING = 5, 6
# The filter's degree times its relative cut. Less would need more orthogonalisation, and more would waste products.
_SHARPNESS = 2
# Near the ends of its interval, the filter grows fastest off the real axis. For a complex spectrum they move by this.
_COMPLEX_TOP, _COMPLEX_CUT = 1.1, 1.5
# The filter is at most 1 on what it damps. If a wanted value is below this after so many cycles, the cut rises.
_STANDS_OUT, _PATIENCE, WIDENING = 1.2, 7, 1.5
_SPARE_VECTORS, _MOST_CYCLES = 12, 60
# For the top of the spectrum: the vectors, the most steps, and the room left above the largest Ritz value.
TOP_BASIS, MOST_TOP_STEPS, TOP_MARGIN = 11, 65, 0.01
# For the leftmost eigenvalue: the vectors, and the most steps.
LEFTMOST_BASIS, MOST_LEFTMOST_STEPS = 30, 45000


@dataclass(frozen=True)
class Search:
    """How to look for `count` modes."""

    count: int
    vectors: int  # those of its basis
    cut: float  # the eigenvalue of Q, relative to its largest, from which on the filter damps at first
    tolerance: float  # for the residuals, relative to the filter's eigenvalues
    most_steps: int

    @classmethod
    def of(cls, count: int, rows: int, tolerance: float, most_steps: int | None = None) -> "Search":
        basis, cut = 3 * count // 2 + _SPARE_VECTORS, _CUT * (count / _MODES * _ROWS / rows) ** 0.25
        return cls(count, basis + 1, cut, tolerance, most_steps or basis + _MOST_CYCLES * (basis - count) // 2)

    @property
    def census(self) -> tuple[int, int]:
        """The eigenvalues that should lie below the cut, and the steps of Lanczos in which to count them."""
        return _BELOW_CUT * self.count, math.ceil(_COUNTING / self.cut)


def plan_search(rows: int, room: int, tolerance: float) -> Search | None:
    """For a matrix of this order, within `room` vectors and beside a small basis. None if no mode fits."""
    count = min(
        round(_MODES * (rows / _ROWS) ** 0.25), rows // 48, (room - SMALLEST_BASIS - _SPARE_VECTORS - 1) * 2 // 3
    )
    return Search.of(count, rows, tolerance) if count > 0 else None


def filter_for(top: float, cut: float, *, hermitian: bool) -> tuple[float, float, int]:
    """The interval of Q^2 that it damps, and its degree."""
    top, cut = (top, cut) if hermitian else (_COMPLEX_TOP * top, _COMPLEX_CUT * cut)
    cut = min(cut, _HIGHEST_CUT)
    return cut**2 * top, top, math.ceil(_SHARPNESS / cut)


def cut_is_too_low(cut: float, cycles: int, weakest: float) -> bool:
    return cut < _HIGHEST_CUT and cycles >= _PATIENCE and weakest < _STANDS_OUT
