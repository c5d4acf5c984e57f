"""Positive powers of a semidefinite matrix, such as a graph's Laplacian or a covariance of few samples.

Rounding moves its zero eigenvalues a little, to either side, and the square root of 1e-16 is 1e-8. So Ritz values
within rounding of 0 are taken as 0: the part v of b on their Ritz vectors is left out. Where v is not a null vector to
working precision, Hölder's inequality bounds what is lost, |A^p v| <= |A v|^p |v|^(1 - p) for p <= 1.
"""

from dataclasses import dataclass

import numpy as np

from distrec.arrays import Array
from distrec.krylov.algebra.operator import EPS
from distrec.krylov.algebra.small_matrix import SmallMatrix
from distrec.krylov.functions.named import Power
from distrec.krylov.polynomial.transform import Transform
from distrec.krylov.rfom.projection import Projection

# Relative to |A|: an eigenvalue up to this is 0, and so many times the entries' rounding may make one negative.
_NULL, _ROUNDINGS = 32 * EPS, 8
# Rounding scatters eigenvalues to both sides, so those up to this many times the most negative one's size are its work.
_SCATTER = 3
# A longer v shows that the eigenvalue 0 is nearly defective.
_LONGEST = 1e4


def negative_by_rounding(problem: Transform, projection: Projection) -> float:
    """How far below 0 a Ritz value may lie without showing that the matrix has a negative eigenvalue."""
    error = max(EPS * len(projection.small), problem.entry_error)
    return _ROUNDINGS * error * projection.krylov.norm


@dataclass(frozen=True, eq=False)
class NullPart:
    """The split of e_1 into v and the rest.

    Attributes
    ----------
    rest : SmallMatrix
        G on the rest. Its eigenvalues near 0 have been moved out of the way.
    image : ndarray
        G v
    level : float
        The size up to which Ritz values count as 0.
    """

    v: Array
    image: Array
    rest: SmallMatrix
    level: float
    exponent: float

    @classmethod
    def of(cls, problem: Transform, projection: Projection) -> "NullPart | None":
        small, norm = projection.small, projection.krylov.norm
        if not (isinstance(g := problem.g, Power) and g.tolerates_zero and problem.entry_error and norm):
            return None
        sizes = np.abs(small.values)
        negative = (small.values.real < 0) & (sizes <= negative_by_rounding(problem, projection))
        level = max(_NULL * norm, _SCATTER * sizes[negative].max(initial=0))
        if not (null := np.flatnonzero(sizes <= level)).size:
            return None
        if not small.hermitian:  # a Jordan block at 0 has no root
            block = small.G @ small.invariant_subspace(null)
            if np.abs(block).max() > _SCATTER * len(null) * level:
                return None
        v, image, rest = small.without(null, norm)
        return cls(v, image, rest, level, g.exponent) if np.linalg.norm(v) < _LONGEST else None

    def errors(self, norm: float, residual: float) -> tuple[float, float]:
        """The truncation and rounding errors of leaving v out, where |A W v - W G v| is `residual`."""
        exponent = self.exponent
        length, image = float(np.linalg.norm(self.v)), float(np.hypot(np.linalg.norm(self.image), residual))
        if image <= _NULL * norm * length:
            slope = np.max(np.abs(self.rest.values) ** (exponent - 1))
            return 0, float(max(image, EPS * norm * length) * slope)
        lost = image**exponent * length ** (1 - exponent) if exponent < 1 else image * norm ** (exponent - 1)
        return (0, lost) if residual <= self.level * length else (lost, 0)
