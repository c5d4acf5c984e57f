"""Noticing that a matrix has an eigenvalue where f is not defined."""

import numpy as np
import scipy.linalg

from distrec.arrays import Array
from distrec.krylov.functions import Function
from distrec.krylov.operator import EPS
from distrec.krylov.projection import Projection

# An eigenvalue is at the singularity within this distance, relative to the matrix's norm.
_AT_SINGULARITY = 8 * EPS
# It is on the cut within this distance, relative to its own distance from the singularity.
_ON_CUT = 1e-9


def find_violation(g: Function, projection: Projection) -> str | None:
    """Either "cut" or "pole" if a converged Ritz value of a Krylov space lies there. Collective."""
    return projection.arnoldi.A.comm.agree(_violation(g, projection))


def _violation(g: Function, projection: Projection) -> str | None:
    small, arnoldi = projection.small, projection.arnoldi
    near = _AT_SINGULARITY * arnoldi.norm
    z = small.values - g.singularity
    if g.has_cut and small.hermitian and z.min() < -near * len(z):
        return "cut"  # the spectrum reaches at least as far as any Ritz value
    if not _classify(g, z, np.zeros(len(z)), near):
        return None
    values, vectors = (small.values, small.Z) if small.hermitian else scipy.linalg.eig(small.G)
    residuals = np.abs(arnoldi.H[-1, -1] * vectors[-1])
    return _classify(g, values - g.singularity, residuals, near)


def _classify(g: Function, z: Array, residuals: Array, near: float) -> str | None:
    if g.unbounded and np.any((np.abs(z) <= near) & (residuals <= 1e3 * near)):
        return "pole"
    on_cut = (z.real < -near * len(z)) & (np.abs(z.imag) + residuals <= np.maximum(near, _ON_CUT * np.abs(z)))
    return "cut" if g.has_cut and on_cut.any() else None
