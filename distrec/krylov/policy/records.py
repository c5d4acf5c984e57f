"""What a policy is told, and what it answers. All ranks have the same numbers."""

import enum
import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Problem:
    """A problem before its first step, in terms of the matrix B and the function g that the transform made of it.

    Attributes
    ----------
    rows, entry_bytes : int
        The order of B, and the size of one entry of a vector.
    cost : float
        The time of a product with B, in passes over one vector.
    singular : bool
        Whether g has a singularity. FOM's residual there then tells when a test is likely to pass.
    most_recycled : int
        The vectors of U that fit in memory.
    single_error : float
        The rounding error of a product in single precision. Infinite if that is not to be had.
    last : bool
        Whether it is known that no further problem will have this matrix.
    """

    rows: int
    entry_bytes: int
    cost: float
    hermitian: bool
    singular: bool
    tolerance: float
    most_recycled: int
    single_error: float = math.inf
    last: bool = False


@dataclass(frozen=True)
class Probe:
    """What a few Arnoldi steps showed of a matrix with this `cost` and order: FOM's residual after them."""

    steps: int
    residual: float
    cost: float
    rows: int


@dataclass(frozen=True)
class Test:
    """The error estimate at one step, and the tolerance that it was held against.

    Attributes
    ----------
    truncation, rounding : float
        The parts of the error that more steps would and would not remove.
    drift : float
        The part of `rounding` that forming C = B U anew would remove.
    residual : float
        That of FOM at g's singularity.
    """

    step: int
    tolerance: float
    truncation: float
    rounding: float
    drift: float = 0.0
    residual: float = math.inf

    @property
    def error(self) -> float:
        return self.truncation + self.rounding


@dataclass(frozen=True)
class Outcome:
    """A problem, after its last step.

    Attributes
    ----------
    recycled, held : int
        The vectors of U that it used, and those that the solver has. Some may have been set aside.
    """

    steps: int
    restarts: int
    tolerance: float
    degree: int
    recycled: int
    held: int


class Use(enum.Enum):
    """What a problem does with U."""

    RECYCLE = "projects on U + K_j"
    SET_ASIDE = "runs plain FOM, and keeps U for more accurate problems"
    DROP = "runs plain FOM, and frees U"


@dataclass(frozen=True)
class Update:
    """What becomes of U after a problem.

    Attributes
    ----------
    k : int or None
        The Ritz vectors that replace U. None leaves it as it is.
    refresh : bool
        Whether to form C = B U anew by products, which removes the rounding errors of earlier updates.
    """

    k: int | None = None
    refresh: bool = False


@dataclass(frozen=True)
class Cycle:
    """After a restart: the vectors that the basis grows to, and the Ritz vectors that it starts with."""

    length: int
    kept: int
