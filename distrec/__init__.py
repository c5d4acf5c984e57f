"""Sequences of matrix-function actions f(A)b by Krylov subspace recycling.

The names below are the public interface. The subpackages are internal and may change.
"""

from distrec._version import __version__
from distrec.api.lattice import modes, sources
from distrec.api.overlap import Overlap
from distrec.api.solver import RecycledFOM, apply
from distrec.errors import ConvergenceWarning, GaugeFileWarning, InputError
from distrec.krylov.functions.named import Exp, Power
from distrec.krylov.functions.user_defined import Stieltjes
from distrec.krylov.result import Result
from distrec.lattice.dirac.critical_kappa import critical_kappa
from distrec.lattice.dirac.wilson import WilsonOperator
from distrec.lattice.gauge.field import GaugeField
from distrec.lattice.gauge.load import read_gauge
from distrec.lattice.gauge.smearing import smear
from distrec.lattice.quarks.propagator import Propagator

__all__ = [
    "ConvergenceWarning",
    "Exp",
    "GaugeField",
    "GaugeFileWarning",
    "InputError",
    "Overlap",
    "Power",
    "Propagator",
    "RecycledFOM",
    "Result",
    "Stieltjes",
    "WilsonOperator",
    "__version__",
    "apply",
    "critical_kappa",
    "modes",
    "read_gauge",
    "smear",
    "sources",
]
