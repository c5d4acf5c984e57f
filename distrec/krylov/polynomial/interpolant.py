"""The preconditioning polynomial q(z) ~ z^(-1/2), and its choice.

A^(-1/2) = q(A) (A q(A)^2)^(-1/2) holds only if Re(q(z) sqrt(z)) > 0 at every eigenvalue (Frommer,
Ramirez-Hidalgo, Schweitzer and Tsolakis, arXiv:2401.06684). Where that fails, the iteration converges
just as well, to another square root, and no residual shows it. So a polynomial is used only once the
condition is verified on an ellipse that encloses the spectrum.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import Chebyshev

from distrec.arrays import Array
from distrec.krylov.algebra.blocks import norm
from distrec.krylov.algebra.operator import Operator
from distrec.krylov.bases.arnoldi import Arnoldi, ShiftedResidual
from distrec.krylov.polynomial.enclosure import Enclosure
from distrec.krylov.polynomial.factored_operator import Stage

_PROBE_STEPS = 12
# A residual above this after the probe marks a hard problem.
_SLOW = 0.02
# A problem that takes fewer plain steps than this gains nothing from a polynomial.
_FEW_STEPS = 40
# The products with A that certifying a polynomial may take, per degree.
_CERTIFICATE_BUDGET = 16
_HIGHEST_AUTOMATIC_DEGREE = 64


@dataclass(frozen=True, eq=False)
class Polynomial:
    """q(z) = q(0) prod (1 - z/root), with real coefficients.

    `roots` holds the real ones and one of each conjugate pair, in an order that keeps the partial
    products moderate.
    """

    at_zero: float
    roots: Array

    @classmethod
    def interpolating(cls, degree: int, low: float, top: float) -> "Polynomial":
        """The interpolant of z^(-1/2) at the Chebyshev points of [low, top].

        Those points suit not only the interval but all ellipses with its ends as foci.
        """
        q = Chebyshev.interpolate(lambda z: z**-0.5, degree, [low, top])
        roots = q.roots().astype(complex)
        shape = cls(1.0, _leja(roots[roots.imag >= 0]))
        middle = (low + top) / 2
        return cls(q(middle) / float(shape(np.array([middle]))[0].real), shape.roots)

    @cached_property
    def _all_roots(self) -> Array:
        return np.concatenate([self.roots, self.roots[self.roots.imag > 0].conj()])

    @property
    def degree(self) -> int:
        return len(self._all_roots)

    def __call__(self, z: Array) -> Array:
        return self.at_zero * np.prod(1 - z[:, None] / self._all_roots, axis=1)

    def preimages(self, values: Array) -> Array:
        """The z near 0 with z q(z)^2 = value, by Newton's method. Values that have none are left out."""
        values = values[np.abs(values) < 0.9].astype(complex)
        z = values / self.at_zero**2
        with np.errstate(all="ignore"):
            for _ in range(30):
                square = self(z) ** 2
                slope = square * (1 + 2 * z * np.sum(1 / (z[:, None] - self._all_roots), axis=1))
                z = z - (z * square - values) / slope
            return z[np.abs(z * self(z) ** 2 - values) <= 1e-10 * np.abs(values)]

    def keeps_branch(self, enclosure: Enclosure) -> bool:
        """Whether Re(q(z) sqrt(z)) > 0 inside the ellipse, off the negative real axis.

        As a function of s = sqrt(z) that is harmonic, and zero for imaginary s. So its minimum lies on
        the ellipse, and the upper half is enough since q is real.
        """
        with np.errstate(all="ignore"):
            z = enclosure.boundary(64 * (self.degree + 1))
            return bool(np.all((self(z) * np.sqrt(z)).real > 0))

    def stages(self, A: Operator) -> list[Stage]:
        """q(A), in real arithmetic."""
        stages, factor = [], self.at_zero
        for root in self.roots.tolist():
            if root.imag:
                stages += [Stage(A, 1, -2 * root.real), Stage(A, factor / abs(root) ** 2, factor, back=True)]
            else:
                stages.append(Stage(A, -factor / root.real, factor))
            factor = 1
        return stages


def _leja(roots: Array) -> Array:
    """Each root next that is furthest, in the product of distances, from those before and their conjugates."""
    left, ordered = roots, []
    score = np.abs(roots)
    while len(left):
        best = int(np.argmax(score))
        ordered.append(left[best])
        score = np.delete(score, best) if len(ordered) > 1 else np.zeros(len(left) - 1)
        left = np.delete(left, best)
        for root in {ordered[-1], ordered[-1].conjugate()}:
            score += np.log(np.abs(left - root))
    return np.array(ordered)


def choose(
    A: Operator, degree: int | None, rtol: float, storage: Array, plain_steps: float | None
) -> Polynomial | None:
    """A polynomial that keeps the branch, of the given degree or, for None, of the cheapest. Collective.

    The degree is lowered where the spectrum does not allow it, if need be to no polynomial at all.
    `storage` is room for a short Arnoldi process, and `plain_steps` what the last matrix would have
    taken without a polynomial.
    """
    if degree == 0 or (degree is None and A.global_size <= _FEW_STEPS):
        return None
    r = A.random(1)
    ritz, residual, steps = _probe(A, r, storage)
    # The Ritz values of j steps fall short of the largest eigenvalue by about 2/j^2.
    top = (1 + 6 / steps**2) * ritz.real.max()
    guess = _plain_steps(residual, steps, rtol)
    if plain_steps and residual > _SLOW:
        guess = max(guess, plain_steps)
    wanted = cheapest_degree(guess, A.cost) if degree is None else degree
    if wanted == 0 or not np.abs(ritz).max() < 2 * top:
        return None
    return _certified(A, Enclosure(A, r, top), wanted, automatic=degree is None)


def _probe(A: Operator, r: Array, storage: Array) -> tuple[Array, float, int]:
    """The Ritz values of a few Arnoldi steps, the residual that FOM has reached, and the steps."""
    arnoldi, shifted = Arnoldi(A, r / norm(A.comm, r), storage[: _PROBE_STEPS + 1]), ShiftedResidual()
    while not arnoldi.exhausted:
        arnoldi.step()
        residual = shifted.update(arnoldi.last_column)
    return A.comm.agree((np.linalg.eigvals(arnoldi.H[:-1]), residual, arnoldi.j))


def _plain_steps(residual: float, steps: int, rtol: float) -> float:
    """The steps that FOM would take. One that starts slowly goes on some three times more slowly still."""
    if residual == 0:
        return 0
    return steps * math.log(rtol) / math.log(min(residual, 0.2)) * (3 if residual > _SLOW else 1)


def cheapest_degree(plain_steps: float, cost: float) -> int:
    """The minimum of a model, counted in passes over one vector.

    At degree d there are j = plain_steps/(2 d) steps, whose orthogonalisation takes 2 j^2 passes. The
    certificate, the last application of q and the overshoot of the last step take about 10 d products,
    and on Wilson operators a higher degree was measured to waste about 12 d more.
    """
    if plain_steps < _FEW_STEPS:
        return 0
    return min(_HIGHEST_AUTOMATIC_DEGREE, round((plain_steps**2 / (22 * cost)) ** (1 / 3)))


def _certified(A: Operator, enclosure: Enclosure, degree: int, automatic: bool) -> Polynomial | None:
    while math.isfinite(enclosure.width):
        # Measured on Wilson operators: products with A are wasted once degree x spread passes 2.
        if automatic and enclosure.spread * (degree + 1) > 2:
            degree = int(2 / enclosure.spread) - 1
        if degree < 1:
            break
        out_of_budget = enclosure.steps >= _CERTIFICATE_BUDGET * (degree + 1)
        q = A.comm.agree(_safe_polynomial(enclosure, degree, out_of_budget))
        if q:
            return q
        if out_of_budget:
            degree = 2 * degree // 3
        else:
            enclosure.extend()
    return None


def _safe_polynomial(enclosure: Enclosure, degree: int, compromise: bool) -> Polynomial | None:
    """The best polynomial if it keeps the branch or, as a compromise, the first one that does.

    The interval starts where a polynomial of this degree can still follow z^(-1/2), or further right if
    the spectrum is wide. The further right, the wider the safe ellipse and the weaker the preconditioner.
    """
    low = (0.3 * max(1 / (degree + 1), enclosure.spread)) ** 2
    while low < 0.1:
        q = Polynomial.interpolating(degree, low * enclosure.top, enclosure.top)
        if q.keeps_branch(enclosure):
            return q
        if not compromise or low * degree**2 > 9:
            break
        low *= 2
    return None
