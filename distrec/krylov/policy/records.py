"""What a policy is told, and what it answers. All ranks have the same numbers."""

import enum
import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Problem:
    """A problem before its first step, in terms of the matrix B and the function g that the transform made of it."""

    rows: int
    entry_bytes: int  # of a vector
    cost: float  # the time of a product with B, in passes over one vector
    hermitian: bool
    singular: bool  # whether g has a singularity. FOM's residual there then tells when a test is likely to pass
    tolerance: float
    most_recycled: int  # the vectors of U that fit in memory
    single_error: float = math.inf  # the rounding error of a product in single precision, if that is to be had
    remaining: int | None = None  # the problems that this matrix will still get, with this one, if that is known

    @property
    def last(self) -> bool:
        return self.remaining == 1

    @property
    def has_single(self) -> bool:
        return self.single_error < math.inf


@dataclass(frozen=True)
class Probe:
    """What a few Arnoldi steps showed of a matrix with this `cost` and order: FOM's residual after them."""

    steps: int
    residual: float
    cost: float
    rows: int


@dataclass(frozen=True)
class Test:
    """The error estimate at one step, and the tolerance that it was held against."""

    step: int
    tolerance: float
    truncation: float  # the part of the error that more steps would remove
    rounding: float  # the part that they would not
    drift: float = 0.0  # the part of that which forming C = B U anew would remove
    residual: float = math.inf  # that of FOM at g's singularity

    @property
    def error(self) -> float:
        return self.truncation + self.rounding


@dataclass(frozen=True)
class Outcome:
    """A problem, after its last step."""

    steps: int
    restarts: int
    tolerance: float
    degree: int
    recycled: int  # the vectors of U that it used
    held: int  # those that the solver has, which may have been set aside


class Use(enum.Enum):
    """What a problem does with U."""

    RECYCLE = "projects on U + K_j"
    SET_ASIDE = "runs plain FOM, and keeps U for more accurate problems"
    DROP = "runs plain FOM, and frees U"


@dataclass(frozen=True)
class Update:
    """What becomes of U after a problem."""

    k: int | None = None  # the Ritz vectors that replace it. None leaves it as it is
    refresh: bool = False  # whether to form C = B U anew by products, which removes the rounding of earlier updates


@dataclass(frozen=True)
class Cycle:
    """After a restart: the vectors that the basis grows to, and the Ritz vectors that it starts with."""

    length: int
    kept: int
