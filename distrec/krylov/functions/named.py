"""The functions f: their values, their singularities, and their Stieltjes integrals."""

import abc
import cmath
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.linalg
import scipy.special

from distrec.arrays import Array
from distrec.errors import InputError
from distrec.krylov.algebra.small_matrix import SmallMatrix
from distrec.krylov.functions.quadrature_rule import Rule

# How many Ritz values the error estimate looks at.
_SAMPLES = 2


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
    def real(self) -> bool:
        """Whether f of a real matrix is real."""
        return True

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

    @property
    def has_stieltjes_form(self) -> bool:
        return False

    def stieltjes_rule(self, count: int, low: float, high: float) -> Rule:
        """A rule with `count` nodes on the cut, for eigenvalues `low` to `high` from the singularity."""
        raise NotImplementedError


@dataclass(frozen=True)
class Sign:
    """sign(z) = z (z^2)^(-1/2), which is 1 in the right half-plane and -1 in the left."""

    name: ClassVar[str] = "sign"


@dataclass(frozen=True)
class Power(Function):
    """The principal power ``z**exponent``.

    Parameters
    ----------
    exponent : float
        Any real number. -1/2, 1/2 and -1 are the functions "invsqrt", "sqrt" and "inv".
    """

    exponent: float

    def __post_init__(self) -> None:
        if not isinstance(self.exponent, int | float | np.integer | np.floating) or not math.isfinite(self.exponent):
            raise InputError(f"the exponent must be a finite real number, not {self.exponent!r}.")
        object.__setattr__(self, "exponent", float(self.exponent))

    @property
    def name(self) -> str:
        return {-0.5: "invsqrt", 0.5: "sqrt", -1.0: "inv"}.get(self.exponent, f"power {self.exponent:g}")

    @property
    def has_cut(self) -> bool:
        return not self.exponent.is_integer()

    @property
    def unbounded(self) -> bool:
        return self.exponent < 0

    @property
    def has_stieltjes_form(self) -> bool:
        return True

    def __call__(self, z: Array) -> Array:
        return np.asarray(z, complex) ** self.exponent

    def dense(self, T: Array) -> Array:
        if self.exponent.is_integer():
            return np.linalg.matrix_power(T, int(self.exponent))
        if (2 * self.exponent).is_integer():
            return np.linalg.matrix_power(scipy.linalg.sqrtm(T), int(2 * self.exponent))
        return scipy.linalg.fractional_matrix_power(T, self.exponent)

    def critical_points(self, small: SmallMatrix, reach: float) -> Array:
        points = super().critical_points(small, reach)
        if self.exponent < 0:
            return points
        points = points[np.abs(points) > 0] if self.has_cut else np.zeros(0)
        return np.append(points, small.values[np.argmax(np.abs(small.values))] + 1j * reach)

    def stieltjes_rule(self, count: int, low: float, high: float) -> Rule:
        """Gauss-Jacobi for z^-a = sin(a pi)/pi int_0^inf t^-a / (z + t) dt, with t = scale (1 - x)/(1 + x).

        For a = 1/2 this is Gauss-Chebyshev. An integer power is split off, so that 0 < a <= 1.
        """
        power = math.floor(self.exponent) + 1
        a, scale = power - self.exponent, math.sqrt(low) * math.sqrt(high)
        if a == 1:
            return Rule(np.zeros(1), -np.ones(1), power=power) if power <= 0 else Rule.monomial(power - 1)
        with np.errstate(invalid="ignore", divide="ignore"):  # SciPy computes a 0/0 that it then discards
            x, w = scipy.special.roots_jacobi(count, -a, a - 1)
        weights = -2 * math.sin(a * math.pi) / math.pi * scale ** (1 - a) * w / (1 + x)
        return Rule(-scale * (1 - x) / (1 + x), weights, power=power)


@dataclass(frozen=True)
class Log(Function):
    """The principal logarithm."""

    name = "log"
    has_cut = True
    unbounded = True
    has_stieltjes_form = True

    def __call__(self, z: Array) -> Array:
        return np.log(np.asarray(z, complex))

    def dense(self, T: Array) -> Array:
        return scipy.linalg.logm(T)

    def stieltjes_rule(self, count: int, low: float, high: float) -> Rule:
        """Gauss-Legendre for log(z/scale) = int_0^inf 1/(scale + t) - 1/(z + t) dt, with t as for a power."""
        scale = math.sqrt(low) * math.sqrt(high)
        x, w = scipy.special.roots_legendre(count)
        constant = math.log(scale) + np.sum(w / (1 + x))
        return Rule(-scale * (1 - x) / (1 + x), 2 * scale * w / (1 + x) ** 2, constant)


@dataclass(frozen=True)
class Exp(Function):
    """The exponential ``exp(t z)``.

    Parameters
    ----------
    t : float or complex, optional
        Negative for diffusion with a positive matrix, imaginary for a Schrödinger equation.
    """

    t: complex = 1.0
    name = "exp"

    def __post_init__(self) -> None:
        if not isinstance(self.t, int | float | complex | np.number) or not cmath.isfinite(self.t):
            raise InputError(f"t must be a finite real or complex number, not {self.t!r}.")
        t = complex(self.t)
        object.__setattr__(self, "t", t if t.imag else t.real)

    @property
    def real(self) -> bool:
        return not self.t.imag

    def __call__(self, z: Array) -> Array:
        return np.exp(self.t * z)

    def dense(self, T: Array) -> Array:
        return scipy.linalg.expm(self.t * T)

    def remoteness(self, z: Array) -> Array:
        return -(self.t * z).real

    def critical_points(self, small: SmallMatrix, reach: float) -> Array:
        """Just beyond the Ritz values where |f| is largest, and further if G has transient growth."""
        if not self.t:
            return small.values[:1] + 1
        w = self.t * small.values
        growth = w.real.max()
        if not small.hermitian:
            growth += np.log(np.linalg.norm(scipy.linalg.expm(self.t * small.T - growth * np.eye(len(w))), 2))
        near = w[w.real > w.real.max() - 1].imag
        return (growth + 0.5 + 1j * np.unique(np.quantile(near, [0, 0.5, 1]))) / self.t


NAMED: dict[str, Function | Sign] = {
    "sign": Sign(),
    "invsqrt": Power(-0.5),
    "sqrt": Power(0.5),
    "inv": Power(-1),
    "log": Log(),
    "exp": Exp(),
}
