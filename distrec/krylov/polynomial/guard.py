"""Finding a preconditioning polynomial that is certain to keep the principal branch.

A^(-1/2) = q(A) (A q(A)^2)^(-1/2) holds only if Re(q(z) sqrt(z)) > 0 at every eigenvalue z (Frommer,
Ramirez-Hidalgo, Schweitzer and Tsolakis, arXiv:2401.06684). Where that fails, the iteration converges just as well,
to another square root, and no residual shows it. So a polynomial is used only once the condition is verified on
an ellipse that encloses the spectrum. The policy proposes degrees, and cannot overrule that.
"""

import math

import numpy as np

from distrec.arrays import Array
from distrec.krylov.algebra.blocks import norm
from distrec.krylov.algebra.operator import Operator
from distrec.krylov.bases.arnoldi import Arnoldi, ShiftedResidual
from distrec.krylov.policy.degree import DegreePolicy
from distrec.krylov.policy.records import Probe
from distrec.krylov.polynomial.enclosure import Enclosure
from distrec.krylov.polynomial.interpolant import Polynomial


def safe_polynomial(A: Operator, policy: DegreePolicy, tolerance: float, storage: Array) -> Polynomial | None:
    """One of the degree that the policy wants, or of a lower one, or none. Collective.

    `storage` is room for a short Arnoldi process.
    """
    if not policy.wants_probe(A.global_size):
        return None
    r = A.random(1)
    ritz, probe = _probe(A, r, storage[: policy.probe_steps + 1])
    # The Ritz values of j steps fall short of the largest eigenvalue by about 2/j^2.
    top = (1 + 6 / probe.steps**2) * ritz.real.max()
    degree = policy.wanted(probe, tolerance)
    if degree == 0 or not np.abs(ritz).max() < 2 * top:
        return None
    enclosure = Enclosure(A, r, top)
    while math.isfinite(enclosure.width) and (degree := policy.capped(degree, enclosure.spread)) > 0:
        out_of_patience = enclosure.steps >= policy.certificate_steps(degree)
        if q := A.comm.agree(_certified(enclosure, degree, compromise=out_of_patience)):
            return q
        if out_of_patience:
            degree = 2 * degree // 3
        else:
            enclosure.extend()
    return None


def _probe(A: Operator, r: Array, storage: Array) -> tuple[Array, Probe]:
    """The Ritz values of a few Arnoldi steps, and how far FOM has come with them."""
    arnoldi, shifted = Arnoldi(A, r / norm(A.comm, r), storage), ShiftedResidual()
    while not arnoldi.exhausted:
        arnoldi.step()
        residual = shifted.update(arnoldi.last_column)
    return A.comm.agree((np.linalg.eigvals(arnoldi.H[:-1]), Probe(arnoldi.j, residual, A.cost, A.global_size)))


def _certified(enclosure: Enclosure, degree: int, *, compromise: bool) -> Polynomial | None:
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
