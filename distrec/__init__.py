"""Sequences of matrix-function actions f(A)b by Krylov subspace recycling.

The names below are the public interface. The subpackages are internal and may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from distrec._version import __version__

__all__ = [
    "ConvergenceWarning",
    "Exp",
    "GaugeField",
    "GaugeFileWarning",
    "InputError",
    "KernelMassWarning",
    "MeasurementWarning",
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

# Each name is imported when it is first used, so that a job can take signals before NumPy and SciPy load.
_HOMES = {
    "api.lattice": ("modes", "sources"),
    "api.overlap": ("Overlap",),
    "api.solver": ("RecycledFOM", "apply"),
    "errors": ("ConvergenceWarning", "GaugeFileWarning", "InputError", "KernelMassWarning", "MeasurementWarning"),
    "krylov.functions.named": ("Exp", "Power"),
    "krylov.functions.user_defined": ("Stieltjes",),
    "krylov.result": ("Result",),
    "lattice.dirac.critical": ("critical_kappa",),
    "lattice.dirac.wilson": ("WilsonOperator",),
    "lattice.gauge.field": ("GaugeField",),
    "lattice.gauge.load": ("read_gauge",),
    "lattice.gauge.smearing": ("smear",),
    "lattice.quarks.propagator": ("Propagator",),
}

if TYPE_CHECKING:
    from distrec.api.lattice import modes, sources
    from distrec.api.overlap import Overlap
    from distrec.api.solver import RecycledFOM, apply
    from distrec.errors import ConvergenceWarning, GaugeFileWarning, InputError, KernelMassWarning, MeasurementWarning
    from distrec.krylov.functions.named import Exp, Power
    from distrec.krylov.functions.user_defined import Stieltjes
    from distrec.krylov.result import Result
    from distrec.lattice.dirac.critical import critical_kappa
    from distrec.lattice.dirac.wilson import WilsonOperator
    from distrec.lattice.gauge.field import GaugeField
    from distrec.lattice.gauge.load import read_gauge
    from distrec.lattice.gauge.smearing import smear
    from distrec.lattice.quarks.propagator import Propagator
else:

    def __getattr__(name: str) -> Any:
        for module, names in _HOMES.items():
            if name in names:
                return globals().setdefault(name, getattr(importlib.import_module(f"distrec.{module}"), name))
        raise AttributeError(f"module 'distrec' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
