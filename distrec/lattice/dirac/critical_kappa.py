"""The critical hopping parameter."""

from typing import Any

from distrec.krylov.bases.krylov_schur import leftmost_eigenvalue
from distrec.lattice.dirac.wilson import WilsonOperator
from distrec.lattice.gauge.field import GaugeField


def critical_kappa(
    gauge: GaugeField, *, mu: float = 0.0, csw: float = 0.0, smear: Any = None, boundary: str = "antiperiodic"
) -> float:
    """The smallest kappa at which an eigenvalue of D reaches the imaginary axis. Collective.

    Parameters
    ----------
    gauge, mu, csw, smear, boundary
        As for `WilsonOperator`.

    Returns
    -------
    float
        1/(2 (4 - Re z)), where z is the leftmost eigenvalue of D at mass 0.
    """
    D = WilsonOperator(gauge, mass=0, mu=mu, csw=csw, smear=smear, boundary=boundary, form="D")
    z = leftmost_eigenvalue(D)
    D.close()
    return 1 / (2 * (4 - z.real))
