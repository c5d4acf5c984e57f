"""A rough picture of a matrix's spectrum, from a few Arnoldi steps on a random vector."""

from dataclasses import dataclass

import numpy as np

from distrec.arrays import Array, aligned_empty
from distrec.krylov.algebra.blocks import normalised
from distrec.krylov.algebra.operator import EPS, Operator
from distrec.krylov.bases.arnoldi import Arnoldi

# The Arnoldi steps, and the last ones of them, in which H's bands are taken to have settled.
_STEPS, _SETTLED = 12, 4
# A Ritz value moves outward by this share of its residual, and then every point by this share of its distance.
_RESIDUAL_SHARE, _MARGIN = 0.3, 0.015


@dataclass(frozen=True, eq=False)
class Outline:
    """It guides the choice of a series. An error estimate relies only on `conserves`.

    Attributes
    ----------
    ritz : ndarray
        The Ritz values.
    points : ndarray
        Points further out, within whose hull the spectrum is likely to lie.
    real : bool
        Whether the matrix is real or Hermitian, so that the spectrum is symmetric about the real axis.
    """

    ritz: Array
    points: Array
    real: bool
    _H: Array

    def power_radius(self, centre: complex) -> float:
        """About |(A - centre)^4|^(1/4). It governs Taylor's series, and may far exceed the spectral radius."""
        M = self._H - centre * np.eye(len(self._H))
        size = float(np.abs(M).max()) or 1.0
        return size * float(np.linalg.norm(np.linalg.matrix_power(M / size, 4), 2)) ** 0.25

    def conserves(self, direction: complex) -> bool:
        """Whether direction A is skew-Hermitian. On a random vector, any other part of it would show."""
        M = direction * self._H
        return bool(np.abs(M + M.conj().T).max() <= 32 * EPS * np.abs(M).max())


def find_outline(A: Operator, rows: int) -> Outline:
    """With room for at least this many vectors. Collective."""
    start, _ = normalised(A.comm, A.random(4), A.dtype)
    arnoldi = Arnoldi(A, start, aligned_empty((min(_STEPS + 1, max(rows, 5)), A.size), A.dtype))
    while not arnoldi.exhausted:
        arnoldi.step()
    H = arnoldi.H[:-1].copy()
    ritz, vectors = np.linalg.eigh(H) if A.hermitian else np.linalg.eig(H)
    outward = np.exp(1j * np.angle(ritz - ritz.mean())) if np.iscomplexobj(ritz) else np.sign(ritz - ritz.mean())
    points = ritz + _RESIDUAL_SHARE * outward * arnoldi.remainder * np.abs(vectors[-1])
    if len(H) > 2 * _SETTLED and not arnoldi.invariant:
        points = np.append(points, _boundary(arnoldi.H))
    points = points + _MARGIN * (points - ritz.mean())
    return A.comm.agree(Outline(ritz, points, A.hermitian or A.dtype.kind != "c", H))


def _boundary(H: Array) -> Array:
    """If the spectrum fills an ellipse, the Ritz values lie between its foci, but H's bands tend to its parameters."""
    below, c, above = (H.diagonal(k)[-_SETTLED:] for k in (-1, 0, 1))
    rho = 2 * np.exp(np.log(np.abs(below)).mean())
    q = np.mean(above * H.diagonal(-1)[-_SETTLED - 1 : -1]) * 4 / rho**2
    on_a_line = np.allclose(np.abs(H.diagonal(1)), np.abs(H.diagonal(-1)[:-1]), rtol=1e-6, atol=0)
    q /= abs(q) if on_a_line else max(abs(q), 1)
    w = np.exp(2j * np.pi * np.arange(16) / 16)
    return c.mean() + 0.5 * rho * (w + q / w)
