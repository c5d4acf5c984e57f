"""Sequences of matrix-function actions f(A)b by Krylov subspace recycling.

The names below are the public interface. The subpackages are internal and may change.
"""

from distrec._version import __version__
from distrec.api.overlap import Overlap
from distrec.api.solver import RecycledFOM, apply
from distrec.errors import ConvergenceWarning, GaugeFileWarning, InputError
from distrec.krylov.custom import Stieltjes
from distrec.krylov.functions import Exp, Power
from distrec.krylov.result import Result
from distrec.lattice.critical import critical_kappa
from distrec.lattice.gauge import GaugeField
from distrec.lattice.load import read_gauge
from distrec.lattice.wilson import WilsonOperator

__all__ = [
    "ConvergenceWarning",
    "Exp",
    "GaugeField",
    "GaugeFileWarning",
    "InputError",
    "Overlap",
    "Power",
    "RecycledFOM",
    "Result",
    "Stieltjes",
    "WilsonOperator",
    "__version__",
    "apply",
    "critical_kappa",
    "read_gauge",
]
