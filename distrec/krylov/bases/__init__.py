"""Arnoldi's and Lanczos's processes, and eigenpairs."""

from distrec.krylov.bases.arnoldi import Arnoldi, ShiftedResidual
from distrec.krylov.bases.krylov_schur import KrylovSchur, leftmost_eigenvalue
from distrec.krylov.bases.lanczos import Lanczos
from distrec.krylov.bases.rayleigh_ritz import diagonalise, projected, residuals_of
