"""A rough picture of a matrix's spectrum, from a few Arnoldi steps on a random vector."""

from dataclasses import dataclass

import numpy as np

from distrec.arrays import Array
from distrec.krylov.algebra import EPS, Operator, Vectors
from distrec.krylov.bases import Arnoldi


@dataclass(frozen=True, eq=False)
class Outline:
    """It guides the choice of a series. An error estimate relies only on `conserves`."""

    H: Array  # Arnoldi's Hessenberg matrix, with its last row
    ritz: Array
    residuals: Array  # those of the Ritz vectors
    real: bool  # whether the matrix is real or Hermitian, so that the spectrum is symmetric about the real axis

    @classmethod
    def of(cls, A: Operator, steps: int) -> "Outline":
        """Collective."""
        H = Arnoldi.from_random(A, 4, Vectors.empty(A, steps + 1)).filled().H.copy()
        ritz, vectors = np.linalg.eigh(H[:-1]) if A.hermitian else np.linalg.eig(H[:-1])
        return A.comm.agree(cls(H, ritz, np.abs(H[-1, -1] * vectors[-1]), A.hermitian or A.dtype.kind != "c"))

    def power_radius(self, centre: complex) -> float:
        """About |(A - centre)^4|^(1/4). It governs Taylor's series, and may far exceed the spectral radius."""
        M = self.H[:-1] - centre * np.eye(len(self.ritz))
        size = float(np.abs(M).max()) or 1.0
        return size * float(np.linalg.norm(np.linalg.matrix_power(M / size, 4), 2)) ** 0.25

    def conserves(self, direction: complex) -> bool:
        """Whether direction A is skew-Hermitian. On a random vector, any other part of it would show."""
        M = direction * self.H[:-1]
        return bool(np.abs(M + M.conj().T).max() <= 32 * EPS * np.abs(M).max())
