"""What the solver needs to know of a function f."""

import abc
import math

import numpy as np

from distrec.arrays import Array
from distrec.errors import InputError
from distrec.krylov.algebra.small_matrix import SmallMatrix
from distrec.krylov.functions.quadrature_rule import Rule

# How many Ritz values the error estimate looks at.
_SAMPLES = 2
# The smallest singular value over the smallest eigenvalue, below which f(G) is perturbed to see its sensitivity.
_FAR_FROM_NORMAL = 0.05
# The inverse of that ratio counts up to this value, and to this power. Less let Jordan blocks through.
_MOST_RATIO, _CAUTION = 10, 4


class OutsideDomain(InputError):
    """The matrix has an eigenvalue on the "cut" or at the "pole" of the function."""


class Function(abc.ABC):
    """A function of a matrix, on its principal branch."""

    @property
    @abc.abstractmethod
    def name(self) -> str: ...

    @property
    def singularity(self) -> float:
        """The pole or branch point, if f has one."""
        return 0.0

    @property
    def has_cut(self) -> bool:
        """Whether f jumps across the real axis left of its singularity."""
        return False

    @property
    def unbounded(self) -> bool:
        """Whether f may be infinite at its singularity."""
        return False

    @property
    def has_singularity(self) -> bool:
        return self.has_cut or self.unbounded

    @property
    def tolerates_zero(self) -> bool:
        """Whether f is finite at its branch point, as a positive power is."""
        return self.has_cut and not self.unbounded

    @property
    def real(self) -> bool:
        """Whether f of a real matrix is real."""
        return True

    @property
    def needs_entries(self) -> bool:
        """Whether f of a Hermitian matrix is taken of all its entries, and not of its eigenvalues."""
        return False

    @abc.abstractmethod
    def __call__(self, z: Array) -> Array:
        """f of each number."""

    @abc.abstractmethod
    def dense(self, T: Array) -> Array:
        """f of a small triangular matrix."""

    def first_column(self, small: SmallMatrix) -> Array:
        """f(G) e_1"""
        y = small.first_column(self, self.dense)
        return y.real if small.real and self.real else y

    def remoteness(self, z: Array) -> Array:
        """How little each eigenvalue slows the convergence. Those with the lowest are recycled."""
        return np.abs(z - self.singularity)

    def critical_points(self, small: SmallMatrix, reach: float) -> Array:
        """Where an eigenvalue of A would make the error largest, as far as the Ritz values tell.

        These lie a little closer to the singularity than any Ritz value, at the smallest singular value if
        G is far from normal, and on both sides of the cut where a Ritz value is near it. `reach` is about
        how far the spectrum extends beyond the Ritz values.
        """
        ritz = small.values.astype(complex) - self.singularity
        points = [0.7 * ritz[np.argmin(np.abs(ritz))]]
        if not self.singularity and small.smallest_singular_value < 0.5 * np.abs(ritz).min():
            points.append(small.smallest_singular_value)
        left = ritz[ritz.real < 0]
        if self.has_cut:
            for z in left[np.argsort(np.sqrt(left).real)[:_SAMPLES]]:
                points += [0.99 * z, 0.99 * z.conjugate()]
        return np.array(points) + self.singularity

    def weighted_points(self, small: SmallMatrix, reach: float) -> tuple[Array, float]:
        """The critical points, and a factor for the error there."""
        return self.critical_points(small, reach), 1.0

    def caution(self, small: SmallMatrix) -> float:
        """A factor for the truncation error. If G is far from normal near the singularity, A is likely more so."""
        if not self.has_singularity or self.singularity or small.hermitian:
            return 1.0
        ratio = float(np.abs(small.values).min()) / (small.smallest_singular_value or math.inf)
        return min(max(ratio, 1), _MOST_RATIO) ** _CAUTION

    def change_by_rounding(self, small: SmallMatrix, y: Array, size: float) -> float:
        """How far a change of G of this size moves y = f(G) e_1, where the critical points do not show that.

        That is so if G is much nearer to a singular matrix than its eigenvalues are to 0, as a Jordan block is.
        """
        if not self.has_singularity or self.singularity or small.hermitian:
            return 0.0
        if small.smallest_singular_value > _FAR_FROM_NORMAL * np.abs(small.values).min():
            return 0.0
        return float(np.linalg.norm(self.first_column(small.nearer_to_singular(size)) - y))

    @property
    def has_stieltjes_form(self) -> bool:
        return False

    def stieltjes_rule(self, count: int, low: float, high: float) -> Rule:
        """A rule with `count` nodes on the cut, for eigenvalues `low` to `high` from the singularity."""
        raise NotImplementedError
